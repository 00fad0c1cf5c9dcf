"""Undoing what cheap sensors do to the current: an offset, spikes, and readings that stick."""

from statistics import median

import numpy as np

from fadecast.features.spec import CellSpec
from fadecast.samples import Bools, Floats, Samples

_MOST_OFFSET_C = 0.0125  # a larger current is a real step
_LEAST_OFFSET_C = 0.0005  # less is the sensor's noise, and changes no capacity
_SETTLED_S = 1800.0  # a small current that lasts longer after a load may be a slow step, not a rest
_OFFSET_MEMORY = 5  # windows, whose median is the offset
_SPIKE_C, _SPIKE_RATIO = 0.3, 1.5  # a spike jumps by this much, to so many times the load around it
_LEAST_RESPONSE = 0.002  # of the voltage span for each C of current; real cells give several times as much
_STUCK_SHARE, _STUCK_SAMPLES = 0.45, 5  # no plateau is so flat that this share of capacity flows at one reading


def learn_offset(offsets_a: list[float], samples: Samples, spec: CellSpec) -> list[float]:
    """Add this window's current at rest, if it has a rest, to those of the recent windows."""
    small = np.abs(samples.current_a) < _MOST_OFFSET_C * spec.nominal_ah
    if len(at := np.flatnonzero(small)) < 2:
        return offsets_a
    load = np.maximum.accumulate(np.where(np.diff(at, prepend=-2) > 1, at - 1, -1))  # the sample before each's run
    amps = samples.current_a[at]
    # A rest follows a clear step down. The tail of a voltage hold fades through small currents instead.
    stepped = np.abs(samples.current_a[load] - amps) > _MOST_OFFSET_C * spec.nominal_ah
    resting = (load >= 0) & stepped & (samples.time_s[at] - samples.time_s[load] < _SETTLED_S)
    if not offsets_a and not resting.any() and small.all() and np.ptp(samples.voltage_v) < 0.01 * spec.span_v:
        resting = small  # the test begins with a long rest
    if resting.sum() < 2:
        return offsets_a
    return [*offsets_a[1 - _OFFSET_MEMORY :], median(amps[resting].tolist())]


def offset_a(offsets_a: list[float], spec: CellSpec) -> float:
    """Give the offset to subtract from the current, which is zero if it is no more than noise."""
    usual_a = median(offsets_a or [0.0])
    return usual_a if abs(usual_a) > _LEAST_OFFSET_C * spec.nominal_ah else 0.0


def without_spikes(samples: Samples, spec: CellSpec) -> Floats:
    """Return the current, with a neighbour's in place of each lone reading that the voltage did not answer."""
    amps, volts = samples.current_a, samples.voltage_v
    step_a = np.diff(amps)
    large = np.abs(step_a) > _SPIKE_C * spec.nominal_ah
    at = 1 + np.flatnonzero(large[1:] & large[:-1] & (step_a[1:] * step_a[:-1] < 0))
    if len(at) > 0.05 * len(amps) + 2:
        # The load itself jumps about, and a logger may read the voltage a moment later than the current.
        at = at[np.abs(amps[at]) > _SPIKE_RATIO * np.percentile(np.abs(amps), 95)]
    if not len(at):
        return amps
    near = np.where(np.abs(volts[at + 1] - volts[at]) < np.abs(volts[at - 1] - volts[at]), at + 1, at - 1)
    within_step = np.abs(amps[at + 1] - amps[at - 1]) < _SPIKE_C * spec.nominal_ah
    expected_v = np.where(within_step, (volts[at - 1] + volts[at + 1]) / 2, volts[near])
    response = (volts[at] - expected_v) / spec.span_v / ((amps[at] - amps[near]) / spec.nominal_ah)
    # Between two steps a short rest is real, and the voltage there is no guide. So a spike must stand out from both.
    around_a = np.maximum(np.abs(amps[at - 1]), np.abs(amps[at + 1]))
    is_larger = np.abs(amps[at]) > _SPIKE_RATIO * around_a
    stands_out = np.where(within_step, np.abs(amps[at] - amps[near]) > 0.2 * around_a, is_larger)
    mended = amps.copy()
    mended[at] = np.where(stands_out & (response < _LEAST_RESPONSE), amps[near], amps[at])
    return mended


def stuck(samples: Samples, spec: CellSpec) -> Bools:
    """Mark the samples that repeat one reading under load for longer than any cell could."""
    repeats = np.zeros(len(samples), np.bool_)
    repeats[1:] = (np.diff(samples.voltage_v) == 0) & (np.diff(samples.current_a) == 0)
    if repeats.sum() < _STUCK_SAMPLES:
        return repeats & False
    run = np.cumsum(~repeats)
    step_s = np.minimum(np.diff(samples.time_s, prepend=samples.time_s[0]), spec.max_gap_s)
    moved_ah = np.bincount(run, repeats * np.abs(samples.current_a) * step_s / 3600)
    too_long: Bools = ((moved_ah > _STUCK_SHARE * spec.nominal_ah) & (np.bincount(run) > _STUCK_SAMPLES))[run]
    return repeats & too_long
