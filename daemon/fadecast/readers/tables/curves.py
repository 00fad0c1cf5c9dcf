"""One cell's capacity test by test, as a capacity table gives it."""

from dataclasses import dataclass, replace

import numpy as np

from fadecast.samples import Bools, Floats, Ints

_SAME_CELL = 0.005  # two exports of one test differ only by rounding


@dataclass(frozen=True, slots=True)
class CapacityCurve:
    """Equal-length columns in the order of testing. NaN stands where the table has no value.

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
        return self._with([column[rows] for column in self.columns], self.is_checkup, rows)

    @property
    def axes(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The most trustworthy first: a cycler's count of cycles begins again with each test."""
        return self.time_s, self.day, self.cycle, self.throughput_ah

    @property
    def columns(self) -> tuple[Floats, ...]:
        return *self.axes, self.capacity_ah

    def _with(self, columns: list[Floats], flags: Bools | None, rows: slice | Bools | Ints) -> "CapacityCurve":
        time_s, day, cycle, throughput_ah, capacity_ah = columns
        return replace(
            self,
            time_s=time_s,
            day=day,
            cycle=cycle,
            throughput_ah=throughput_ah,
            capacity_ah=capacity_ah,
            is_checkup=None if flags is None else flags[rows],
        )


def in_order(curve: CapacityCurve) -> CapacityCurve:
    """Sorted by the axes that every row has, with each repeated row once."""
    _, firsts = np.unique(np.nan_to_num(np.column_stack(curve.columns), nan=-1.0), axis=0, return_index=True)
    if curve.is_checkup is not None:  # a check-up may repeat a cycle's own row
        firsts = np.union1d(firsts, np.flatnonzero(curve.is_checkup))
    curve = curve[np.sort(firsts)]
    whole = [axis for axis in curve.axes if np.isfinite(axis).all()]
    return curve[np.lexsort(whole[::-1])] if whole else curve


def disagree(ours: CapacityCurve, theirs: CapacityCurve) -> bool:
    """Whether they cannot be parts of one cell's life, or share no axis by which to tell."""
    for a, b in zip(ours.axes, theirs.axes, strict=True):
        if np.isfinite(a).all() and np.isfinite(b).all():
            within = (a >= b.min()) & (a <= b.max())
            apart = np.abs(np.interp(a[within], b, theirs.capacity_ah) / ours.capacity_ah[within] - 1)
            return bool((apart > _SAME_CELL).sum() > within.sum() / 4)
    return True


def join_curves(first: CapacityCurve, second: CapacityCurve) -> CapacityCurve:
    """One life from two parts that agree. Counts that begin again in the later part are carried on."""
    axis = next(
        n for n, both in enumerate(zip(first.axes, second.axes, strict=True)) if np.isfinite(np.hstack(both)).all()
    )
    first, second = sorted((first, second), key=lambda curve: curve.axes[axis][0])
    second = second[second.axes[axis] > first.axes[axis][-1]]
    if len(second) and second.cycle[0] <= first.cycle[-1]:
        second = replace(second, cycle=second.cycle - second.cycle[0] + first.cycle[-1] + 1)
    if axis == 0:
        second = replace(second, day=first.day[-1] + (second.time_s - first.time_s[-1]) / 86_400)
    flags = [np.zeros(len(part), bool) if part.is_checkup is None else part.is_checkup for part in (first, second)]
    has_flags = first.is_checkup is not None or second.is_checkup is not None
    columns = [np.concatenate(pair) for pair in zip(first.columns, second.columns, strict=True)]
    return replace(
        first._with(columns, np.concatenate(flags) if has_flags else None, slice(None)),
        group=first.group or second.group,
        source=f"{first.source}, {second.source}",
        notes=tuple(dict.fromkeys(first.notes + second.notes)),
    )
