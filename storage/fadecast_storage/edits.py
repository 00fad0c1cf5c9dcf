"""The SQL behind a user's edits to a cell. All of it runs inside the caller's transaction."""

from sqlalchemy import Connection, delete, func, select, update

from fadecast_storage import samples
from fadecast_storage.cells import subtract_samples
from fadecast_storage.records import Cell
from fadecast_storage.tables import alert_log, blocks, cells, forecasts, loose_readings, metadata, statuses, windows

_ABOUT_CELLS = alert_log.c.kind != "retraining_failed"  # the subject of that kind is a cell type


def remove_window(connection: Connection, cell: int, index: int) -> list[samples.Block]:
    """Take a window's samples out of a cell and return them, to be stored again under another id or in other units."""
    found = list(samples.load_blocks(connection, cell, index).values())
    connection.execute(delete(blocks).filter_by(cell=cell, window_index=index))
    subtract_samples(connection, cell, sum(len(block.ticks) for block in found))
    return found


def emptied_sample_count(connection: Connection, cell: Cell) -> int:
    """Count the samples that retention has taken from a cell."""
    is_emptied = windows.c.window_index.between(cell.pruned_from, cell.pruned_until - 1)
    return int(
        connection.scalar(select(func.sum(windows.c.sample_count)).filter_by(cell=cell.id).where(is_emptied)) or 0
    )


def forget_emptied(connection: Connection, cell: Cell) -> None:
    """Take the emptied windows out of a cell, as if their samples had never come. Its next update drops their rows."""
    subtract_samples(connection, cell.id, emptied_sample_count(connection, cell))
    connection.execute(update(cells).filter_by(id=cell.id).values(pruned_from=0, pruned_until=0))


def update_newest_time(connection: Connection, cell: int) -> None:
    """Work out the time of a cell's newest stored sample again, after samples have gone."""
    newest_us = select(func.max(blocks.c.last_us)).filter_by(cell=cell).scalar_subquery()
    connection.execute(update(cells).filter_by(id=cell).values(newest_us=newest_us))


def delete_backtests(connection: Connection, cell: int, from_index: int = -(2**31)) -> None:
    """Delete backtests that rested on what has since changed, so that they are made again. What was issued stays."""
    connection.execute(
        delete(forecasts).filter_by(cell=cell, is_backtest=1).where(forecasts.c.window_index >= from_index)
    )


def move_issued(connection: Connection, source: int, target: int, days: float, before: int = 2**31 - 1) -> None:
    """Move the forecasts that were issued before a window to another cell, whose day count is `days` ahead."""
    taken = select(forecasts.c.window_index).filter_by(cell=target, is_backtest=0)
    names = "eol_day", "eol_day_low", "eol_day_high", "knee_day"
    statement = update(forecasts).filter_by(cell=source, is_backtest=0).where(forecasts.c.window_index < before)
    delete_backtests(connection, target)
    statement = statement.where(forecasts.c.window_index.not_in(list(connection.scalars(taken))))
    connection.execute(statement.values({"cell": target} | {name: forecasts.c[name] + days for name in names}))


def move_loose_readings(connection: Connection, source: str, target: str) -> None:
    """Move the readings that still wait to be joined into samples to another cell, unless that one has its own."""
    waiting = list(connection.scalars(select(loose_readings.c.daemon).filter_by(cell_id=target)))
    statement = update(loose_readings).filter_by(cell_id=source).where(loose_readings.c.daemon.not_in(waiting))
    connection.execute(statement.values(cell_id=target))


def delete_loose_readings(connection: Connection, cell_id: str) -> None:
    """Delete a cell's readings that still wait to be joined into samples."""
    connection.execute(delete(loose_readings).filter_by(cell_id=cell_id))


def rename(connection: Connection, cell: Cell, new_id: str) -> None:
    """Give a cell another id, and take its alerts and waiting readings along."""
    move_loose_readings(connection, cell.cell_id, new_id)
    connection.execute(update(cells).filter_by(id=cell.id).values(cell_id=new_id))
    connection.execute(update(alert_log).filter_by(subject=cell.cell_id).where(_ABOUT_CELLS).values(subject=new_id))
    # Its status is due to be published under the new id.
    connection.execute(update(statuses).filter_by(cell=cell.id).values(version=statuses.c.version + 1))


def delete_cell(connection: Connection, cell: Cell) -> None:
    """Delete a cell with its rows in every table, and its alerts."""
    for table in reversed(metadata.sorted_tables):
        if "cell" in table.c:
            connection.execute(delete(table).filter_by(cell=cell.id))
    connection.execute(delete(alert_log).filter_by(subject=cell.cell_id).where(_ABOUT_CELLS))
    connection.execute(delete(cells).filter_by(id=cell.id))
