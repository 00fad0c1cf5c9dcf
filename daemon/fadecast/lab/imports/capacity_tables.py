"""Adding capacity tables to those that a cell already has. `pipeline/table_join.py` has the rule by which they join."""

import numpy as np
from sqlalchemy import Connection

from fadecast.errors import UsageError
from fadecast.pipeline.cell_data import cycle_labels, read_table, table_of
from fadecast.pipeline.table_join import join_parts, same_rows
from fadecast.readers.tables.curves import CapacityCurve
from fadecast_storage import annotations, table_parts
from fadecast_storage.records import Cell
from fadecast_storage.table_parts import Columns, TablePart


def columns_of(curve: CapacityCurve) -> Columns:
    """Give a table's columns under the names with which they are stored."""
    flags = {} if curve.is_checkup is None else {"is_checkup": curve.is_checkup.astype(np.float64)}
    axes = {"cycle": curve.cycle, "day": curve.day, "time_s": curve.time_s, "throughput_ah": curve.throughput_ah}
    return axes | {"capacity": curve.capacity} | flags | curve.columns


def up_to_day(curve: CapacityCurve, until_day: float | None) -> CapacityCurve:
    """Keep the rows of a table's first days. One with no day of its own goes with the last that has one."""
    if until_day is None:
        return curve
    if np.isnan(curve.day).all():
        raise UsageError("Nothing was stored: it has no days. Leave out --until-day.")
    return curve[~(np.fmax.accumulate(curve.day) > np.nanmin(curve.day) + until_day)]


def to_part(
    curve: CapacityCurve, import_id: int, end_to_end: bool = False, until_day: float | None = None
) -> TablePart:
    """Pack a table as a part that this import brings."""
    curve = up_to_day(curve, until_day)
    return TablePart(0, str(import_id), None, end_to_end, table_parts.pack(curve.capacity_unit, columns_of(curve)))


def add_parts(connection: Connection, cell: Cell, new: list[TablePart], replacing_id: int | None) -> int | None:
    """Store the parts, and count the rows that they add. If they change nothing, nothing is stored, and it is None."""
    stored = table_parts.read_parts(connection, cell.id) if cell.is_table else []
    old = [part for part in stored if part.replaced_by is None]
    kept = {part.data: part for part in old if replacing_id is None}
    if not (unseen := [part for part in new if part.data not in kept]):
        return None
    before, after = join_parts(old) if old else None, join_parts([*(old if kept else []), *unseen])
    if before and table_parts.pack(*before) == table_parts.pack(*after):
        return None
    if replacing_id is not None:
        table_parts.replace_all(connection, cell.id, replacing_id)
    for part in (part for part in new if part.data in kept):
        table_parts.add_mark(connection, kept[part.data], part.imports)
    table_parts.add(connection, cell.id, unseen)
    if before:
        renumber_corrections(connection, cell, before[1], after[1])
    return len(after[1]["capacity"]) - (len(before[1]["capacity"]) if before and kept else 0)


def change_parts(connection: Connection, cell: Cell, parts: list[TablePart]) -> None:
    """Give a cell these parts in place of all that it has."""
    renumber_corrections(connection, cell, read_table(connection, cell.id).columns, join_parts(parts)[1])
    table_parts.set_parts(connection, cell.id, parts)


def renumber_corrections(connection: Connection, cell: Cell, before: Columns, after: Columns) -> None:
    """Keep corrections on their rows when those get other numbers, as when an earlier run of the test comes in."""
    if not (given := annotations.read_corrections(connection, cell.id)):
        return
    old, new = (
        cycle_labels(table_of(table))[rows]
        for table, rows in zip((before, after), same_rows(before, after), strict=True)
    )
    if not np.array_equal(old, new):
        found = [(one, new[(old >= one.first) & (old <= one.last)].tolist()) for one in given]
        moved = [one._replace(first=own[0], last=own[-1]) for one, own in found if own]
        annotations.set_corrections(connection, cell.id, moved)
