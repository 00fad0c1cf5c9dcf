"""What `export` writes is imported as the same data."""

from dataclasses import replace
from io import StringIO

import numpy as np
import pandas as pd
import pytest

from fadecast.errors import FadecastError
from fadecast.lab.imports.importer import Importer
from fadecast.lab.queries import export
from fadecast.readers.discovery import read_capacities
from fadecast.readers.tables.curves import CapacityCurve
from support.cycles import START_S, draw, fading
from support.exports import read_cells
from support.labs import add_table, store_samples

CELL = draw(fading(1.05, 1.0, 30), step_s=120)


@pytest.mark.parametrize("degrees", [30.0, np.nan])
def test_samples_come_back_from_parquet(lab, tmp_path, monkeypatch, degrees):
    monkeypatch.setattr(export, "_GROUP_ROWS", 100)
    store_samples(lab, "c", replace(CELL, temperature_c=np.full(len(CELL), degrees)))
    export.export(lab, "c", path := tmp_path / "c.PARQUET")
    assert pd.read_parquet(path)["Voltage / V"].tolist() == CELL.voltage_v.tolist()
    [(_, chunks)] = read_cells(path)
    assert Importer(lab, []).add_samples("c", chunks) == 0
    with pytest.raises(FadecastError, match="exists"):
        export.export(lab, "c", path)
    assert path.exists()


@pytest.mark.parametrize("name", ["c.csv", "c.parquet"])
def test_a_capacity_table_comes_back(lab, tmp_path, name):
    n = np.arange(1.0, 21)
    curve = CapacityCurve("c", None, n, n / 2, START_S + n * 43200, 2 * n, 1.1 - n / 100, n % 5 == 1)
    add_table(lab, curve)
    export.export(lab, "c", tmp_path / name)
    [back] = read_capacities(tmp_path / name)
    assert (
        np.allclose(back.axes_and_capacity, curve.axes_and_capacity, rtol=1e-12)
        and (back.is_checkup == curve.is_checkup).all()
    )
    export.export(lab, "c", text := StringIO())
    assert len(text.getvalue().splitlines()) == 21
