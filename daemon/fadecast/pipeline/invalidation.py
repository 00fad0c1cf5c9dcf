"""Dropping what was concluded from a cell's data, after an edit has changed that data."""

import time

from sqlalchemy import Connection

from fadecast.pipeline.alerts import KINDS
from fadecast_storage import alerts, cells, derived, edits
from fadecast_storage.records import Cell


def queue_rebuild(connection: Connection, cell: Cell) -> None:
    """Have all of a cell's windows worked out again at its next update."""
    derived.mark_for_rebuild(connection, cell.id)
    cells.mark_pending(connection, [cell.id])


def start_over(connection: Connection, cell: Cell, from_window: int) -> None:
    """After samples have changed or gone, drop what was concluded from them."""
    edits.update_newest_time(connection, cell.id)
    edits.delete_backtests(connection, cell.id, from_window)
    if not cell.is_pruned:  # else the first cycles are not there to be read again
        cells.change(connection, cell.id, {"found": None})
    queue_rebuild(connection, cell)


def clear_alerts(connection: Connection, cell: Cell) -> None:
    """End a cell's alerts. Those that still hold are raised again at its next update."""
    for kind in KINDS:
        alerts.clear(connection, cell.cell_id, kind, time.time())
