"""The table of cells, which is also the queue of cells whose results are out of date."""

import time
from collections.abc import Sequence
from itertools import starmap
from typing import TypedDict

from sqlalchemy import ColumnElement, Connection, bindparam, func, or_, select, update

from fadecast_storage.database import columns_for, in_batches, insert_into
from fadecast_storage.records import Cell
from fadecast_storage.tables import Pending, cells

_CELLS = select(*columns_for(Cell, cells))
_LOCK_BY_NAMES = _CELLS.where(cells.c.cell_id.in_(bindparam("names"))).order_by(cells.c.cell_id).with_for_update()
_BY_NAME = _CELLS.where(cells.c.cell_id == bindparam("name"))
_BY_KEY = update(cells).where(cells.c.id == bindparam("key"))
_IF_CURRENT = _BY_KEY.where(cells.c.revision == bindparam("seen"))


class CellChanges(TypedDict, total=False):
    """Holds new values for some columns of a cell's row."""

    note: str | None
    excluded: bool
    stopped: bool
    is_table: bool
    given_group: str | None
    group_name: str | None
    daemon: str | None
    arrived_s: float | None
    pending: int
    derived_s: float
    cell_type: str
    recipe: str | None
    entry: str | None
    found: str | None
    stray_count: int
    open_window: int | None
    first_s: float | None
    last_s: float | None


def handled_by(daemon: str) -> ColumnElement[bool]:
    """Match the cells that a daemon looks after: those that it hears from, and all imported ones."""
    return or_(cells.c.daemon == daemon, cells.c.daemon.is_(None))


def get(connection: Connection, cell_id: str, lock: bool = False) -> Cell | None:
    """Return the cell of this id, if there is one. `lock` holds its row until the transaction ends."""
    row = connection.execute(_BY_NAME.with_for_update() if lock else _BY_NAME, {"name": cell_id}).first()
    return Cell(*row) if row else None


def lock_or_create(connection: Connection, names: Sequence[str], max_cells: int) -> dict[str, Cell]:
    """Return each cell's row, locked. A new cell is created unless the lab already has `max_cells`."""

    def rows_of(wanted: Sequence[str]) -> dict[str, Cell]:
        batches = (connection.execute(_LOCK_BY_NAMES, {"names": list(ids)}) for ids in in_batches(wanted))
        return {cell.cell_id: cell for rows in batches for cell in starmap(Cell, rows)}

    found = rows_of(names)
    if missing := [name for name in names if name not in found]:
        room = max_cells - connection.execute(select(func.count()).select_from(cells)).scalar_one()
        if missing := missing[: max(room, 0)]:
            statement = insert_into(connection.dialect.name, cells).on_conflict_do_nothing()
            # SQLite may give a deleted cell's key to a new one, which work planned for the old one must not match.
            revision = time.time_ns() // 1000
            connection.execute(statement, [{"cell_id": name, "revision": revision} for name in missing])
            found |= rows_of(missing)
    return found


def all_cells(connection: Connection, daemon: str | None = None) -> list[Cell]:
    """Return every cell in order of id, or only those that one daemon looks after."""
    query = _CELLS.order_by(cells.c.cell_id)
    return [Cell(*row) for row in connection.execute(query if daemon is None else query.where(handled_by(daemon)))]


def change(connection: Connection, key: int, values: CellChanges) -> None:
    """Set some columns of a cell's row."""
    connection.execute(_BY_KEY, {"key": key, **values})


def change_if_current(connection: Connection, cell: Cell, values: CellChanges) -> bool:
    """Change a cell only if nobody has since its row was read."""
    names = {"key": cell.id, "seen": cell.revision, "revision": cell.revision + 1}
    return connection.execute(_IF_CURRENT, {**names, **values}).rowcount == 1


def mark_pending(connection: Connection, keys: Sequence[int]) -> None:
    """Queue cells to be worked out again, and void any work that was already planned for them."""
    if keys:
        statement = _BY_KEY.values(pending=Pending.WINDOWS.value, revision=cells.c.revision + 1)
        connection.execute(statement, [{"key": key} for key in keys])


def subtract_samples(connection: Connection, key: int, count: int) -> None:
    """Lower a cell's count of samples, after an edit has taken some away."""
    statement = _BY_KEY.values(sample_count=cells.c.sample_count - count, revision=cells.c.revision + 1)
    connection.execute(statement, {"key": key})


def pending(connection: Connection, daemon: str, level: Pending, limit: int, skip: int = 0) -> list[Cell]:
    """Return cells that wait for work of this kind, those that have waited longest first."""
    query = _CELLS.where(cells.c.pending == level.value, handled_by(daemon)).order_by(cells.c.derived_s)
    return [Cell(*row) for row in connection.execute(query.limit(limit).offset(skip))]


def pending_count(connection: Connection, daemon: str) -> int:
    """Count the cells that wait for a daemon to work them out."""
    query = select(func.count()).where(cells.c.pending > Pending.NOTHING.value, handled_by(daemon))
    return connection.execute(query).scalar_one()


def totals(connection: Connection) -> tuple[int, int, float | None]:
    """Return how many cells and samples there are, and when a message last brought one."""
    query = select(func.count(), func.sum(cells.c.sample_count), func.max(cells.c.arrived_s))
    cell_count, sample_count, arrived_s = connection.execute(query).one()
    return cell_count, int(sample_count or 0), arrived_s
