"""Every measured cell against its cycler's own count, with settings and with none."""

import os

import numpy as np
import pandas as pd
import pytest

from fadecast.samples import Samples
from support.data import DATA, data_folder
from support.labs import load, view
from support.recorded import nearest, samples_of

KINDS = {"CS2": (1.1, 2.7, 4.2), "B00": (2.0, 2.7, 4.2), "CALB_0": (58, 2.2, 4.35), "CALB": (58, 2.75, 4.35)}
KINDS |= {"KIM": (3.25, 2.65, 4.2), "K2": (2.07, 2.0, 4.1)}
# One cell stands for each protocol, to save time. With FADECAST_TEST_ALL set, every cell is tried both ways.
CELLS = [("calce", "CS2_36", False), ("measured", "CALB_0_B188", False), ("measured", "CALB_45_B253", True)]
CELLS += [
    ("measured", name, given) for name, given in (("B0025", True), ("B0038", True), ("B0042", False), ("KIM_C", False))
]
if os.environ.get("FADECAST_TEST_ALL"):
    FILES = [file for folder in ("calce", "nasa", "measured") for file in sorted((DATA / folder).glob("*.parquet"))]
    CELLS = [(file.parent.name, file.name.split(".")[0], given) for file in FILES for given in (True, False)]


def down_to(samples, volts=2.7):
    """NASA counts each discharge to 2.7 V though the load goes on, so what flowed after that is taken out."""
    step = np.cumsum(samples.current_a > 0.1)
    under = (samples.voltage_v < volts) & (samples.current_a < -0.5) & (samples.voltage_v > 1)
    count = pd.Series(under).groupby(step).cumsum().to_numpy()
    past = (count - under > 0) & (samples.current_a < 0)
    return Samples(samples.time_s, np.where(past, 0, samples.current_a), samples.voltage_v, samples.temperature_c)


def compare(lab, folder, name, change=lambda samples: samples):
    samples = change(samples_of(DATA / folder / f"{name}.bdf.parquet"))
    row, truth = load(lab, name, samples), pd.read_csv(DATA / folder / f"truth/{name}.csv")
    cycles = pd.DataFrame(view(lab, "cycles", cell_id=name))
    at = nearest((truth.end_unix_second - samples.time_s[0]) / 86400, cycles.day)
    error = np.median(np.abs(cycles.discharge_ah.to_numpy()[at] / truth.capacity_ah.clip(1e-3) - 1))
    return row, cycles, truth, error


def entry_for(name):
    figures = next(figures for start, figures in KINDS.items() if name.startswith(start))
    return {"own": dict(zip(("nominal_capacity_ah", "min_voltage", "max_voltage"), map(float, figures), strict=True))}


@pytest.mark.parametrize(("folder", "name", "given"), CELLS)
def test_capacities_and_counts_are_the_cyclers_and_no_cell_is_falsely_ended_or_renewed(make_lab, folder, name, given):
    data_folder(folder)
    lab = make_lab(cell_types=entry_for(name) if given else {})
    row, cycles, truth, error = compare(lab, folder, name)
    if name[0] == "B":
        error = compare(make_lab(cell_types=entry_for(name) if given else {}), folder, name, down_to)[-1]
    print(f"{name}: median difference {100 * error:.2f} %, {len(cycles)} cycles for {len(truth)}, {row['state']}")
    assert error < 0.01 and len(cycles) == row["cycle"] == pytest.approx(len(truth), rel=0.02)
    assert "new cell" not in (row["warning"] or "") and "overlap" not in (row["warning"] or "")
    assert not view(lab, "alerts", "id", kind=["short", "soft_short"])
    first_ah = truth.capacity_ah[:6].median()
    full_ah = entry_for(name)["own"]["nominal_capacity_ah"] if given else first_ah
    if row["state"] == "end_of_life":
        assert truth.capacity_ah[-20:].median() < 0.81 * full_ah
    elif name[0] != "B":  # those change their conditions, or start under the threshold
        assert truth.capacity_ah[-20:].median() > 0.79 * full_ah


def test_an_offset_of_8_ma_changes_no_cycle_of_a_measured_cell(make_lab):
    data_folder("calce")
    early = lambda samples: samples[samples.time_s < samples.time_s[0] + 30 * 86400]  # noqa: E731
    plain = compare(make_lab(), "calce", "CS2_35", early)[1]
    shifted = compare(
        make_lab(), "calce", "CS2_35", lambda s: early(Samples(s.time_s, s.current_a - 0.008, *s.columns[2:]))
    )[1]
    assert list(shifted.is_full) == list(plain.is_full) and plain.is_full.sum() > 100
    np.testing.assert_allclose(shifted.discharge_ah, plain.discharge_ah, atol=0.002)
