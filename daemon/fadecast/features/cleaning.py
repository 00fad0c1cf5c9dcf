"""Making samples fit to integrate: glitches are dropped, ties are put in order, and each gets a span of time."""

from dataclasses import replace

import numpy as np

from fadecast.features.spec import REST_C, CellSpec
from fadecast.samples import Bools, Floats, Samples

MAX_C_RATE, MAX_VOLTAGE_RATIO = 100.0, 1.5  # no cell gives such a current, or so many times its upper voltage
_TEMPERATURE_RANGE_C = (-80.0, 400.0)  # probes report faults as -127, -273.15, -2501, 850, 9999 and so on
_COARSE_SHARE = 0.25  # of samples share the time stamp before them; a cycler does so only at the edges of steps
_POWER_ON_C = 85.0  # what a DS18B20 probe reads after a reset
# A logger that reports only changes shows itself, over enough steps, by this many different whole numbers of ticks
# between samples. A step may be off by the first share of a tick, and the second share of steps may be further off.
_TICK_STEPS, _TICK_LENGTHS, _TICK_ERROR, _OFF_TICK_SHARE = 20, 3, 0.015, 0.15


def lowest_v(spec: CellSpec) -> float:
    """Give the least voltage that a working cell reads, even under load. It is negative for a half cell."""
    return min(0.4 * spec.min_v, spec.min_v - 0.5)


def clean(samples: Samples, spec: CellSpec) -> Samples:
    """Drop samples that no cell of this type could give, and blank probe errors. Input is in time order."""
    possible = (
        (samples.voltage_v >= lowest_v(spec))
        & (samples.voltage_v <= MAX_VOLTAGE_RATIO * spec.max_v)
        & (np.abs(samples.current_a) <= MAX_C_RATE * spec.nominal_ah)
    )
    kept = _order_ties(samples if possible.all() else samples[possible])
    return Samples(kept.time_s, kept.current_a, kept.voltage_v, blank_probe_errors(kept.temperature_c))


def blank_probe_errors(temperature_c: Floats) -> Floats:
    """Put NaN in place of the values by which a temperature probe reports a fault."""
    wrong = (temperature_c < _TEMPERATURE_RANGE_C[0]) | (temperature_c > _TEMPERATURE_RANGE_C[1])
    reset = temperature_c == _POWER_ON_C
    if reset.any() and not (np.abs(temperature_c[~reset] - _POWER_ON_C) < 5).any():
        wrong |= reset
    return np.where(wrong, np.nan, temperature_c)


def _order_ties(samples: Samples) -> Samples:
    """Among equal time stamps, the sample most like the one before comes first: it ended the old step."""
    tied = np.diff(samples.time_s) == 0
    if not tied.any():
        return samples
    if tied.mean() > _COARSE_SHARE and not tied.all():
        return _spread_ties(samples, tied)
    group_start = np.maximum.accumulate(np.where(np.r_[False, tied], 0, np.arange(len(samples))))
    before_a = samples.current_a[np.maximum(group_start - 1, 0)]
    return samples[np.lexsort((np.abs(samples.current_a - before_a), samples.time_s))]


def _spread_ties(samples: Samples, tied: Bools) -> Samples:
    """The clock is coarser than the logging, so the samples of each tick are spread evenly over it."""
    group = np.r_[0, np.cumsum(~tied)]
    size, amps = np.bincount(group), samples.current_a
    mean_a = np.bincount(group, amps) / size
    before_a, after_a = np.r_[mean_a[0], mean_a[:-1]][group], np.r_[mean_a[1:], mean_a[-1]][group]
    # The old step's samples come first. Within a step, the voltage moves the way that the current drives it.
    is_new_step = np.abs(amps - before_a) - np.abs(amps - after_a) > 0.1 * np.abs(amps).max()
    ordered = samples[np.lexsort((samples.voltage_v * np.sign(amps), is_new_step, group))]
    rank = np.arange(len(group)) - (np.cumsum(size) - size)[group]
    apart_s = np.diff(samples.time_s)[~tied]
    tick_s, places = apart_s.min(), np.maximum(size, np.median(size))
    # Where logging starts after a break, it started late in the tick.
    late = np.where(np.r_[True, apart_s > 1.5 * tick_s], places - size, 0)
    return replace(ordered, time_s=ordered.time_s + tick_s * (rank + late[group]) / places[group])


def directions(samples: Samples, spec: CellSpec) -> Floats:
    """Mark each sample with 1 for charge, -1 for discharge or 0 for rest."""
    return np.sign(samples.current_a) * (np.abs(samples.current_a) > REST_C * spec.nominal_ah)


def steps_s(samples: Samples, spec: CellSpec) -> Floats:
    """Give the time from each sample to the next. Time in a gap is left out."""
    step_s = np.diff(samples.time_s)
    step_s[step_s > spec.max_gap_s] = 0.0
    return step_s


def flow_s(samples: Samples, step_s: Floats, spec: CellSpec) -> Floats:
    """Give the seconds for which each sample's current is taken to flow, given their `steps_s`.

    Neighbours share the time between them evenly (the trapezoid rule). Where the direction changes, the
    larger current reaches no further than its own logging interval: cyclers log rests slowly, and half
    of such an interval at full current would be capacity that never flowed.
    """
    if tick_s := _change_tick_s(samples, step_s):
        earlier_s = np.maximum(step_s - tick_s / 2, step_s / 2)  # each reading held until just before the next
    else:
        earlier_s, edge = step_s / 2, np.flatnonzero(np.diff(directions(samples, spec)))
        padded_s = np.concatenate(([np.inf], step_s, [np.inf]))
        earlier_is_larger = np.abs(samples.current_a[edge]) > np.abs(samples.current_a[edge + 1])
        reach_s = np.minimum(earlier_s[edge], np.where(earlier_is_larger, padded_s[edge], padded_s[edge + 2]))
        earlier_s[edge] = np.where(earlier_is_larger, reach_s, step_s[edge] - reach_s)
    return np.concatenate(([0.0], step_s - earlier_s)) + np.concatenate((earlier_s, [0.0]))


def _change_tick_s(samples: Samples, step_s: Floats) -> float | None:
    """Find how often the logger looks, if it reports only changes: it then skips whole ticks, and never repeats."""
    loaded = np.abs(samples.current_a) > 0.1 * np.abs(samples.current_a).max()
    steps = step_s[loaded[:-1] & (step_s > 0.05)]
    if len(steps) < _TICK_STEPS:
        return None
    tick_s = float(np.partition(steps, len(steps) // 8)[len(steps) // 8])
    ticks, off = steps[steps > 1.5 * tick_s] / tick_s, np.abs(steps / tick_s - (steps / tick_s).round()) > _TICK_ERROR
    if len(ticks) < 0.1 * len(steps) or off.mean() > _OFF_TICK_SHARE or len(np.unique(ticks.round())) < _TICK_LENGTHS:
        return None
    repeats = (np.diff(samples.voltage_v) == 0) & (np.diff(samples.current_a) == 0)
    return tick_s if repeats.mean() < 0.01 else None
