"""The import of a lab's whole history as capacity tables, against `read_csv` and `to_sql`. The cells are simulated."""

import sqlite3
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from support.measures import print_machine, report
from support.processes import Site

CELLS, CYCLES, REPLICATES = 2000, 500, 5


def write_table(path, cells, cycles=CYCLES):
    """Lives spread around the table's length, so that about half of the cells have ended and half need a forecast."""
    parts, cycle = [], np.arange(1, cycles + 1)
    for cell in cells:
        group, own = np.random.default_rng([0, cell // REPLICATES]), np.random.default_rng([1, cell])
        life = cycles * np.exp(group.normal(0, 0.4) + own.normal(0, 0.08))
        capacity = 2 * (1 - 0.08 * cycle / life - 0.12 * np.minimum(cycle / life, 1.5) ** 3) + own.normal(
            0, 1e-3, cycles
        )
        named = {"cell": f"c{cell}", "group": f"g{cell // REPLICATES}"}
        parts.append(pd.DataFrame(named | {"cycle": cycle, "capacity_ah": capacity.round(5)}))
    pd.concat(parts).to_csv(path, index=False)
    return path


def baseline_s(path):
    with closing(sqlite3.connect(path.with_suffix(".db"))) as connection:
        began_s = time.perf_counter()
        pd.read_csv(path).to_sql("cycles", connection, index=False, if_exists="replace")
        return time.perf_counter() - began_s


def import_s(site, path):
    began_s = time.perf_counter()
    subprocess.run(site.command("import", path), check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began_s


def whole_history(folder):
    site, history = Site(folder / "history"), write_table(folder / "history.csv", range(CELLS))
    before_s, all_s = baseline_s(history), import_s(site, history)
    one_s = import_s(site, write_table(folder / "one.csv", [CELLS]))
    usual_s = median([before_s, baseline_s(history), baseline_s(history)])
    assert site.sql("SELECT count(eol_cycle) AS n FROM cell_status") == [{"n": CELLS + 1}]
    baseline = f"read_csv and to_sql {usual_s:.1f} s"
    report(f"Import of {CELLS:,} cells of {CYCLES} cycles", f"{all_s:.1f} s, {baseline}", all_s / usual_s, at_most=15)
    report("One more cell", f"{one_s:.1f} s, {baseline}", one_s / usual_s, at_most=3)


def importing_again(folder):
    times_s = []
    for cycles in (50_000, 500_000):
        site, table = Site(folder / f"again{cycles}"), write_table(folder / f"long{cycles}.csv", [0], cycles)
        import_s(site, table)
        times_s.append(import_s(site, table))
    measured = f"{times_s[1]:.1f} s for 500,000 rows, against {times_s[0]:.1f} s"
    report("Importing a table again, at ten times the rows", measured, times_s[1] / times_s[0], at_most=10)


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        whole_history(Path(scratch))
        importing_again(Path(scratch))
