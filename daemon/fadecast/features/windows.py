"""One 12-hour window from its samples.

A window depends on its own samples, the first sample after it, and the `Carry` of the window before.
So the result is the same however the samples arrived, and the work does not grow with the history.
"""

from dataclasses import dataclass, replace

import msgspec
import numpy as np

from fadecast.features import current_sensor
from fadecast.features.channel import Channel, watch_voltage
from fadecast.features.cleaning import clean, directions, flow_s, steps_s
from fadecast.features.coulomb_counting import ChargeCounter, count_charge, finish
from fadecast.features.discharges import Discharge, cycle_figures
from fadecast.features.faults import MISREAD, CurrentSigns, Fault, find_faults
from fadecast.features.histograms import Histogram, histogram
from fadecast.features.spec import WINDOW_S, CellSpec
from fadecast.features.typical_cycle import profile
from fadecast.samples import Floats, Samples, join_samples

PAUSE_AFTER_S = 7200.0  # a rest longer than this is a pause, and the rest of it does not age the cell
_AT_CUT_OFF_V = 0.005  # a last sample this near the lower limit has ended its discharge


class Carry(msgspec.Struct, array_like=True):
    """All that a window needs to know of the ones before."""

    last_sample: tuple[float, float, float, float] | None = None
    last_active_s: float | None = None
    counter: ChargeCounter = msgspec.field(default_factory=ChargeCounter)
    channel: Channel = msgspec.field(default_factory=Channel)
    offsets_a: list[float] = []  # what the current sensor read at rest in recent windows
    signs: CurrentSigns = msgspec.field(default_factory=CurrentSigns)


class Summary(msgspec.Struct, array_like=True, frozen=True):
    """What health and forecasts need of a window, besides its shares. Its layout is part of the database format."""

    index: int
    covered_s: float  # time between samples that are no gap apart
    active_s: float  # covered, and not in a pause
    rest_s: float
    profile: list[float]  # the typical cycle, by PROFILE_NAMES
    mean_temperature_c: float | None
    faults: dict[Fault, float]  # each with the figure that shows it
    cycles: bytes  # see `cycle_figures`
    channel: Channel
    knows_offset: bool  # a rest has shown what the current sensor reads at zero


@dataclass(frozen=True, slots=True)
class WindowFeatures:
    """All that is worked out from one window's samples."""

    summary: Summary
    histogram: Histogram
    discharges: list[Discharge]
    carry: Carry


def build_window(index: int, raw: Samples, following: Samples, before: Carry, spec: CellSpec) -> WindowFeatures:
    """Work out a window from its samples, `raw`, and the next sample, of which there is none while it is open."""
    carry = msgspec.msgpack.decode(msgspec.msgpack.encode(before), type=Carry)  # a quick deep copy
    samples, own, faults = _usable_samples(raw, following, carry, spec)
    watch_voltage(carry.channel, raw, carry.last_sample is not None or own.stop > own.start, spec)
    end_s = float((index + 1) * WINDOW_S)
    discharges: list[Discharge] = []
    weight_s = np.zeros(len(samples))
    rest_s = paused_s = 0.0
    if own.stop > own.start:
        step_s = steps_s(samples, spec)
        discharges = count_charge(carry.counter, samples, flow_s(samples, step_s, spec), own, spec)
        half_s = np.concatenate(([0.0], step_s / 2, [0.0]))
        from_s, to_s = np.clip([samples.time_s - half_s[:-1], samples.time_s + half_s[1:]], end_s - WINDOW_S, end_s)
        weight_s = to_s - from_s
        rest_s, paused_s = _rests(carry, samples, weight_s, own, spec)
        time_s, current_a, voltage_v, temperature_c = (float(column[own.stop - 1]) for column in samples.columns)
        carry.last_sample = time_s, current_a, voltage_v, temperature_c
    if _has_ended(carry, following, spec):
        discharges += finish(carry.counter, spec)
    probed = ~np.isnan(samples.temperature_c) & (weight_s > 0)
    mean_c = float(np.average(samples.temperature_c[probed], weights=weight_s[probed])) if probed.any() else None
    summary = Summary(
        index=index,
        covered_s=float(weight_s.sum()),
        active_s=float(weight_s.sum()) - paused_s,
        rest_s=rest_s,
        profile=profile(discharges, spec),
        mean_temperature_c=mean_c,
        faults=faults,
        cycles=cycle_figures(discharges),
        channel=carry.channel,
        knows_offset=bool(carry.offsets_a),
    )
    return WindowFeatures(summary, histogram(samples, weight_s, spec.nominal_ah), discharges, carry)


def _usable_samples(
    raw: Samples, following: Samples, carry: Carry, spec: CellSpec
) -> tuple[Samples, slice, dict[Fault, float]]:
    """Give the usable samples between their two neighbours, which of them are the window's own, and its faults."""
    cleaned, following = clean(raw, spec), clean(following, spec)
    frozen = current_sensor.stuck(cleaned, spec)
    faults = {Fault.FROZEN: float(np.ptp(cleaned.time_s[frozen]) / 3600)} if frozen.any() else {}
    cleaned = cleaned[~frozen] if faults else cleaned
    carry.offsets_a = current_sensor.learn_offset(carry.offsets_a, cleaned, spec)
    offset_a = current_sensor.offset_a(carry.offsets_a, spec)
    cleaned, following = (replace(part, current_a=part.current_a - offset_a) for part in (cleaned, following))
    previous = [Samples(*np.array(carry.last_sample)[:, None])] if carry.last_sample else []
    samples = join_samples([*previous, cleaned, following])
    samples = replace(samples, current_a=current_sensor.without_spikes(samples, spec))
    own = slice(len(previous), len(previous) + len(cleaned))
    faults |= find_faults(raw, samples[own], carry.signs, spec)
    if MISREAD.intersection(faults):
        return join_samples([*previous, following]), slice(own.start, own.start), faults
    return samples, own, faults


def _rests(carry: Carry, samples: Samples, weight_s: Floats, own: slice, spec: CellSpec) -> tuple[float, float]:
    """Give the seconds at rest, and how many of those lie in a pause."""
    resting = directions(samples, spec) == 0
    active_s = np.maximum.accumulate(np.where(resting, carry.last_active_s or 0.0, samples.time_s))
    carry.last_active_s = float(active_s[own.stop - 1])
    return float(weight_s @ resting), float(weight_s @ (samples.time_s - active_s > PAUSE_AFTER_S))


def _has_ended(carry: Carry, following: Samples, spec: CellSpec) -> bool:
    """Whether the last discharge belongs to this window although no charge has followed it yet."""
    discharge = carry.counter.discharge
    if discharge is None or carry.last_sample is None or not discharge.reached_bottom:
        return False
    time_s, _, voltage_v, _ = carry.last_sample
    if len(following):  # storage or a pause follows, and the next charge may be weeks away
        return bool(following.time_s[0] - discharge.end_s > max(PAUSE_AFTER_S, spec.max_gap_s))
    return time_s > discharge.end_s or voltage_v <= spec.min_v + _AT_CUT_OFF_V
