"""Windows, discharges and forecasts: all that can be worked out again from the samples."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from sqlalchemy import Connection, Delete, Select, Table, bindparam, delete, insert, select, update

from fadecast_storage.cells import handled_by
from fadecast_storage.database import Row, upsert
from fadecast_storage.tables import cells, curve_points, discharge_log, forecasts, outlooks, windows


@cache
def _windows_query(columns: tuple[str, ...], last: int | None) -> Select[Any]:
    query = select(*(windows.c[name] for name in ("window_index", *columns)))
    return query.where(windows.c.cell == bindparam("cell")).order_by(windows.c.window_index.desc()).limit(last)


def read_windows(connection: Connection, cell: int, *columns: str, last: int | None = None) -> dict[int, Row]:
    """These columns of a cell's windows (or its last few), by index and in order."""
    rows = connection.execute(_windows_query(columns, last), {"cell": cell}).all()
    return {row[0]: dict(zip(columns, row[1:], strict=True)) for row in reversed(rows)}


_CARRY = select(windows.c.carry).where(
    windows.c.cell == bindparam("cell"), windows.c.window_index == bindparam("index")
)


def read_carry(connection: Connection, cell: int, index: int) -> bytes:
    carry: bytes = connection.execute(_CARRY, {"cell": cell, "index": index}).scalar_one()
    return carry


@cache  # building a statement costs more than running it
def _deletion(table: Table) -> Delete:
    return delete(table).where(table.c.cell == bindparam("key"), table.c.window_index == bindparam("index"))


def _delete_windows(connection: Connection, table: Table, cell: int, indexes: Sequence[int]) -> None:
    if indexes:
        connection.execute(_deletion(table), [{"key": cell, "index": index} for index in indexes])


def write_windows(
    connection: Connection, cell: int, rows: Sequence[Row], discharges: Sequence[Row], gone: Sequence[int]
) -> None:
    """Replace these windows and their discharges, and forget the windows in `gone`."""
    replaced = [*gone, *(row["window_index"] for row in rows)]
    _delete_windows(connection, windows, cell, replaced)
    _delete_windows(connection, discharge_log, cell, replaced)
    _delete_windows(connection, forecasts, cell, replaced)
    for table, new in ((windows, rows), (discharge_log, discharges)):
        if new:
            connection.execute(insert(table), new)


def write_shares(connection: Connection, cell: int, rows: Sequence[Row]) -> None:
    """Each row has its window's `index` and the columns to set."""
    if rows:
        statement = update(windows).where(windows.c.cell == cell, windows.c.window_index == bindparam("index"))
        connection.execute(statement, rows)


def mark_for_rebuild(connection: Connection, cell: int) -> None:
    connection.execute(update(windows).where(windows.c.cell == cell).values(digest_in=0))


def comparable_discharges(connection: Connection, cell: int) -> list[tuple[float, float]]:
    """End time and capacity of the discharges that measure fade."""
    query = select(discharge_log.c.end_s, discharge_log.c.capacity_ah).where(
        discharge_log.c.cell == cell, discharge_log.c.is_comparable == 1
    )
    return [(end_s, ah) for end_s, ah in connection.execute(query.order_by(discharge_log.c.end_s))]


_FORECASTS = select(forecasts).where(forecasts.c.cell == bindparam("cell"))
_LAST_FORECASTS = _FORECASTS.order_by(forecasts.c.window_index.desc()).limit(bindparam("count"))
_DELETE_CURVE = delete(curve_points).where(curve_points.c.cell == bindparam("key"))


def last_forecasts(connection: Connection, cell: int, count: int) -> list[Row]:
    rows = connection.execute(_LAST_FORECASTS, {"cell": cell, "count": count})
    return [row._asdict() for row in rows][::-1]


def write_forecasts(connection: Connection, cell: int, rows: Sequence[Row], curve: Sequence[Row]) -> None:
    _delete_windows(connection, forecasts, cell, [row["window_index"] for row in rows])
    connection.execute(_DELETE_CURVE, {"key": cell})
    for table, new in ((forecasts, rows), (curve_points, curve)):
        if new:
            connection.execute(insert(table), new)


_OUTLOOK = select(outlooks).where(outlooks.c.cell == bindparam("cell"))


def read_outlook(connection: Connection, cell: int) -> Row | None:
    row = connection.execute(_OUTLOOK, {"cell": cell}).first()
    return row._asdict() if row else None


def write_outlooks(connection: Connection, rows: Sequence[Row]) -> None:
    upsert(connection, outlooks, rows)


def unpublished(connection: Connection, daemon: str, limit: int) -> dict[str, Row]:
    """Cells whose outlook has changed since it was last published, with the key and version to confirm."""
    query = select(cells.c.cell_id, outlooks.c.cell, outlooks.c.version).join_from(outlooks, cells)
    rows = connection.execute(
        query.where(outlooks.c.version != outlooks.c.published_version, handled_by(daemon)).limit(limit)
    )
    return {cell_id: {"key": key, "published_version": version} for cell_id, key, version in rows}


def mark_published(connection: Connection, confirmations: Sequence[Row]) -> None:
    connection.execute(update(outlooks).where(outlooks.c.cell == bindparam("key")), confirmations)
