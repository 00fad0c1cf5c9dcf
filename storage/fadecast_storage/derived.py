"""Windows, cycles, forecasts and statuses: the results that can be worked out again from the samples."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from msgspec.structs import asdict, astuple
from sqlalchemy import Connection, bindparam, func, select, update

from fadecast_storage import tables
from fadecast_storage.cells import handled_by
from fadecast_storage.database import columns_for, execute_many, insert_rows, upsert
from fadecast_storage.records import CycleRow, Forecast, Status, Window
from fadecast_storage.tables import SHARE_NAMES, cells, cycle_log, forecast_points, forecasts, statuses, windows

_WINDOW_FIELDS = Window.__struct_fields__[:-1]  # all but the shares
_NO_SHARES = (None,) * len(SHARE_NAMES)
# These run for every window that closes, and building a statement costs more than running it.
_WINDOW_COLUMNS = [windows.c[name] for name in (*_WINDOW_FIELDS, *SHARE_NAMES)]
_WINDOWS = select(*_WINDOW_COLUMNS).filter_by(cell=bindparam("cell")).order_by(windows.c.window_index.desc())
_LAST_WINDOWS = _WINDOWS.limit(bindparam("last"))
_CARRY = select(windows.c.carry).filter_by(cell=bindparam("cell"), window_index=bindparam("index"))
_FORECASTS = select(*columns_for(Forecast, forecasts)).filter_by(cell=bindparam("cell"))
_LAST_FORECASTS = _FORECASTS.order_by(forecasts.c.window_index.desc()).limit(bindparam("count"))
_KINDS = select(forecasts.c.window_index, forecasts.c.is_backtest).filter_by(cell=bindparam("cell"))
_STATUS = select(*columns_for(Status, statuses)).filter_by(cell=bindparam("cell"))


def read_windows(connection: Connection, cell: int, last: int | None = None) -> dict[int, Window]:
    """Return a cell's windows, or its `last` few, by index and in order."""
    rows = connection.execute(_LAST_WINDOWS if last else _WINDOWS, {"cell": cell, "last": last}).all()
    count = len(_WINDOW_FIELDS)
    fields: Iterator[Any] = ((*row[:count], row[count:]) for row in reversed(rows))
    return {one[0]: Window(*one) for one in fields}


def read_histograms(connection: Connection, cell: int) -> dict[int, bytes]:
    """Return the packed histogram of each of a cell's windows, by index."""
    query = select(windows.c.window_index, windows.c.histogram).where(windows.c.cell == cell)
    return {index: histogram for index, histogram in connection.execute(query)}


def read_carry(connection: Connection, cell: int, index: int) -> bytes:
    """Return the packed state that a window passes on to the next."""
    carry: bytes = connection.execute(_CARRY, {"cell": cell, "index": index}).scalar_one()
    return carry


def write_windows(
    connection: Connection,
    cell: int,
    built: Sequence[tuple[Window, bytes, bytes]],
    cycles: Sequence[CycleRow] | None,
    gone: Sequence[int],
) -> None:
    """Replace these windows (each with its carry and histogram) and any cycles given, and delete those in `gone`."""
    replaced = [(cell, index) for index in (*gone, *(window.window_index for window, _, _ in built))]
    for table in (windows,) if cycles is None else (windows, cycle_log):
        execute_many(connection, f"DELETE FROM {table.name} WHERE cell = ? AND window_index = ?", replaced)
    rows = [(cell, *astuple(one)[:-1], *(one.shares or _NO_SHARES), carry, bins) for one, carry, bins in built]
    insert_rows(connection, windows, ("cell", *_WINDOW_FIELDS, *SHARE_NAMES, "carry", "histogram"), rows)
    insert_rows(connection, cycle_log, ("cell", *CycleRow._fields), [(cell, *row) for row in cycles or ()])


def write_roles(
    connection: Connection,
    cell: int,
    changed: Sequence[Window],
    roles: Sequence[tuple[int, int, float | None, int, int]],
) -> None:
    """Update what health made of windows' cycles: each one's number, role, `health_ah`, window and position."""
    rows = [(one.capacity_ah, one.roles_digest, cell, one.window_index) for one in changed]
    where = "WHERE cell = ? AND window_index = ?"
    execute_many(connection, f"UPDATE windows SET capacity_ah = ?, roles_digest = ? {where}", rows)
    statement = f"UPDATE cycle_log SET cycle = ?, role = ?, health_ah = ? {where} AND position = ?"
    execute_many(connection, statement, [(*row[:3], cell, *row[3:]) for row in roles])


