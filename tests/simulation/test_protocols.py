"""The simulated protocols' truth agrees with their samples, and each fault does what it says."""

from dataclasses import replace

import numpy as np
import pytest

from fadecast.samples import DAY_S
from support.bench import BenchCell
from support.bench_protocols import Protocol, Routine, Storage, run_protocol, true_health
from support.protocols import FAULTS, PROTOCOLS, START_S, draw_mix

CELL = BenchCell(lambda day: 1.03 - day / 1500)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_truth_is_what_finely_logged_samples_add_up_to(protocol):
    mix = draw_mix(1, protocol, "none")
    assert len(mix.samples) <= 26_000
    assert (np.diff(mix.samples.time_s) > 0).all()
    samples, truth = run_protocol(mix.cell, replace(mix.plan, log_s=3.0, edges=True), 0.0)
    end = np.searchsorted(samples.time_s, truth.reference_day[-1] * DAY_S)
    before = samples[:end]
    assert before.voltage_v[-1] == pytest.approx(mix.min_v, abs=0.005)
    full = (before.voltage_v > mix.max_v - 0.002) & (before.current_a > 0.01 * mix.nominal_ah)
    unlogged = np.diff(before.time_s, prepend=0) > 60
    discharge = before[int(np.flatnonzero(full | unlogged)[-1]) :]
    counted_ah = -np.trapezoid(discharge.current_a, discharge.time_s) / 3600
    assert counted_ah == pytest.approx(truth.reference_ah[-1], rel=0.005)
    if protocol not in ("dead_short", "temperature_change", "rate_change", "varying_rate"):
        assert truth.health == pytest.approx(counted_ah / mix.nominal_ah, abs=0.005)


def test_a_fast_or_cold_discharge_delivers_less():
    routines = Routine(0.1), Routine(1), Routine(3), Routine(3, ambient_c=0)
    delivered = [true_health(CELL, routine, 0) for routine in routines]
    assert delivered[0] == pytest.approx(1.03, abs=0.01)
    assert (np.diff(delivered) < -0.02).all()


def test_a_profile_of_one_current_equals_a_constant_discharge():
    chopped = Routine(profile=((-1.0, 7.0), (-1.0, 31.0)))
    assert true_health(CELL, chopped, 0) == pytest.approx(true_health(CELL, Routine(), 0), abs=1e-6)


def test_a_stored_cell_ends_between_two_checkups():
    _, truth = run_protocol(CELL, Protocol(400, Storage(), Routine(), checkup_cycles=2), START_S)
    assert truth.cycles == len(truth.reference_ah) == 30
    crossing_day = np.interp(1.6, truth.reference_ah[::-1], truth.reference_day[::-1])
    assert truth.eol_day == pytest.approx(crossing_day, abs=0.5)


def test_a_cooled_chamber_changes_neither_health_nor_the_end_of_life():
    cooled = Protocol(2, event=Routine(ambient_c=-15), event_day=1)
    _, truth = run_protocol(CELL, cooled, START_S)
    assert true_health(CELL, cooled.event, 2) < 0.8
    assert truth.health == pytest.approx(truth.reference_ah[-1] / 2, abs=0.002)
    assert truth.eol_day is None


def test_a_soft_short_takes_in_more_than_it_gives_back():
    samples, _ = run_protocol(replace(CELL, leak_c=lambda day: 0.06), Protocol(2), 0.0)
    kept_ah = np.trapezoid(samples.current_a, samples.time_s) / 3600
    assert kept_ah == pytest.approx(0.06 * 2 * samples.time_s[-1] / 3600 - 0.5, abs=0.15)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_changes_the_samples_and_leaves_the_clean_ones_alone(fault):
    mix = draw_mix(2, "plain", fault)
    again, _ = run_protocol(mix.cell, mix.plan, START_S, 2)
    assert np.array_equal(mix.clean.columns, again.columns)
    assert not np.array_equal(mix.samples.columns, again.columns)
