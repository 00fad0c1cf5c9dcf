"""Where a cell is declared ended, and why. It also tells a soft short, which is one of the reasons."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fadecast.health.cycle_table import CycleTable, middle
from fadecast.health.steps import CONFIRMING_CYCLES, Points, Step
from fadecast.samples import Bools, Floats, Ints

Reason = Literal["fade", "sudden_loss", "short"]
Span = tuple[float, float, float]  # the earliest, the likeliest and the latest

_UNDER_CYCLES = 5  # in a row at or under the threshold, or most of the last six
_UNDER_CYCLES_AFTER_STEP = 20  # since a cold chamber or a bad contact looks the same for a while
_BEYOND_DOUBT = 0.4  # nothing harmless takes this share of the capacity
# A cell that comes back so far above the threshold is running again. A rest gives back less. Shares of full capacity:
_MADE_UP, _MADE_UP_AT_CHECKUP = 0.04, 0.01
_LEAK = 0.025  # of coulombic efficiency
_EFFICIENCY_CYCLES = 5
_FIXED_CHARGE = 0.005  # charges that differ by less are ended by time or by amount, so their efficiency tells no leak


@dataclass(frozen=True, slots=True)
class End:
    """An end of life that has been seen. Between two check-ups, those are its interval. An unknown axis is NaN."""

    reason: Reason
    day: Span
    cycle: Span
    row: int  # of the first cycle at or past it


@dataclass(frozen=True, slots=True)
class Efficiency:
    """Coulombic efficiency from full to full, at first and of late."""

    usual: float
    recent: float
    is_leaking: bool
    is_sound: bool  # it is well clear of a leak, so that an alert does not come and go with the noise


def find_end(table: CycleTable, points: Points, steps: list[Step], full: float, eol_fraction: float) -> End | None:
    """Find the first lasting fall to the threshold that the cell has not made up since."""
    values, threshold = points.capacity, eol_fraction * full
    under = values <= threshold
    if not under.any():
        return None
    # A cell that was never clearly above the threshold is not ended: its nominal capacity is probably wrong.
    above = np.cumsum(~under * np.where(points.is_rare, CONFIRMING_CYCLES, 1))
    is_well = values > threshold + np.where(points.is_rare, _MADE_UP_AT_CHECKUP, _MADE_UP) * full
    well = np.flatnonzero(_in_a_row(is_well, _UNDER_CYCLES) | (is_well & points.is_rare))
    is_lasting = _in_a_row(under, _UNDER_CYCLES) | (under & points.is_rare)
    # Many tests are stopped just there. The last cycles must be clear of the noise, or the next would undo it.
    noise = middle(np.abs(np.diff(values[-30:], 2))) if len(values) > 2 else 0.0
    if values[-2:].max() <= threshold - noise and middle(values[-_UNDER_CYCLES - 1 :]) <= threshold:
        is_lasting[len(under) - np.argmin(under[::-1]) :] = True
    is_lasting &= (above >= CONFIRMING_CYCLES) & (np.arange(len(values)) > (well[-1] if len(well) else 0))
    if not is_lasting.any():
        return None
    at = int(is_lasting.argmax())
    row, near = int(points.row[at]), points.row[max(at - (1 if points.is_rare[at] else _UNDER_CYCLES), 0)]
    lost = max((-step.share for step in steps if near < step.row <= row), default=0.0)
    # One surprising value ends no cell, unless fade at twice the expected pace would have got there too.
    if any(one.cause == "unconfirmed" and one.row <= row and one.before - one.fade > threshold for one in steps):
        return None
    needed = _UNDER_CYCLES if lost > _BEYOND_DOUBT else _UNDER_CYCLES_AFTER_STEP
    if lost > 0 and not points.is_rare[at:].any() and len(points) - at < needed and table.is_vouched[row] != 1:
        return None
    is_sudden = any(step.cause == "sudden_loss" and near < step.row <= row for step in steps)
    earlier = points.row[at - 1] if points.is_rare[at] else row
    share = float(np.clip((values[at - 1] - threshold) / max(values[at - 1] - values[at], 1e-12), 0, 1))
    day, cycle = (
        (float(axis[earlier]), float(axis[earlier] + share * (axis[row] - axis[earlier])), float(axis[row]))
        for axis in (table.day, table.cycle)
    )
    is_leaking = (found := efficiency(table[: row + _UNDER_CYCLES])) is not None and found.is_leaking
    return End("short" if is_leaking else "sudden_loss" if is_sudden else "fade", day, cycle, row)


def end_by_short(table: CycleTable, day: float) -> End:
    """Give the end of a cell whose voltage collapsed on this day, as a dead short. It holds while that lasts."""
    cycle = float(table.cycle[-1]) if len(table) else 0.0
    return End("short", (day, day, day), (cycle, cycle, cycle), len(table))


def _in_a_row(holds: Bools, count: int) -> Bools:
    """Marks the first of each `count` in a row for which it holds."""
    total = np.concatenate([[0], np.cumsum(holds)])
    found = np.zeros(len(holds), np.bool_)
    found[: max(len(holds) - count + 1, 0)] = total[count:] - total[:-count] == count
    return found


def efficiency(table: CycleTable) -> Efficiency | None:
    """Tell whether refilling the cell takes more and more charge, as through a soft short. That holds at any depth."""
    out, back = table.capacity[:-1], table.refill[1:]
    is_whole = (back > 0.5 * out) & (table.refill[:-1] >= 0) & (out > 0.2 * out.max(initial=0))
    rows: Ints = np.flatnonzero(is_whole & (table.is_ignored[1:] != 1))
    if len(rows) < _EFFICIENCY_CYCLES:
        return None
    first, last = rows[:_EFFICIENCY_CYCLES], rows[-_EFFICIENCY_CYCLES:]
    usual, recent = min(middle(out[first] / back[first]), 1.0), np.sort(out[last] / back[last])
    # A worn cell is less efficient with no short, since it loses lithium at every charge.
    worn = max(middle(recent) / usual - middle(out[last]) / middle(out[first]), 0.0) * (not table.flaw[last[-1]] > 0)
    # Slow logging miscounts each step by up to half a sample.
    leak = _LEAK + 0.7 * worn + np.nan_to_num(0.5 / max(table.sample_count[last[-1]], 1))
    is_fixed = abs(middle(back[last]) / middle(back[first]) - 1) < _FIXED_CHARGE and _is_steady(back[rows[1:]])
    is_sound = is_fixed or middle(recent) >= usual - leak / 2
    return Efficiency(usual, middle(recent), bool(recent[-2] < usual - leak) and not is_sound, bool(is_sound))


def _is_steady(values: Floats) -> bool:
    return bool((np.abs(values / middle(values) - 1) < _FIXED_CHARGE).mean() > 0.9)
