"""Stored cells as the records that training and scoring read."""

import numpy as np
from sqlalchemy import Connection

from fadecast.features.faults import MISREAD
from fadecast.features.history import CellRecord, to_history
from fadecast.pipeline.packing import unpack_histogram, unpack_summary
from fadecast.pipeline.recipes import recipe_of, spec_of
from fadecast.pipeline.update import catch_up
from fadecast.samples import DAY_S
from fadecast.workspace import Lab
from fadecast_storage import cells, derived
from fadecast_storage.records import Cell
from fadecast_storage.tables import Pending


def load_records(lab: Lab, type_name: str) -> list[CellRecord]:
    """The type's cells by id, bar excluded ones and channels that hold more than one cell's life."""
    with lab.db.read() as connection:
        found = [c for c in cells.all_cells(connection) if lab.settings.type_of(c.cell_id) == type_name]
        recipe = recipe_of(lab, connection, type_name).text
    records = []
    for cell in sorted((c for c in found if not c.excluded), key=lambda c: c.cell_id):
        if cell.recipe != recipe or cell.pending == Pending.WINDOWS:
            catch_up(lab, cell.cell_id)
        with lab.db.read() as connection:  # one short read for each, so that checkpoints go on
            if record := _record(connection, cell, spec_of(lab, type_name).nominal_ah):
                records.append(record)
    return records


def _record(connection: Connection, cell: Cell, nominal_ah: float) -> CellRecord | None:
    rows = list(derived.read_windows(connection, cell.id).values())
    if len(rows) < 2 or rows[-1].new_cell_s is not None or not rows[0].summary:
        return None
    summaries = [unpack_summary(row.summary) for row in rows[:-1]]
    if any(MISREAD.intersection(summary.faults) for summary in summaries):
        return None  # it aged during windows that cannot be read
    histograms = derived.read_histograms(connection, cell.id)
    first_s, eol_s = rows[0].first_s, rows[-1].eol_s
    end_s, capacity_ah = np.array(derived.comparable_discharges(connection, cell.id)).reshape(-1, 2).T
    return CellRecord(
        cell_id=cell.cell_id,
        history=to_history(summaries, first_s, nominal_ah),
        histograms=[unpack_histogram(histograms[row.window_index]) for row in rows[:-1]],
        discharge_day=(end_s - first_s) / DAY_S,
        discharge_soh_percent=100 * capacity_ah / nominal_ah,
        eol_day=None if eol_s is None else (eol_s - first_s) / DAY_S,
    )
