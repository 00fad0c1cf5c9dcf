"""`status`, `show`, `report` and the pages tell one story of the lab's week."""

import json
import re
import time
from datetime import UTC, date, datetime

import pytest

from fadecast.lab.wording import STATES
from fadecast.samples import DAY_S
from fadecast.simulation.cycling import SimulatedCell, simulate, true_life_days
from fadecast.web.server import start_web
from fadecast.workspace import open_lab
from support.data import PROJECT
from support.labs import load
from support.processes import Site

QUICK = SimulatedCell(ageing=2.0)
LIFE_DAYS = true_life_days(QUICK)
# The days that each cell has run, and the days since its last sample.
CELLS = {"young": (2, 0), "quiet": (7, 3), "dropped": (LIFE_DAYS - 1, 3000), "done": (LIFE_DAYS + 1, 1)}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("week"))
    with open_lab(site.settings) as lab:
        for name, (days, ago) in CELLS.items():
            load(lab, name, simulate(QUICK, time.time() - (days + ago) * DAY_S, days, 60))
        load(lab, "done-long-ago", simulate(QUICK, time.time() - 900 * DAY_S, LIFE_DAYS + 1, 60))
        with lab.db.write() as connection:
            connection.exec_driver_sql("UPDATE cells SET daemon = '' WHERE cell_id = 'quiet'")  # as if fed over MQTT
        server = start_web(lab, None)
        yield site
        server.stop()


def listed(site, *options):
    return [line.split()[0] for line in site.run("status", *options).stdout.splitlines()[2:] if line[0] != "!"]


def test_status_puts_cells_on_test_first_and_takes_the_dashboards_filters(site):
    assert listed(site) == ["quiet", "young", "dropped", "done", "done-long-ago"]
    assert listed(site) == [cell["cell_id"] for cell in json.loads(site.get("/api/cells"))["cells"]]
    assert listed(site, "--show", "running") == ["quiet", "young"]
    assert listed(site, "--search", "DONE", "--sort", "last_seen") == ["done-long-ago", "done"]
    assert listed(site, "--sort", "cell_id", "--descending", "--limit", "1") == ["young"]
    assert [row["cell_id"] for row in json.loads(site.run("status", "--show", "quiet", "--json").stdout)] == ["quiet"]
    assert site.run("status", "--group", "none\udcff").stdout == "No cell matches.\n"


def test_a_quiet_cell_has_one_state_and_one_time_left_on_every_face(site):
    [cell] = site.sql("SELECT * FROM cell_status WHERE cell_id = 'quiet'")
    site.run("report", "--days", "30", "--output", "month.html")
    faces = [site.run("status", "--show", "quiet").stdout, site.run("show", "quiet").stdout]
    faces += [site.get("/?show=quiet"), site.get("/cell?id=quiet"), (site.folder / "month.html").read_text("utf-8")]
    for face in faces:
        assert re.search(r">Quiet<|\w +quiet", face)
        assert re.search(rf"\b{cell['remaining_days'] - 3:.1f}\sd", face)
        assert not re.search(rf"\b{cell['remaining_days']:.1f}\sd(ays)?(<| left|,)", face.partition("Alerts")[0])
    manual = (PROJECT / "docs/dashboard.md").read_text("utf-8")
    assert all(f"| {words.capitalize()} | `{key}` |" in manual for key, words in STATES.items())


def test_alerts_are_listed_by_when_they_happened(site):
    for alerts in (site.run("alerts", "--json").stdout, site.get("/api/alerts")):
        times = [alert["happened_at"] for alert in json.loads(alerts)]
        assert len(times) > 3 and times == sorted(times, reverse=True)


def test_the_report_keeps_to_its_week_and_replaces_only_a_page(site):
    for _ in range(2):
        assert "1 ended" in site.run("report", "--output", "week.html").stdout
    page = (site.folder / "week.html").read_text("utf-8")
    assert ">done<" in page and "long-ago" not in page and "dropped" not in page
    assert "not an HTML page" in site.run("report", "--output", site.database, status=2).stderr
    assert "Check its folder" in site.run("report", "--output", "no/week.html", status=1).stderr


def test_a_cell_in_storage_stays_on_test_between_its_checkups(make_site):
    site, rows = make_site(), ["cell,date,capacity_ah"]
    for name, every_days, days_ago in (("monthly", 30, 35), ("lapsed", 30, 60), ("daily", 1, 20)):
        days = (date.fromordinal(datetime.now(UTC).toordinal() - days_ago - every_days * (9 - n)) for n in range(10))
        rows += [f"{name},{day},{3 - 0.1 * n**0.5}" for n, day in enumerate(days)]
    (site.folder / "stored.csv").write_text("\n".join(rows))
    site.run("import", "stored.csv")
    assert listed(site, "--show", "running") == ["monthly"]
