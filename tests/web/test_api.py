import csv
import io
import re
import time
from pathlib import Path

import pandas as pd
import pytest

from fadecast.lab.dataframes import import_frame
from fadecast.lab.edits import cell_edits, corrections
from fadecast.lab.edits.attribute_edits import set_attributes
from fadecast.lab.models.retraining import record_no_model
from fadecast.lab.wording import feature_words
from fadecast.model.piecewise.fit import FEATURE_NAMES
from fadecast.pipeline.alerts import Signal, apply_signals
from fadecast.samples import DAY_S, Samples
from fadecast.simulation.cycling import OXIDE_CELL, SimulatedCell, simulate, true_life_days
from fadecast.web import schemas
from support.cycles import draw, fading
from support.data import PROJECT
from support.labs import LFP, OXIDE, load, receive, status, view

TYPES = {"oxide": OXIDE | {"cells": ["oxide*"]}, "lfp": LFP | {"cells": ["lfp*", "=*"]}}


def run_until(cell, days, hours_ago=0.0):
    return simulate(cell, time.time() - days * DAY_S - hours_ago * 3600, days, step_s=30)


def one_sample(lab, cell_id, hours_ago=0.0):
    sample = {"time": time.time() - 3600 * hours_ago, "current": 1.0, "voltage": 3.3}
    receive(lab, sample, topic=f"fadecast/cells/{cell_id}/samples")


def ids(client, **query):
    return [cell["cell_id"] for cell in client.get("/api/cells", params=query).json()["cells"]]


@pytest.fixture
def mixed_lab(make_lab, database_url):
    """A cell in each condition."""
    lab, cell = make_lab(database_url, cell_types=TYPES), SimulatedCell()
    load(lab, "lfp-young", run_until(cell, 8))
    load(lab, "lfp-old", run_until(cell, 0.92 * true_life_days(cell)))
    load(lab, "lfp-fast", run_until(cell, 10, hours_ago=3))
    load(lab, "lfp-archived", run_until(cell, 3, hours_ago=24 * 400))
    load(lab, "oxide-ended", run_until(OXIDE_CELL, true_life_days(OXIDE_CELL) + 1))
    one_sample(lab, "lfp-quiet", hours_ago=2)
    one_sample(lab, "lfp-new")
    warm = run_until(cell, 9)
    load(lab, "stranger", Samples(*warm.columns[:3], warm.temperature_c + 273.15))
    with lab.db.write() as connection:
        for cell_id, message in (("lfp-fast", "It is fading fast."), ("lfp-young", None), ("lfp-old", None)):
            apply_signals(lab, connection, cell_id, [Signal(time.time(), "fade_faster", message)], None)
    return lab


def test_groups_sorting_and_pages_answer_the_morning_questions(mixed_lab, serve):
    client = serve(mixed_lab)
    by_urgency = client.get("/api/cells?sort=condition").json()["cells"]
    assert [(cell["cell_id"], cell["condition"]) for cell in by_urgency[:-1]] == [
        ("lfp-quiet", "quiet"),
        ("lfp-fast", "fast"),
        ("stranger", "doubtful"),
        ("lfp-old", "ending"),
        ("lfp-new", "waiting"),
        ("lfp-young", "running"),
        ("oxide-ended", "ended"),
    ]
    assert by_urgency[-1] == status(mixed_lab, "lfp-archived") | {"condition": "inactive"}
    assert ids(client, show="ending") == ["lfp-old"]
    assert ids(client, show="quiet") == ["lfp-quiet"]
    assert ids(client, show="fast") == ["lfp-fast"]
    assert ids(client, show="ended") == ["oxide-ended"]
    assert "stranger" in ids(client, show="doubtful")
    assert ids(client)[0] == "lfp-old"
    assert ids(client, sort="soh_percent", limit=2) == ["oxide-ended", "lfp-old"]
    assert ids(client, sort="soh_percent", descending=True, limit=2) == ["lfp-archived", "lfp-young"]
    assert ids(client, sort="cell_id", limit=2, offset=6) == ["oxide-ended", "stranger"]
    assert ids(client, q="OXIDE") == ["oxide-ended"]
    assert ids(client, q="%") == ids(client, q="lfp_") == []

    summary = schemas.LabSummary.model_validate(client.get("/api/lab").json())
    assert summary.counts == {group: len(ids(client, show=group)) for group in summary.counts}
    assert sum(summary.endings.values()) == summary.counts["dated"] == 4
    assert min(summary.endings) == status(mixed_lab, "lfp-old")["eol_at"][:10]

    assert client.get("/").text.count("<polyline points") == 6
    for cell in by_urgency:
        query = {"id": cell["cell_id"]}
        assert f"<h1>{cell['cell_id']}</h1>" in client.get("/cell", params=query).text
        assert schemas.Cell.model_validate(client.get("/api/cell", params=query).json()).status.state == cell["state"]
        assert schemas.RecentSamples.model_validate(client.get("/api/samples", params=query).json()).time
        assert schemas.Life.model_validate(client.get("/api/life", params=query).json()).status.state == cell["state"]
    assert len(client.get("/api/curves?id=oxide-ended").json()) == 5
    stages = schemas.TrackRecord.model_validate(client.get("/api/track_record").json()).stages
    assert [stage.cell_count for stage in stages] == [1, 1, 1, 1]
    assert "No groups yet" in client.get("/groups").text
    cell_edits.set_group(mixed_lab, ["lfp-young", "lfp-old"], "lot 4")
    [group] = schemas.Groups.model_validate(client.get("/api/groups").json()).groups
    assert group["cells"] == ids(client, group="lot 4", sort="cell_id") == ["lfp-old", "lfp-young"]


