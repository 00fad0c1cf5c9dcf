"""The rows of cells that came as capacity tables."""

from collections.abc import Sequence
from math import isnan

import msgspec
import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, delete, insert, select

from fadecast_storage.tables import table_points

Floats = NDArray[np.float64]


class TablePoints(msgspec.Struct, frozen=True, eq=False):
    """Holds a capacity table as equal-length columns in the order of testing, with NaN for null."""

    cycle: Floats
    day: Floats
    time_s: Floats
    throughput_ah: Floats
    capacity_ah: Floats
    is_checkup: Floats

    def __len__(self) -> int:
        return len(self.capacity_ah)

    def rows(self) -> Floats:
        """Return a row for each point. `TablePoints(*rows.T)` is the way back."""
        return np.column_stack(msgspec.structs.astuple(self))


_NAMES = TablePoints.__struct_fields__


def read_points(connection: Connection, cell_key: int) -> TablePoints:
    """Return a cell's capacity table, which is empty if the cell has samples instead."""
    query = select(*(table_points.c[name] for name in _NAMES)).filter_by(cell=cell_key)
    rows = [tuple(row) for row in connection.execute(query.order_by(table_points.c.position))]
    return TablePoints(*np.array(rows, dtype=np.float64).reshape(-1, len(_NAMES)).T.copy())


def read_marks(connection: Connection, cell_key: int) -> list[str | None]:
    """Return the mark of the imports that brought each point."""
    query = select(table_points.c.imports).filter_by(cell=cell_key).order_by(table_points.c.position)
    return list(connection.scalars(query))


def write_points(connection: Connection, cell_key: int, points: TablePoints, marks: Sequence[str | None]) -> int:
    """Replace all of a cell's points. Returns the first position that is no longer as it was."""
    old, new = read_points(connection, cell_key).rows(), points.rows()
    shared = min(len(old), len(new))
    same = np.isclose(old[:shared], new[:shared], rtol=0, atol=0, equal_nan=True).all(axis=1)
    rows = []
    for position, (values, mark) in enumerate(zip(new.tolist(), marks, strict=True)):
        row = {name: None if isnan(value) else value for name, value in zip(_NAMES, values, strict=True)}
        flag = None if row["is_checkup"] is None else int(row["is_checkup"])
        rows.append(row | {"cell": cell_key, "position": position, "is_checkup": flag, "imports": mark})
    connection.execute(delete(table_points).filter_by(cell=cell_key))
    if rows:
        connection.execute(insert(table_points), rows)
    return int(np.argmin(np.append(same, False)))
