"""Public tables and logs that were once refused or misread, against values worked out apart from the readers."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from fadecast.lab.imports.preview import preview_import
from fadecast.readers import ReadOptions, read_capacities
from support.data import DATA, data_folder
from support.exports import answered, cells_in

LIST = DATA / "odd-files/expected.tsv"
EXPECTED = list(csv.DictReader(LIST.read_text().splitlines(), delimiter="\t")) if LIST.exists() else [{"file": ""}]
AMBIGUOUS = ("sign-hidden", "coarse-time", "percent")  # They do not state their units.
CELL = {"wrong-sheet": "Varta Accu60L3-1", "health-lags": "3"}
EMPTY_ROWS = {"wrong-sheet": 866}  # The list counts the rows whose capacity is zero.


@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: row["file"][:40])
def test_each_file_gives_its_known_values(row):
    path, options, kind = data_folder("odd-files") / row["file"], ReadOptions(), "-".join(row["file"].split("-")[:2])
    if row["file"].startswith(AMBIGUOUS):
        options = answered(*preview_import([path], options).refused.values())
    if "current=mA" in row["options"]:
        options = replace(options, units={**options.units, "current": "mA"})
    if row["rows"]:
        (samples,) = cells_in(path, units=options.units, discharge_positive=options.discharge_positive).values()
        assert len(samples) == int(row["rows"])
        assert np.ptp(samples.time_s) == pytest.approx(float(row["seconds"]), abs=0.01)
        limits = [float(row["lowest_current_a"]), float(row["highest_current_a"])]
        assert [samples.current_a.min(), samples.current_a.max()] == pytest.approx(limits, rel=1e-4)
        return
    curves = {curve.cell_id: curve for curve in read_capacities(path, options)}
    assert len(curves) == int(row["cells"])
    assert sum(map(len, curves.values())) + EMPTY_ROWS.get(kind, 0) == int(row["points"])
    curve = curves[CELL.get(kind, path.stem)]
    curve = curve if curve.is_checkup is None else curve[curve.is_checkup]
    assert curve.capacity_unit == row["unit"].partition(";")[0]
    assert curve.capacity[[0, -1]] == pytest.approx([float(row["first_capacity"]), float(row["last_capacity"])], 1e-4)
