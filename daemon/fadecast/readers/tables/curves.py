"""One cell's capacity test by test, as a capacity table gives it."""

from dataclasses import dataclass, replace

import numpy as np

from fadecast.samples import DAY_S, Bools, Floats, Ints

_SAME_CELL = 0.005  # of the capacity: two exports of one test differ only by rounding
_DIFFERING_ROWS = 0.25  # of their overlap: a few rows may have been corrected between two exports


@dataclass(frozen=True, slots=True)
class CapacityCurve:
    """One cell's capacities, as equal-length columns in the order of testing. NaN stands where the table has no value.

    Each row has a capacity above zero and a place on at least one axis.
    """

    cell_id: str
    group: str | None
    cycle: Floats
    day: Floats  # as written, else counted from the first date
    time_s: Floats  # Unix time
    throughput_ah: Floats
    capacity_ah: Floats
    is_checkup: Bools | None
    source: str = ""  # the file, and the sheet if it has several
    notes: tuple[str, ...] = ()  # what was read, assumed, corrected and left out

    def __len__(self) -> int:
        return len(self.capacity_ah)

    def __getitem__(self, rows: slice | Bools | Ints) -> "CapacityCurve":
        flags = None if self.is_checkup is None else self.is_checkup[rows]
        return _with_columns(self, [column[rows] for column in self.columns], flags)

    @property
    def axes(self) -> tuple[Floats, Floats, Floats, Floats]:
        """List the axes, the most trustworthy first: a cycler's count of cycles begins again with each test."""
        return self.time_s, self.day, self.cycle, self.throughput_ah

    @property
    def columns(self) -> tuple[Floats, ...]:
        """List the axes, and then the capacities."""
        return *self.axes, self.capacity_ah


def _with_columns(curve: CapacityCurve, columns: list[Floats], flags: Bools | None) -> CapacityCurve:
    time_s, day, cycle, throughput_ah, capacity_ah = columns
    curve = replace(curve, time_s=time_s, day=day, cycle=cycle, throughput_ah=throughput_ah)
    return replace(curve, capacity_ah=capacity_ah, is_checkup=flags)


def sort_curve(curve: CapacityCurve) -> CapacityCurve:
    """Sort a curve by the axes that every row has, and keep each repeated row once."""
    _, firsts = np.unique(np.nan_to_num(np.column_stack(curve.columns), nan=-1.0), axis=0, return_index=True)
    if curve.is_checkup is not None:  # A check-up may repeat a cycle's own row.
        firsts = np.union1d(firsts, np.flatnonzero(curve.is_checkup))
    curve = curve[np.sort(firsts)]
    whole = [axis for axis in curve.axes if np.isfinite(axis).all()]
    return curve[np.lexsort(whole[::-1])] if whole else curve


def curves_disagree(ours: CapacityCurve, theirs: CapacityCurve) -> bool:
    """Tell whether two curves cannot be parts of one cell's life, or share no axis by which to tell."""
    for a, b in zip(ours.axes, theirs.axes, strict=True):
        if np.isfinite(a).all() and np.isfinite(b).all():
            within = (a >= b.min()) & (a <= b.max())
            apart = np.abs(np.interp(a[within], b, theirs.capacity_ah) / ours.capacity_ah[within] - 1)
            return bool((apart > _SAME_CELL).sum() > _DIFFERING_ROWS * within.sum())
    return True


def join_curves(first: CapacityCurve, second: CapacityCurve) -> CapacityCurve:
    """Join two parts that agree into one life. Counts that begin again in the later part are carried on."""
    axis = int(np.flatnonzero(np.isfinite(np.hstack([first.axes, second.axes])).all(axis=1))[0])
    first, second = sorted((first, second), key=lambda curve: curve.axes[axis][0])
    second = second[second.axes[axis] > first.axes[axis][-1]]
    if len(second) and second.cycle[0] <= first.cycle[-1]:
        second = replace(second, cycle=second.cycle - second.cycle[0] + first.cycle[-1] + 1)
    if axis == 0:
        second = replace(second, day=first.day[-1] + (second.time_s - first.time_s[-1]) / DAY_S)
    flags = [np.zeros(len(part), bool) if part.is_checkup is None else part.is_checkup for part in (first, second)]
    is_checkup = None if first.is_checkup is None and second.is_checkup is None else np.concatenate(flags)
    return replace(
        _with_columns(first, list(np.hstack([first.columns, second.columns])), is_checkup),
        group=first.group or second.group,
        source=f"{first.source}, {second.source}",
        notes=tuple(dict.fromkeys(first.notes + second.notes)),
    )
