"""Stored cells as the records that training and scoring read."""

import numpy as np
from sqlalchemy import Connection

from fadecast.errors import UsageError
from fadecast.features.faults import MISREAD
from fadecast.features.history import CellRecord, to_history
from fadecast.samples import DAY_S
from fadecast.service.lab import Lab
from fadecast.service.packing import unpack_histogram, unpack_summary
from fadecast.service.pipeline import catch_up
from fadecast.service.registry import recipe_of
from fadecast_storage import cells, derived
from fadecast_storage.database import Row
from fadecast_storage.tables import Pending


def choose_type(lab: Lab, name: str | None) -> str:
    """The named cell type, or else the only one that has cells."""
    known = list(lab.settings.cell_types)
    if name is None:
        with lab.db.read() as connection:
            used = {lab.settings.type_of(cell["cell_id"]) for cell in cells.all_cells(connection)}
        candidates = [one for one in known if one in used] or known
        if len(candidates) == 1:
            return candidates[0]
    elif name in known:
        return name
    problem = "Name the cell type with --type" if name is None else f"There is no cell type called {name!r}"
    raise UsageError(f"{problem}. The settings have: {', '.join(known) or 'none'}.")


def load_records(lab: Lab, type_name: str) -> list[CellRecord]:
    """The type's cells by id, bar excluded ones and channels that hold more than one cell's life."""
    with lab.db.read() as connection:
        found = [c for c in cells.all_cells(connection) if lab.settings.type_of(c["cell_id"]) == type_name]
        recipe = recipe_of(lab, connection, type_name).text
    records = []
    for cell in sorted((c for c in found if not c["excluded"]), key=lambda c: str(c["cell_id"])):
        if cell["recipe"] != recipe or cell["pending"] == Pending.WINDOWS:
            catch_up(lab, cell["cell_id"])
        with lab.db.read() as connection:  # one short read for each, so that checkpoints go on
            if record := _record(connection, cell, lab.spec(type_name).nominal_ah):
                records.append(record)
    return records


def _record(connection: Connection, cell: Row, nominal_ah: float) -> CellRecord | None:
    columns = ("first_s", "eol_s", "new_cell_s", "summary", "histogram")
    rows = list(derived.read_windows(connection, cell["id"], *columns).values())
    if len(rows) < 2 or rows[-1]["new_cell_s"] is not None or not rows[0]["summary"]:
        return None
    summaries = [unpack_summary(row["summary"]) for row in rows[:-1]]
    if any(MISREAD.intersection(summary.faults) for summary in summaries):
        return None  # it aged during windows that cannot be read
    first_s, eol_s = rows[0]["first_s"], rows[-1]["eol_s"]
    end_s, capacity_ah = np.array(derived.comparable_discharges(connection, cell["id"])).reshape(-1, 2).T
    return CellRecord(
        cell_id=cell["cell_id"],
        history=to_history(summaries, first_s, nominal_ah),
        histograms=[unpack_histogram(row["histogram"]) for row in rows[:-1]],
        discharge_day=(end_s - first_s) / DAY_S,
        discharge_soh_percent=100 * capacity_ah / nominal_ah,
        eol_day=None if eol_s is None else (eol_s - first_s) / DAY_S,
    )
