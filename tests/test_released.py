"""What each release stored still opens, whole. The files hold a few simulated cells."""

import gzip
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from fadecast.lab.raw import all_samples
from fadecast.model.artifact import from_bytes
from fadecast.simulation.cycling import SimulatedCell, simulate
from support.cycles import START_S
from support.fleets import forecasts, record_from
from support.labs import load, view

RELEASED = Path(__file__).parent / "released"
VIEWS = ("cell_status", "forecast_history", "forecast_curve", "window_features", "discharges", "models")


@pytest.mark.parametrize("version", ["0001"])
def test_a_released_database_opens_whole_and_goes_on(make_lab, tmp_path, version):
    path = tmp_path / "old.db"
    path.write_bytes(gzip.decompress((RELEASED / f"database-{version}.gz").read_bytes()))
    with closing(sqlite3.connect(path)) as old:
        old.row_factory = sqlite3.Row
        before = {name: [dict(row) for row in old.execute(f"SELECT * FROM {name}")] for name in VIEWS}
    lab = make_lab(f"sqlite:///{path}")
    with lab.db.read() as connection:
        for name, rows in before.items():
            found = connection.exec_driver_sql(f"SELECT {', '.join(rows[0])} FROM {name}").mappings()
            assert [dict(row) for row in found] == rows
    [cell] = before["cell_status"]
    assert sum(map(len, all_samples(lab, "c"))) == cell["sample_count"]
    samples = simulate(SimulatedCell(), START_S, 3.2, 120)
    now = load(lab, "c", samples[samples.time_s > START_S + cell["day"] * 86_400])
    assert (now["basis"], now["model_id"]) == ("model", cell["model_id"])
    assert len(view(lab, "window_features")) == 6


@pytest.mark.parametrize(("version", "eol_day"), [(1, 28.16)])
def test_a_released_model_forecasts_as_it_did(version, eol_day):
    model = from_bytes((RELEASED / f"model-{version}.model").read_bytes())
    [made] = forecasts(model, record_from(SimulatedCell(), 12.2), [23])
    assert made.eol_day == pytest.approx(eol_day, rel=0.005)
