"""Adding capacity tables to those that a cell already has. `pipeline/table_join.py` has the rule by which they join."""

import numpy as np
from sqlalchemy import Connection

from fadecast.errors import UsageError
from fadecast.pipeline.table_join import join_parts
from fadecast.readers.tables.curves import CapacityCurve
from fadecast_storage import table_parts
from fadecast_storage.records import Cell
from fadecast_storage.table_parts import Columns, TablePart


def columns_of(curve: CapacityCurve) -> Columns:
    """Give a table's columns under the names with which they are stored."""
    flags = {} if curve.is_checkup is None else {"is_checkup": curve.is_checkup.astype(np.float64)}
    axes = {"cycle": curve.cycle, "day": curve.day, "time_s": curve.time_s, "throughput_ah": curve.throughput_ah}
    return axes | {"capacity": curve.capacity} | flags | curve.columns


def to_part(
    curve: CapacityCurve, import_id: int, end_to_end: bool = False, until_day: float | None = None
) -> TablePart:
    """Pack a table as a part that this import brings."""
    if until_day is not None:
        if np.isnan(curve.day).all():
            raise UsageError("Nothing was stored: it has no days. Leave out --until-day.")
        # Rows with no day of their own go with the last that has one.
        curve = curve[~(np.fmax.accumulate(curve.day) > np.nanmin(curve.day) + until_day)]
    return TablePart(0, str(import_id), None, end_to_end, table_parts.pack(curve.capacity_unit, columns_of(curve)))


def add_parts(connection: Connection, cell: Cell, new: list[TablePart], replacing_id: int | None) -> int | None:
    """Store the parts, and count the rows that they add. If they change nothing, nothing is stored, and it is None."""
    old = (
        [part for part in table_parts.read_parts(connection, cell.id) if part.replaced_by is None]
        if cell.is_table
        else []
    )
    kept = old if replacing_id is None else []
    if not (new := [part for part in new if all(part.data != one.data for one in kept)]):
        return None
    before, after = join_parts(old) if old else None, join_parts([*kept, *new])
    if before and table_parts.pack(*before) == table_parts.pack(*after):
        return None
    if replacing_id is not None:
        table_parts.replace_all(connection, cell.id, replacing_id)
    table_parts.add(connection, cell.id, new)
    return len(after[1]["capacity"]) - (len(before[1]["capacity"]) if before and kept else 0)
