"""One cell's capacity test by test, as a capacity table gives it."""

from dataclasses import dataclass, field, replace

import numpy as np

from fadecast.readers.recording import ColumnUse
from fadecast.samples import Bools, Floats, Ints

_SAME_CELL = 0.005  # of the capacity: two exports of one test differ only by rounding
_DIFFERING_ROWS = 0.25  # of their overlap: a few rows may have been corrected between two exports
_SHUFFLED = 1 / 3  # a count that falls on more of the rows is in no order, or in reverse


@dataclass(frozen=True, slots=True)
class CapacityCurve:
    """One cell's capacities, as equal-length columns in the order of testing. NaN stands where the table has no value.

    Each row has a capacity above zero and a place on at least one axis.
    """

    cell_id: str
    group: str | None
    cycle: Floats  # as written, so it falls where the count begins again
    day: Floats  # as written, else counted from the first date
    time_s: Floats  # Unix time
    throughput_ah: Floats
    capacity: Floats
    is_checkup: Bools | None
    capacity_unit: str = "Ah"  # or mAh/g, mAh/cm2 or %
    # Those of conditions.ROW_QUANTITIES that the table has. Charge is in the capacity's unit, and shares run to 1.
    columns: dict[str, Floats] = field(default_factory=dict)
    attributes: dict[str, str] = field(default_factory=dict)  # the columns that have one value in all the cell's rows
    uses: tuple[ColumnUse, ...] = ()
    source: str = ""  # the file, and the sheet if it has several
    notes: tuple[str, ...] = ()  # what was read, assumed, corrected and left out

    def __len__(self) -> int:
        return len(self.capacity)

    def __getitem__(self, rows: slice | Bools | Ints) -> "CapacityCurve":
        return replace(
            self,
            cycle=self.cycle[rows],
            day=self.day[rows],
            time_s=self.time_s[rows],
            throughput_ah=self.throughput_ah[rows],
            capacity=self.capacity[rows],
            is_checkup=None if self.is_checkup is None else self.is_checkup[rows],
            columns={name: values[rows] for name, values in self.columns.items()},
        )

    @property
    def axes(self) -> tuple[Floats, Floats, Floats, Floats]:
        """List the axes, the most trustworthy first: a cycler's count of cycles begins again with each test."""
        return self.time_s, self.day, self.cycle, self.throughput_ah

    @property
    def axes_and_capacity(self) -> tuple[Floats, ...]:
        """List the axes, and then the capacities."""
        return *self.axes, self.capacity


def distinct_rows(curve: CapacityCurve) -> Ints:
    """List the rows that do not repeat an earlier one. A check-up may repeat a cycle's own row."""
    if any((np.diff(axis) > 0).all() for axis in curve.axes):  # the usual case, which is much quicker to tell
        return np.arange(len(curve))
    flags = np.zeros(len(curve)) if curve.is_checkup is None else curve.is_checkup
    rows = np.nan_to_num(np.column_stack([*curve.axes_and_capacity, flags]), nan=-1.0)
    return np.sort(np.unique(rows, axis=0, return_index=True)[1])


def order_of_testing(curve: CapacityCurve) -> Ints:
    """Order the rows by the first axis that all have and that does not begin again, or else leave them as they are."""
    whole = [axis for axis in curve.axes if np.isfinite(axis).all()]
    ordinary = np.ones(len(curve), bool) if curve.is_checkup is None or curve.is_checkup.all() else ~curve.is_checkup
    if not whole or (whole[0] is not curve.time_s and _begins_again(whole[0][ordinary], curve.capacity[ordinary])):
        return np.arange(len(curve))
    return np.lexsort(whole[::-1])


def _begins_again(count: Floats, capacity: Floats) -> bool:
    """Tell a count that was restarted from one whose rows are shuffled, reversed or were added out of turn."""
    falls = np.flatnonzero(np.diff(count) < 0) + 1
    if not 0 < len(falls) <= _SHUFFLED * len(count):
        return False
    repeats = np.isin(count[falls[0] :], count[: falls[0]])
    if repeats.sum() > 1 or count[falls[0]] == count[0]:
        return True
    # Two runs that share no number zigzag once they are sorted into each other.
    as_written, if_sorted = (np.abs(np.diff(values)).sum() for values in (capacity, capacity[np.argsort(count)]))
    return bool(if_sorted > 2 * as_written)


def carried_on(count: Floats, step: float = 0.0) -> Floats:
    """Make a count go on where it begins again, `step` after the row before."""
    carried = np.where(np.diff(count, prepend=-np.inf) < 0, np.roll(count, 1) - count + step, 0)
    return np.asarray(count + np.cumsum(carried))


def curves_disagree(ours: CapacityCurve, theirs: CapacityCurve) -> bool:
    """Tell whether two curves cannot be parts of one cell's life, or share no axis by which to tell."""
    for a, b in zip(ours.axes, theirs.axes, strict=True):
        if np.isfinite(a).all() and np.isfinite(b).all() and ours.capacity_unit == theirs.capacity_unit:
            a, b = carried_on(a, 1), carried_on(b, 1)
            within = (a >= b.min()) & (a <= b.max())
            apart = np.abs(np.interp(a[within], b, theirs.capacity) / ours.capacity[within] - 1)
            return bool((apart > _SAME_CELL).sum() > _DIFFERING_ROWS * within.sum())
    return True
