"""The lab's cells and logs, as every face lists them. It is light to import, since `status` must be quick."""

import time

from sqlalchemy import Connection

from fadecast.errors import NotFoundError
from fadecast.workspace import Lab
from fadecast_storage import cells, dashboard, queries
from fadecast_storage.dashboard import Moment, Selection
from fadecast_storage.database import Row
from fadecast_storage.records import CellStatus, ListedCell


def moment_of(lab: Lab) -> Moment:
    return Moment(time.time(), 60 * lab.settings.alerts.silent_minutes)


def cell_ids(lab: Lab) -> list[str]:
    with lab.db.read() as connection:
        return [cell.cell_id for cell in cells.all_cells(connection)]


def statuses(lab: Lab) -> list[CellStatus]:
    with lab.db.read() as connection:
        return queries.cell_status(connection)


def soonest_first(rows: list[CellStatus]) -> list[CellStatus]:
    return sorted(rows, key=lambda row: (row.remaining_days is None, row.remaining_days))


def status_of(lab: Lab, connection: Connection, cell_id: str) -> ListedCell:
    found = dashboard.find_cells(connection, Selection(cell_id=cell_id), moment_of(lab))
    if not found:
        raise NotFoundError(f"There is no cell called {cell_id!r}. `fadecast status` lists them.")
    return found[0]


def nominal_ah(status: CellStatus) -> float | None:
    """From the database, since `serve` may run with other settings than the daemon did."""
    return 100 * status.capacity_ah / status.soh_percent if status.capacity_ah and status.soh_percent else None


def view_rows(lab: Lab, view: str, order_by: str, newest: int | None = None, **matching: object) -> list[Row]:
    """Rows of a view, to be shown as they are."""
    with lab.db.read() as connection:
        return queries.read_view(connection, view, order_by, newest, **matching)
