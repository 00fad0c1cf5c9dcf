"""`import` against `DataFrame.to_sql`, bytes a sample, and the cost of reading `cell_status`.

It runs on simulated cells, or on the Parquet files of a folder that is named on the command line.
"""

import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from timeit import timeit

import numpy as np
import pandas as pd

from fadecast.simulation.cycling import SimulatedCell, fleet, simulate
from fadecast.workspace import open_lab
from support.cycles import START_S, write_parquet
from support.labs import load
from support.measures import print_machine, report
from support.processes import Site


def importing(folder, files):
    """The baseline starts with its rows in memory. `import` also starts Python and reads the files."""
    to_sql_s, count = 0.0, 0
    with closing(sqlite3.connect(folder / "baseline.db")) as connection:
        for file in files:
            table = pd.read_parquet(file).drop(columns="test_time_second", errors="ignore").assign(cell_id=file.stem)
            began_s = time.perf_counter()
            table.to_sql("samples", connection, index=False, if_exists="append")
            to_sql_s, count = to_sql_s + time.perf_counter() - began_s, count + len(table)
    site, began_s = Site(folder / "import"), time.perf_counter()
    subprocess.run(site.command("import", *files), check=True, stdout=subprocess.DEVNULL)
    import_s = time.perf_counter() - began_s
    assert site.sample_count() == count and site.sql("SELECT * FROM forecast_history WHERE basis = 'model'")
    measured = f"{count:,} samples in {import_s:.1f} s, to_sql {to_sql_s:.1f} s"
    report("Speed of import, with features and forecasts", measured, to_sql_s / import_s, at_least=1)
    size = sum(file.stat().st_size for file in site.folder.glob("fadecast.db*"))
    report("Bytes a sample on disk", f"{size / 1e6:.0f} MB with all derived tables", size / count, at_most=16)


def database_of(folder, days, cell_count=200):
    site, samples = Site(folder / f"status{days}"), simulate(SimulatedCell(), START_S, days + 0.1, 120)
    with open_lab(site.settings) as lab:
        for cell in range(cell_count):
            load(lab, f"ch{cell}", samples)
    return closing(sqlite3.connect(site.database))


def read_s(connection):
    return timeit(lambda: connection.execute("SELECT * FROM cell_status").fetchall(), number=1)


def reading_status(folder):
    """The two databases take turns, since a machine's speed drifts by more than the target allows."""
    with database_of(folder, 2) as short, database_of(folder, 20) as long:
        short_s, long_s = np.median([(read_s(short), read_s(long)) for _ in range(1000)], axis=0)
    measured = f"{1000 * long_s:.2f} ms for 200 cells, against {1000 * short_s:.2f} ms"
    report("Reading cell_status with ten times the history", measured, long_s / short_s, at_most=1.1)


def main(folder):
    print_machine()
    if sys.argv[1:]:
        files = sorted(Path(sys.argv[1]).glob("*.parquet"))
    else:
        files = [write_parquet(folder / f"sim{n}.parquet", simulate(c, START_S)) for n, c in enumerate(fleet(60))]
    importing(folder, files)
    reading_status(folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
