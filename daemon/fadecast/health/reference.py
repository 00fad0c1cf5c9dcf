"""Choosing the cycles that measure health, by their conditions.

One series is the reference. If it stops for good, a stand-in series is scaled to go on from it.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from fadecast.features.discharges import Flaw
from fadecast.features.spec import CellSpec
from fadecast.health.conditions import MOSTLY, differences, sort_into_series, typical
from fadecast.health.cycle_table import CHECKUP_CYCLES, CycleTable, Role, middle, visit_sizes, visit_starts
from fadecast.samples import Bools, Floats, Ints

_EVERYDAY_CYCLES = 11  # formation, and each step of a rate test, has fewer
_STAND_IN_CYCLES = 5  # under new conditions, before they are taken to have come for good
_OVERDUE = 3.0  # times its longest absence, after which a series has stopped
_SELF_DISCHARGE_DAYS = 1.0  # a discharge that waited longer after its charge measures what was left, not the capacity
_ROOM_C, _HARSHER_C = 25.0, 8.0
# Ratios of capacity:
_NO_DIFFERENCE = 0.01  # conditions that move the capacity by less do not matter, as with a loose probe
_HELD_BACK_BY_LIMITS, _HELD_BACK_BY_RATE = 1.03, 1.05  # everyday cycles that give this much less are the worse measure
_WERE_PARTIAL = 1.1  # a deeper cycle that gives this much more shows that the limits found at first were too narrow
_UNUSABLE = 2.5  # conditions that change the capacity by more cannot stand in
_STRAINED = 1.25  # conditions that hold back more also overstate fade
_SAME_FACTOR = 0.15  # fade and counting blur a change of scale by no more
_LATE = 0.05  # check-ups that begin after everyday cycles have lost so much have missed too much of the life
_CONTINUOUS = 0.03  # a cut-off that creeps moves the capacity by less from one cycle to the next


@dataclass(frozen=True, slots=True, eq=False)
class Change:
    """Conditions changed for good between two runs of rows, and a stand-in series took over."""

    before: Ints
    after: Ints
    scale: float  # from the stand-in's capacities to the reference's terms
    is_rescaled: bool

    @property
    def is_strained(self) -> bool:
        """Whether the new conditions hold back too much capacity to tell an end of life."""
        return self.scale > _STRAINED and not self.is_rescaled


@dataclass(frozen=True, slots=True, eq=False)
class Reference:
    """A role and a scale for each row of a cycle table."""

    roles: Ints
    scale: Floats
    changes: list[Change] = field(default_factory=list)
    lost_before: float = 0.0  # the share of its capacity that the cell lost before the first reference cycle


def choose_reference(table: CycleTable, spec: CellSpec) -> Reference:
    """Give every cycle the role that its conditions call for. Outliers are found later, among the reference cycles."""
    roles = np.where(_partial(table, spec), Role.PARTIAL, Role.OTHER_CONDITIONS)
    roles[table.is_ignored == 1] = Role.IGNORED
    baseline = np.flatnonzero((table.is_baseline == 1) & (roles != Role.IGNORED))[-1:]
    found, is_usable = Reference(roles, np.ones(len(table))), roles == Role.OTHER_CONDITIONS
    rested = is_usable & (table.rest_days > _SELF_DISCHARGE_DAYS)
    if rested.sum() <= 2 * (is_usable & ~rested).sum():  # else the protocol has no other measure
        is_usable &= ~rested
    for row in baseline:
        # The user's baseline counts even if it is partial, and so do the cycles that are partial in the same way.
        is_usable |= (roles == Role.PARTIAL) & (table.flaw == table.flaw[row])
        is_usable[:row], is_usable[row] = False, True
    if not len(rows := np.flatnonzero(is_usable)):
        return found
    numbers = sort_into_series(table, rows, spec)
    series = [own for number in range(numbers.max() + 1) if len(own := rows[numbers == number])]
    chosen = series[0] if len(baseline) else _best_measure(table, series, spec)
    members = _with_agreeing(table, chosen, series, found.scale, spec)
    for other in series:
        if other is not chosen and _is_shallower(table, other, chosen, spec):
            roles[other] = Role.PARTIAL
    while later := [own[own > members[-1]] for own in series if own[-1] > members[-1]]:
        change = _stand_in(table, members, series, found.scale, spec)
        if not change and found.changes and found.changes[-1].is_strained:
            # Capacity may have collapsed under the strain, so milder cycles go on from those before it.
            sound = members[members < found.changes[-1].after[0]]
            if change := _stand_in(table, sound, later, found.scale, spec):
                members = sound
                found.changes.pop()
        if not change:
            break
        found.scale[change.after[0] :] = change.scale
        members = np.concatenate([members, _with_agreeing(table, change.after, later, found.scale, spec)])
        found.changes.append(change)
    opening = roles[: members[min(CHECKUP_CYCLES if _is_everyday(table, chosen) else 0, len(members) - 1)]]
    if len(series) == 1 or not any(
        _is_everyday(table, own) and own[0] < len(opening) for own in series if own is not chosen
    ):
        opening[opening == Role.OTHER_CONDITIONS] = Role.FORMATION
    roles[members] = Role.REFERENCE
    return replace(found, lost_before=max(_lost_before(table, own, members) for own in series))


def _lost_before(table: CycleTable, everyday: Ints, checkups: Ints) -> float:
    """The share of their capacity that everyday cycles had lost by the first of these check-ups."""
    rows = everyday[everyday < checkups[0]]
    if len(rows) < 2 * _EVERYDAY_CYCLES or everyday[-1] < checkups[0]:
        return 0.0
    early, late = rows[:_EVERYDAY_CYCLES], rows[-5:]  # the first few may be formation
    pace = (1 - middle(table.capacity[late]) / middle(table.capacity[early])) / (middle(late) - middle(early))
    return min(max(pace * float(checkups[0] - rows[2]), 0.0), 0.5)


def _partial(table: CycleTable, spec: CellSpec) -> Bools:
    """A pack's cut-off creeps away from the limit as its weakest cell fades, and those cycles still measure it."""
    flawed = table.flaw > 0
    full = np.flatnonzero(~flawed)
    if flawed[-3:].all() and len(full) >= 3 and len(full) > MOSTLY * full[-1]:
        later = full[-1] + 1 + np.flatnonzero(table.flaw[full[-1] + 1 :] != Flaw.GAP)
        if len(later) >= 3 and not differences(table, full[-1:], later[:1], spec):
            flawed[later] = abs(middle(table.capacity[later[:3]] / middle(table.capacity[full[-3:]])) - 1) > _CONTINUOUS
    return flawed


