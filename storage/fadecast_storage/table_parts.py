"""The capacity tables that came in, each stored as it was read. A cell's joined table is worked out from them."""

from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, bindparam, delete, select, update

from fadecast_storage import codec
from fadecast_storage.database import insert_rows
from fadecast_storage.imports import join_marks, mark_without
from fadecast_storage.tables import table_parts

Columns = dict[str, NDArray[np.float64]]  # of equal length, with NaN for a blank; one is `capacity`

_PARTS = select(*(table_parts.c[name] for name in ("id", "imports", "replaced_by", "end_to_end", "data")))
_PARTS = _PARTS.filter_by(cell=bindparam("cell")).order_by(table_parts.c.id)


class TablePart(NamedTuple):
    """Holds one cell's rows of one file. The fields are described in `tables.table_parts`."""

    id: int
    imports: str | None
    replaced_by: int | None
    end_to_end: bool
    data: bytes

    def unpack(self) -> tuple[str, Columns]:
        """Return the capacity's unit and the columns."""
        unit, columns = msgspec.msgpack.decode(codec.decompress(self.data))
        return unit, {name: np.frombuffer(values, "<f8") for name, values in columns.items()}


def pack(unit: str, columns: Columns) -> bytes:
    """Pack a table, leaving out its empty columns. The layout is part of the database format."""
    known = {name: values.astype("<f8").tobytes() for name, values in columns.items() if not np.isnan(values).all()}
    return codec.compress(msgspec.msgpack.encode((unit, known), order="sorted"))


def read_parts(connection: Connection, cell: int) -> list[TablePart]:
    """Return a cell's parts in the order in which they came, those that were replaced included."""
    return [TablePart(*row) for row in connection.execute(_PARTS, {"cell": cell})]


def add(connection: Connection, cell: int, parts: list[TablePart]) -> None:
    """Store new parts, which get ids of their own."""
    insert_rows(connection, table_parts, ("cell", *TablePart._fields[1:]), [(cell, *part[1:]) for part in parts])


def replace_all(connection: Connection, cell: int, import_id: int) -> None:
    """Let an import take the place of all of a cell's parts. They stay, for its undo."""
    connection.execute(update(table_parts).filter_by(cell=cell, replaced_by=None).values(replaced_by=import_id))


def add_mark(connection: Connection, part: TablePart, mark: str | None) -> None:
    """Record that another import has brought this very part, so that it outlasts the undoing of either."""
    connection.execute(update(table_parts).filter_by(id=part.id).values(imports=join_marks(part.imports, mark)))


def without_import(parts: list[TablePart], import_id: int) -> list[TablePart]:
    """Return the parts as they would be if an import had never been made."""
    own = [part for part in parts if mark_without(part.imports, import_id) == ""]
    successor = next(
        (part.replaced_by for part in parts if mark_without(part.imports, import_id) != part.imports), None
    )
    return [
        part._replace(
            imports=mark_without(part.imports, import_id),
            replaced_by=successor if part.replaced_by == import_id else part.replaced_by,
        )
        for part in parts
        if part not in own
    ]


def set_parts(connection: Connection, cell: int, parts: list[TablePart]) -> None:
    """Make these a cell's parts, in this order."""
    connection.execute(delete(table_parts).filter_by(cell=cell))
    add(connection, cell, parts)
