"""Adding a capacity table's rows to those that a cell already has."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sqlalchemy import Connection

from fadecast.errors import FadecastError
from fadecast.readers.tables.curves import CapacityCurve, carried_on
from fadecast.samples import DAY_S, Floats, Ints
from fadecast_storage import cells, edits, imports, table_points
from fadecast_storage.table_points import TablePoints

_ROUNDING = 1e-3  # two exports of one capacity differ by less


class TablesDisagreeError(FadecastError):
    """Two tables cannot be of one cell. The message goes after the cell's name."""


def points_of(curve: CapacityCurve) -> TablePoints:
    """Convert a curve from the readers to the columns that are stored."""
    flags = np.full(len(curve), np.nan) if curve.is_checkup is None else curve.is_checkup.astype(np.float64)
    return TablePoints(carried_on(curve.cycle, 1), curve.day, curve.time_s, curve.throughput_ah, curve.capacity, flags)


def _curve_of(points: TablePoints) -> CapacityCurve:
    flags = None if np.isnan(points.is_checkup).all() else points.is_checkup == 1
    axes = points.cycle, points.day, points.time_s, points.throughput_ah
    return CapacityCurve("", None, *axes, points.capacity_ah, flags)


def check_points(connection: Connection, key: int, points: TablePoints) -> None:
    """Raise TablesDisagreeError if these rows cannot be added to the cell's table."""
    _union(_curve_of(table_points.read_points(connection, key)), _curve_of(points))


def add_points(
    connection: Connection, key: int, points: TablePoints, marks: Sequence[str | None], keep_marks: bool = False
) -> int:
    """Add rows to a cell's table, and return how many were new. With none, only `keep_marks` changes anything."""
    old, new = _curve_of(table_points.read_points(connection, key)), _curve_of(points)
    whole, old_rows, new_rows = _union(old, new) if len(old) else (new, np.arange(0), np.arange(len(new)))
    if len(whole) == len(old) and not keep_marks:
        return 0
    all_marks = dict(zip(old_rows.tolist(), table_points.read_marks(connection, key), strict=True))
    for row, mark in zip(new_rows.tolist(), marks, strict=True):
        all_marks[row] = imports.join_marks(all_marks[row], mark) if row in all_marks else mark
    replace_points(connection, key, points_of(whole), [all_marks[row] for row in range(len(whole))])
    return len(whole) - len(old)


def replace_points(connection: Connection, key: int, points: TablePoints, marks: Sequence[str | None]) -> None:
    """Replace a cell's whole table, and drop the forecasts that rested on rows which have changed."""
    edits.delete_forecasts_from(connection, key, table_points.write_points(connection, key, points, marks))
    cells.change(connection, key, {"is_table": True, "found": None})
    cells.mark_pending(connection, [key])


def _union(old: CapacityCurve, new: CapacityCurve) -> tuple[CapacityCurve, Ints, Ints]:
    """Both as one curve, and where the rows of each are in it."""
    ours, theirs = _shared_axis(old, new)
    twins = _twins(ours, old.capacity, theirs, new.capacity)
    is_new = twins < 0
    if len(new) - is_new.sum() == len(old):  # a longer version
        return new, np.flatnonzero(~is_new)[np.argsort(twins[~is_new])], np.arange(len(new))
    before, after = is_new & (theirs < ours.min()), is_new & (theirs > ours.max())
    if (inside := is_new & ~before & ~after).any():
        row = int(inside.argmax())
        stored_ah = old.capacity[np.abs(ours - theirs[row]).argmin()]
        raise TablesDisagreeError(f"already has {stored_ah:g} Ah where this table has {new.capacity[row]:g} Ah")
    whole = old
    for part in (new[before], new[after]):
        whole = _join_curves(whole, part) if len(part) else whole
    rows = twins + before.sum()
    rows[before], rows[after] = np.arange(before.sum()), before.sum() + len(old) + np.arange(after.sum())
    return whole, before.sum() + np.arange(len(old)), rows


def _shared_axis(old: CapacityCurve, new: CapacityCurve) -> tuple[Floats, Floats]:
    pairs = list(zip(old.axes, new.axes, strict=True))
    for ours, theirs in pairs:
        if np.isfinite(ours).all() and np.isfinite(theirs).all():
            return ours, theirs
    if not any(np.isfinite(ours).any() and np.isfinite(theirs).any() for ours, theirs in pairs):
        raise TablesDisagreeError("already has a table that shares no cycles, days or dates with this one")
    return np.arange(float(len(old))), np.arange(float(len(new)))  # every axis has holes, so go by the rows' order


def _twins(ours: Floats, our_ah: Floats, theirs: Floats, their_ah: Floats) -> Ints:
    """For each of their rows, ours of the same age and capacity, or -1."""
    free: dict[float, list[int]] = {}
    for row, age in enumerate(ours.round(4).tolist()):
        free.setdefault(age, []).append(row)
    twins = np.full(len(theirs), -1)
    for row, (age, ah) in enumerate(zip(theirs.round(4).tolist(), their_ah.tolist(), strict=True)):
        if close := [one for one in free.get(age, ()) if abs(our_ah[one] - ah) <= _ROUNDING * ah]:
            twins[row] = close[0]
            free[age].remove(close[0])
    return twins


def _join_curves(first: CapacityCurve, second: CapacityCurve) -> CapacityCurve:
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
    time_s, day, cycle, throughput_ah, capacity = np.hstack([first.axes_and_capacity, second.axes_and_capacity])
    return CapacityCurve("", None, cycle, day, time_s, throughput_ah, capacity, is_checkup)
