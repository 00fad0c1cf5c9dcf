"""One 12-hour window from its samples.

A window depends on its own samples, the first sample after it, and the `Carry` of the window before.
So the result is the same however the samples arrived, and the work does not grow with the history.
"""

from dataclasses import dataclass

import msgspec
import numpy as np

from fadecast.features.capacity import Tracker, capacity_at, profile, track
from fadecast.features.cleaning import clean, directions, flow_s, steps_s
from fadecast.features.discharges import Counter, Discharge, count_charge, finish
from fadecast.features.faults import MISREAD, Fault, find_faults
from fadecast.features.histograms import Histogram, histogram
from fadecast.features.spec import WINDOW_S, CellSpec
from fadecast.samples import Floats, Samples, join_samples

PAUSE_AFTER_S = 7200.0  # a rest longer than this is a pause, and the rest of it does not age the cell


class Carry(msgspec.Struct, array_like=True):
    """All that a window needs to know of the ones before."""

    last_sample: tuple[float, float, float, float] | None = None
    last_active_s: float | None = None
    counter: Counter = msgspec.field(default_factory=Counter)
    tracker: Tracker = msgspec.field(default_factory=Tracker)


class Summary(msgspec.Struct, array_like=True, frozen=True):
    """What a forecast needs of a window, besides its shares."""

    index: int
    covered_s: float  # time between samples that are no gap apart
    active_s: float  # covered, and not in a pause
    rest_s: float
    cycles: int  # discharges of any depth
    capacity_ah: float | None  # at the window's end; None unless it had a comparable full discharge
    profile: list[float]  # see capacity.PROFILE_NAMES
    mean_temperature_c: float | None
    faults: list[Fault]


@dataclass(frozen=True, slots=True)
class WindowFeatures:
    summary: Summary
    histogram: Histogram
    discharges: list[Discharge]
    carry: Carry


def build_window(index: int, raw: Samples, following: Samples, before: Carry, spec: CellSpec) -> WindowFeatures:
    """`raw` is the window's samples in order. `following` is the next sample, or none while it is open."""
    carry = msgspec.msgpack.decode(msgspec.msgpack.encode(before), type=Carry)  # a quick deep copy
    cleaned = clean(raw, spec)
    faults = find_faults(raw, cleaned, spec)
    if MISREAD.intersection(faults):
        cleaned = cleaned[:0]
    previous = [Samples(*np.array(carry.last_sample)[:, None])] if carry.last_sample else []
    samples = join_samples([*previous, cleaned, clean(following, spec)])
    own = slice(len(previous), len(previous) + len(cleaned))
    end_s = float((index + 1) * WINDOW_S)
    discharges: list[Discharge] = []
    weight_s = np.zeros(len(samples))
    rest_s = paused_s = 0.0
    if len(cleaned):
        step_s = steps_s(samples, spec)
        discharges = count_charge(carry.counter, samples, flow_s(samples, step_s, spec), own, spec)
        half_s = np.r_[0.0, step_s / 2, 0.0]
        from_s, to_s = np.clip([samples.time_s - half_s[:-1], samples.time_s + half_s[1:]], end_s - WINDOW_S, end_s)
        weight_s = to_s - from_s
        rest_s, paused_s = _rests(carry, samples, weight_s, own, spec)
        time_s, current_a, voltage_v, temperature_c = (float(column[-1]) for column in cleaned.columns)
        carry.last_sample = time_s, current_a, voltage_v, temperature_c
    if not len(following) and _has_ended(carry, spec):
        discharges += finish(carry.counter, spec)
    for discharge in discharges:
        track(carry.tracker, discharge, spec)
    measured = any(d.is_comparable for d in discharges)
    probed = ~np.isnan(samples.temperature_c) & (weight_s > 0)
    summary = Summary(
        index=index,
        covered_s=float(weight_s.sum()),
        active_s=float(weight_s.sum()) - paused_s,
        rest_s=rest_s,
        cycles=len(discharges),
        capacity_ah=capacity_at(carry.tracker, min(end_s, samples.time_s[-1]), spec) if measured else None,
        profile=profile(discharges, spec),
        mean_temperature_c=(
            float(np.average(samples.temperature_c[probed], weights=weight_s[probed])) if probed.any() else None
        ),
        faults=faults,
    )
    return WindowFeatures(summary, histogram(samples, weight_s, spec.nominal_ah), discharges, carry)


def _rests(carry: Carry, samples: Samples, weight_s: Floats, own: slice, spec: CellSpec) -> tuple[float, float]:
    """Seconds at rest, and how many of those lie in a pause."""
    resting = directions(samples, spec) == 0
    active_s = np.maximum.accumulate(np.where(resting, carry.last_active_s or 0.0, samples.time_s))
    carry.last_active_s = float(active_s[own.stop - 1])
    return float(weight_s @ resting), float(weight_s @ (samples.time_s - active_s > PAUSE_AFTER_S))


def _has_ended(carry: Carry, spec: CellSpec) -> bool:
    """Whether the open window's last discharge can be shown although no charge has followed it yet."""
    discharge = carry.counter.discharge
    if discharge is None or carry.last_sample is None or not discharge.reached_bottom:
        return False
    time_s, _, voltage_v, _ = carry.last_sample
    return time_s > discharge.end_s or voltage_v <= spec.min_v + 0.005
