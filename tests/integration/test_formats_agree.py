"""The way a cell's samples arrive makes no difference to what is made of them."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from fadecast.samples import Samples
from fadecast.simulation.cycling import SimulatedCell, simulate
from support.exports import export_text, write, write_batch

START_S = 1_548_288_000.0  # the day of the fourth batch, at which its cells begin


def near(value):
    return pytest.approx(value, rel=1e-9) if isinstance(value, float) else value


def test_matlab_arbin_and_parquet_give_the_same_windows_and_forecast(make_site, tmp_path):
    exact = simulate(SimulatedCell(), START_S, days=6)
    cell = Samples(*(column.round(digits) for column, digits in zip(exact.columns, (3, 6, 5, 2), strict=True)))
    begins = np.flatnonzero((cell.current_a[1:] > 1) & (cell.current_a[:-1] < 0.5))
    cycles = [cell[start : end + 1] for start, end in pairwise([0, *begins, len(cell)])]
    write_batch(tmp_path / "2019-01-24_batchdata.mat", [[None, *cycles]])
    write(tmp_path / "arbin.csv", export_text("Arbin", cell))
    names = "unix_time_second", "current_ampere", "voltage_volt", "surface_temperature_celsius"
    pd.DataFrame(dict(zip(names, cell.columns, strict=True))).to_parquet(tmp_path / "parquet.bdf.parquet")

    site = make_site()
    site.run("import", tmp_path)

    def rows_of(view, cell_id):
        rows = site.sql(f"SELECT * FROM {view} WHERE cell_id = ? ORDER BY day", cell_id)
        return [row | {"cell_id": None} for row in rows]

    assert len(rows_of("window_features", "parquet")) >= 11
    assert rows_of("cell_status", "parquet")[0]["eol_day"] > 6
    for view in ("window_features", "discharges", "forecast_history", "forecast_curve"):
        expected = [{key: near(value) for key, value in row.items()} for row in rows_of(view, "parquet")]
        assert expected
        assert rows_of(view, "b4c0") == expected
        assert rows_of(view, "arbin") == expected
