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
from fadecast.samples import Bools, Floats, Ints

UNMEASURED_CYCLES = 3  # so many with no capacity are no accident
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
    lost_before: float = 0.0  # the share of its capacity that the cell lost before its first check-up
    earlier_cycles: int = 0  # rows of other cells on the channel
    swap_days: tuple[float, float] | None = None  # the cycles between which a cell was last changed, or may have been

    @cached_property
    def first(self) -> float:
        """The first capacity: the user's baseline, the first check-up, or the median of the first five cycles."""
        if not len(points := self.points):
            return self.spec.nominal_ah
        baseline = self.table.capacity[: points.row[0] + 1][self.table.is_baseline[: points.row[0] + 1] == 1]
        usual = points.capacity[: 1 if points.is_rare[:2].all() else FIRST_CYCLES]
        return middle(baseline[-1:] if len(baseline) else usual) / (1 - self.lost_before)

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
        return find_end(
            self.table, self.points[~self.is_strained(self.points.row)], self.steps, self.full, eol_fraction
        )

    def is_strained(self, rows: Ints | int) -> Bools:
        """Say of each row whether it ran under conditions that hold back so much capacity that they overstate fade."""
        spells = np.searchsorted([change.after[0] for change in self.changes], rows, "right")
        return np.asarray(np.array([False, *(change.is_strained for change in self.changes)])[spells])

    @property
    def life(self) -> float | None:
        """The age at the end of life, on the curve's axis."""
        age = (self.end.cycle if self.curve.by_cycle else self.end.day)[1] if self.end else np.nan
        return age if age > 0 else None

    def rows_by(self, age: float) -> int:
        """Count the table's rows up to an age on the curve's axis."""
        return int(np.searchsorted(self.table.cycle if self.curve.by_cycle else self.table.day, age, "right"))

    @property
    def doubt(self) -> Step | None:
        """The newest measurements, if they are a surprise that nothing has confirmed yet."""
        return next((step for step in self.steps if step.cause == "unconfirmed"), None)

    @property
    def sudden_loss(self) -> Step | None:
        """The last sudden loss within the cell's life, unless it has since got back half of it."""
        until = self.end.row if self.end else len(self.table)
        losses = [step for step in self.steps if step.cause == "sudden_loss" and step.row <= until]
        losses = [step for step in losses if not self.is_strained(step.row)]
        return losses[-1] if losses and (self.capacity or 0) < (losses[-1].before + losses[-1].after) / 2 else None

    @property
    def is_unsettled(self) -> bool:
        """Whether a sudden loss, a surprise under the threshold or strained conditions leave no fade to forecast."""
        if self.is_strained(len(self.table)):
            return True
        if doubt := self.doubt:
            return doubt.row <= self.points.row[-1] and doubt.after <= self.spec.eol_fraction * self.full
        loss = self.sudden_loss
        return bool(loss and not self.checkups and (self.points.row >= loss.row).sum() <= _SETTLING_POINTS)

    @property
    def was_above(self) -> bool:
        """Whether the cell was ever above its threshold. If not, its nominal capacity is probably wrong."""
        return bool((self.points.capacity > self.spec.eol_fraction * self.full).any())

    @cached_property
    def efficiency(self) -> Efficiency | None:
        """The coulombic efficiency, once a few cycles have shown it."""
        return efficiency(self.table)

    @property
    def curve(self) -> HealthCurve:
        """The gradual fade, for forecasts. A step is no guide to what comes next, so it is taken out."""
        return self._curve[0]

    def on_curve(self, percent: float) -> float:
        """Restate a health, such as a threshold, in the terms of the curve's newest points."""
        _, first, taken_out = self._curve
        return (percent * self.full - 100 * taken_out) / first

    @cached_property
    def _curve(self) -> tuple[HealthCurve, float, float]:
        points, capacity, taken_out = self.points, self.points.capacity.copy(), 0.0
        for step in self.steps:
            at = int(np.searchsorted(points.row, step.row))
            later = capacity[at:]
            if step.cause == "recovery" and not (points.capacity[at + _RECOVERY_POINTS :][:1] > step.before).any():
                np.minimum(later, capacity[at - 1], out=later)  # what a rest gives back is soon lost again
            elif step.cause not in ("unconfirmed", "formation", "new_cell"):
                later -= step.after - step.before
                taken_out += step.after - step.before
        cycle, day, first = self.table.cycle[points.row], self.table.day[points.row], self.first
        is_storage = self.checkups and _is_stored(cycle[-3:], day[-3:])
        if is_storage and not points.is_rare.all():  # fade in storage owes nothing to the cycling before it
            since = int(np.flatnonzero(~points.is_rare)[-1])
            cycle, day, capacity, first = cycle[since:], day[since:], capacity[since:], capacity[since]
        return HealthCurve(cycle, day, 100 * capacity / first, self.checkups, is_storage), first, taken_out

    @property
    def knee_day(self) -> float | None:
        """The day on which a cell that has ended turned from slow fade to fast."""
        curve, end = self.curve, self.end
        ages = curve.age[: int(np.searchsorted(self.points.row[-len(curve) :], end.row)) + 1] if end else curve.age[:0]
        age = knee(ages, curve.percent[: len(ages)]) if len(ages) > 3 and np.isfinite(curve.day[0]) else None
        return None if age is None else float(np.interp(age, curve.age, curve.day))

    def extends(self, earlier: "Health") -> bool:
        """Say whether the later cycles have changed nothing in what was made of an earlier part of the table."""
        count = len(earlier.table)
        ours, theirs = self.points[: int(np.searchsorted(self.points.row, count))], earlier.points
        return (
            (self.earlier_cycles, self.full) == (earlier.earlier_cycles, earlier.full)
            and np.array_equal(ours.capacity, theirs.capacity)
            and np.array_equal(ours.is_rare, theirs.is_rare)
            and [step.row for step in self.steps if step.row < count] == [step.row for step in earlier.steps]
        )


