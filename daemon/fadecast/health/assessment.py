"""All that a cycle table says of a cell's health, with the rules in their order."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fadecast.features.spec import CellSpec
from fadecast.health import steps as stepping
from fadecast.health.curve import FIRST_CYCLES, HealthCurve, knee, levels, without_daily_swing
from fadecast.health.cycle_table import CHECKUP_CYCLES, CycleTable, Role, middle
from fadecast.health.end_of_life import Efficiency, End, efficiency, find_end
from fadecast.health.reference import Change, choose_reference
from fadecast.health.steps import Points, Step
from fadecast.samples import Floats, Ints

_STORAGE_DAYS = 1.0  # between check-ups, for each cycle: a cell that is cycled less ages by the calendar
_SETTLING_POINTS = 24  # after a sudden loss, before the fade that follows can be read
_RECOVERY_POINTS = 100  # a gain that lasts longer is there to stay
_FRESH_CELL = 1.06  # after an empty channel, new conditions that give this much more are another cell's


@dataclass(frozen=True, eq=False)
class Health:
    """What a cycle table says. Rows count within `table`, which on a reused channel is the present cell's part."""

    table: CycleTable
    spec: CellSpec
    roles: Ints  # for every row that was given, earlier cells' included
    scale: Floats  # likewise: from each capacity to the terms of the reference series
    points: Points
    steps: list[Step] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    earlier_cycles: int = 0  # rows of other cells on the channel

    @cached_property
    def first(self) -> float:
        """The first capacity: the user's baseline, the first check-up, or the median of the first five cycles."""
        if not len(points := self.points):
            return self.spec.nominal_ah
        baseline = self.table.capacity[: points.row[0] + 1][self.table.is_baseline[: points.row[0] + 1] == 1]
        usual = points.capacity[: 1 if points.is_rare[:2].all() else FIRST_CYCLES]
        return middle(baseline[-1:] if len(baseline) else usual)

    @property
    def full(self) -> float:
        """The capacity that is 100 % health."""
        return self.first if self.spec.of_first or (self.table.is_baseline == 1).any() else self.spec.nominal_ah

    def capacities_at(self, last: Ints, at_day: Floats | None = None) -> Floats:
        """Return the capacity as of each of these points. A check-up is taken at its value."""
        points, day = self.points, self.table.day[self.points.row]
        if not (np.diff(day, prepend=-np.inf) > 0).all():  # a table may have no days, or only dates
            day, at_day = np.arange(len(day), dtype=np.float64), None
        cuts = points.is_rare | np.append(True, points.is_rare[:-1])
        cuts[np.searchsorted(points.row, [step.row for step in self.steps if step.row <= points.row[-1]])] = True
        first = np.maximum.accumulate(np.where(cuts, np.arange(len(points)), 0))[last]
        return levels(day, points.capacity, first, last, day[last] if at_day is None else at_day)

    @cached_property
    def capacity(self) -> float | None:
        """The present capacity, in the terms of the reference series."""
        return float(self.capacities_at(np.array([len(self.points) - 1]))[0]) if len(self.points) else None

    @property
    def percent(self) -> float | None:
        """The present health."""
        return None if self.capacity is None else 100 * self.capacity / self.full

    @property
    def checkups(self) -> bool:
        """Whether health is now measured by check-ups."""
        return len(self.points) > 1 and bool(self.points.is_rare[-2:].all())

    @cached_property
    def end(self) -> End | None:
        """The end of life, if it has been seen."""
        return self.end_at(self.spec.eol_fraction)

    def end_at(self, eol_fraction: float) -> End | None:
        """Find the end of life for any threshold. Cycles under conditions that overstate fade cannot show one."""
        until = min((change.after[0] for change in self.changes if change.is_strained), default=len(self.table))
        return find_end(self.table, self.points[self.points.row < until], self.steps, self.full, eol_fraction)

    @property
    def doubt(self) -> Step | None:
        """The newest measurements, if they are a surprise that nothing has confirmed yet."""
        return next((step for step in self.steps if step.cause == "unconfirmed"), None)

    @property
    def sudden_loss(self) -> Step | None:
        """The last sudden loss within the cell's life, unless it has since got back half of it."""
        until = self.end.row if self.end else len(self.table)
        losses = [step for step in self.steps if step.cause == "sudden_loss" and step.row <= until]
        return losses[-1] if losses and (self.capacity or 0) < (losses[-1].before + losses[-1].after) / 2 else None

    @property
    def can_be_forecast(self) -> bool:
        """False while what is shown rests on a surprise, or on conditions that overstate fade."""
        if not len(self.points) or (self.changes and self.changes[-1].is_strained):
            return False
        if (doubt := self.doubt) and doubt.row <= self.points.row[-1]:
            return doubt.after > self.spec.eol_fraction * self.full
        loss = self.sudden_loss
        return not loss or self.checkups or int((self.points.row >= loss.row).sum()) > _SETTLING_POINTS

    @cached_property
    def efficiency(self) -> Efficiency | None:
        """The coulombic efficiency, once a few cycles have shown it."""
        return efficiency(self.table)

    @cached_property
    def curve(self) -> HealthCurve:
        """The gradual fade, for forecasts. A step is no guide to what comes next, so it is taken out."""
        points, capacity = self.points, self.points.capacity.copy()
        for step in self.steps:
            later = capacity[np.searchsorted(points.row, step.row) :]
            if step.cause == "recovery" and not (later[_RECOVERY_POINTS:][:1] > step.before).any():
                np.minimum(later, capacity[-len(later) - 1], out=later)  # what a rest gives back is soon lost again
            elif step.cause not in ("unconfirmed", "formation", "new_cell"):
                later -= step.after - step.before
        cycle, day, first = self.table.cycle[points.row], self.table.day[points.row], self.first
        is_storage = self.checkups and _is_stored(cycle[-4:], day[-4:])
        if is_storage and (since := len(points) - int(np.argmin(points.is_rare[::-1])) - 1) < len(points) - 1:
            # Fade in storage owes nothing to the cycling before it.
            cycle, day, capacity, first = cycle[since:], day[since:], capacity[since:], capacity[since]
        return HealthCurve(cycle, day, 100 * capacity / first, self.checkups, is_storage)

    @property
    def knee(self) -> float | None:
        """The age, on the curve's axis, at which a cell that has ended turned from slow fade to fast."""
        if not self.end or len(curve := self.curve) < 3:
            return None
        end = (self.end.cycle if curve.by_cycle else self.end.day)[1]
        ages = np.append(curve.age[curve.age < end], end)
        return knee(ages, np.interp(ages, curve.age, curve.percent)) if len(ages) > 2 else None


