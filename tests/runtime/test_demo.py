import os
import pty
import re
import signal
import sqlite3
import statistics
import subprocess
import sys
from contextlib import closing, suppress

import httpx
import psutil
import pytest

from support.processes import PATIENCE_S, wait_for

COMMAND = [sys.executable, "-m", "fadecast", "demo"]


@pytest.fixture
def start_demo(tmp_path):
    """Starts the demo beside a config.toml that it must ignore, with its scratch folder under `tmp_path`."""
    (tmp_path / "config.toml").write_text("this is not TOML")
    env = os.environ | {"TMPDIR": str(tmp_path), "FADECAST_WEB_TOKEN": "the lab's own", "COLUMNS": "80"}
    started = []

    def start(**streams):
        started.append(subprocess.Popen(COMMAND, cwd=tmp_path, env=env, start_new_session=True, **streams))
        return started[-1]

    yield start
    for demo in started:
        with suppress(ProcessLookupError):
            os.killpg(demo.pid, signal.SIGKILL)
        demo.wait()


def family_of(demo):
    """Its daemon and the daemon's own children, once the broker is among them."""

    def with_broker():
        children = psutil.Process(demo.pid).children(recursive=True)
        with suppress(psutil.Error):
            return any("nats" in child.name() for child in children) and children

    return wait_for(with_broker, "the demo's broker")


def survivors(processes):
    alive = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            alive += [process] if process.status() != psutil.STATUS_ZOMBIE else []
    return alive


def test_off_a_terminal_it_prints_forecasts_beside_the_truth_and_exits(start_demo):
    demo = start_demo(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    family = family_of(demo)
    output, errors = demo.communicate(timeout=280)
    assert (demo.returncode, errors, survivors(family)) == (0, "", [])
    true_life = {line.split()[0]: float(line.split()[-2]) for line in output.splitlines() if line.startswith("sim-")}
    with closing(sqlite3.connect(re.search(r"The database is (.*)", output)[1])) as database:
        database.row_factory = sqlite3.Row
        cells = database.execute("SELECT * FROM cell_status").fetchall()
    assert len(cells) == len(true_life) == 12
    assert f"Sending {sum(cell['sample_count'] for cell in cells):,} samples" in output
    assert [cell["warning"] for cell in cells] == [None] * 12
    ended = {cell["cell_id"]: cell["eol_day"] for cell in cells if cell["state"] == "end_of_life"}
    assert ended == pytest.approx({name: true_life[name] for name in ("sim-lfp-2", "sim-oxide-1")}, abs=0.1)
    general = [cell for cell in cells if cell["basis"] == "trend"]
    assert [(cell["cell_type"], cell["group_name"]) for cell in general] == [("auto", "oxide")] * 2
    assert all(cell["eol_day_low"] <= true_life[cell["cell_id"]] <= cell["eol_day_high"] for cell in general)
    assert {cell["group_name"] for cell in cells} == {None, "faster-charge", "slower-charge", "oxide"}
    live = [(cell, true_life[cell["cell_id"]]) for cell in cells if cell["basis"] == "model"]
    assert len(live) == 8
    assert any(cell["remaining_days"] < 7 for cell, _ in live)
    assert statistics.median(abs(cell["eol_day"] / life - 1) for cell, life in live) < 0.08
    assert sum(cell["eol_day_low"] <= life <= cell["eol_day_high"] for cell, life in live) >= 6


def test_on_a_terminal_it_leaves_the_dashboard_up_until_ctrl_c(start_demo):
    screen, terminal = pty.openpty()
    demo = start_demo(stdin=terminal, stdout=terminal, stderr=terminal)
    os.close(terminal)
    with os.fdopen(screen, encoding="utf-8") as lines:
        shown = ""
        while not (address := re.search(r"The dashboard is at (\S+)", shown)):
            shown += lines.readline()
        family = family_of(demo)
        assert len(set(re.findall(r"sim-[a-z]+-\d", shown))) == 12 and "…" not in shown
        assert httpx.get(address[1] + "api/lab", trust_env=False, timeout=PATIENCE_S).json()["counts"]["all"] == 12
        os.killpg(demo.pid, signal.SIGINT)  # as a terminal does, to the whole group
        assert demo.wait(PATIENCE_S) == 0
    assert survivors(family) == []


def test_stopping_it_early_leaves_no_process_behind(start_demo):
    demo = start_demo(stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    family = family_of(demo)
    demo.terminate()
    assert "Traceback" not in demo.communicate(timeout=PATIENCE_S)[1]
    assert demo.returncode != 0
    assert survivors(family) == []