def _is_checkups(table: CycleTable, rows: Ints) -> bool:
    sizes = visit_sizes(visit_starts(table, rows))
    return len(sizes) > 1 and middle(sizes) <= CHECKUP_CYCLES


def _is_everyday(table: CycleTable, rows: Ints) -> bool:
    return len(rows) >= _EVERYDAY_CYCLES and not _is_checkups(table, rows)


def _ratio(table: CycleTable, ours: Ints, theirs: Ints) -> float:
    """How much more our cycles deliver than theirs at the same age."""
    few, many = (ours, theirs) if len(ours) <= len(theirs) else (theirs, ours)
    ratio = middle(table.capacity[few] / np.interp(few, many, table.capacity[many]))
    return ratio if few is ours else 1 / ratio


def _best_measure(table: CycleTable, series: list[Ints], spec: CellSpec) -> Ints:
    """The first everyday cycles, unless check-ups are the truer measure."""
    if len(series) == 1:
        return series[0]
    everyday = [own for own in series if _is_everyday(table, own)]
    checkups = [own for own in series if _is_checkups(table, own)]
    # While a test is still in its opening, its longest run of like cycles is the best guess.
    best = (everyday or checkups or [max(reversed(series), key=len)])[0]
    if spec.capacity_from == "cycles":
        return best if everyday else max(reversed(series), key=len)
    # A rate test goes back to its first rate, so a check-up must come back after everyday cycling has begun.
    begun = best[_EVERYDAY_CYCLES - 1] if everyday else 0
    for own in series:
        if own is best:
            continue
        is_recurring = any(own is one for one in checkups)
        if is_recurring and own[-1] > begun:
            best = own if _is_truer(table, own, best, spec) else best
        elif is_recurring and own[-1] < best[0] and visit_starts(table, own).sum() > 2:
            best = own  # the cell was stored, with check-ups, before it was cycled
        elif own[-1] < best[0] and is_rescaled(table, own, best):
            best = own
        elif own[0] > best[0]:
            were_partial = spec.limits_found and _ratio(table, own, best) > _WERE_PARTIAL
            best = own if were_partial and _is_shallower(table, best, own, spec) else best
        elif len(own) <= CHECKUP_CYCLES and _is_first_checkup(table, own, best, spec):
            best = own
    return best


def _is_first_checkup(table: CycleTable, opening: Ints, best: Ints, spec: CellSpec) -> bool:
    """Opening cycles that never came back are formation, unless cold or narrow cycling would hide the capacity."""
    if spec.capacity_from == "checkups" or table.is_checkup[opening[0]] == 1:
        return spec.capacity_from == "checkups"
    is_more = not spec.of_first and _ratio(table, opening, best) > _HELD_BACK_BY_RATE
    return is_more and (_is_milder(table, opening, best) or _is_shallower(table, best, opening, spec))


def _is_milder(table: CycleTable, ours: Ints, theirs: Ints) -> bool:
    ours_c, theirs_c = (abs(typical(table.temperature_c[rows]) - _ROOM_C) for rows in (ours, theirs))
    return bool(theirs_c > ours_c + _HARSHER_C)


def _is_shallower(table: CycleTable, ours: Ints, theirs: Ints, spec: CellSpec) -> bool:
    """Whether narrower limits or a skipped hold, and not the rate or the cold, make our cycles deliver less."""
    names = set(differences(table, ours, theirs, spec))
    by_limits = bool(names & {"top_v", "end_v"}) or names == {"hold_a"}
    return by_limits and _ratio(table, theirs, ours) > _HELD_BACK_BY_LIMITS


