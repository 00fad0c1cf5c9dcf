"""Signs that a window's samples do not mean what the settings say they mean, each with the figure that shows it."""

from enum import StrEnum

import msgspec
import numpy as np

from fadecast.features.cleaning import MAX_C_RATE, MAX_VOLTAGE_RATIO, directions, lowest_v
from fadecast.features.spec import REST_C, CellSpec
from fadecast.samples import Bools, Floats, Samples

_CLEAR_C = 0.02  # twice the noise of a cheap current sensor, so that a larger current is surely a load
_LEAST_SAMPLES, _BAD_SHARE = 10, 0.2  # fewer bad samples than so many, or than this share, are glitches and no fault
_ZIGZAG_TURNS, _ZIGZAG_STEP = 8, 0.02  # turns in a row, each by this share of the voltage span, show an overlap
_CLEAR_SWING = 0.25  # of the voltage span: a cell must be charged or discharged to move so far
# The charge that moves one way, in nominal capacities:
_OVERFULL, _TOO_MANY_CAPACITIES = 2.2, 30.0  # more than a cell can take in, and more than a wrong sign explains
_MILLIAMP_CAPACITIES = 550.0  # milliamperes give about a thousand, and the largest cells a few hundred small ones
_KELVIN, _KELVIN_REACH = 300, 70  # no cell is tested at this many degrees Celsius


class Fault(StrEnum):
    """A way in which a logger or its settings can be wrong. `pipeline/warnings.py` words each one."""

    MILLIVOLTS = "millivolts"
    MILLIAMPS = "milliamps"
    TOO_LARGE = "too_large"
    TOO_SMALL = "too_small"
    REVERSED = "reversed"
    UNSIGNED = "unsigned"
    VOLTAGE_RANGE = "voltage_range"
    OVERLAP = "overlap"
    FROZEN = "frozen"
    GAPS = "gaps"
    PROBE = "probe"
    KELVIN = "kelvin"


# These make every figure from the window wrong. The others leave most of it usable.
MISREAD = frozenset(
    {Fault.MILLIVOLTS, Fault.MILLIAMPS, Fault.TOO_LARGE, Fault.TOO_SMALL, Fault.REVERSED, Fault.UNSIGNED}
)


class CurrentSigns(msgspec.Struct, array_like=True):
    """What the current's sign has shown so far. One window of a slow test may hold only half a cycle."""

    positive: bool = False
    negative: bool = False
    has_agreed: bool = False  # with the way that the voltage went


def overlaps(samples: Samples, spec: CellSpec) -> Bools:
    """Mark the ends of long zigzags in voltage that no pulsed load explains: two runs laid over each other."""
    change_v = np.diff(samples.voltage_v)
    large = np.abs(change_v) > _ZIGZAG_STEP * spec.span_v
    marks = np.zeros(len(samples), dtype=np.bool_)
    turns = np.flatnonzero(large[1:] & large[:-1] & (change_v[1:] * change_v[:-1] < 0))
    ends = turns[_ZIGZAG_TURNS - 1 :]
    if not len(ends := ends[ends - turns[: len(ends)] == _ZIGZAG_TURNS - 1]):
        return marks
    marks[ends + 2] = True
    unexplained = np.diff(samples.current_a) * np.sign(change_v) < 2 * REST_C * spec.nominal_ah
    return marks if unexplained[marks[1:]].sum() > 0.1 * marks.sum() + 1 else marks & False


def find_faults(raw: Samples, cleaned: Samples, signs: CurrentSigns, spec: CellSpec) -> dict[Fault, float]:
    """Find a window's faults, each with the figure that shows it, and bring `signs` up to date."""
    found = _wrong_voltage(raw, signs.has_agreed, spec) | _too_much_current(raw, spec)
    if (count := int(overlaps(cleaned, spec).sum())) >= _LEAST_SAMPLES:
        found[Fault.OVERLAP] = count
    elif not found.keys() & {Fault.MILLIVOLTS, Fault.MILLIAMPS}:
        found |= _wrong_sign(cleaned, signs, spec) | _gaps_under_load(cleaned, spec)
        found |= _too_little_current(cleaned, spec)
    if (np.abs(raw.temperature_c - _KELVIN) < _KELVIN_REACH).mean() > 0.5:
        found[Fault.KELVIN] = float(np.nanmedian(raw.temperature_c))
    elif (errors := np.isnan(cleaned.temperature_c).sum() - np.isnan(raw.temperature_c).sum()) > _BAD_SHARE * len(raw):
        found[Fault.PROBE] = float(100 * errors / len(raw))
    return found


def _wrong_voltage(raw: Samples, has_worked: bool, spec: CellSpec) -> dict[Fault, float]:
    volts = raw.voltage_v
    if (volts > 100 * spec.max_v).mean() > 0.5:
        return {Fault.MILLIVOLTS: float(np.median(volts))}
    # A low reading with no current, or from a cell that has worked, is an empty channel or a short.
    low = (volts < lowest_v(spec)) & (np.abs(raw.current_a) > 10 * REST_C * spec.nominal_ah) & (not has_worked)
    outside = low | (volts > (MAX_VOLTAGE_RATIO * spec.max_v if spec.limits_found else spec.max_v + 0.1 * spec.span_v))
    is_fault = len(raw) >= _LEAST_SAMPLES and outside.mean() > _BAD_SHARE
    return {Fault.VOLTAGE_RANGE: float(np.median(volts[outside]))} if is_fault else {}


