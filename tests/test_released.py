"""What each release stored still opens, whole. The files hold a few simulated cells."""

import gzip
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from fadecast.lab.queries.samples import all_samples
from fadecast.model.piecewise.model_file import from_bytes
from fadecast.simulation.cycling import SimulatedCell, simulate
from support.cycles import START_S, draw, fading
from support.fleets import forecasts, record_from
from support.labs import LFP, load, view

RELEASED = Path(__file__).parent / "released"
VIEWS = ("cell_status", "forecast_history", "forecast_curve", "window_features", "discharges", "models")


@pytest.mark.parametrize("version", ["0001", "0002", "0003", "0004"])
def test_a_released_database_opens_whole_and_goes_on(make_lab, tmp_path, version):
    path = tmp_path / "old.db"
    path.write_bytes(gzip.decompress((RELEASED / f"database-{version}.gz").read_bytes()))
    with closing(sqlite3.connect(path)) as old:
        old.row_factory = sqlite3.Row
        names = (*VIEWS, *["cycles", "group_status"] * (version >= "0002"), *["cell_attributes"] * (version >= "0004"))
        before = {name: [dict(row) for row in old.execute(f"SELECT * FROM {name}")] for name in names}
    lab = make_lab(f"sqlite:///{path}")
    with lab.db.read() as connection:
        for name, rows in before.items():
            found = connection.exec_driver_sql(f"SELECT {', '.join(rows[0])} FROM {name}").mappings()
            assert [dict(row) for row in found] == rows
    [cell] = [row for row in before["cell_status"] if row["cell_id"] == "c"]
    assert sum(map(len, all_samples(lab, "c"))) == cell["sample_count"]
    samples = simulate(SimulatedCell(), START_S, 3.2, 120)
    now = load(lab, "c", samples[samples.time_s > START_S + cell["day"] * 86_400])
    assert (now["basis"], now["model_id"]) == ("model", cell["model_id"])
    assert len(view(lab, "window_features")) == 6
    assert len(view(lab, "cycles", role="ignored")) == 2 * (version >= "0004")


def test_windows_that_retention_emptied_keep_what_they_had_and_the_test_goes_on(make_lab, tmp_path):
    path, types = tmp_path / "old.db", {"t": LFP | {"pretrained": None}}
    path.write_bytes(gzip.decompress((RELEASED / "database-0001-retention.gz").read_bytes()))
    lab, fresh = make_lab(f"sqlite:///{path}", cell_types=types), make_lab(cell_types=types)
    issued, samples = view(lab, "forecast_history"), draw(fading(1.05, 0.85, 100), step_s=200)
    now, wanted = load(lab, "c", samples[samples.time_s >= START_S + 2.7 * 86_400]), load(fresh, "c", samples)
    assert now == pytest.approx(wanted | {"knee_day": now["knee_day"]}) and now["state"] == "end_of_life"
    assert view(lab, "forecast_history")[: len(issued)] == issued
    for old, new in zip(view(lab, "cycles"), view(fresh, "cycles"), strict=True):
        names = ("cycle", "discharge_ah", "is_reference", "soh_percent", *["charge_wh"] * (old["day"] > 1.6))
        assert [old[name] for name in names] == pytest.approx([new[name] for name in names])


@pytest.mark.parametrize(("version", "eol_day"), [(1, 28.16)])
def test_a_released_model_forecasts_as_it_did(version, eol_day):
    model = from_bytes((RELEASED / f"model-{version}.model").read_bytes())
    [made] = forecasts(model, record_from(SimulatedCell(), 12.2), [23])
    assert made.eol_day == pytest.approx(eol_day, rel=0.005)