def test_the_page_of_a_reused_channel_gives_the_life_of_its_present_cell(lab, serve):
    once = load(lab, "once", draw(fading(1.07, 0.85, 80)))
    load(lab, "twice", draw(fading(1.07, 0.85, 80) * 2))
    text = re.sub(r"<[^>]*>|\s+", " ", serve(lab).get("/cell?id=twice").text)
    cycles, days = re.search(r"Life +(\d+) cycles +([\d.]+) days", text).groups()
    assert (int(cycles), float(days)) == (once["eol_cycle"], pytest.approx(once["eol_day"], abs=0.15))


def test_a_cell_and_its_model_are_given_as_the_views_hold_them(lab, serve):
    samples = run_until(SimulatedCell(), 8)
    samples = Samples(*samples.columns[:3], samples.temperature_c * float("nan"))
    model_id = load(lab, "c", samples)["model_id"]
    client = serve(lab)
    cell = client.get("/api/cell?id=c").json()
    for name in ("discharges", "forecast_curve", "forecast_history", "window_features"):
        assert cell[name] == view(lab, name) != []
    assert cell["nominal_ah"] == pytest.approx(1.1)
    for hours in (1, 48):
        recent = client.get(f"/api/samples?id=c&hours={hours}").json()
        assert recent["time"][-1] == pytest.approx(samples.time_s[-1], abs=1e-3)
        assert recent["time"][-1] - recent["time"][0] == pytest.approx(3600 * hours, abs=90)
        assert set(recent["temperature"]) == {None} and len(recent["time"]) <= 5000

    fit = schemas.ModelFit.model_validate(client.get("/api/model", params={"id": model_id}).json())
    assert fit.features == [part["name"] for part in cell["explanation"]["features"]]
    assert len(fit.submodels) == cell["explanation"]["submodel_count"]
    assert all(submodel.low <= submodel.high for submodel in fit.submodels)
    assert len({feature_words(name, fit.bounds) for name in FEATURE_NAMES}) == 74


def test_retraining_decisions_and_alerts_are_listed(lab, serve):
    record_no_model(lab, "a123-lfp", "failed", "The disk <b>was</b> full.")
    client = serve(lab)
    assert client.get("/api/models").json()["training_decisions"][0]["outcome"] == "failed"
    assert client.get("/api/alerts").json()[0]["kind"] == "retraining_failed"
    assert "The disk &lt;b&gt;was&lt;/b&gt; full." in client.get("/models").text