def _is_stored(cycle: Floats, day: Floats) -> bool:
    cycles, days = middle(np.diff(cycle)[-2:]), middle(np.diff(day)[-2:])
    return days > _STORAGE_DAYS * cycles * (1 if cycles <= CHECKUP_CYCLES else 2)


def assess(table: CycleTable, spec: CellSpec) -> Health:
    """Work out a cell's health from all its cycles. If another cell has taken the channel, it is that cell's."""
    health = _assess_one_cell(table, spec)
    while (start := _next_cell_row(health)) is not None:
        done, later = health.earlier_cycles + start, _assess_one_cell(health.table[start:], spec)
        roles, scale = np.r_[health.roles[:done], later.roles], np.r_[health.scale[:done], later.scale]
        health = replace(later, roles=roles, scale=scale, earlier_cycles=done)
    return health


def _assess_one_cell(table: CycleTable, spec: CellSpec) -> Health:
    reference = choose_reference(table, spec)
    roles = reference.roles
    points = stepping.to_points(table, table.capacity * reference.scale, roles)
    if not len(points):
        return Health(table, spec, roles, reference.scale, points)
    size, has_baseline = middle(points.capacity[:50]), bool((table.is_baseline == 1).any())
    if (spikes := stepping.spikes(points, size)).any():
        points = stepping.set_aside(points, spikes, Role.OUTLIER, roles)
    found, steps = stepping.find_steps(table, points, size), []
    if not has_baseline and (length := stepping.opening_length(table, points, found)):
        steps = [replace(found[length], cause="formation")] if length in found else []
        is_typo = length == 1 and not 1 / 2 < points.capacity[0] / points.capacity[1] < 2
        points = stepping.set_aside(points, np.arange(len(points)) < length, Role.OUTLIER if is_typo else Role.FORMATION, roles)
        found = stepping.find_steps(table, points, size)
    if found and (undone := stepping.excursions(points, found)).any():
        points = stepping.set_aside(points, undone, Role.OUTLIER, roles)
        found = stepping.find_steps(table, points, size)
    steps += [stepping.with_cause(table, points, at, step) for at, step in found.items()]
    doubted = [at for at, step in zip(found, steps[-len(found) :], strict=False) if step.cause == "unconfirmed"]
    if doubted and not points.is_rare[doubted[0]]:  # a check-up is too rare to wait for the next
        points = stepping.set_aside(points, np.arange(len(points)) >= doubted[0], Role.OUTLIER, roles)
    if not found:
        points = replace(points, capacity=without_daily_swing(table.day[points.row], points.capacity))
    changes = [change for change in reference.changes if change.after[-1] >= points.row[0]]
    return Health(table, spec, roles, reference.scale, points, steps, changes)


def _next_cell_row(health: Health) -> int | None:
    """The row with which another cell began: the one after the longest break around the first sign of it."""
    table = health.table
    spans = [(step.row_before, step.row) for step in health.steps if step.cause == "new_cell"]
    for change in health.changes:
        before, after = change.before[-1], change.after[0]
        was_swapped = (table.was_empty[before + 1 : after + 1] == 1).any() and table.is_vouched[after] != 1
        spans += [(before, after)] * bool(was_swapped and table.capacity[after] > _FRESH_CELL * table.capacity[before])
    if not spans or (table.is_baseline[min(spans)[1] :] == 1).any():
        return None
    between = slice(min(spans)[0] + 1, min(spans)[1] + 1)
    signs = stepping.idle_days(table)[between] + np.where(table.was_empty[between] == 1, np.inf, 0)
    return int(between.stop - 1 - np.argmax(signs[::-1]))
