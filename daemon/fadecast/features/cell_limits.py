"""A cell's capacity and voltage limits, found from its own first cycles."""

from dataclasses import dataclass, replace

import numpy as np

from fadecast.features.cleaning import clean, flow_s, steps_s
from fadecast.features.coulomb_counting import ChargeCounter, count_charge, finish
from fadecast.features.current_sensor import stuck, without_spikes
from fadecast.features.spec import CellSpec
from fadecast.samples import Samples

ENOUGH_CYCLES = 5  # a median of so many is not moved by formation or by a glitch
_DEEP = 0.9  # of the largest discharge: shallower ones are partial, and do not show the limits
_LEAST_SPAN_V = 0.1  # between the limits, so that a cell at rest still gets two
_GLITCH_SHARE, _HALF_CELL_V = 0.3, 1.8  # a full cell, whose usual voltage is higher, never reads so small a share of it
_VOLTAGE_STEP = 0.05  # limits are set to round figures
# No cell is so large, so these are milliamperes and millivolts. Taking them so lets the fault be named.
_MOST_AH, _MOST_V = 800.0, 1500.0


@dataclass(frozen=True, slots=True)
class CellLimits:
    """A cell's capacity and voltage limits, as its samples show them. The defaults stand in until there are any."""

    capacity_ah: float = 1.0
    min_v: float = 2.5
    max_v: float = 4.2
    cycles: int = 0  # that these rest on; with none they are a guess from the range of the samples


def find_limits(samples: Samples, max_gap_s: float) -> CellLimits:
    """Find a cell's limits from its first samples, which are in order. The sign of the current need not be right."""
    volts = samples.voltage_v
    usual_v = float(np.percentile(volts, 75)) if len(samples) else 0.0
    # In a half cell, which runs down to zero, no low reading is a glitch.
    is_low = volts <= _GLITCH_SHARE * usual_v
    # Nor is it in a capacitor, which passes through the low voltages under load instead of jumping to them.
    is_swept = is_low & (volts > _GLITCH_SHARE / 3 * usual_v) & (samples.current_a != 0)
    runs_to_zero = usual_v <= _HALF_CELL_V or (is_swept.sum() > 0.4 * is_low.sum() > 0.03 * len(volts))
    samples = samples[((volts > -0.1) if runs_to_zero else ~is_low) & (volts < max(1.5 * usual_v, 3.5))]
    if len(samples) < 2:
        return CellLimits()
    low_v, high_v = np.percentile(samples.voltage_v, [0.05, 99.9]).tolist()
    guess = CellSpec(
        _largest_swing_ah(samples, max_gap_s), min(low_v, high_v - _LEAST_SPAN_V), high_v, max_gap_s=max_gap_s
    )
    samples = clean(samples, guess)
    samples = replace(samples, current_a=without_spikes(samples, guess))
    samples = samples[~stuck(samples, guess)]
    counter, done = ChargeCounter(), []
    if len(samples):
        weight_s = flow_s(samples, steps_s(samples, guess), guess)
        done = count_charge(counter, samples, weight_s, slice(0, len(samples)), guess)
    # The last may still be under way, so it counts only if it is all there is, or went as deep as any.
    done += [one for one in finish(counter, guess) if not done or one.ah > max(d.ah for d in done)]
    capacity_ah, cycles = guess.nominal_ah, len(done)
    if done:
        deep = [one for one in done if one.ah > _DEEP * max(d.ah for d in done)]
        capacity_ah = float(np.median([one.ah for one in deep]))
        low_v = float(np.median([one.end_v or low_v for one in deep]))
        # A half cell starts from a resting voltage that no charge returns to, and its first discharge is its largest.
        tops_v = [[one.charge.top_v for one in cycles if one.charge.end_a] for cycles in (deep, done)]
        high_v = float(np.median(tops_v[0] or tops_v[1] or [high_v]))
    capacity_ah /= 1000 if capacity_ah > _MOST_AH else 1
    low_v, high_v = (_rounded(v / (1000 if high_v > _MOST_V else 1)) for v in (low_v, high_v))
    low_v, high_v = max(min(low_v, round(high_v - _LEAST_SPAN_V, 2)), 0.0), max(high_v, _LEAST_SPAN_V)
    return CellLimits(float(f"{capacity_ah:.3g}"), low_v, high_v, cycles)


def _rounded(volts: float) -> float:
    return round(round(volts / _VOLTAGE_STEP) * _VOLTAGE_STEP, 2)


def _largest_swing_ah(samples: Samples, max_gap_s: float) -> float:
    """Guess a capacity from the most net charge that moved one way, or from the size of the current."""
    step_s, amps = np.diff(samples.time_s), samples.current_a[1:]
    most_a = float(np.percentile(np.abs(amps), 98))
    if most_a == 0:
        return 1.0
    moved_ah = amps.clip(-most_a, most_a) * step_s / 3600 * (np.diff(samples.voltage_v) != 0)
    # Cut at gaps, and where the voltage leaps up at rest: a load that logs only discharges never shows the charge.
    leaps = (np.diff(samples.voltage_v) > 0.5 * np.ptp(samples.voltage_v)) & (np.abs(amps) < 0.02 * most_a)
    parts = np.split(np.where(step_s > max_gap_s, 0, moved_ah), np.flatnonzero((step_s > max_gap_s) | leaps))
    swing_ah = max(float(np.ptp(np.cumsum(np.r_[0.0, part]))) for part in parts)
    # Coulombic losses and sensor offsets add up over many cycles, so no swing counts for more than a hundred hours.
    return float(np.clip(swing_ah, most_a / 30, most_a * 100))
