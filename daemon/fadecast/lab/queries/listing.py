"""Lists of the lab's cells and logs, for commands and pages. It is light to import, since `status` must be quick."""

import math
import time
from collections.abc import Collection, Sequence
from typing import TypeVar

from sqlalchemy import Connection

from fadecast.workspace import Lab, find_cell
from fadecast_storage import cells, derived, imports
from fadecast_storage.records import AlertRow, Cell, CellStatus, ListedCell, Selection
from fadecast_storage.views import cell_list, queries
from fadecast_storage.views.cell_list import AsOf
from fadecast_storage.views.queries import ViewRecord

T = TypeVar("T")


def as_of_now(lab: Lab) -> AsOf:
    """Return the present time, with the lab's limit on how long a cell may be silent."""
    return AsOf(time.time(), 60 * lab.settings.alerts.silent_minutes)


def cell_ids(lab: Lab, of_types: Collection[str | None] | None = None) -> list[str]:
    """Return the ids of all cells, or of those of some cell types."""
    with lab.db.read() as connection:
        return [cell.cell_id for cell in cells.all_cells(connection) if of_types is None or cell.cell_type in of_types]


def list_cells(lab: Lab, selection: Selection) -> list[ListedCell]:
    """Return the selected cells, each with its status and condition."""
    with lab.db.read() as connection:
        return cell_list.find_cells(connection, selection, as_of_now(lab))


def recent_groups(lab: Lab) -> list[str]:
    """Return the groups' names, the last tested first."""
    with lab.db.read() as connection:
        return cell_list.recent_groups(connection)


def list_imports(lab: Lab, limit: int) -> list[imports.LoggedImport]:
    """Return the latest imports, the newest first."""
    with lab.db.read() as connection:
        return imports.read_log(connection, limit)


def latest_alerts(lab: Lab, count: int, **where: str) -> list[AlertRow]:
    """Return the alerts that happened last. After an import or an outage, those are not the last to be raised."""
    return view_records(lab, AlertRow, "happened_at, id", newest=count, **where)


def status_of(lab: Lab, connection: Connection, cell_id: str) -> ListedCell:
    """Return one cell's status and condition, or tell the user that there is no such cell."""
    selection = Selection(cell_id=find_cell(connection, cell_id).cell_id)
    return cell_list.find_cells(connection, selection, as_of_now(lab))[0]


def nominal_ah(status: CellStatus) -> float | None:
    """Return the capacity at 100 % health. It is from the status, since `serve` may have other settings."""
    return 100 * status.capacity_ah / status.soh_percent if status.capacity_ah and status.soh_percent else None


def view_records(lab: Lab, kind: type[ViewRecord], order_by: str, /, **where: object) -> list[ViewRecord]:
    """Return the rows of a record's view whose columns match `where`. `newest=N` takes the last N, reversed."""
    with lab.db.read() as connection:
        return queries.read_records(connection, kind, order_by, **where)


def describe_data(connection: Connection, cell: Cell) -> str:
    """Say how many samples or table rows a cell has, before they are moved or removed."""
    if cell.is_table:
        return f"{derived.cycle_count(connection, cell.id):,} capacities"
    return f"{cell.sample_count:,} samples"


def thinned(rows: Sequence[T], most: int) -> list[T]:
    """Keep at most so many rows, evenly spread and always with the last."""
    return list(rows[:: -math.ceil(len(rows) / most) or -1][::-1])
