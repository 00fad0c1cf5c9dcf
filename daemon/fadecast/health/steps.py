"""What the reference capacities themselves show: outliers, formation, dips, steps and their likely causes."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fadecast.health.cycle_table import CHECKUP_CYCLES, CycleTable, Role, middle, visit_sizes, visit_starts
from fadecast.samples import Bools, Floats, Ints

Cause = Literal["formation", "recovery", "new_cell", "sudden_loss", "after_break", "unknown", "unconfirmed"]

CONFIRMING_CYCLES = 3  # in a row at a new level, before a step is believed; one more check-up does the same
_NEW_CELL_CYCLES = 5  # or twice as many with no sign of a swap, since a slow check-up looks the same for so long
_OPENING_CYCLES, _LONGEST_OPENING = 10, 50  # between the steps of formation or a rate test, and in all of them
_LONGEST_RISE = 50  # cycles at a higher level that then goes again
# Shares of the cell's capacity:
_OUTLIER, _STEP, _CHECKUP_STEP = 0.025, 0.04, 0.06
# Fade is often fastest before the second check-up, and measured cells lose up to a quarter there. A smaller step counts
# only within the cycles of an opening, or while no later check-up has confirmed it.
_FIRST_CHECKUP_STEP, _EARLY_CHECKUP_STEP, _EARLY_CYCLES = 0.3, 0.12, 25
_SELF_DISCHARGE = 0.015  # a check-up's first discharge that is so much under the next was not freshly charged
SUDDEN_LOSS = 0.1
_FAILURE = 0.5  # no slow cycle gives twice as much as an everyday one
_ACTIVATION = 0.1  # a cell that gains more than this at first is measured from its peak
_NEW_CELL, _NEW_CELL_AFTER_REST = 0.06, 0.09  # measured cells regain up to about 8 % in a long rest
# Of all that was lost, with a sign of a swap and with none. A rest gives back only a part.
_REGAINED, _REGAINED_UNSEEN = 0.7, 0.85
# Other ratios:
_NOISE_FACTOR = 6.0  # times the usual change between cycles, for a cell whose capacity scatters more than those allow
_BENDING, _CORNER = 0.3, 0.15  # of a change: if the next ones are larger the curve bends, and if smaller it turns
_RECENT = 1 / 3  # of its cycles: a cell that is back at a level that it had so lately has only made up a dip
_SWAP_DAYS, _RECOVERY_DAYS = 1 / 1440, 1 / 8  # the least break in which a cell is changed, and in which it recovers


@dataclass(frozen=True, slots=True, eq=False)
class Points:
    """The measurements of health: a point for each reference cycle, but only one for each check-up."""

    first_row: Ints
    row: Ints  # the last of its cycles
    capacity: Floats
    is_rare: Bools  # it is a check-up

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, kept: slice | Bools) -> "Points":
        return Points(self.first_row[kept], self.row[kept], self.capacity[kept], self.is_rare[kept])


@dataclass(frozen=True, slots=True)
class Step:
    """A change of capacity between two reference cycles that fade does not explain."""

    row_before: int
    row: int
    before: float  # the capacity that was expected
    after: float
    fade: float = 0.0  # the loss that was expected since the cycle before
    cause: Cause = "unknown"

    @property
    def share(self) -> float:
        """The change as a share of the capacity before it. A loss is negative."""
        return self.after / self.before - 1


def to_points(table: CycleTable, capacity: Floats, roles: Ints) -> Points:
    """Gather the reference cycles into points. A check-up is worth the median of its cycles, or the last of two."""
    rows = np.flatnonzero(roles == Role.REFERENCE)
    starts = visit_starts(table, rows)
    sizes, firsts = visit_sizes(starts), np.flatnonzero(starts)
    is_alone = len(sizes) == 1 and not visit_starts(table, np.array([rows[-1], len(table) - 1]))[1]
    is_short = (sizes <= CHECKUP_CYCLES) & (not is_alone)
    if len(sizes) > 1:  # a few cycles after a pause in everyday cycling are no check-up
        is_short &= np.r_[is_short[1:], False] | np.r_[False, is_short[:-1]] | (table.is_checkup[rows[firsts]] == 1)
    is_rare, values, first_row = np.repeat(is_short, sizes), capacity[rows], rows.copy()
    for first, size in zip(*(part[is_short & (sizes > 1)].tolist() for part in (firsts, sizes)), strict=True):
        own = values[first : first + size].tolist()
        if first and own[0] < (1 - _SELF_DISCHARGE) * own[1]:
            roles[rows[first]], own = Role.OTHER_CONDITIONS, own[1:]
        values[first + size - 1] = own[-1] if len(own) < 3 else middle(np.array(own))
        first_row[first + size - 1] = rows[first + size - len(own)]
    return Points(first_row, rows, values, is_rare)[~is_rare | np.append(starts[1:], True)[: len(rows)]]


def set_aside(points: Points, unwanted: Bools, role: Role, roles: Ints) -> Points:
    """Give the cycles of some points another role, and return the other points."""
    for first, last in zip(points.first_row[unwanted].tolist(), points.row[unwanted].tolist(), strict=True):
        own = roles[first : last + 1]
        own[own == Role.REFERENCE] = role
    return points[~unwanted]


def usual_change(capacity: Floats) -> float:
    """Return the usual change from one point to the next, which is the scale of the noise."""
    return middle(np.abs(np.diff(capacity[-500:]))) if len(capacity) > 4 else 0.0


def lone_outliers(points: Points, size: float) -> Bools:
    """Mark the one or two cycles in a row, or the single check-ups, that lie far outside their neighbours."""
    values, found = points.capacity, np.zeros(len(points), np.bool_)
    if len(values) < 3 or np.abs(np.diff(values)).max() < _OUTLIER * size:
        return found
    miss = np.zeros(len(values))
    miss[1:-1] = np.abs(values[1:-1] - np.sort(sliding_window_view(values, 3))[:, 1])
    if len(values) >= 5:
        of_five = np.abs(values[2:-2] - np.sort(sliding_window_view(values, 5))[:, 2])
        miss[2:-2] = np.where(points.is_rare[2:-2], miss[2:-2], of_five)
    found = miss > np.maximum(_OUTLIER * size, np.where(points.is_rare, 1.5, _NOISE_FACTOR) * usual_change(values))
    # A bad check-up makes its neighbour stand out too. The one that lies further from the line is to blame.
    bend = np.r_[0, np.abs(np.diff(values, 2)), 0] * found
    found &= ~(points.is_rare & ((bend < np.roll(bend, 1)) | (bend < np.roll(bend, -1))))
    return found


def find_steps(table: CycleTable, points: Points, size: float) -> dict[int, Step]:
    """Find the steps, each under the place of the first point after it. Their causes are still unknown."""
    values, change = points.capacity, np.diff(points.capacity)
    candidates = np.flatnonzero(np.abs(change) > _STEP / 2 * size)
    noise, steps = _NOISE_FACTOR * usual_change(values) if len(candidates) else 0.0, {}
    for at in sorted((candidates + 1).tolist(), key=lambda at: -abs(change[at - 1])):
        is_rare = points.is_rare[at - 1] or points.is_rare[at]
        if not is_rare and (abs(change[at - 1]) < noise / 2 or at - 1 in steps or at + 1 in steps):
            continue
        early, late = (1 if points.is_rare[place] else CONFIRMING_CYCLES for place in (at - 1, at))
        before, after = middle(values[max(at - early, 0) : at]), middle(values[at : at + late])
        if is_rare:
            is_early = len(points) == 2 or table.cycle[points.row[1]] <= _EARLY_CYCLES
            least = (
                _CHECKUP_STEP * size if at > 1 else (_EARLY_CHECKUP_STEP if is_early else _FIRST_CHECKUP_STEP) * before
            )
        else:
            # A step may take two cycles, but a curve that is as steep further off is only bending.
            further = [change[place] / change[at - 1] for place in (at - 3, at + 1) if 0 <= place < len(change)]
            if max(further, default=0) > _BENDING:
                continue
            # A slow logger's miscount comes and goes, so the noise around the step counts too.
            least = max(_STEP * size, noise, _NOISE_FACTOR * usual_change(values[max(at - 12, 0) : at + 12]))
        fade = _likely_fade(table, points, at, is_rare) if after < before else 0.0
        if abs(after - before) > least + 2 * fade:
            steps[at] = Step(int(points.row[at - 1]), int(points.first_row[at]), before - fade, after, fade)
    return dict(sorted(steps.items()))


def _likely_fade(table: CycleTable, points: Points, at: int, is_rare: bool) -> float:
    """What the cell may have lost just before a point, at the fastest pace that it has shown around there."""
    between = table.capacity[points.row[at - 1] + 1 : points.first_row[at]]
    losses = [0.0, middle(between[:5]) - middle(between[-5:]) if len(between) > _OPENING_CYCLES else 0.0]
    for axis in (table.day, table.cycle, np.arange(len(table))):
        age = axis[points.row]
        for first, last in [(0, at - 1), (at - 2, at - 1), (at, at + 1)][: 3 if is_rare else 1]:
            if 0 <= first < last < len(age) and age[last] > age[first] and age[at] >= age[at - 1]:
                pace = (points.capacity[first] - points.capacity[last]) / (age[last] - age[first])
                losses.append(pace * (age[at] - age[at - 1]) if is_rare or last > _OPENING_CYCLES else 0.0)
    return float(max(losses))


def opening_length(table: CycleTable, points: Points, steps: dict[int, Step]) -> int:
    """Count the first points that only their capacity shows to be formation, a rate test or activation."""
    length = 0
    for at, step in steps.items():
        cycles = np.nan_to_num(table.cycle[step.row_before] - table.cycle[points.row[length]])
        is_early = at - length <= (1 if points.is_rare[length] else _OPENING_CYCLES) and cycles < _OPENING_CYCLES
        has_failed = at >= CONFIRMING_CYCLES and len(steps) == 1 and step.share < -_FAILURE
        if not is_early or at > _LONGEST_OPENING or has_failed or not is_confirmed(points, at):
            break
        length = at
    length += _before_corner(points[length : min((at for at in steps if at > length + 1), default=None)])
    rising = points.capacity[length : min((at for at in steps if at > length), default=None)]
    first = middle(rising[: 1 if points.is_rare[length] else 5])
    if len(rising) >= 5 and (peak := np.sort(rising)[-3]) > (1 + _ACTIVATION) * first:
        near = int(np.argmax(rising >= (1 - _ACTIVATION / 20) * peak))
        # A daily swing, or a recovery late in life, is no activation: it does not stay up, or it fell first.
        if near and rising[:near].min() > (1 - _OUTLIER) * first and rising[near : 3 * near].min() > first:
            length += near
    return length


def _before_corner(points: Points) -> int:
    """Count the first cycles of a steep fall that stops all at once, as fade never does."""
    values = points.capacity[: _OPENING_CYCLES + CONFIRMING_CYCLES]
    falls = -np.diff(values) / values[0]
    for at in range(1, len(falls) - 1):
        if points.is_rare[at] or falls[at - 1] <= 0:
            break
        if falls[at - 1] > max(_OUTLIER, np.abs(falls[at : at + CONFIRMING_CYCLES]).max() / _CORNER):
            return at
    return 0


def first_checkup_excess(points: Points) -> float:
    """Give the share that was lost after a first check-up that looks like formation, as some real ones do, or 0."""
    if len(points) < 4 or not points.is_rare[0]:
        return 0.0
    first, *later = -np.diff(points.capacity[:4]) / points.capacity[0]
    return float(first) if first > max(_EARLY_CHECKUP_STEP, np.abs(later).max() / _CORNER) else 0.0


def is_confirmed(points: Points, at: int) -> bool:
    """Say whether enough has been measured from a step on to believe it."""
    return len(points) - at >= (2 if points.is_rare[at] else CONFIRMING_CYCLES)


def undone_runs(table: CycleTable, points: Points, steps: dict[int, Step]) -> Bools:
    """Mark the points that left the curve and came back to it, as in a cold spell or with a bad contact."""
    found, unanswered, undone = np.zeros(len(points), np.bool_), list[int](), list[tuple[float, int]]()
    for at, step in steps.items():
        for start in unanswered if is_confirmed(points, at) else ():
            first, size = steps[start], abs(steps[start].after - steps[start].before)
            is_back = abs(step.after - step.before + first.after - first.before) < size / 2
            is_back &= first.before - size < step.after < first.before + size / 4
            if is_back and (first.share < 0 or at - start <= _LONGEST_RISE):
                found[start:at], unanswered = True, [one for one in unanswered if one < start]
                undone.append((first.share, at - start))
                break
        else:
            unanswered.append(at)
    for at in unanswered:
        step, left = steps[at], len(points) - at
        if any(abs(step.share - share) < abs(share) / 4 and left <= length for share, length in undone[1:]):
            found[at:] = True  # the cell has done this before, and has come back each time
        elif step.share < 0 and not points.is_rare[at]:  # it may have come back by degrees
            back = at + np.flatnonzero(points.capacity[at:] > step.before + (step.after - step.before) / 4)
            if len(back) >= CONFIRMING_CYCLES and not any(at < other <= back[0] for other in steps):
                found[at : back[0]] = True
        elif step.share > _NEW_CELL and with_cause(table, points, at, step).cause not in ("recovery", "unconfirmed"):
            # It may have left by degrees.
            since = np.flatnonzero(np.append(True, points.capacity[:at] >= step.after))[-1]
            if at - since <= _RECENT * at and not (table.was_empty[step.row_before + 1 : step.row + 1] == 1).any():
                found[since:at] = True
    return found


def with_cause(table: CycleTable, points: Points, at: int, step: Step) -> Step:
    """Give a step its likeliest cause, from its size and from what the test was doing at the time."""
    between, is_vouched = slice(step.row_before + 1, step.row + 1), table.is_vouched[step.row] == 1
    if not (is_vouched or is_confirmed(points, at)):
        return replace(step, cause="unconfirmed")
    idle = idle_days(table)
    usual_days = np.sort(np.r_[0.0, 0.0, idle[max(step.row_before - 8, 1) : step.row_before + 1]])[-2]
    # Other cycles between two check-ups bring breaks of their own.
    break_days = 0.0 if points.is_rare[at - 1] else idle[between].max() - 1.2 * usual_days
    was_empty = bool((table.was_empty[between] == 1).any())
    was_touched = (was_empty or break_days > _SWAP_DAYS) and not is_vouched
    if step.share < -SUDDEN_LOSS:
        is_other = was_empty and not is_vouched and step.share > -_FAILURE
        return replace(step, cause="new_cell" if is_other else "sudden_loss")
    if step.share < 0:
        return replace(step, cause="after_break" if was_touched else "unknown")
    has_rested = break_days > _RECOVERY_DAYS or points.is_rare[at]
    best = np.sort(points.capacity[:at])[-min(at, CONFIRMING_CYCLES) if not points.is_rare[at - 1] else -1]
    needed = 2 if points.is_rare[at] else _NEW_CELL_CYCLES * (1 if was_touched else 2)
    held = points.capacity[at : at + needed]
    least = _NEW_CELL_AFTER_REST if has_rested else _STEP if was_touched else _NEW_CELL
    regained = (_REGAINED if was_touched else _REGAINED_UNSEEN) * (best - step.before)
    if middle(held[-3:]) - step.before > max(least * best, regained) and not is_vouched:
        return replace(step, cause="new_cell" if len(held) == needed else "unconfirmed")
    if step.after - step.before > _NEW_CELL_AFTER_REST * best:
        return replace(step, cause="after_break" if was_touched else "unknown")
    return replace(step, cause="after_break" if was_touched and not has_rested else "recovery")


def idle_days(table: CycleTable) -> Floats:
    """Return how long the test stood still before each cycle. A capacity table tells only the time between them."""
    return np.nan_to_num(np.where(np.isnan(table.idle_days), np.diff(table.day, prepend=np.nan), table.idle_days))
