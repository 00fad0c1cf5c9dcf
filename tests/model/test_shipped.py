"""The model inside the package, and the method on recorded cells."""

from functools import cache

import numpy as np
import pytest

from fadecast.features.history import record_of
from fadecast.features.spec import CellSpec
from fadecast.model.artifact import from_bytes, pretrained_bytes
from support.cycles import SPEC
from support.data import data_folder, matr_folder
from support.fleets import DISTURBANCES, forecasts, moves_percent
from support.recorded import HELD_OUT, TRAINING, samples_of

SHIPPED = from_bytes(pretrained_bytes())


@cache
def matr_cells():
    folder = matr_folder(*TRAINING, *HELD_OUT)
    cells = [samples_of(folder / f"{name}.bdf.parquet") for name in (*HELD_OUT, *TRAINING[::5])]
    return [(samples, record_of("c", samples, SPEC)) for samples in cells]


def test_it_is_small_and_has_the_papers_bounds_and_first_feature():
    assert len(pretrained_bytes()) < 2e6 and len(SHIPPED.training_cells) == 135
    current, voltage, temperature, power = SHIPPED.percentiles[:4]
    np.testing.assert_allclose(current, [-4.00, -0.45, 1.00, 6.00], atol=0.06)
    np.testing.assert_allclose(voltage, [2.00, 3.12, 3.51, 3.60], atol=0.015)
    np.testing.assert_allclose(temperature, [29.8, 32.5, 35.0, 40.6], rtol=0.045)
    np.testing.assert_allclose(power, [-12.8, -0.9, 3.4, 21.3], atol=0.2)
    assert SHIPPED.piecewise.features[0] == "voltage_2_3"


@pytest.mark.parametrize("name", DISTURBANCES)
def test_small_differences_in_logging_barely_move_a_forecast(name):
    disturb, limit_percent = DISTURBANCES[name]
    moves = [moves_percent(SHIPPED, cell, record_of("c", disturb(samples), SPEC)) for samples, cell in matr_cells()]
    assert np.median(moves) < limit_percent


@pytest.mark.parametrize("spec", [CellSpec(1.1, 2.7, 4.2), SPEC], ids=["their own type", "taken for LFP"])
def test_the_measured_calce_cells_get_a_warning_and_no_confident_date(spec):
    files = sorted(data_folder("calce").glob("*.parquet"))
    assert len(files) == 3
    for file in files:
        samples = samples_of(file)
        eol_day = record_of("c", samples, CellSpec(1.1, 2.7, 4.2)).eol_day
        cell = record_of("c", samples, spec)
        made = forecasts(SHIPPED, cell, range(2, np.searchsorted(cell.history.day, eol_day)), spec)
        assert all(one.basis != "model" and one.warning for one in made)
        held = [one.eol_day_low <= eol_day <= one.eol_day_high for one in made if one.eol_day]
        assert sum(held) >= 0.9 * len(held)