def _too_much_current(raw: Samples, spec: CellSpec) -> dict[Fault, float]:
    """Look for an impossible rate, or many capacities moved one way. The figure is the charge moved."""
    size = np.abs(raw.current_a) / spec.nominal_ah
    impossible = size > MAX_C_RATE
    is_usual = impossible.sum() > max(_BAD_SHARE * (size > REST_C).sum(), 2)
    step_s = np.diff(raw.time_s)
    # A reading that has stuck moves no real charge, and neither does a glitch.
    left_out = (step_s > spec.max_gap_s) | (np.diff(raw.voltage_v) == 0) | (impossible[1:] & (not is_usual))
    moved_ah = np.cumsum(np.where(left_out, 0, raw.current_a[1:] * step_s)) / 3600
    swing_ah = float(moved_ah.max(initial=0) - moved_ah.min(initial=0))
    if swing_ah > _MILLIAMP_CAPACITIES * spec.nominal_ah:
        return {Fault.MILLIAMPS: swing_ah}
    return {Fault.TOO_LARGE: swing_ah} if is_usual or swing_ah > _TOO_MANY_CAPACITIES * spec.nominal_ah else {}


def _too_little_current(samples: Samples, spec: CellSpec) -> dict[Fault, float]:
    """Look for a voltage that cycles while next to no charge moves. The figure is the largest usual current."""
    amps, little_a = np.abs(samples.current_a[::7]), 0.03 * spec.nominal_ah
    is_plainly_more = np.count_nonzero(amps > little_a) > 0.02 * len(amps) + 1  # far quicker than a percentile
    if len(samples) < 100 or is_plainly_more or (most_a := float(np.percentile(amps, 98))) > little_a:
        return {}
    place = (samples.voltage_v - spec.min_v) / spec.span_v
    gradual = np.abs(np.diff(place)) < 0.1  # a larger jump is a glitch, or a change to another cell
    rise, fall = _rise_and_fall(np.cumsum(np.diff(place) * gradual))
    swings = np.count_nonzero(np.diff(place[(place < 0.4) | (place > 0.9)] > 0.5))
    return {Fault.TOO_SMALL: most_a} if swings >= 3 and min(rise, fall) > _CLEAR_SWING else {}


def _rise_and_fall(course: Floats) -> tuple[float, float]:
    return (course - np.minimum.accumulate(course)).max(), (np.maximum.accumulate(course) - course).max()


def _wrong_sign(samples: Samples, signs: CurrentSigns, spec: CellSpec) -> dict[Fault, float]:
    """Within a step, charging raises the voltage and discharging lowers it."""
    if len(samples) < 2:
        return {}
    direction, clear = directions(samples, spec), _CLEAR_C * spec.nominal_ah
    signs.positive |= bool((samples.current_a > clear).mean() > 0.03)
    signs.negative |= bool((samples.current_a < -clear).mean() > 0.03)
    level = np.abs(np.diff(samples.current_a)) <= 0.2 * np.abs(samples.current_a[1:])
    steady = level & (np.diff(samples.time_s) <= spec.max_gap_s)
    along = np.diff(samples.voltage_v) * direction[1:] * steady / spec.span_v
    if signs.positive and signs.negative and signs.has_agreed and along.sum() > 0:
        return {}
    # Jumps between a charge and a discharge of equal current are left out by their size.
    rise, fall = _rise_and_fall(np.r_[0.0, np.cumsum(along.clip(-0.03, 0.03))])
    signs.has_agreed |= bool(rise > _CLEAR_SWING)
    taken_in_ah = samples.current_a[1:] @ np.minimum(np.diff(samples.time_s), spec.max_gap_s) / 3600
    is_overfull = taken_in_ah > _OVERFULL * spec.nominal_ah  # a pulsed load has no steady stretch to tell by
    if signs.positive != signs.negative and signs.has_agreed and (fall > _CLEAR_SWING or is_overfull):
        return {Fault.UNSIGNED: 1.0 if signs.positive else -1.0}
    return {Fault.REVERSED: float(along.sum() * spec.span_v)} if along.sum() < -_CLEAR_SWING and fall > 0.1 else {}


def _gaps_under_load(samples: Samples, spec: CellSpec) -> dict[Fault, float]:
    """Look for gaps across which nothing changed, as a logger of changes leaves. The figure is in minutes."""
    step_s = np.diff(samples.time_s)
    at = np.flatnonzero((step_s > spec.max_gap_s) & (step_s < 6 * 3600))
    if not len(at):
        return {}
    amps, volts = samples.current_a, samples.voltage_v
    size_a = np.abs(amps[at])
    loaded = (size_a > _CLEAR_C * spec.nominal_ah) & (np.abs(amps[at + 1] - amps[at]) < 0.1 * size_a)
    at = at[loaded & (np.abs(volts[at + 1] - volts[at]) < _CLEAR_SWING * spec.span_v)]
    return {Fault.GAPS: float(step_s[at].max() / 60)} if len(at) >= 2 else {}
