import multiprocessing
import os
import sqlite3
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import pytest

from fadecast.readers.bdf import write_csv
from fadecast.settings import load_settings
from fadecast.simulation.cycling import SimulatedCell, simulate
from fadecast.workspace import open_lab
from support.cycles import START_S, documents
from support.data import PROJECT
from support.labs import load, results, settings_for
from support.processes import PATIENCE_S, program, wait_for

CELL = simulate(SimulatedCell(), START_S, 4.2, 30)


def test_commands_work_while_the_daemon_runs(make_site, make_lab, tmp_path):
    site = make_site().start()
    with (tmp_path / "filed.csv").open("w", encoding="utf-8", newline="") as file:
        write_csv([CELL], file)
    site.send({"live": CELL[:6000]})
    site.run("import", file.name)
    site.send({"live": CELL})
    site.settle(2 * len(CELL))
    site.run("rebuild")
    site.run("backup", "copy.db")
    assert "already exists" in site.run("backup", "copy.db", status=2).stderr
    site.run("export", "live", "-o", "again.csv")
    site.run("import", "again.csv")
    assert "active" in site.run("models").stdout

    lab, copy = make_lab(site.settings.storage.url), make_lab(f"sqlite:///{site.folder}/copy.db")
    assert results(lab, "live") == results(lab, "filed") == results(lab, "again") == results(copy, "live")
    assert f"fadecast_samples_total {3.0 * len(CELL)}" in site.get("/metrics")
    site.run("cell", "delete", "again", "--yes")
    metrics = site.get("/metrics")
    assert f"samples_total {3.0 * len(CELL)}" in metrics and f"stored_samples {2.0 * len(CELL)}" in metrics


def test_the_daemon_applies_retention_and_a_changed_cell_type(make_site):
    site = make_site(storage={"keep_samples_days": 2}).start()
    site.send({"c": CELL})
    site.settle(len(CELL))
    before = site.sql("SELECT * FROM window_features")
    kept = (CELL.time_s >= START_S + 2 * 86400).sum()
    wait_for(lambda: site.run("export", "c").stdout.count("\n") == 1 + kept)
    assert site.sql("SELECT * FROM window_features") == before
    site.stop()
    site.configure(cell_types={"own": {"nominal_capacity_ah": 1.1, "min_voltage": 2, "max_voltage": 3.6}})
    site.start().settle(len(CELL))
    assert site.sql("SELECT cell_type, model_id FROM cell_status") == [{"cell_type": "own", "model_id": None}]
    assert "retention" in site.run("rebuild").stdout and len(site.sql("SELECT * FROM window_features")) == len(before)


@pytest.mark.parametrize(
    ("topic", "payload", "status", "wanted"),
    [
        ("lab/7/data", documents(CELL[:1])[0], 1, "Heard lab/7/data, but the daemon takes only fadecast/cells/"),
        ("fadecast/cells/7/samples", {"t": START_S, "I": 1, "U": 3}, 1, "set time_field in mqtt.sources"),
        ("fadecast/cells/7/samples", documents(CELL[:1])[0], 0, "Heard good samples"),
    ],
)
def test_check_tells_why_no_data_is_arriving(make_site, topic, payload, status, wanted, monkeypatch):
    monkeypatch.setattr("fadecast.runtime.check._MAX_HEARD", 3)  # so that it listens until it has heard the logger
    site, done = make_site().start(), threading.Event()

    def logger():
        while not done.wait(0.1):
            site.publish(topic, payload)

    (thread := threading.Thread(target=logger, daemon=True)).start()
    try:
        assert wanted in site.run("check", "--seconds", PATIENCE_S, status=status).stdout
    finally:
        done.set()
        thread.join()


def test_check_says_when_nothing_is_running(make_site):
    said = make_site().run("check", status=1).stdout
    assert "No daemon answers" in said and "No broker answers" in said and "no database" in said


def test_the_example_publisher_reaches_the_daemon(make_site):
    site = make_site().start()
    command = [sys.executable, PROJECT / "deploy/publisher.py", "bench-1", str(site.settings.mqtt.port)]
    subprocess.run(command, input="1.1,3.31,25.0\n-4.4,3.15\n", text=True, check=True, timeout=60)
    site.settle(2)
    assert site.sql("SELECT cell_id, sample_count FROM cell_status") == [{"cell_id": "bench-1", "sample_count": 2}]


def test_the_systemd_unit_verifies(tmp_path):
    unit = (PROJECT / "deploy/fadecast.service").read_text()
    (tmp_path / "fadecast.service").write_text(unit.replace("/opt/fadecast/bin/fadecast", sys.executable))
    done = subprocess.run(
        [program("systemd-analyze"), "verify", tmp_path / "fadecast.service"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "fadecast" not in done.stderr, done.stderr


def test_the_container_settings_are_valid():
    assert load_settings(PROJECT / "deploy/container.toml").mqtt.embedded


def test_a_member_of_the_group_can_read_the_database_while_no_daemon_runs():
    """Root reads as another user. Anyone else takes away their own right to write."""

    def read():
        if os.geteuid() == 0:
            os.setgroups([os.getgid()])
            os.setgid(65534)
            os.setuid(65534)
        assert sqlite3.connect(path).execute("SELECT sample_count FROM cell_status").fetchall() == [(9,)]

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "lab.db")).touch(0o640)
        path.parent.chmod(0o750)
        with open_lab(settings_for(f"sqlite:///{path}")) as lab:
            load(lab, "c", CELL[:9])
        path.parent.chmod(0o550)
        (reader := multiprocessing.get_context("fork").Process(target=read)).start()
        reader.join()
        path.parent.chmod(0o750)
    assert reader.exitcode == 0