def write_table_cycles(connection: Connection, cell: int, columns: Mapping[str, Sequence[float | None]]) -> None:
    """Replace the cycle table of a cell that came as a capacity table with these columns."""
    execute_many(connection, "DELETE FROM cycle_log WHERE cell = ?", [(cell,)])
    rows = [(cell, 0, at, 1, *row) for at, row in enumerate(zip(*columns.values(), strict=True))]
    insert_rows(connection, cycle_log, ("cell", "window_index", "position", "is_full", *columns), rows)


def cycle_count(connection: Connection, cell: int) -> int:
    """Count the rows of a cell's cycle table."""
    return connection.execute(select(func.count()).where(cycle_log.c.cell == cell)).scalar_one()


def write_shares(connection: Connection, cell: int, reshared: Sequence[Window]) -> None:
    """Update the windows' shares of time in each region, as when a new model has moved the regions' bounds."""
    columns = ", ".join(f"{name} = ?" for name in (*SHARE_NAMES, "sqrt_day"))
    rows = [(*(one.shares or _NO_SHARES), one.sqrt_day, cell, one.window_index) for one in reshared]
    execute_many(connection, f"UPDATE windows SET {columns} WHERE cell = ? AND window_index = ?", rows)


def mark_for_rebuild(connection: Connection, cell: int) -> None:
    """Make all of a cell's windows look out of date, so that the next update builds them again."""
    connection.execute(update(windows).where(windows.c.cell == cell).values(digest_in=0))


def forecast_kinds(connection: Connection, cell: int) -> dict[int, bool]:
    """Say of each window that has a forecast whether that is a backtest."""
    return {index: bool(is_backtest) for index, is_backtest in connection.execute(_KINDS, {"cell": cell}).all()}


def last_forecasts(connection: Connection, cell: int, count: int) -> list[Forecast]:
    """Return a cell's latest forecasts, oldest first."""
    return [Forecast(*row) for row in connection.execute(_LAST_FORECASTS, {"cell": cell, "count": count})][::-1]


def write_forecasts(
    connection: Connection,
    cell: int,
    dropped: Sequence[int],
    rows: Sequence[Forecast],
    curve: Mapping[str, Sequence[float | None]],
) -> None:
    """Delete the forecasts of some windows and add these rows. `curve` has the new columns of `forecast_points`."""
    execute_many(connection, "DELETE FROM forecasts WHERE cell = ? AND window_index = ?", [(cell, k) for k in dropped])
    execute_many(connection, "DELETE FROM forecast_points WHERE cell = ?", [(cell,)])
    insert_rows(connection, forecasts, ("cell", *Forecast.__struct_fields__), [(cell, *astuple(row)) for row in rows])
    points = [(cell, at, *point) for at, point in enumerate(zip(*curve.values(), strict=True))]
    insert_rows(connection, forecast_points, ("cell", "position", *curve), points)


def shift_forecasts(connection: Connection, cell: int, days: float) -> None:
    """Restate the days of a cell's stored forecasts after its first sample has moved, so that their dates stay."""
    names = "day", "eol_day", "eol_day_low", "eol_day_high", "knee_day"
    connection.execute(
        update(forecasts).filter_by(cell=cell).values({name: forecasts.c[name] + days for name in names})
    )


def read_status(connection: Connection, cell: int) -> Status:
    """Return a cell's present state. One that has not been worked out yet is waiting."""
    row = connection.execute(_STATUS, {"cell": cell}).first()
    return Status(*row) if row else Status("waiting")


def write_statuses(connection: Connection, by_cell: Mapping[int, Status]) -> None:
    """Store the present state of each cell, given by its key."""
    upsert(connection, statuses, [asdict(status) | {"cell": cell} for cell, status in by_cell.items()])


def unpublished(connection: Connection, daemon: str, limit: int) -> dict[str, tuple[int, int]]:
    """Return the cells whose status has changed since it was published, each with the key and version to confirm."""
    query = select(cells.c.cell_id, statuses.c.cell, statuses.c.version).join_from(statuses, cells)
    rows = connection.execute(query.where(tables.UNPUBLISHED, handled_by(daemon)).limit(limit))
    return {cell_id: (key, version) for cell_id, key, version in rows}


def mark_published(connection: Connection, confirmations: Sequence[tuple[int, int]]) -> None:
    """Record that these versions of the cells' statuses have reached the broker."""
    rows = [{"key": key, "published_version": version} for key, version in confirmations]
    connection.execute(update(statuses).where(statuses.c.cell == bindparam("key")), rows)
