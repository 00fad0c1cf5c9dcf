"""Work that stops moving is got past where it can be, and reported where it cannot."""

import sqlite3
import time
from contextlib import closing

from fadecast.pipeline import update
from fadecast.runtime import extra_worker, pending_cells, wal_watch
from fadecast.runtime.silence import ListeningPeriod, check_silence
from fadecast.simulation.cycling import SimulatedCell, simulate
from fadecast_storage import cells, schema
from fadecast_storage.tables import Pending
from support.cycles import START_S, documents, sample
from support.labs import receive, status, store_samples, view
from support.processes import wait_for

CELL = simulate(SimulatedCell(), START_S, 1.1, 120)
DEADLY = """
import os
from fadecast.pipeline import update
plan = update.plan_update
update.plan_update = lambda lab, connection, cell, *more: (
    os.kill(os.getpid(), 9) if cell.cell_id.startswith("bad") else plan(lab, connection, cell, *more)
)
"""
# A worker is soon called stuck, but is killed only while a file exists, so that a slow start is never taken for a hang.
IMPATIENT = """
import os, fadecast.runtime.supervisor as supervisor
supervisor.STUCK_S = 0.5
keep_running, start = supervisor.WorkerSupervisor.keep_running, supervisor.WorkerSupervisor._start
def with_limit(self, note_death):
    supervisor.HUNG_S = 0.5 if os.path.exists("hung") else 900
    keep_running(self, note_death)
def start_afresh(self):
    if os.path.exists("hung"):
        os.remove("hung")
    start(self)
supervisor.WorkerSupervisor.keep_running, supervisor.WorkerSupervisor._start = with_limit, start_afresh
"""


def test_cells_that_keep_killing_the_worker_are_set_aside_and_lose_nothing(make_site):
    site = make_site().start(prepare=DEADLY, spare_count=8)
    site.send({"bad": CELL[:-5], "bad too": CELL, "good": CELL})
    site.settle(3 * len(CELL) - 5)
    site.send({"bad": CELL})
    site.settle(3 * len(CELL))
    failed = "SELECT cell_id FROM cell_status WHERE warning LIKE '%working them out failed%' ORDER BY 1"
    assert [row["cell_id"] for row in site.sql(failed)] == ["bad", "bad too"]
    assert site.log().count("exited with status") == 6 and site.health()["status"] == "ok"
    site.stop()
    site.start().settle(3 * len(CELL))
    assert len(site.sql("SELECT DISTINCT state, soh_percent, sample_count, warning FROM cell_status")) == 1


def test_a_cell_whose_results_cannot_be_stored_holds_up_no_other_and_is_tried_again(lab, monkeypatch):
    def commit(lab, updates, real=update.commit_updates):
        assert all(one.cell.cell_id != "bad" for one in updates)
        return real(lab, updates)

    for name in ("bad", "good"):
        store_samples(lab, name, CELL)
    updater = pending_cells.CellUpdater(lab, lambda _: None)
    with monkeypatch.context() as broken:
        broken.setattr(update, "commit_updates", commit)
        broken.setattr(pending_cells, "_RETRY_S", 0.0)
        assert updater.update_slice(Pending.WINDOWS, 60) and not updater.update_slice(Pending.WINDOWS, 60)
    assert status(lab, "good")["soh_percent"] and "failed" in status(lab, "bad")["warning"]
    updater.retry_due()
    updater.update_slice(Pending.WINDOWS, 60)
    bad, good = status(lab, "bad"), status(lab, "good")
    assert all(bad[key] == good[key] for key in ("state", "soh_percent", "basis", "warning")) and bad["eol_day"]


def test_a_stuck_worker_fails_the_health_check_and_is_replaced(make_site):
    site = make_site().start(prepare=IMPATIENT)
    site.wait_for_child("worker").suspend()
    wait_for(lambda: "finished nothing" in str(site.health()), site.log)
    (site.folder / "hung").touch()
    site.send({"c": CELL[:5]})
    site.settle(5)
    assert "being killed" in site.log()


def test_an_open_cursor_that_grows_the_log_is_reported_until_it_is_closed(lab, monkeypatch):
    def write_and_look():
        for n in range(3):
            with lab.db.write() as connection:
                schema.set_fact(connection, "filler", f"{n}{time.time()}" * 10_000)
            watch.check()
        return watch.warning

    monkeypatch.setattr(wal_watch, "LARGE_BYTES", 100_000)
    monkeypatch.setattr(wal_watch, "PATIENCE_S", 0.0)
    watch = wal_watch.WalWatch(lab.db)
    assert write_and_look() is None
    with closing(sqlite3.connect(lab.db.path)) as someone, closing(someone.execute("SELECT * FROM facts")):
        assert "cursor" in write_and_look()
    assert write_and_look() is None


def test_a_step_of_the_clock_neither_raises_nor_ends_a_silence(lab, monkeypatch):
    clock = {"time": time.time(), "monotonic": 0.0}
    for name in clock:
        monkeypatch.setattr(f"time.{name}", lambda name=name: clock[name])

    def lasting_after(seconds, step_s=0.0):
        clock.update(time=clock["time"] + seconds + step_s, monotonic=clock["monotonic"] + seconds)
        check_silence(lab, listening.since_s(time.time()))
        return [row["kind"] for row in view(lab, "alerts", "id") if not row["cleared_at"]]

    listening = ListeningPeriod()
    assert lasting_after(9000) == []
    receive(lab, documents(sample(time.time())))
    assert lasting_after(5, step_s=7200) == lasting_after(3000) == []
    assert lasting_after(700) == lasting_after(5, step_s=-10_000) == ["silent"]


def test_a_second_process_helps_with_a_long_queue_and_leaves_its_head_to_the_worker(lab, monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    names = [f"ch{n}" for n in range(pending_cells.SLICE_CELLS + 5)]
    for name in names:
        store_samples(lab, name, CELL[:60])
    monkeypatch.setattr(extra_worker, "MANY_CELLS", len(names))
    (second := extra_worker.ExtraWorker(lab)).start_if_needed()
    wait_for(lambda: sum(row["day"] is not None for row in view(lab, "cell_status")) == 5)
    second.stop()
    with lab.db.read() as connection:
        assert cells.pending_count(connection, lab.daemon) == pending_cells.SLICE_CELLS


def test_messages_that_keep_killing_the_worker_do_not_stop_the_daemon(make_site):
    deadly = (
        "import os; from fadecast.ingest.decoder import Decoder; decode = Decoder.decode\n"
        "Decoder.decode = lambda self, ms: decode(self, (os._exit(9) if m.payload == b'!' else m for m in ms))"
    )
    site = make_site().start(prepare=deadly, spare_count=13)  # each message can kill three workers
    site.publish("fadecast/cells/c/samples", *"!!!!", documents(CELL[:3]))
    site.settle(3)
    assert site.log().count("decoding messages") >= 5 and site.process.poll() is None
    assert site.sql("SELECT * FROM refusal_counts") == [{"reason": "set_aside", "total": 4}]