def _is_stored(cycle: Floats, day: Floats) -> bool:
    """Whether these check-ups have storage between them. Cycles beyond a check-up's own must be twice as sparse."""
    cycles, days = middle(np.diff(cycle)), middle(np.diff(day))
    return days > _STORAGE_DAYS * cycles * (1 if cycles <= CHECKUP_CYCLES else 2)


def assess(table: CycleTable, spec: CellSpec) -> Health:
    """Work out a cell's health from all its cycles. If another cell has taken the channel, it is that cell's."""
    health = _assess_one_cell(table, spec)
    while (start := _next_cell_row(health)) is not None:
        done, later = health.earlier_cycles + start, _assess_one_cell(health.table[start:], spec)
        roles, scale = np.r_[health.roles[:done], later.roles], np.r_[health.scale[:done], later.scale]
        swap_days = later.swap_days or _swap_days(health.table, health.points.row[health.points.row < start][-1], start)
        health = replace(later, roles=roles, scale=scale, earlier_cycles=done, swap_days=swap_days)
    return health


def _assess_one_cell(table: CycleTable, spec: CellSpec) -> Health:
    reference = choose_reference(table, spec)
    roles = reference.roles
    points = stepping.to_points(table, table.capacity * reference.scale, roles)
    if not len(points):
        return Health(table, spec, roles, reference.scale, points)
    size, has_baseline = middle(points.capacity[:50]), bool((table.is_baseline == 1).any())
    # Each stage sets some points aside, and the steps are then found again among the rest.
    if (spikes := stepping.lone_outliers(points, size)).any():
        points = stepping.set_aside(points, spikes, Role.OUTLIER, roles)
    found, steps = stepping.find_steps(table, points, size), []
    if not has_baseline and (length := stepping.opening_length(table, points, found)):
        before, after = middle(points.capacity[: min(length, FIRST_CYCLES)]), middle(points.capacity[length:][:3])
        if length in found or after < before:
            steps = [Step(int(points.row[length - 1]), int(points.first_row[length]), before, after, cause="formation")]
        is_typo = length == 1 and not 1 / 2 < points.capacity[0] / points.capacity[1] < 2
        points = stepping.set_aside(
            points, np.arange(len(points)) < length, Role.OUTLIER if is_typo else Role.FORMATION, roles
        )
        found = stepping.find_steps(table, points, size)
    if found and (undone := stepping.undone_runs(table, points, found)).any():
        points = stepping.set_aside(points, undone, Role.OUTLIER, roles)
        found = stepping.find_steps(table, points, size)
    steps += [stepping.with_cause(table, points, at, step) for at, step in found.items()]
    doubted = [at for at, step in zip(found, steps[-len(found) :], strict=False) if step.cause == "unconfirmed"]
    if doubted and not points.is_rare[doubted[0]]:  # a check-up is too rare to wait for the next
        points = stepping.set_aside(points, np.arange(len(points)) >= doubted[0], Role.OUTLIER, roles)
    if not found:
        points = replace(points, capacity=without_daily_swing(table.day[points.row], points.capacity))
    changes = [change for change in reference.changes if change.after[-1] >= points.row[0]]
    swaps = [_swap_days(table, step.row_before, step.row) for step in steps if step.cause == "after_break"]
    health = Health(table, spec, roles, reference.scale, points, steps, changes, reference.lost_before)
    return replace(health, swap_days=swaps[-1]) if swaps else health


def _swap_days(table: CycleTable, before: int, after: int) -> tuple[float, float]:
    return float(table.day[before]), float(table.day[after])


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
