"""The files in deploy/ that ask questions of the daemon and its database."""

import json
import re
import subprocess
import sys
from pathlib import Path

from fadecast.lab.imports.importer import Importer
from fadecast.pipeline.refresh import work_out
from fadecast.readers import read_capacities
from fadecast.simulation.cycling import SimulatedCell, simulate
from support.cycles import START_S, documents, sample
from support.data import PROJECT
from support.labs import load, receive
from support.processes import program, wait_for


def test_every_query_of_the_grafana_dashboard_gives_rows_that_its_panel_can_draw(any_lab, tmp_path):
    (tmp_path / "table.csv").write_text("cycle,capacity_ah\n" + "".join(f"{n},{2 - n / 999}\n" for n in range(1, 99)))
    Importer(any_lab, []).add_tables(read_capacities(tmp_path / "table.csv"))
    work_out(any_lab, ["table"])
    load(any_lab, "it's", simulate(SimulatedCell(), START_S, 4, 120))
    receive(any_lab, "{", documents(sample(START_S, temperature_c=75)))
    dashboard = json.loads((PROJECT / "deploy/grafana-dashboard.json").read_text("utf-8"))
    with any_lab.db.read() as connection:
        assert set(connection.exec_driver_sql(dashboard["templating"]["list"][1]["query"]).scalars()) == {
            "c",
            "it's",
            "table",
        }
        for panel in dashboard["panels"]:
            [target] = panel["targets"]
            assert target["rawSql"] == target["rawQueryText"]  # for PostgreSQL's data source, and for SQLite's
            for cell in ("'it''s'", "'table'"):
                rows = connection.exec_driver_sql(target["rawSql"].replace("${cell:sqlstring}", cell)).all()
                assert rows, panel["title"]
                if panel["type"] == "trend":
                    assert [row.age for row in rows] == sorted({row.age for row in rows}) and None not in rows[-1]


def test_the_prometheus_rules_fire_when_they_should():
    promtool = program("promtool", Path(sys.executable).parent)
    cases = Path(__file__).with_name("prometheus-rules-test.yml")
    done = subprocess.run([promtool, "test", "rules", cases], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_prometheus_rules_use_metrics_that_the_daemon_has(make_site):
    site = make_site().start()
    site.publish("fadecast/cells/c/samples", "{")
    wait_for(lambda: "bad_json" in site.get("/metrics"))
    used = set(re.findall(r"fadecast_\w+", (PROJECT / "deploy/prometheus-rules.yml").read_text()))
    assert len(used) >= 5 and used <= set(re.findall(r"^\w+", site.get("/metrics"), re.MULTILINE))
