"""Stored cells as the records that training and scoring read."""

from dataclasses import replace
from statistics import median_low

from sqlalchemy import Connection

from fadecast.features.faults import MISREAD
from fadecast.features.spec import CellSpec, unlike
from fadecast.model.history import CellRecord, to_record
from fadecast.pipeline.cell_config import parse_config
from fadecast.pipeline.cell_data import channel_of
from fadecast.pipeline.cell_type import spec_from
from fadecast.pipeline.refresh import refresh
from fadecast.pipeline.stored_formats import unpack_histogram, unpack_summary
from fadecast.workspace import Lab
from fadecast_storage import annotations, cells, derived
from fadecast_storage.records import Cell


def load_records(lab: Lab, type_name: str, with_storage: bool = False) -> tuple[CellSpec, list[CellRecord]]:
    """Return the type's figures, and its cells that a piecewise model can learn from, in order of id.

    Where each cell's figures are found from its own cycles, these are the cells of the commonest kind.
    A storage test's windows do not show what ages it, so it is left out unless it is asked for.
    """
    refresh(lab)
    with lab.db.read() as connection:
        usable = [c for c in cells.all_cells(connection) if c.cell_type == type_name and not (c.excluded or c.is_table)]
    found = []
    for cell in sorted(usable, key=lambda cell: cell.cell_id):
        with lab.db.read() as connection:  # one short read for each, so that checkpoints go on
            if cell.recipe and (record := _record(connection, cell, spec := parse_config(cell.recipe).spec)):
                found.append((spec, record))
    found = [(spec, record) for spec, record in found if with_storage or not record.health.curve.is_storage]
    if not found:
        return spec_from(lab.settings.cell_types[type_name], None), []
    ended = [spec for spec, record in found if record.health.end] or [spec for spec, _ in found]
    typical = max(dict.fromkeys(ended), key=lambda one: sum(not unlike(spec, one) for spec in ended))
    alike = [(spec, record) for spec, record in found if not unlike(spec, typical)]
    nominal_ah = median_low(spec.nominal_ah for spec, _ in alike)
    return replace(typical, nominal_ah=nominal_ah), [record for _, record in alike]


def _record(connection: Connection, cell: Cell, spec: CellSpec) -> CellRecord | None:
    rows = list(derived.read_windows(connection, cell.id).values())
    if len(rows) < 2 or not all(row.summary for row in rows):
        return None
    summaries = [unpack_summary(row.summary) for row in rows]
    collapse = summaries[-1].channel.collapse
    if any(MISREAD.intersection(summary.faults) for summary in summaries) or (collapse and collapse.is_dead_short):
        return None  # it aged during windows that cannot be read, or it failed
    stored = derived.read_histograms(connection, cell.id)
    channel = channel_of(connection, cell.id, rows, spec, annotations.read_corrections(connection, cell.id))
    record = to_record(cell.cell_id, channel, [unpack_histogram(stored[row.window_index]) for row in rows[:-1]])
    health = record.health
    return (
        None if health.earlier_cycles or health.sudden_loss or (health.end and health.end.reason != "fade") else record
    )
