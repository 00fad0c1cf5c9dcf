"""Importing recorded cells. Reading the files, and telling the user of each, is the caller's part."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from fadecast.errors import FadecastError
from fadecast.lab.intake import store_samples
from fadecast.lab.raw import all_samples
from fadecast.readers.discovery import Cell, clashes_with
from fadecast.samples import Samples
from fadecast.workspace import Lab


def drop_clashes(lab: Lab, cell: Cell, fail: Callable[[str, str], None]) -> None:
    """Leave out each recording with no dates that would lie over other samples which the cell already has."""
    for part in [part for part in cell.recordings if clashes_with(part, _stored_samples(lab, cell.cell_id))]:
        cell.recordings.remove(part)
        fail(
            part.source,
            f"it has no dates, and cell {cell.cell_id} already has other samples in those hours. "
            "Say when it began with --start, or give it another --cell.",
        )


def import_cell(lab: Lab, cell_id: str, chunks: Iterable[Samples]) -> int | None:
    """How many of the samples were new. None if there were none at all."""
    counts = [store_samples(lab, cell_id, chunk) for chunk in chunks]
    return sum(counts) if counts else None


def _stored_samples(lab: Lab, cell_id: str) -> Iterator[Samples]:
    with suppress(FadecastError):  # there is no such cell yet
        yield from all_samples(lab, cell_id)
