"""Checking samples against storage's limits, and saying why some cannot be stored."""

import logging

import numpy as np
from sqlalchemy import Connection

from fadecast.errors import FadecastError
from fadecast.ingest.fields import EARLIEST_S, LATEST_S, MAX_READING
from fadecast.ingest.topics import cell_id_problem
from fadecast.logs import Throttle
from fadecast.samples import Samples
from fadecast.workspace import Lab
from fadecast_storage import codec
from fadecast_storage import samples as stored

_throttle = Throttle(logging.getLogger(__name__))
TOO_OLD = "retention (storage.keep_samples_days) has emptied their windows, so repeats cannot be told"


def checked_ticks(cell_id: str, samples: Samples) -> codec.Ticks:
    """Convert samples to ordered ticks, or refuse a bad id or values that no cell can have."""
    if problem := cell_id_problem(cell_id):
        raise FadecastError(f"{cell_id[:60]!r}: {problem}. Choose another with --cell.")
    values = np.array(samples.columns).T
    in_range = EARLIEST_S < values[:, 0].min() <= values[:, 0].max() < LATEST_S
    if not (in_range and np.abs(values[:, 1:3]).max() <= MAX_READING):
        raise FadecastError(f"{cell_id}: a time, current or voltage is out of all range. Check the units.")
    return codec.in_order(codec.to_ticks(values))


def store_ticks(lab: Lab, connection: Connection, cell_id: str, ticks: codec.Ticks, mark: str | None) -> int:
    """Store one cell's ticks with the mark of the imports that bring them, and return how many were new."""
    result = stored.store(connection, {cell_id: ticks}, lab.settings.storage.max_cells, mark=mark)
    if result.no_room:
        raise FadecastError(f"{cell_id}: {no_room_message(lab)}.")
    if result.tables:
        raise FadecastError(f"{is_table_message(cell_id)}.")
    for count in result.too_old.values():
        _throttle.warning(cell_id, f"{cell_id}: {count:,} samples were left out: {TOO_OLD}.")
    return result.new_count


def is_table_message(cell_id: str) -> str:
    """Say why a cell that came as a capacity table takes no samples."""
    return f"{cell_id} came as a capacity table and takes no samples; free its id with `fadecast cell rename`"


def no_room_message(lab: Lab) -> str:
    """Say why the lab takes no more cells."""
    return f"the database already has {lab.settings.storage.max_cells:,} cells; raise storage.max_cells"
