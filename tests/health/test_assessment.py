"""The rules of health, each on a cycle table whose truth is known."""

import numpy as np
import pytest

from fadecast.features.spec import CellSpec
from fadecast.health import CycleTable, Role, assess

SPEC = CellSpec(2.0, 2.7, 4.2, of_first=True)


def fade(count=200, to=0.88):
    return 2 * np.linspace(1, to, count) + np.random.default_rng(0).normal(0, 0.001, count)


def health_of(capacity, every=1, **columns):
    """A cycle takes four hours. With `every`, only so many cycles apart were measured."""
    cycle = 1.0 + every * np.arange(len(capacity))
    known = {"cycle": cycle, "day": cycle / 6} | {name: np.asarray(one, float) for name, one in columns.items()}
    return assess(CycleTable.of(np.asarray(capacity, float), **known), SPEC)


def rows_with(health, role):
    return np.flatnonzero(health.roles == role).tolist()


@pytest.mark.parametrize("opening", [[2.5] * 3, [2.4] * 5 + [2.2] * 5 + [1.7] * 5 + [1.3] * 5, [1.2, 1.6]])
def test_formation_and_rate_tests_do_not_set_the_100_percent_mark(opening):
    health = health_of([*opening, *fade()])
    assert rows_with(health, Role.FORMATION) == list(range(len(opening)))
    assert health.percent == pytest.approx(88, abs=0.3) and not health.end


def test_a_cell_that_activates_is_measured_from_its_peak():
    assert health_of([*np.linspace(1.5, 2, 30), *fade()]).percent == pytest.approx(88, abs=0.7)


@pytest.mark.parametrize("row", [0, 1, 100, 198, 199])
@pytest.mark.parametrize("factor", [0.05, 0.6, 1.4, 10])
def test_one_wrong_cycle_anywhere_changes_nothing(row, factor):
    capacity = fade()
    capacity[row] *= factor
    health = health_of(capacity)
    assert health.roles[row] != Role.REFERENCE and not health.end and not health.earlier_cycles
    assert health.percent == pytest.approx(88, abs=0.3)


def test_a_surprising_check_up_is_shown_but_ends_nothing_until_the_next_has_decided():
    sound = fade(8, 0.92).tolist()
    doubted = health_of([*sound, 1.4], every=50)
    assert doubted.percent == pytest.approx(70, abs=0.2) and doubted.doubt and not doubted.end
    cleared, confirmed = health_of([*sound, 1.4, 1.8], every=50), health_of([*sound, 1.4, 1.37], every=50)
    assert rows_with(cleared, Role.OUTLIER) == [8] and not cleared.end
    assert confirmed.end.reason == "sudden_loss" and confirmed.end.cycle[::2] == (351, 401)


def test_check_ups_at_a_new_rate_go_on_from_the_old_ones():
    is_slower = np.arange(12) >= 6
    health = health_of(fade(12, 0.76) * np.where(is_slower, 1.12, 1), every=50, rate=np.where(is_slower, 0.2, 0.33))
    assert health.percent == pytest.approx(76, abs=1) and health.end and len(health.changes) == 1


def test_slow_check_ups_among_fast_cycles_measure_health():
    is_checkup = np.arange(201) % 25 == 0
    health = health_of(fade(201) * np.where(is_checkup, 1, 0.85), rate=np.where(is_checkup, 0.2, 3))
    assert rows_with(health, Role.REFERENCE) == np.flatnonzero(is_checkup).tolist()
    assert health.percent == pytest.approx(88, abs=0.3) and health.checkups


def test_a_dip_under_the_threshold_that_is_made_up_is_no_end():
    capacity = fade()
    capacity[100:140] *= 0.75
    assert health_of(capacity[:135]).end and not health_of(capacity[:110]).end
    assert rows_with(health_of(capacity), Role.OUTLIER) == list(range(100, 140)) and not health_of(capacity).end


def test_what_a_rest_gives_back_is_no_new_cell_and_a_fresh_cell_is_one():
    day = np.arange(200) / 6 + 3 * (np.arange(200) >= 150)
    rested = health_of(fade(200, 0.82) + np.r_[np.zeros(150), 0.12 * np.exp(-np.arange(50) / 15)], day=day)
    assert [step.cause for step in rested.steps] == ["recovery"] and not rested.earlier_cycles
    assert health_of([*fade(150, 0.82), *fade(50, 0.97)], day=day).earlier_cycles == 150


def test_a_daily_swing_of_temperature_does_not_move_health():
    swinging = fade(120) * (1 + 0.02 * np.sin(2 * np.pi * np.arange(120) / 6))
    errors = [health_of(swinging[:count]).percent - health_of(fade(120)[:count]).percent for count in range(100, 106)]
    assert np.abs(errors).max() < 0.5


def test_the_users_corrections_overrule_each_guess():
    rows, swapped = np.arange(200), [*fade(150, 0.82), *fade(50, 0.97)]
    assert health_of(swapped, is_vouched=rows >= 0).earlier_cycles == 0
    assert health_of(swapped, is_ignored=rows >= 150).percent == pytest.approx(82, abs=0.3)
    assert health_of(fade(), is_baseline=rows == 100).percent == pytest.approx(100 * 88 / 94, abs=0.3)
