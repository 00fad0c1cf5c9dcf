"""What an import would read, found without a database, so that a person can check it before anything is stored."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import Literal

import numpy as np

from fadecast.errors import FadecastError
from fadecast.lab.imports.capacity_tables import to_part, up_to_day
from fadecast.pipeline.table_join import TablesDisagreeError, join_parts
from fadecast.readers import CapacityCurve, ReadOptions
from fadecast.readers.discovery import discover, read_chunks, time_at_day_s
from fadecast.readers.errors import ReadError
from fadecast.readers.recording import ColumnUse, ReadReport
from fadecast.samples import DAY_S


@dataclass(frozen=True, slots=True)
class CellPreview:
    """One cell's part of one file or sheet."""

    cell_id: str
    source: str
    kind: Literal["samples", "capacities", "attributes"]
    rows: int
    columns: tuple[ColumnUse, ...] = ()
    notes: tuple[str, ...] = ()
    days: float | None = None  # from its first row to its last
    capacities: tuple[float, float] | None = None  # a table's first and last
    capacity_unit: str = ""
    group: str | None = None
    attributes: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Preview:
    """What a set of files holds. Whether it conflicts with what is stored shows only on import."""

    cells: list[CellPreview]
    passed_over: list[str]
    refused: dict[str, ReadError]  # by file, each with any `questions` whose answers would let it be read


def preview_import(paths: Sequence[Path], options: ReadOptions, until_day: float | None = None) -> Preview:
    """Read files and folders to their ends, as `import` does, and store nothing."""
    cells, refused = [], {}

    def refuse(source: str, error: FadecastError) -> None:
        refused[source] = error if isinstance(error, ReadError) else ReadError(str(error))

    found = discover(paths, options, refuse)
    for cell in found.cells:
        until_s = inf if until_day is None else time_at_day_s(cell, until_day)
        for part in cell.recordings:
            try:
                rows = sum(map(len, read_chunks(part, report := ReadReport(), until_s)))
            except FadecastError as error:
                refuse(part.source, error)
                continue
            days = (min(report.last_s, until_s) - report.first_s) / DAY_S if rows else None
            cells.append(CellPreview(cell.cell_id, part.source, "samples", rows, part.uses, (*report.lines(),), days))
    by_cell: dict[str, list[CapacityCurve]] = {}
    for curve in found.curves:
        by_cell.setdefault(curve.cell_id, []).append(curve)
    for cell_id, curves in by_cell.items():
        try:
            join_parts([to_part(curve, 0, options.end_to_end, until_day) for curve in curves])
            cells += [_of_table(up_to_day(curve, until_day)) for curve in curves]
        except FadecastError as error:
            text = f"cell {cell_id} {error}." if isinstance(error, TablesDisagreeError) else str(error)
            refuse(curves[-1].source, ReadError(text))
    for source, listed in found.attributes.items():
        cells += [
            CellPreview(c.cell_id, source, "attributes", 1, group=c.group, attributes=c.attributes) for c in listed
        ]
    return Preview(cells, found.passed_over, refused)


def _of_table(curve: CapacityCurve) -> CellPreview:
    days = float(np.nanmax(curve.day) - np.nanmin(curve.day)) if np.isfinite(curve.day).any() else None
    ends = float(curve.capacity[0]), float(curve.capacity[-1])
    read = len(curve), curve.uses, curve.notes, days, ends, curve.capacity_unit, curve.group, curve.attributes
    return CellPreview(curve.cell_id, curve.source, "capacities", *read)
