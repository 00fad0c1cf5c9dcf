"""A cell's whole life, thinned to what a chart can show however long it has run."""

import math
from collections.abc import Sequence
from typing import TypeVar

from sqlalchemy import Connection

from fadecast_storage import queries
from fadecast_storage.database import Row

T = TypeVar("T")
_MOST_CYCLES, _MOST_ROWS = 1500, 400


def thinned(rows: Sequence[T], most: int) -> list[T]:
    """Evenly spread, and with the last."""
    return list(rows[:: -math.ceil(len(rows) / most) or -1][::-1])


def life_of(connection: Connection, cell_id: str) -> dict[str, list[Row]]:
    """Rows by their view's name. Reference cycles are thinned apart, so that rare check-ups all stay."""
    cycles = queries.read_view(connection, "cycles", "day, cycle", cell_id=cell_id)
    kinds = ([i for i, row in enumerate(cycles) if bool(row["is_reference"]) == kind] for kind in (True, False))
    life = {"cycles": [cycles[i] for i in sorted(i for places in kinds for i in thinned(places, _MOST_CYCLES))]}
    for view in ("forecast_curve", "forecast_history", "window_features"):
        order = "day" if view == "window_features" else "day, cycle"
        life[view] = thinned(queries.read_view(connection, view, order, cell_id=cell_id), _MOST_ROWS)
    return life
