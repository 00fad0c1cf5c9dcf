from dataclasses import replace

import numpy as np
import pytest

from fadecast.health import Role
from fadecast.samples import Samples, join_samples
from support.cycles import SPEC, START_S, Cycle, draw, fading, shifted
from support.records import all_windows, record_of


def discharges(samples):
    return [discharge for window in all_windows(samples, SPEC) for discharge in window.discharges]


def health(samples):
    return record_of("c", samples, SPEC).health


def roles(samples):
    return health(samples).roles.tolist()


def capacities(samples):
    return record_of("c", samples, SPEC).history.measured()[1] * SPEC.nominal_ah / 100


def test_capacity_is_the_charge_that_flowed_also_across_window_edges():
    wanted = fading(1.07, 1.0, 40)
    found = discharges(draw(wanted))
    assert [d.ah for d in found] == pytest.approx(wanted, rel=1e-4)
    assert all(not d.flaw for d in found)


def test_a_discharge_may_span_several_windows():
    [slow] = discharges(draw([Cycle(1.1, amps=0.03)], step_s=300))
    assert not slow.flaw and slow.ah == pytest.approx(1.1, rel=1e-4)


def test_a_logger_that_misses_the_step_edges_gives_no_bias():
    exact = draw([1.05] * 100, step_s=5)
    time_s = np.arange(exact.time_s[0], exact.time_s[-1], 10.0)
    found = discharges(Samples(time_s, *(np.interp(time_s, exact.time_s, c) for c in exact.columns[1:])))
    assert sum(not d.flaw for d in found) == 100
    assert np.mean([d.ah for d in found]) == pytest.approx(1.05, rel=1e-3)


def test_a_slowly_logged_rest_adds_no_capacity():
    samples = draw([Cycle(rest_s=600)] * 3, step_s=5)
    resting = samples.current_a == 0
    only_its_end = samples[~(resting & np.r_[resting[1:], False])]
    assert [d.ah for d in discharges(only_its_end)] == pytest.approx([1.05] * 3, rel=0.005)


@pytest.mark.parametrize(
    "odd",
    [Cycle(0.6, bottom_v=3.0), Cycle(0.7, top_v=3.4), Cycle(0.85, charge_end_a=2.2)],
    ids=["discharge cut short", "charge cut short", "voltage hold skipped"],
)
def test_cut_short_cycles_are_not_full_and_not_fade(odd):
    samples = draw([1.05] * 20 + [odd] * 8 + [1.05] * 10)
    assert roles(samples) == [Role.REFERENCE] * 20 + [Role.PARTIAL] * 8 + [Role.REFERENCE] * 10
    assert capacities(samples) == pytest.approx([1.05] * len(capacities(samples)), rel=1e-3)
    assert health(samples).end is None


def test_slow_reference_cycles_are_full_but_do_not_move_the_capacity():
    samples = draw([1.0] * 20 + [Cycle(1.09, amps=0.2)] * 3 + [1.0] * 10)
    assert roles(samples) == [Role.REFERENCE] * 20 + [Role.OTHER_CONDITIONS] * 3 + [Role.REFERENCE] * 10
    assert max(capacities(samples)) == pytest.approx(1.0, rel=1e-3)


def test_a_gap_is_never_integrated_across():
    samples = draw([1.05] * 3)
    middle = np.flatnonzero(samples.current_a < 0)[90]
    found = discharges(join_samples([samples[:middle], shifted(samples[middle:], 3600)]))
    assert [not d.flaw for d in found] == [True, False, False, True]
    assert found[1].ah + found[2].ah == pytest.approx(1.05, abs=0.02)


@pytest.mark.parametrize(("column", "value"), [("voltage_v", 0.0), ("voltage_v", 8.4), ("current_a", 9999.0)])
def test_an_impossible_sample_changes_nothing(column, value):
    samples = draw([1.05] * 3)
    values = getattr(samples, column).copy()
    values[np.flatnonzero(samples.current_a < 0)[90]] = value
    assert [d.ah for d in discharges(replace(samples, **{column: values}))] == pytest.approx([1.05] * 3, rel=1e-4)


def test_a_pulse_does_not_split_a_discharge_or_a_charge():
    samples = draw([1.05] * 3, step_s=5)
    current_a = samples.current_a.copy()
    current_a[np.flatnonzero(current_a < 0)[500]] = 2.2
    current_a[100] = -2.2
    assert [not d.flaw for d in discharges(replace(samples, current_a=current_a))] == [True] * 3


def test_end_of_life_is_the_first_of_a_lasting_run_under_the_threshold():
    samples = draw(fading(0.9295, 0.8505, 80))
    first_under = next(d for d in discharges(samples) if d.ah < 0.88)
    assert health(samples).end.day[1] == pytest.approx((first_under.end_s - START_S) / 86_400, abs=1e-3)


@pytest.mark.parametrize("dip", [[0.87], [0.875] * 4, [0.7] * 15], ids=["one", "a few", "a cold chamber"])
def test_a_dip_is_no_end_of_life_even_while_it_lasts(dip):
    assert health(draw([0.95] * 30 + dip)).end is None


def test_a_cell_that_comes_back_after_a_long_cold_spell_is_alive_and_the_same_cell():
    assert health(draw([1.0] * 30 + [0.8] * 40)).end is not None
    after = health(draw([1.0] * 30 + [0.8] * 40 + [1.0] * 10))
    assert after.end is None and not after.earlier_cycles


def test_a_small_recovery_after_rest_does_not_undo_end_of_life():
    assert health(draw(fading(0.93, 0.86, 60) + [0.895] * 10)).end is not None


def test_a_cell_never_seen_above_the_threshold_is_not_declared_dead():
    assert health(draw([0.5] * 30)).end is None


def test_rare_check_ups_can_confirm_end_of_life():
    partial = [Cycle(0.3, bottom_v=3.0)] * 25
    cycles = [cycle for ah in (0.95, 0.92, 0.89, 0.87, 0.85) for cycle in (*partial, ah)]
    assert health(draw(cycles)).end is not None
