"""The model inside the package, and the method on recorded cells."""

from functools import cache

import numpy as np
import pytest

from fadecast.features.spec import CellSpec
from fadecast.model.piecewise.model_file import from_bytes, pretrained_bytes
from support.cycles import SPEC
from support.data import data_folder, matr_folder
from support.fleets import DISTURBANCES, moves_percent
from support.labs import LFP, load, view
from support.recorded import HELD_OUT, TRAINING, samples_of
from support.records import record_of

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


@pytest.mark.parametrize("limits", [{"min_voltage": 2.7, "max_voltage": 4.2}, {}], ids=["own type", "taken for LFP"])
@pytest.mark.parametrize("name", ["CS2_35", "CS2_36", "CS2_37"])
def test_the_measured_calce_cells_get_a_warning_and_no_confident_date(make_lab, name, limits):
    samples = samples_of(data_folder("calce") / f"{name}.bdf.parquet")
    eol_day = record_of("c", samples, CellSpec(1.1, 2.7, 4.2)).health.end.day[1]
    lab = make_lab(cell_types={"calce": LFP | limits})
    assert load(lab, "c", samples[samples.time_s < samples.time_s[0] + 0.99 * eol_day * 86_400])["warning"]
    history = view(lab, "forecast_history")
    assert {row["basis"] for row in history} <= {"trend", "none"}
    if limits:
        assert all(row["warning"] for row in sorted(history, key=lambda row: row["day"])[2:])
    else:
        assert not any(row["eol_day"] for row in history)
    held = [row["eol_day_low"] <= eol_day <= row["eol_day_high"] for row in history if row["eol_day"]]
    assert sum(held) >= 0.8 * len(held)  # the intervals hold 90 % over many cells, not at every age of each
