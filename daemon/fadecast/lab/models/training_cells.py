"""Stored cells as the records that training and scoring read."""

from dataclasses import replace
from statistics import median_low

from sqlalchemy import Connection

from fadecast.features.faults import MISREAD
from fadecast.features.history import CellRecord, to_record
from fadecast.features.spec import CellSpec, unlike
from fadecast.pipeline.cell_config import is_stale, parse_config
from fadecast.pipeline.cell_type import spec_from
from fadecast.pipeline.stored_formats import unpack_histogram, unpack_summary
from fadecast.pipeline.update import catch_up
from fadecast.workspace import Lab
from fadecast_storage import cells, derived, models
from fadecast_storage.records import Cell
from fadecast_storage.tables import Pending


def load_records(lab: Lab, type_name: str, with_storage: bool = False) -> tuple[CellSpec, list[CellRecord]]:
    """Return the type's figures, and its cells that a piecewise model can learn from, in order of id.

    Where each cell's figures are found from its own cycles, these are the cells of the commonest kind.
    A storage test's windows do not show what ages it, so it is left out unless it is asked for.
    """
    with lab.db.read() as connection:
        active = {name: models.active_id(connection, name) for name in lab.settings.cell_types}
        maybe = [
            cell for cell in cells.all_cells(connection) if lab.settings.type_of(cell.cell_id) in (type_name, None)
        ]
    for cell in maybe:
        if cell.pending == Pending.WINDOWS or is_stale(lab.settings, cell, active):
            catch_up(lab, cell.cell_id)
    with lab.db.read() as connection:
        usable = [c for c in cells.all_cells(connection) if c.cell_type == type_name and not (c.excluded or c.is_table)]
    found = []
    for cell in sorted(usable, key=lambda cell: cell.cell_id):
        with lab.db.read() as connection:  # one short read for each, so that checkpoints go on
            if cell.recipe and (record := _record(connection, cell, spec := parse_config(cell.recipe).spec)):
                found.append((spec, record))
    found = [(spec, record) for spec, record in found if with_storage or not record.history.definition.is_storage]
    if not found:
        return spec_from(lab.settings.cell_types[type_name], None), []
    ended = [spec for spec, record in found if record.eol_day] or [spec for spec, _ in found]
    typical = max(dict.fromkeys(ended), key=lambda one: sum(not unlike(spec, one) for spec in ended))
    alike = [(spec, record) for spec, record in found if not unlike(spec, typical)]
    nominal_ah = median_low(spec.nominal_ah for spec, _ in alike)
    return replace(typical, nominal_ah=nominal_ah), [record for _, record in alike]


def _record(connection: Connection, cell: Cell, spec: CellSpec) -> CellRecord | None:
    rows = list(derived.read_windows(connection, cell.id).values())
    if len(rows) < 2 or rows[-1].new_cell_s is not None or not rows[0].summary:
        return None
    summaries = [unpack_summary(row.summary) for row in rows]
    if any(MISREAD.intersection(summary.faults) for summary in summaries):
        return None  # it aged during windows that cannot be read
    if (end := summaries[-1].ending) and end.reason != "fade":
        return None
    stored = derived.read_histograms(connection, cell.id)
    histograms = [unpack_histogram(stored[row.window_index]) for row in rows[:-1]]
    return to_record(cell.cell_id, summaries, histograms, rows[0].first_s, rows[-1].eol_s, spec.nominal_ah)
