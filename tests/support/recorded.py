"""Recorded cells with the truth about them, read without the product's own code where that is possible."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from fadecast.samples import join_samples
from support.cycles import write_parquet
from support.data import DATA, matr_folder
from support.exports import read_cells

TRAINING = [f"b{batch}c{n}" for batch, n in [(1, 7), (1, 20), (1, 32), (2, 5), (2, 19), (2, 33), (2, 40), (2, 46)]]
TRAINING += [f"b{batch}c{n}" for batch, n in [(3, 3), (3, 8), (3, 20), (4, 10), (4, 22), (4, 23)]]
HELD_OUT = ["b1c25", "b2c17", "b4c35"]


@dataclass(frozen=True)
class Recorded:
    cell_id: str
    path: Path  # Battery Data Format Parquet
    end_day: np.ndarray  # of each cycle
    capacity_ah: np.ndarray
    eol_day: float

    def table(self):
        return pd.read_parquet(self.path)


def severson_and_attia(scratch):
    """Cells to train on and cells to replay: from the original batch files if there are any, else rebuilt."""
    if originals := [file for file in sorted(DATA.glob("*batchdata*.mat")) if "2017-05-12" not in file.name]:
        cells = list(_originals(originals[-1], scratch))
        return cells[3:], cells[:3]
    folder = matr_folder(*TRAINING, *HELD_OUT)
    lives = pd.read_csv(folder / "truth/lives.csv", index_col="cell").eol_day

    def one(name):
        truth = pd.read_csv(folder / f"truth/{name}.csv")
        ends, capacities = truth.end_second.to_numpy() / 86400, truth.capacity_ah.to_numpy()
        return Recorded(name, folder / f"{name}.bdf.parquet", ends, capacities, lives[name])

    return [one(name) for name in TRAINING], [one(name) for name in HELD_OUT]


def _originals(file, scratch, count=17):
    import h5py

    for cell_id, chunks in read_cells(file):
        if count and len(samples := join_samples(list(chunks))):
            count -= 1
            path = write_parquet(scratch / f"{cell_id}.bdf.parquet", samples)
            with h5py.File(file) as mat:
                cycles = mat[mat["batch"]["cycles"][int(cell_id.split("c")[1]), 0]]
                minutes, capacity_ah = ([mat[ref][()].max() for ref in cycles[key][:, 0]] for key in ("t", "Qd"))
            end_day, capacity_ah = np.cumsum(minutes) / 1440, np.array(capacity_ah)
            above = np.flatnonzero(capacity_ah > 0.88)
            yield Recorded(cell_id, path, end_day, capacity_ah, float(end_day[above[-1]]))


def samples_of(path):
    samples = join_samples([chunk for _, chunks in read_cells(path) for chunk in chunks])
    return samples[np.argsort(samples.time_s, kind="stable")]


def nearest(wanted, among):
    """For each of `wanted`, the position of the closest of the ordered `among`."""
    return np.rint(np.interp(wanted, among, np.arange(len(among)))).astype(int)
