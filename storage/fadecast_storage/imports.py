"""The log of imports, and the marks by which blocks and table rows name the imports that brought them.

A mark is ids with spaces between. Rows with none came over MQTT, or were stored before marks, and no undo takes them.
"""

import time

import msgspec
from sqlalchemy import Connection, delete, insert, select, update

from fadecast_storage.database import upsert
from fadecast_storage.tables import cells, import_cells, import_log

_MOST_IDS = 8  # a growing file that is imported every hour must not lengthen its first blocks for ever


class ImportedCell(msgspec.Struct, frozen=True):
    cell_id: str
    is_table: bool
    new_count: int
    first_window: int | None


class Import(msgspec.Struct, frozen=True):
    id: int
    at_s: float
    paths: str
    undone_s: float | None
    cells: list[ImportedCell]


def join_marks(ours: str | None, theirs: str | None) -> str | None:
    """The mark of rows that two sources have both brought."""
    if ours is None or theirs is None:
        return None
    return " ".join(sorted({*ours.split(), *theirs.split()}, key=int)[:_MOST_IDS])


def mark_without(mark: str | None, import_id: int) -> str | None:
    """Empty if that import alone brought the rows."""
    return mark and " ".join(one for one in mark.split() if one != str(import_id))


def begin(connection: Connection, paths: str) -> int:
    statement = insert(import_log).values(at_s=time.time(), paths=paths).returning(import_log.c.id)
    return int(connection.execute(statement).scalar_one())


def is_undone(connection: Connection, import_id: int, lock: bool = True) -> bool:
    """The lock keeps an import from being undone while it stores."""
    query = select(import_log.c.undone_s).where(import_log.c.id == import_id)
    return connection.scalar(query.with_for_update() if lock else query) is not None


def mark_undone(connection: Connection, import_id: int) -> None:
    connection.execute(update(import_log).where(import_log.c.id == import_id).values(undone_s=time.time()))
    connection.execute(delete(import_cells).where(import_cells.c.import_id == import_id))


def add_to_count(
    connection: Connection, import_id: int, cell: int, new_count: int, first_window: int | None = None
) -> None:
    """Add to what an import has brought to a cell."""
    query = select(import_cells.c.new_count, import_cells.c.first_window)
    if old := connection.execute(query.filter_by(cell=cell, import_id=import_id)).first():
        new_count += old.new_count
        first_window = min((k for k in (first_window, old.first_window) if k is not None), default=None)
    row = {"cell": cell, "import_id": import_id, "new_count": max(new_count, 0), "first_window": first_window}
    upsert(connection, import_cells, [row])


def read_log(connection: Connection, limit: int = 1, import_id: int | None = None) -> list[Import]:
    """The newest first."""
    query = select(import_log).order_by(import_log.c.id.desc()).limit(limit)
    rows = connection.execute(query if import_id is None else query.filter_by(id=import_id)).all()
    found = {row.id: Import(row.id, row.at_s, row.paths, row.undone_s, []) for row in rows}
    columns = cells.c.cell_id, cells.c.is_table, import_cells.c.new_count, import_cells.c.first_window
    parts = select(import_cells.c.import_id, *columns).join_from(import_cells, cells).order_by(cells.c.cell_id)
    wanted = import_cells.c.import_id.between(min(found, default=0), max(found, default=0))
    for key, *fields in connection.execute(parts.where(wanted)):
        found[key].cells.append(ImportedCell(*fields))
    return list(found.values())
