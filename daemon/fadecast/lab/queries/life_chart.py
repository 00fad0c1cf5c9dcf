"""A cell's whole life, thinned to what a chart can show however long it has run."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import Connection

from fadecast_storage.database import Row
from fadecast_storage.views import queries

T = TypeVar("T")
_MOST_CYCLES, _MOST_ROWS = 1500, 400


def thinned(rows: Sequence[T], most: int) -> list[T]:
    """Evenly spread, and with the last."""
    return list(rows[:: -math.ceil(len(rows) / most) or -1][::-1])


def _thinned_cycles(cycles: Sequence[Any]) -> list[Any]:
    """Reference cycles are thinned apart, so that rare check-ups all stay."""
    kinds: tuple[list[int], list[int]] = [], []
    for at, row in enumerate(cycles):
        kinds[bool(row.is_reference)].append(at)
    return [cycles[at] for at in sorted(at for places in kinds for at in thinned(places, _MOST_CYCLES))]


def life_of(connection: Connection, cell_id: str) -> dict[str, list[Row]]:
    """Rows by their view's name."""
    life = {"cycles": queries.read_view(connection, "cycles", "day, cycle", choose=_thinned_cycles, cell_id=cell_id)}
    for view in ("forecast_curve", "forecast_history", "window_features"):
        order = "day" if view == "window_features" else "day, cycle"
        life[view] = queries.read_view(
            connection, view, order, choose=partial(thinned, most=_MOST_ROWS), cell_id=cell_id
        )
    return life
