"""The lab's cells and logs, as every face lists them. It is light to import, since `status` must be quick."""

import time
from typing import Any

from sqlalchemy import Connection

from fadecast.errors import NotFoundError
from fadecast.workspace import Lab
from fadecast_storage import cells
from fadecast_storage.database import Row
from fadecast_storage.records import CellStatus, ListedCell
from fadecast_storage.views import cell_list, queries
from fadecast_storage.views.cell_list import AsOf
from fadecast_storage.views.selection import Selection


def as_of_now(lab: Lab) -> AsOf:
    return AsOf(time.time(), 60 * lab.settings.alerts.silent_minutes)


def cell_ids(lab: Lab) -> list[str]:
    with lab.db.read() as connection:
        return [cell.cell_id for cell in cells.all_cells(connection)]


def list_cells(lab: Lab, selection: Selection) -> list[ListedCell]:
    with lab.db.read() as connection:
        return cell_list.find_cells(connection, selection, as_of_now(lab))


def statuses(lab: Lab) -> list[ListedCell]:
    """Every cell, with what ends next first."""
    return list_cells(lab, Selection())


def recent_groups(lab: Lab) -> list[str]:
    with lab.db.read() as connection:
        return cell_list.recent_groups(connection)


def latest_alerts(lab: Lab, count: int, **matching: object) -> list[Row]:
    """By when they happened, which after an import or an outage is not the order in which they were raised."""
    return view_rows(lab, "alerts", "happened_at, id", count, **matching)


def status_of(lab: Lab, connection: Connection, cell_id: str) -> ListedCell:
    found = cell_list.find_cells(connection, Selection(cell_id=cell_id), as_of_now(lab))
    if not found:
        raise NotFoundError(f"There is no cell called {cell_id!r}. `fadecast status` lists them.")
    return found[0]


def nominal_ah(status: CellStatus) -> float | None:
    """The capacity at 100 % health. From the database, since `serve` may have other settings than the daemon."""
    return 100 * status.capacity_ah / status.soh_percent if status.capacity_ah and status.soh_percent else None


def view_rows(lab: Lab, view: str, order_by: str, newest: int | None = None, **matching: Any) -> list[Row]:
    """Rows of a view, to be shown as they are."""
    with lab.db.read() as connection:
        return queries.read_view(connection, view, order_by, newest, **matching)
