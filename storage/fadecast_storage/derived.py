"""Windows, discharges and forecasts: all that can be worked out again from the samples."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

from msgspec import Struct
from msgspec.structs import asdict, astuple
from sqlalchemy import Connection, Delete, Table, bindparam, delete, select, update

from fadecast_storage.cells import handled_by
from fadecast_storage.database import Row, insert_rows, upsert
from fadecast_storage.records import Discharge, Forecast, Status, Window
from fadecast_storage.tables import (
    SHARE_NAMES,
    UNPUBLISHED,
    cells,
    discharge_log,
    forecast_points,
    forecasts,
    statuses,
    windows,
)

_PLAIN = Window.__struct_fields__[:-1]  # all but the shares
_NO_SHARES = (None,) * len(SHARE_NAMES)
_WINDOWS = (
    select(*(windows.c[name] for name in (*_PLAIN, *SHARE_NAMES)))
    .where(windows.c.cell == bindparam("cell"))
    .order_by(windows.c.window_index.desc())
)
_LAST_WINDOWS = _WINDOWS.limit(bindparam("last"))


def read_windows(connection: Connection, cell: int, last: int | None = None) -> dict[int, Window]:
    """A cell's windows (or its last few), by index and in order."""
    rows = connection.execute(_LAST_WINDOWS if last else _WINDOWS, {"cell": cell, "last": last}).all()
    fields: Iterator[Any] = ((*row[: len(_PLAIN)], row[len(_PLAIN) :]) for row in reversed(rows))
    return {one[0]: Window(*one) for one in fields}


def read_histograms(connection: Connection, cell: int) -> dict[int, bytes]:
    query = select(windows.c.window_index, windows.c.histogram).where(windows.c.cell == cell)
    return {index: histogram for index, histogram in connection.execute(query)}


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


def _share_columns(window: Window) -> Row:
    return dict(zip(SHARE_NAMES, window.shares or _NO_SHARES, strict=True), sqrt_day=window.sqrt_day)


def write_windows(
    connection: Connection,
    cell: int,
    built: Sequence[tuple[Window, bytes, bytes]],
    discharges: Sequence[Discharge],
    gone: Sequence[int],
) -> None:
    """Replace these windows (each with its carry and histogram) and their discharges, and forget those in `gone`."""
    replaced = [*gone, *(window.window_index for window, _, _ in built)]
    for table in (windows, discharge_log):
        _delete_windows(connection, table, cell, replaced)
    rows = [(cell, *astuple(one)[:-1], *(one.shares or _NO_SHARES), carry, bins) for one, carry, bins in built]
    insert_rows(connection, windows, ("cell", *_PLAIN, *SHARE_NAMES, "carry", "histogram"), rows)
    _insert_records(connection, discharge_log, cell, discharges)


def _insert_records(connection: Connection, table: Table, cell: int, rows: Sequence[Struct]) -> None:
    if rows:
        insert_rows(connection, table, ("cell", *rows[0].__struct_fields__), [(cell, *astuple(row)) for row in rows])


def write_shares(connection: Connection, cell: int, reshared: Sequence[Window]) -> None:
    if reshared:
        statement = update(windows).where(windows.c.cell == cell, windows.c.window_index == bindparam("index"))
        connection.execute(statement, [_share_columns(one) | {"index": one.window_index} for one in reshared])


def mark_for_rebuild(connection: Connection, cell: int) -> None:
    connection.execute(update(windows).where(windows.c.cell == cell).values(digest_in=0))


def comparable_discharges(connection: Connection, cell: int) -> list[tuple[float, float]]:
    """End time and capacity of the discharges that measure fade."""
    query = select(discharge_log.c.end_s, discharge_log.c.capacity_ah).where(
        discharge_log.c.cell == cell, discharge_log.c.is_comparable == 1
    )
    return [(end_s, ah) for end_s, ah in connection.execute(query.order_by(discharge_log.c.end_s))]


_FORECASTS = select(*(forecasts.c[name] for name in Forecast.__struct_fields__)).where(
    forecasts.c.cell == bindparam("cell")
)
_LAST_FORECASTS = _FORECASTS.order_by(forecasts.c.window_index.desc()).limit(bindparam("count"))
_DELETE_SINCE = delete(forecasts).where(
    forecasts.c.cell == bindparam("key"), forecasts.c.window_index >= bindparam("since")
)
_DELETE_CURVE = delete(forecast_points).where(forecast_points.c.cell == bindparam("key"))


def last_forecasts(connection: Connection, cell: int, count: int) -> list[Forecast]:
    return [Forecast(*row) for row in connection.execute(_LAST_FORECASTS, {"cell": cell, "count": count})][::-1]


def write_forecasts(
    connection: Connection, cell: int, since: int, rows: Sequence[Forecast], curve: Mapping[str, Sequence[float | None]]
) -> None:
    """The rows replace all from the window `since` on. `curve` holds the columns of `forecast_points`."""
    connection.execute(_DELETE_SINCE, {"key": cell, "since": since})
    connection.execute(_DELETE_CURVE, {"key": cell})
    _insert_records(connection, forecasts, cell, rows)
    points = [(cell, at, *point) for at, point in enumerate(zip(*curve.values(), strict=True))]
    insert_rows(connection, forecast_points, ("cell", "position", *curve), points)


_STATUS = select(*(statuses.c[name] for name in Status.__struct_fields__)).where(statuses.c.cell == bindparam("cell"))


def read_status(connection: Connection, cell: int) -> Status:
    row = connection.execute(_STATUS, {"cell": cell}).first()
    return Status(*row) if row else Status("waiting")


def write_statuses(connection: Connection, by_cell: Mapping[int, Status]) -> None:
    upsert(connection, statuses, [asdict(status) | {"cell": cell} for cell, status in by_cell.items()])


def unpublished(connection: Connection, daemon: str, limit: int) -> dict[str, tuple[int, int]]:
    """Cells whose status has changed since it was last published, with the key and version to confirm."""
    query = select(cells.c.cell_id, statuses.c.cell, statuses.c.version).join_from(statuses, cells)
    rows = connection.execute(query.where(UNPUBLISHED, handled_by(daemon)).limit(limit))
    return {cell_id: (key, version) for cell_id, key, version in rows}


def mark_published(connection: Connection, confirmations: Sequence[tuple[int, int]]) -> None:
    rows = [{"key": key, "published_version": version} for key, version in confirmations]
    connection.execute(update(statuses).where(statuses.c.cell == bindparam("key")), rows)


def settings_by_cell(connection: Connection) -> list[tuple[str, str | None]]:
    """Each cell that has results, and the settings that they follow."""
    query = select(cells.c.cell_id, cells.c.entry).where(cells.c.recipe.is_not(None)).order_by(cells.c.cell_id)
    return [(cell_id, entry) for cell_id, entry in connection.execute(query)]