def test_the_csv_follows_the_filter_and_keeps_formulas_as_text(lab, serve):
    for cell_id in ('=1&"å",2', "other"):
        one_sample(lab, cell_id)
    cell_edits.set_note(lab, '=1&"å",2', '@SUM(A1), "lot 4"')
    client = serve(lab)
    [row] = csv.DictReader(io.StringIO(client.get("/api/cells.csv?q=lot 4").content.decode("utf-8-sig")))
    assert (row["cell_id"], row["note"], row["sample_count"]) == ('\'=1&"å",2', '\'@SUM(A1), "lot 4"', "1")
    assert client.get("/api/cells.csv?q=nothing").content.decode("utf-8-sig").strip().split(",") == list(row)


def test_a_wrong_request_says_what_is_wrong(lab, serve):
    client = serve(lab)
    for route, code, words in [
        ("/api/cell?id=absent", 404, "no cell called"),
        ("/api/samples?id=absent", 404, "no cell called"),
        ("/api/model?id=absent", 404, "no model called"),
        ("/api/cycles.csv?id=absent", 404, "no cell called"),
        ("/api/curves?id=c" + "&cycle=1" * 9, 422, "cycle: "),
        ("/groups?name=<b>", 404, "no group called &#39;&lt;b&gt;"),
        ("/api/cells?sort=colour", 422, "sort: "),
        ("/api/cells?offset=99999999999999999999", 422, "offset: "),
        ("/api/cell?id=%00", 422, "id: "),
        ("/api/samples?id=c&hours=nan", 422, "hours: "),
        ("/cell?id=<b>", 404, "no cell called &#39;&lt;b&gt;"),
        ("/?page=0", 422, "page: "),
    ]:
        answer = client.get(route)
        assert (answer.status_code, words in answer.text) == (code, True), route


def test_a_broken_database_is_reported_in_words(lab, serve):
    with lab.db.write() as connection:
        connection.exec_driver_sql("DROP VIEW alerts")
    answer = serve(lab).get("/api/alerts")
    assert answer.status_code == 503
    assert Path(lab.db.name).name in answer.json()["detail"]


def test_the_lab_page_does_not_grow_with_the_lab(lab, serve):
    client, sizes = serve(lab), []
    for first in (0, 30):
        for number in range(first, first + 30):
            one_sample(lab, f"cell-{number:02}")
        sizes.append(len(client.get("/").text))
    assert sizes[0] == sizes[1]
    assert "51 to 60 of 60" in client.get("/?page=999").text


def test_every_route_is_in_the_manual(lab, serve):
    routes = serve(lab).get("/openapi.json").json()["paths"]
    assert {route for route in routes if route.startswith("/api/")} == set(
        re.findall(r"^\| `(/api/[\w.]+)", (PROJECT / "docs/dashboard.md").read_text(encoding="utf-8"), re.MULTILINE)
    )


def test_attributes_filter_the_cells_and_a_table_of_cycles_says_which_channel_comes_free(any_lab, serve):
    for name, life in (("soon", 420), ("later", 600)):
        table = pd.DataFrame({"cycle": range(1, 401), "capacity_mah_g": [150 - 30 * n / life for n in range(400)]})
        import_frame(any_lab, table, name)
    set_attributes(any_lab, "soon", {"channel": "<b>7", "cycles_per_day": "5", "lot": "a&b"})
    corrections.ignore(any_lab, "soon", [12])
    client = serve(any_lab)
    assert ids(client, where="lot=a&b") == ids(client, q="lot=a&b") == ids(client, show="ending") == ["soon"]
    assert ids(client, where="lot=") == ["later"] and ids(client, show="running") == ["soon", "later"]
    assert client.get("/api/cells?where=lot").status_code == 422
    cell = schemas.Cell.model_validate(client.get("/api/cell?id=soon").json())
    assert (cell.status.capacity_unit, cell.status.capacity_ah, cell.attributes["lot"]) == ("mAh/g", None, "a&b")
    assert (cell.cycles[11]["role"], cell.cycles[11]["day"], cell.corrections[0]["last_cycle"]) == ("ignored", 2.4, 12)
    page = client.get("/").text
    assert "2 on test" in page and page.count("<polyline points") == 2 and "<b>7" not in page
    assert re.search(r"(?s)channels come free.*>soon<.*channel &lt;b&gt;7.*\d\sd<.*>later<.*\d\scycles<", page)
    assert "where=lot%3Da%26b" in client.get("/", params={"where": "lot=a&b"}).text
