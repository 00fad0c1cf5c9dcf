"""Cells' own rows, which double as the queue of derived work."""

from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import ColumnElement, Connection, bindparam, func, or_, select, update

from fadecast_storage.database import Row
from fadecast_storage.tables import Pending, cells

_BY_NAME = select(cells).where(cells.c.cell_id == bindparam("name"))
_BY_KEY = update(cells).where(cells.c.id == bindparam("key"))
_IF_CURRENT = _BY_KEY.where(cells.c.revision == bindparam("seen"))


def handled_by(daemon: str) -> ColumnElement[bool]:
    """A daemon looks after the cells that it hears from, and any daemon after imported ones."""
    return or_(cells.c.daemon == daemon, cells.c.daemon.is_(None))


def get(connection: Connection, cell_id: str, lock: bool = False) -> Row | None:
    row = connection.execute(_BY_NAME.with_for_update() if lock else _BY_NAME, {"name": cell_id}).first()
    return row._asdict() if row else None


def all_cells(connection: Connection, daemon: str | None = None) -> list[Row]:
    query = select(cells).order_by(cells.c.cell_id)
    return [r._asdict() for r in connection.execute(query if daemon is None else query.where(handled_by(daemon)))]


def change(connection: Connection, key: int, values: Mapping[str, Any]) -> None:
    connection.execute(_BY_KEY, {"key": key, **values})


def change_if_current(connection: Connection, cell: Row, values: Mapping[str, Any]) -> bool:
    """Change a cell only if nobody has since its row was read."""
    names = {"key": cell["id"], "seen": cell["revision"], "revision": cell["revision"] + 1}
    return connection.execute(_IF_CURRENT, {**names, **values}).rowcount == 1


def mark_pending(connection: Connection, keys: Sequence[int]) -> None:
    if keys:
        statement = _BY_KEY.values(pending=Pending.WINDOWS.value, revision=cells.c.revision + 1)
        connection.execute(statement, [{"key": key} for key in keys])


def pending(connection: Connection, daemon: str, level: Pending, limit: int) -> list[Row]:
    """Cells with work of this kind, the longest neglected first."""
    query = select(cells).where(cells.c.pending == level.value, handled_by(daemon))
    return [row._asdict() for row in connection.execute(query.order_by(cells.c.derived_s).limit(limit))]


def pending_count(connection: Connection, daemon: str) -> int:
    query = select(func.count()).where(cells.c.pending > Pending.NOTHING.value, handled_by(daemon))
    return connection.execute(query).scalar_one()


def totals(connection: Connection) -> tuple[int, int, float | None]:
    """How many cells and samples there are, and when a message last brought one."""
    query = select(func.count(), func.sum(cells.c.sample_count), func.max(cells.c.arrived_s))
    cell_count, sample_count, arrived_s = connection.execute(query).one()
    return cell_count, int(sample_count or 0), arrived_s
