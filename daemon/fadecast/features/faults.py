"""Signs that a window's samples do not mean what the settings say they mean."""

from enum import StrEnum

import numpy as np

from fadecast.features.cleaning import MAX_C_RATE, directions
from fadecast.features.spec import REST_C, CellSpec
from fadecast.samples import Bools, Floats, Samples

_ZIGZAG_TURNS = 8


class Fault(StrEnum):
    MILLIVOLTS = "millivolts"
    MILLIAMPS = "milliamps"
    REVERSED = "reversed"
    VOLTAGE_RANGE = "voltage_range"
    OVERLAP = "overlap"
    PROBE = "probe"
    KELVIN = "kelvin"


# These make every figure from the window wrong. The others leave most of it usable.
MISREAD = frozenset({Fault.MILLIVOLTS, Fault.MILLIAMPS, Fault.REVERSED})


def zigzags(volts: Floats, spec: CellSpec) -> Bools:
    """Samples that end a long zigzag in voltage: two stretches of test laid over each other."""
    change_v = np.diff(volts)
    large = np.abs(change_v) > 0.02 * spec.span_v
    turns = np.cumsum(large[1:] & large[:-1] & (change_v[1:] * change_v[:-1] < 0))
    marks = np.zeros(len(volts), dtype=np.bool_)
    marks[_ZIGZAG_TURNS + 2 :] = turns[_ZIGZAG_TURNS:] - turns[:-_ZIGZAG_TURNS] == _ZIGZAG_TURNS
    return marks


def find_faults(raw: Samples, cleaned: Samples, spec: CellSpec) -> list[Fault]:
    found = []
    if (raw.voltage_v > 100 * spec.max_v).mean() > 0.5:
        found.append(Fault.MILLIVOLTS)
    elif len(raw) >= 10 and (
        ((raw.voltage_v > spec.max_v + 0.1 * spec.span_v) | (raw.voltage_v < 0.25 * spec.min_v)).mean() > 0.2
    ):
        found.append(Fault.VOLTAGE_RANGE)
    if _too_much_current(raw, spec):
        found.append(Fault.MILLIAMPS)
    if zigzags(cleaned.voltage_v, spec).sum() >= 10:
        found.append(Fault.OVERLAP)
    elif _voltage_falls_on_charge(cleaned, spec):
        found.append(Fault.REVERSED)
    if (np.abs(raw.temperature_c - 300) < 70).mean() > 0.5:
        found.append(Fault.KELVIN)
    elif np.isnan(cleaned.temperature_c).sum() - np.isnan(raw.temperature_c).sum() > 0.2 * len(raw):
        found.append(Fault.PROBE)
    return found


def _too_much_current(raw: Samples, spec: CellSpec) -> bool:
    """An impossible rate, or many times the cell's capacity moved one way with no turn."""
    c_rate = raw.current_a / spec.nominal_ah
    size = np.abs(c_rate)
    impossible = size > MAX_C_RATE
    if impossible.sum() > 0.2 * (size > REST_C).sum():
        return True
    step_s = np.diff(raw.time_s)
    moved = np.cumsum(np.where(impossible[1:] | (step_s > spec.max_gap_s), 0, c_rate[1:] * step_s)) / 3600
    return len(moved) > 0 and bool(np.ptp(moved) > 30) and bool(np.ptp(raw.voltage_v) > 0.01)


def _voltage_falls_on_charge(samples: Samples, spec: CellSpec) -> bool:
    direction = directions(samples, spec)
    steady = (direction[1:] == direction[:-1]) & (np.diff(samples.time_s) <= spec.max_gap_s)
    with_current_v = float(np.diff(samples.voltage_v) @ (direction[1:] * steady))
    return with_current_v < -0.25 * spec.span_v
