"""Pages and `status` in a lab of 5,000 cells and for a cell of 20,000 cycles, against a small lab. All simulated."""

import os
import sqlite3
import statistics
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path

import httpx

from fadecast.samples import DAY_S
from fadecast.simulation.cycling import SimulatedCell, simulate, true_life_days
from fadecast.web.server import start_web
from fadecast.workspace import open_lab
from fadecast_storage.tables import WINDOW_US
from support.labs import load
from support.measures import print_machine, report
from support.processes import Site

SMALL, LARGE, CYCLES, GROUP_SIZE = 50, 5000, 20_000, 10
LAB_ROUTES = {"/": 10, "/?sort=soh_percent&q=copy": 10, "/track-record": 10, "/groups": 10, "/cell?id=running": 3}
CELL_ROUTES = {"/cell": 10, "/api/life": 20, "/api/curves": 10}  # each with the ratio that it may reach


def copy_rows(db, table, changes, where, source=""):
    """Insert the table's chosen rows again, with some columns changed."""
    names = [row[1] for row in db.execute(f"PRAGMA table_info({table})")]
    values = ", ".join(changes.get(name, f"t.{name}") for name in names)
    db.execute(f"INSERT INTO {table} SELECT {values} FROM {table} t {source} WHERE {where}")


def add_copies(db, first, stop):
    """Copies of the results of cells 1 and 2, one in five of them finished. Forecasting each would take an hour."""
    db.execute("CREATE TEMP TABLE copies (new, old)")
    db.executemany("INSERT INTO copies VALUES (?, ?)", [(n + 1, 2 if n % 5 == 0 else 1) for n in range(first, stop)])
    names = {"id": "new", "cell_id": "'copy-' || new", "group_name": f"'group-' || (new / {GROUP_SIZE})"}
    copy_rows(db, "cells", names, "t.id = old", ", copies")
    for table in ("statuses", "forecasts", "forecast_points", "peer_curves"):
        copy_rows(db, table, {"cell": "new"}, "t.cell = old", ", copies")
    # No page reads another cell's histograms, and one discharge in ten is as many as a chart of a group draws.
    copy_rows(db, "windows", {"cell": "new", "histogram": "x''", "carry": "x''"}, "t.cell = old", ", copies")
    copy_rows(db, "cycle_log", {"cell": "new"}, "t.cell = old AND t.cycle % 10 = 1", ", copies")
    db.execute("DROP TABLE copies")


def lengthen(db):
    """Repeat cell 1's history further into the past, until it has 20,000 cycles."""
    first, last = db.execute("SELECT min(window_index), max(window_index) FROM windows WHERE cell = 1").fetchone()
    [(cycles,)] = db.execute("SELECT max(cycle) FROM cycle_log WHERE cell = 1")
    turns, windows = CYCLES // cycles, last - first + 1
    for turn in range(1, turns + 1):
        back = {"id": "NULL", "window_index": f"window_index - {turn * windows}", "cycle": f"cycle - {turn * cycles}"}
        back |= {name: f"{name} - {turn * windows * WINDOW_US / 1e6}" for name in ("start_s", "end_s")}
        for table in ("cycle_log", "forecasts", "windows"):
            copy_rows(db, table, back, f"cell = 1 AND window_index BETWEEN {first} AND {last - (table == 'windows')}")
    db.execute("UPDATE cycle_log SET cycle = cycle + ? WHERE cell = 1", [turns * cycles])
    db.execute("UPDATE cells SET first_s = first_s - ? WHERE id = 1", [turns * windows * WINDOW_US / 1e6])
    return cycles, (turns + 1) * cycles


def page_seconds(client, route):
    """Processor time of this process, which serves the page too. The first answer warms the caches."""
    times = []
    for _ in range(4):
        began_s = time.process_time()
        client.get(route).raise_for_status()
        times.append(time.process_time() - began_s)
    return statistics.median(times[1:])


def command_seconds(site, *arguments):
    began = os.times()
    subprocess.run(site.command(*arguments), check=True, capture_output=True)
    return sum(os.times()[2:4]) - sum(began[2:4])


def compare(title, limits, small, large):
    for name, limit in limits.items():
        figures = f"{1000 * large[name]:.0f} ms against {1000 * small[name]:.0f} ms"
        report(f"{name}, {title}", figures, large[name] / small[name], at_most=limit)


def main():
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        site, cell = Site(Path(folder)), SimulatedCell()
        with open_lab(site.settings) as lab, closing(sqlite3.connect(site.database)) as db:
            for cell_id, days in (("running", 15), ("ended", true_life_days(cell) + 1)):
                load(lab, cell_id, simulate(cell, time.time() - days * DAY_S, days, 30))
            server = start_web(lab, None)
            client = httpx.Client(base_url=server.address, trust_env=False, timeout=120)

            def whole_lab():
                db.commit()
                pages = {route: page_seconds(client, route) for route in LAB_ROUTES}
                return pages | {"status": command_seconds(site, "status")}

            def one_cell():
                db.commit()
                pages = {route: page_seconds(client, f"{route}?id=running") for route in CELL_ROUTES}
                return pages | {"show": command_seconds(site, "show", "running")}

            try:
                add_copies(db, 2, SMALL)
                small = whole_lab()
                add_copies(db, SMALL, LARGE)
                compare(f"{LARGE:,} cells against {SMALL}", LAB_ROUTES | {"status": 3}, small, whole_lab())
                short = one_cell()
                before, after = lengthen(db)
                compare(f"{after:,} cycles against {before:,}", CELL_ROUTES | {"show": 2}, short, one_cell())
            finally:
                server.stop()


if __name__ == "__main__":
    main()
