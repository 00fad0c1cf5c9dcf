"""Kill the daemon, its worker and the embedded broker at random moments, while a simulated lab goes about its work.

soak.py [KILLS [SEED]]. Every sample must end up stored once, and the views must equal those of a run with no kills.
The imported cells share a type, which is edited and retrained. The live cells share another and lean on each other.
That one is not retrained, since a past forecast keeps the model that was active when it was made.
"""

import random
import shutil
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from fadecast.lab.queries.samples import all_samples
from fadecast.simulation.cycling import fleet, simulate
from fadecast.workspace import open_lab
from fadecast_storage.views import queries
from fadecast_storage.views.definitions import view_queries
from support.cycles import START_S, write_parquet
from support.forked import PRELOADED, Forked
from support.labs import LFP
from support.measures import print_machine
from support.processes import Site, wait_for

TYPES = {"filed": LFP | {"cells": ["filed*"]}, "live": {"min_voltage": 2.0, "max_voltage": 3.6}}
SAMPLES_PER_MESSAGE, MESSAGE_PAUSE_S = 5, 0.01
MAX_PAUSE_S = 0.5  # before each kill
EARLY_SHARE = 0.2  # of kills that do not wait for the daemon to be well again
PATIENCE_S = 900
QUIET = "import os; os.dup2(2, 1)"  # a command's output goes to its log
BY_THE_CLOCK = {"created_at", "decided_at", "imported_at"}


class Pace:
    """Spreads each kind of work over all the kills."""

    def __init__(self, share):
        self.share, self._changed = share, threading.Condition()

    def reach(self, share):
        with self._changed:
            self.share = share
            self._changed.notify_all()

    def through(self, steps):
        for number, step in enumerate(steps):
            with self._changed:
                self._changed.wait_for(lambda: self.share >= number / len(steps))  # noqa: B023
            yield step


def commands_for(files):
    """An import and edits for each file, with retraining once enough cells have finished."""
    steps = []
    for number, file in enumerate(files):
        name = file.stem
        steps += [("import", file), ("cell", "note", name, f"lot {number}"), ("rebuild", f"live{number % 4}")]
        steps += [("cell", "exclude", name), ("import", file), ("cell", "include", name), ("rebuild", name)]
        if number >= 5 and number % 3 == 2:
            steps.append(("train", "--type", "filed", *["--force"] * (number % 2)))
    return steps


def run_commands(site, steps, pace):
    log = site.folder / "commands.log"
    for step in pace.through(steps):
        if step[0] == "rebuild":
            wait_for(lambda: site.sql("SELECT 1 FROM cell_status WHERE cell_id = ?", step[1]), step, PATIENCE_S)  # noqa: B023
        process = Forked(site.command(*step)[3:], site.folder, site.env, log, QUIET)
        assert process.wait(PATIENCE_S) == 0, f"{step}: {log.read_text()}"
        # As a person would, let a new model reach its cells before the next step.
        waiting = "SELECT 1 FROM cells WHERE pending > 0 AND cell_id LIKE 'filed%'"
        wait_for(lambda: not site.sql(waiting), step, PATIENCE_S)  # noqa: B023


def send_samples(site, live, pace, pause_s):
    longest = max(map(len, live.values()))
    pieces = [(name, at) for at in range(0, longest, SAMPLES_PER_MESSAGE) for name in live if at < len(live[name])]
    with site.publisher() as logger:
        for name, at in pace.through(pieces):
            logger.send(name, live[name][at : at + SAMPLES_PER_MESSAGE])
            time.sleep(pause_s)
        logger.flush()


def kill_at_random(site, count, rng, pace, others):
    kills, since_start = Counter(), 0
    while kills.total() < count and not any(job.done() and job.exception() for job in others):
        if rng.random() > EARLY_SHARE:
            wait_for(lambda: site.process.poll() is not None or site.health().get("status") == "ok", site.log)
        pace.reach((kills.total() + 1) / count)
        time.sleep(rng.uniform(0, MAX_PAUSE_S))
        assert site.process.poll() is None, site.log()[-3000:]
        # A fifth death among its children would rightly stop the daemon.
        victim = rng.choice(["daemon", "worker", "broker"]) if since_start < 4 else "daemon"
        if victim == "daemon":
            site.kill()
            site.start(wait=False)
            since_start = 0
        elif child := site.child("worker" if victim == "worker" else "broker.conf"):
            with suppress(psutil.NoSuchProcess):
                child.kill()
            since_start += 1
        else:
            continue
        kills[victim] += 1
        if kills.total() % 50 == 0:
            print(f"{kills.total()} kills, {site.sample_count():,} samples", flush=True)
    pace.reach(1.0)
    return kills


