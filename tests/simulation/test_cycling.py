from dataclasses import replace

import numpy as np
import pytest

from fadecast.features.spec import CellSpec
from fadecast.samples import DAY_S
from fadecast.simulation.cycling import (
    OXIDE_CELL,
    SimulatedCell,
    fleet,
    simulate,
    true_capacities,
    true_life_days,
)
from support.records import record_of

START_S = 1_767_225_600.0
both_chemistries = pytest.mark.parametrize("cell", [SimulatedCell(), OXIDE_CELL], ids=["lfp", "oxide"])


@both_chemistries
@pytest.mark.parametrize("days", [0.01, 1.0, 7.3])
def test_a_shorter_run_is_a_prefix_of_a_longer_one(cell, days):
    short, whole = simulate(cell, START_S, days), simulate(cell, START_S)
    assert len(short) == np.searchsorted(whole.time_s, START_S + days * DAY_S)
    np.testing.assert_array_equal(short.columns, whole[: len(short)].columns)


@both_chemistries
def test_samples_are_in_order_and_within_the_limits(cell):
    samples = simulate(cell, START_S)
    assert samples.time_s[0] == START_S
    assert 0 < np.diff(samples.time_s).min() <= np.diff(samples.time_s).max() <= 10
    assert samples.voltage_v.min() == pytest.approx(cell.min_v, abs=0.002)
    assert samples.voltage_v.max() == pytest.approx(cell.max_v, abs=0.002)
    assert cell.ambient_c - 0.2 < samples.temperature_c.min() < samples.temperature_c.max() < 45


@both_chemistries
def test_counting_charge_in_the_samples_finds_the_true_capacities_and_life(cell):
    day, capacity_ah = true_capacities(cell)
    run = day < true_life_days(cell) + 1
    day, capacity_ah = day[run], capacity_ah[run]
    samples = simulate(cell, START_S, day[-1] + 60 / DAY_S)
    record = record_of("cell", samples, CellSpec(cell.nominal_ah, cell.min_v, cell.max_v))
    np.testing.assert_allclose(record.health.table.day, day, atol=1e-3)
    np.testing.assert_allclose(record.health.table.capacity, capacity_ah, rtol=0.002)
    assert record.health.end.day[1] == pytest.approx(true_life_days(cell), abs=0.15)


def test_fade_has_a_knee():
    cell = SimulatedCell()
    first, half, late, end = np.interp(np.array([0, 0.5, 0.9, 1]) * true_life_days(cell), *true_capacities(cell))
    assert late - end > 3 * (first - half) > 0


@pytest.mark.parametrize("harsher", [{"ambient_c": 40.0}, {"charge_policy": ((7.0, 0.8), (1.0, 1.0))}])
def test_heat_and_fast_charging_shorten_life(harsher):
    assert true_life_days(SimulatedCell(**harsher)) < 0.8 * true_life_days(SimulatedCell())


def test_a_fleet_varies_and_repeats_for_its_seed():
    cells = fleet(12, seed=3)
    lives = [true_life_days(cell) for cell in cells]
    assert max(lives) > 1.3 * min(lives)
    assert len({cell.charge_policy for cell in cells}) > 8
    assert fleet(5, seed=3) == cells[:5] != fleet(5, seed=4)


def test_a_cell_that_never_ages_has_no_life_to_tell():
    with pytest.raises(ValueError, match="outlives"):
        true_life_days(replace(OXIDE_CELL, ageing=0.0))
