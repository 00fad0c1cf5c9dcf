"""The rules of health, each on a cycle table whose truth is known."""

import numpy as np
import pytest

from fadecast.features.spec import CellSpec
from fadecast.health import CycleTable, Role, assess
from fadecast.model.general.forecast import no_peers, table_forecast
from fadecast.model.results import Forecast
from fadecast.pipeline.health_warnings import health_warnings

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


@pytest.mark.parametrize("opening", [[2.6, 2.3], [2.5, 2.42, 2.34, 2.26, 2.18, 2.08]])
def test_a_steep_fall_that_stops_at_once_is_formation(opening):
    health = health_of([*opening, *fade()])
    assert health.percent == pytest.approx(88, abs=0.3) and not health.sudden_loss


def test_a_first_check_up_far_above_the_rest_is_named():
    [warning] = health_warnings("c", health_of([2.4, *fade(5, 0.92)], every=100))
    assert "17 % after its first check-up" in warning and "cell baseline c 101" in warning


def test_rows_that_each_lose_several_percent_are_check_ups():
    health = health_of([2, 1.9, 1.8, 1.7, 1.56], day=[np.nan] * 5)
    assert health.percent == pytest.approx(78) and health.end


@pytest.mark.parametrize("dip", [np.linspace(1, 0.8, 30), np.r_[[0.8] * 20, np.linspace(0.8, 1, 10)]])
def test_a_dip_that_begins_or_ends_by_degrees_is_set_aside(dip):
    capacity = fade()
    capacity[120:150] *= dip
    health = health_of(capacity)
    assert not health.earlier_cycles and not health.steps and health.percent == pytest.approx(88, abs=0.3)


def test_slow_cycles_that_have_come_and_gone_before_are_no_new_cell():
    health = health_of(fade(208) * np.where(np.arange(208) % 50 < 8, 1.15, 1))
    assert not health.earlier_cycles and not health.doubt and health.percent == pytest.approx(88.5, abs=0.6)


@pytest.mark.parametrize(("to", "factor", "has_ended"), [(0.81, 0.97, False), (0.78, 1.035, True), (0.9, 0.5, False)])
def test_one_cycle_after_a_pause_is_no_check_up(to, factor, has_ended):
    is_last = np.arange(200) == 199
    health = health_of(fade(200, to) * np.where(is_last, factor, 1), day=np.arange(200) / 6 + 5 * is_last)
    assert bool(health.end) == has_ended and health.percent > 75 and not health.checkups


@pytest.mark.parametrize("slow_rows", [[160, 180], [40, 80, 120, 160, 199]])
def test_check_ups_that_begin_late_do_not_move_the_100_percent_mark(slow_rows):
    is_slow = np.isin(np.arange(200), slow_rows)
    health = health_of(fade(200, 0.77) * np.where(is_slow, 1, 0.9), rate=np.where(is_slow, 0.2, 1))
    assert health.percent == pytest.approx(77, abs=0.6) and health.end


def test_a_late_recovery_does_not_undo_an_early_loss():
    capacity = fade(403, 0.8) * np.where(np.arange(403) < 50, 1, 0.95) * np.where(np.arange(403) < 400, 1, 1.06)
    assert not rows_with(health_of(capacity), Role.OUTLIER) and health_of(capacity).end


def test_one_return_to_the_first_rate_does_not_freeze_health():
    is_first = (np.arange(300) < 30) | (np.arange(300) // 10 == 13)
    health = health_of(fade(300, 0.77) * np.where(is_first, 1, 0.9), rate=np.where(is_first, 1, 2))
    assert health.percent == pytest.approx(77, abs=0.6) and health.end


@pytest.mark.parametrize("collapse", [0.75, 0.05])
def test_health_and_the_end_are_told_again_after_a_cold_spell(collapse):
    spell = np.searchsorted([50, 70, 75], np.arange(300), "right")
    health = health_of(
        fade(300, 0.75) * np.take([1, 0.75, collapse, 1], spell), temperature_c=np.take([25, 0, 0, 35], spell)
    )
    assert health.percent == pytest.approx(75, abs=2.5) and health.end and not health.sudden_loss


@pytest.mark.parametrize("seed", range(5))
def test_no_table_makes_the_rules_or_their_words_fail(seed):
    chance = np.random.default_rng(seed)
    for _ in range(60):
        count = int(chance.integers(1, 60))
        factors = np.repeat(chance.choice([1, 1, 1, 0.05, 0.6, 0.85, 1.2], count), chance.integers(1, 9, count))[:count]
        columns = {"rate": 1 / factors**2} if chance.random() < 0.4 else {}
        health = health_of(fade(count, 0.7) * factors, int(chance.choice([1, 1, 50])), **columns)
        assert 0 < health.percent < np.inf and all(health_warnings("c", health))
        if (made := Forecast("none") if health.end else table_forecast(health, no_peers)).eol_cycle:
            assert health.percent <= 80 or made.eol_cycle_low > health.curve.cycle[-1]


def test_a_loss_between_check_ups_is_named():
    is_checkup = np.arange(140) % 50 == 0
    capacity = fade(140) * np.where(is_checkup, 1, 0.9) * np.where(np.arange(140) < 120, 1, 0.4)
    [warning] = health_warnings("c", health_of(capacity, rate=np.where(is_checkup, 0.2, 1)))
    assert "other cycles have lost 61 %" in warning


def test_a_slow_loggers_sawtooth_is_no_step():
    sawtooth = np.where(np.arange(600) < 100, 0.06 * (np.arange(600) % 6 / 5 - 0.5), 0)
    assert not health_of(fade(600) * (1 + sawtooth), day=[np.nan] * 600).steps