def in_background(work, *arguments):
    """In a thread that does not keep a failed run waiting."""

    def run():
        try:
            job.set_result(work(*arguments))
        except BaseException as error:
            job.set_exception(error)

    job = Future()
    threading.Thread(target=run, daemon=True).start()
    return job


def run_lab(folder, live, steps, total, kill_count, rng):
    site, pace = Site(folder, cell_types=TYPES).start(), Pace(0.0 if kill_count else 1.0)
    began_s = time.monotonic()
    try:
        jobs = [in_background(send_samples, site, live, pace, MESSAGE_PAUSE_S * bool(kill_count))]
        jobs.append(in_background(run_commands, site, steps, pace))
        kills = kill_at_random(site, kill_count, rng, pace, jobs)
        if kills:
            print(f"{kills.total()} kills took {time.monotonic() - began_s:.0f} s.", flush=True)
        for job in jobs:
            job.result()
        site.settle(total)
        site.stop()
    finally:
        site.kill()
    assert site.sql("PRAGMA integrity_check") == [{"integrity_check": "ok"}]
    return site, kills


def public_rows(site):
    """Every view, in no order, without what the server's clock decides.

    Alerts are compared by cell and kind. A broker sends some messages late after a kill, and that mends the forecast
    of a window which has closed meanwhile, but not the words of an alert that it has already raised.
    """
    with open_lab(site.settings) as lab, lab.db.read() as connection:
        found = {}
        for name in view_queries("sqlite"):
            columns = queries.columns_of(connection, name)
            kept = ("cell_id", "kind") if name == "alerts" else [key for key in columns if key not in BY_THE_CLOCK]
            rows = queries.read_view(connection, name, columns[0])
            found[name] = Counter(str({key: row[key] for key in kept}) for row in rows)
        return found


def wrong_cells(site, sent):
    with open_lab(site.settings) as lab:
        stored = {name: np.hstack([part.columns for part in all_samples(lab, name)]) for name in sent}
    shaped = {name for name in sent if stored[name].shape == np.shape(sent[name].columns)}
    return [n for n in sent if n not in shaped or not np.allclose(stored[n], sent[n].columns, rtol=0, atol=1e-3)]


def soak(folder, kill_count=1000, seed=0):
    began_s, cells = time.monotonic(), fleet(4 + max(6, kill_count // 50), seed)
    days = min(1 + kill_count / 30, 40)
    live = {f"live{n}": simulate(cell, START_S + 4000 * n, days, 60) for n, cell in enumerate(cells[:4])}
    filed = {f"filed{n}": simulate(cell, START_S - 1e7, None, 120) for n, cell in enumerate(cells[4:])}
    steps = commands_for([write_parquet(folder / f"{name}.parquet", samples) for name, samples in filed.items()])
    total = sum(map(len, (live | filed).values()))
    hurt, kills = run_lab(folder / "hurt", live, steps, total, kill_count, random.Random(seed))
    clean, _ = run_lab(folder / "clean", live, steps, total, 0, None)
    print(f"Kills: {dict(kills)}. Commands: {dict(Counter(step[0] for step in steps))}.")
    faults = [f"{name} does not hold each of its samples once" for name in wrong_cells(hurt, live | filed)]
    faults += ["the daemon's log has a traceback"] * ("Traceback" in hurt.log())
    got, wanted = public_rows(hurt), public_rows(clean)
    for name in wanted:
        if got[name] != wanted[name]:
            extra, missing = list(got[name] - wanted[name]), list(wanted[name] - got[name])
            faults.append(f"{name}: {len(extra)} extra rows {extra[:1]}, and {len(missing)} missing {missing[:1]}")
    rows = sum(rows.total() for rows in wanted.values())
    print(f"{total:,} samples and {rows:,} rows of {len(wanted)} views, in {time.monotonic() - began_s:.0f} s.")
    print(
        "\n".join(f"FAULT {fault}" for fault in faults) or "ok   Each sample is stored once, and the views are equal."
    )
    return not faults


if __name__ == "__main__":
    print_machine()
    scratch = Path(tempfile.mkdtemp(prefix="soak-"))
    print(f"Working in {scratch}, which is kept if anything is wrong.", flush=True)
    PRELOADED.extend(["fadecast.lab.imports.importer", "fadecast.readers.files", "pyarrow.parquet", "sklearn.ensemble"])
    if not soak(scratch, *map(int, sys.argv[1:])):
        sys.exit(1)
    shutil.rmtree(scratch)