def _is_truer(table: CycleTable, checkups: Ints, other: Ints, spec: CellSpec) -> bool:
    ours, theirs = (table.is_checkup[rows[0]] == 1 for rows in (checkups, other))
    if ours != theirs or (spec.capacity_from == "checkups" and not _is_checkups(table, other)):
        return bool(ours or not theirs)
    if checkups[0] > other[-1]:
        return False  # they took the other's place, and so can only stand in for it
    if _lost_before(table, other, checkups) > _LATE:
        return False
    is_slower = bool(typical(table.rate[checkups]) < typical(table.rate[other]))
    is_gentler = is_slower and _ratio(table, checkups, other) > _HELD_BACK_BY_RATE
    return is_gentler or _is_milder(table, checkups, other) or _is_shallower(table, other, checkups, spec)


def _with_agreeing(table: CycleTable, chosen: Ints, series: list[Ints], scale: Floats, spec: CellSpec) -> Ints:
    """The chosen rows, and those of every series that delivers the same wherever the two meet."""
    parts = [chosen]
    for own in series if spec.capacity_from != "checkups" and table.is_checkup[chosen[0]] != 1 else ():
        if not len(own) or own[0] == chosen[0]:
            continue
        after = np.minimum(np.searchsorted(chosen, own), len(chosen) - 1)
        nearest = np.where(np.abs(chosen[after] - own) <= 2, chosen[after], chosen[np.maximum(after - 1, 0)])
        meets = (np.abs(nearest - own) <= 2) & ~(np.abs(table.day[nearest] - table.day[own]) > _SELF_DISCHARGE_DAYS)
        agrees = np.abs(table.capacity[own[meets]] / table.capacity[nearest[meets]] - 1) < _NO_DIFFERENCE
        if meets.any() and min(agrees.mean(), agrees[-8:].mean()) >= MOSTLY and not _is_passed_over(table, own, chosen):
            scale[own] = scale[chosen[0]]
            parts.append(own)
    return np.sort(np.concatenate(parts)) if len(parts) > 1 else chosen


def _is_passed_over(table: CycleTable, own: Ints, chosen: Ints) -> bool:
    """Everyday cycles never join check-ups that were preferred to them."""
    return own[0] < chosen[-1] and _is_everyday(table, own) and _is_checkups(table, chosen)


def _stand_in(table: CycleTable, members: Ints, series: list[Ints], scale: Floats, spec: CellSpec) -> Change | None:
    """The series that goes on from the last of these rows, if they seem to have stopped for good."""
    last = members[-1]
    if not (later := [own[own > last] for own in series if own[-1] > last]):
        return None
    starts = members[visit_starts(table, members)]
    age = table.day if np.isfinite(table.day[members]).all() else np.fmax(table.cycle, np.arange(len(table)))
    after, before, absences = None, members[-12:], np.sort(np.r_[1, 1, np.diff(members)]) - 1
    if not _is_checkups(table, members):  # one long absence is no habit, and what came before it tells no level
        before, absences = before[before >= starts[-1]], absences[:-1]
    else:
        # The next check-up is due, and has come under new conditions.
        due = age[last] + middle(np.diff(age[starts])) / 2
        new = [own for own in series if own[0] > last and age[own[0]] > due and not _is_everyday(table, own)]
        new = [own for own in new if visit_sizes(visit_starts(table, own))[0] <= CHECKUP_CYCLES]
        after = max(new, key=lambda own: table.capacity[own[0]], default=None)
    is_due = after is not None
    after = _best_measure(table, later, spec) if after is None else after
    raw, rescaled = _step_ratio(table.capacity, before, after), is_rescaled(table, before, after)
    is_overdue = after[-1] - last > _OVERDUE * absences[-1]
    if not (is_due or (is_overdue and len(after) >= (3 if rescaled else _STAND_IN_CYCLES))):
        return None
    if not (rescaled or 1 / _UNUSABLE < raw < _UNUSABLE):
        return None
    first = after[:3][np.cumsum(visit_starts(table, after[:3])) == 1]
    expected = _extended(age[before], table.capacity[before] * scale[before], middle(age[first]))
    return Change(before, after, expected / middle(table.capacity[first]), rescaled)


def _step_ratio(values: Floats, before: Ints, after: Ints) -> float:
    return middle(values[after[:3]]) / middle(values[before[-3:]])


def is_rescaled(table: CycleTable, before: Ints, after: Ints) -> bool:
    """Say whether current and capacity changed by one factor, as only a change of the sensor's scale makes them."""
    factor = _step_ratio(table.rate, before, after)
    is_large = factor > _STRAINED or 0 < factor < 1 / _STRAINED
    return is_large and abs(_step_ratio(table.capacity, before, after) / factor - 1) < _SAME_FACTOR


def _extended(age: Floats, capacity: Floats, until: float) -> float:
    """Continue the recent loss for a little way, and no further than it was seen."""
    half = (len(age) + 1) // 2
    then, now = middle(age[:half]), middle(age[-half:])
    level = middle(capacity[-half:])
    loss = max(middle(capacity[:half]) - level, 0.0)
    return max(level - loss * min((until - now) / (now - then), 2.0), level / 2) if now > then else level
