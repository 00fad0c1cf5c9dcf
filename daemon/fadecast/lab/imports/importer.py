"""Importing recorded cells. Reading the files, and telling the user of each, is the caller's part."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np
from sqlalchemy import Connection

from fadecast.errors import FadecastError
from fadecast.ingest.topics import cell_id_problem
from fadecast.lab.imports.capacity_tables import TablesDisagreeError, add_points, points_of
from fadecast.lab.imports.conflicts import ConflictCheck
from fadecast.lab.imports.sample_limits import checked_ticks, is_table_message, no_room_message, store_ticks
from fadecast.readers.tables.attributes import CellAttributes
from fadecast.readers.tables.curves import CapacityCurve
from fadecast.samples import Samples
from fadecast.settings.groups import group_name_problem
from fadecast.workspace import Lab
from fadecast_storage import cells, imports
from fadecast_storage.codec import Ticks
from fadecast_storage.records import Cell
from fadecast_storage.tables import WINDOW_US

_SPOOL_BYTES = 64 * 2**20  # of samples held in memory while they are compared; more go to a temporary file
_IF_OTHER = "If this is another cell, give it another name in the table or with --cell."
_IF_WRONG = "If what is stored is wrong, `fadecast imports` shows what to undo first."
_FIXES = {  # by whether the samples are shifted, and whether the files have dates
    (False, True): "If this is another cell, give it another --cell. If its clock differs, give --timezone.",
    (False, False): "It has no dates: say when it began with --start, or give it another --cell.",
    (True, True): "Give the same --timezone as before.",
    (True, False): "Give the same --start as before.",
}


class RefusedError(FadecastError):
    """Nothing of one cell was stored. Other cells can go on."""


@dataclass
class Importer:
    """Stores the cells of one import, which enters the log with the first thing that it stores."""

    lab: Lab
    paths: Sequence[Path]
    force: bool = False  # store samples even if they conflict
    import_id: int | None = None

    def add_samples(self, cell_id: str, chunks: Iterable[Samples], is_dated: bool = True) -> int | None:
        """Store a cell's samples unless they conflict. Returns how many were new, or None if there were none."""
        batches = (checked_ticks(cell_id, chunk) for chunk in chunks if len(chunk))
        with self.lab.db.read() as connection:
            cell = cells.get(connection, cell_id)
        if cell is None:
            counts = [self._store(cell_id, ticks, is_dated, is_first=not n) for n, ticks in enumerate(batches)]
            return sum(counts) if counts else None
        if cell.is_table:
            raise RefusedError(f"Nothing was stored: {is_table_message(cell_id)}.")
        # All is compared before any is stored, and the files are read only once.
        with SpooledTemporaryFile(_SPOOL_BYTES) as spool:
            if not (count := _write_all(spool, batches)):
                return None
            with self.lab.db.read() as connection:
                if not self._check_and_count(connection, cell_id, _read_all(spool, count), is_dated):
                    return 0
            return sum(self._store(cell_id, ticks, is_dated) for ticks in _read_all(spool, count))

    def _check_and_count(self, connection: Connection, cell_id: str, batches: Iterable[Ticks], is_dated: bool) -> int:
        if (cell := cells.get(connection, cell_id)) is None:
            return sum(map(len, batches))
        check = ConflictCheck(connection, cell.id)
        if (conflict := check.first_conflict(batches, is_dated)) and not self.force:
            fix = _FIXES[conflict.is_shifted, is_dated]
            raise RefusedError(f"Nothing was stored: cell {cell_id} {conflict.text}. {fix} {_IF_WRONG}")
        return check.new_count

    def _store(self, cell_id: str, ticks: Ticks, is_dated: bool, is_first: bool = False) -> int:
        with self.lab.db.write() as connection:
            import_id = self._ensure_logged(connection)
            key = self._lock_cell(connection, cell_id).id
            if is_first:  # another process may have made the cell while this one read its files
                self._check_and_count(connection, cell_id, [ticks], is_dated)
            count = store_ticks(self.lab, connection, cell_id, ticks, str(import_id))
            imports.add_to_count(connection, import_id, key, count, int(ticks[0, 0]) // WINDOW_US)
        self.import_id = import_id
        return count

    def add_tables(
        self, parts: Sequence[CapacityCurve], until_day: float | None = None
    ) -> dict[str, int | RefusedError]:
        """Store an import's tables. Parts with one id are one cell. Returns each cell's new rows, or its refusal."""
        outcomes: dict[str, int | RefusedError] = {}
        for part in parts:
            try:
                if isinstance(count := outcomes.get(part.cell_id, 0), int):
                    outcomes[part.cell_id] = count + self.add_table(part, until_day)
            except RefusedError as error:
                outcomes[part.cell_id] = error
        return outcomes

    def add_attributes(self, rows: Sequence[CellAttributes]) -> None:
        """Store what a sheet with one row a cell says of each."""
        raise RefusedError(f"Nothing was stored: the attributes of its {len(rows):,} cells cannot be kept yet.")

    def add_table(self, curve: CapacityCurve, until_day: float | None = None) -> int:
        """Store a capacity table, and return how many rows were new. Its group counts if the cell was given none."""
        cell_id = curve.cell_id
        if problem := cell_id_problem(cell_id) or (curve.group and group_name_problem(curve.group)):
            raise RefusedError(f"Nothing of {cell_id[:60]!r} was stored: {problem}. Mend the table.")
        if curve.capacity_unit != "Ah":
            raise RefusedError(f"Nothing of {cell_id} was stored: its capacity is in {curve.capacity_unit}, not in Ah.")
        if until_day is not None:
            if np.isnan(curve.day).all():
                raise RefusedError(f"Nothing of {cell_id} was stored: it has no days. Leave out --until-day.")
            # Rows with no day of their own go with the last that has one.
            curve = curve[~(np.fmax.accumulate(curve.day) > np.nanmin(curve.day) + until_day)]
        with self.lab.db.write() as connection:
            entry = connection.begin_nested()
            import_id = self._ensure_logged(connection)
            locked = self._lock_cell(connection, cell_id)
            if count := _extend_table(connection, locked, curve, str(import_id)):
                imports.add_to_count(connection, import_id, locked.id, count)
                entry.commit()
            else:
                entry.rollback()
            cell = cells.get(connection, cell_id, lock=True)
            if cell and (given := curve.group if cell.given_group is None else cell.given_group) != cell.given_group:
                cells.change(connection, cell.id, {"given_group": given, "group_name": given})
                cells.mark_pending(connection, [cell.id])
        self.import_id = import_id if count else self.import_id
        return count

    def _ensure_logged(self, connection: Connection) -> int:
        if self.import_id is None:
            names = " ".join(str(path.absolute()) for path in self.paths)
            return imports.begin(connection, names.encode(errors="replace").decode())
        if imports.is_undone(connection, self.import_id):
            raise FadecastError(f"Import {self.import_id} was undone while it ran, so it has stopped.")
        return self.import_id

    def _lock_cell(self, connection: Connection, cell_id: str) -> Cell:
        """Lock the cell, or create it. A new cell gets its group from the settings."""
        found = cells.lock_or_create(connection, [cell_id], self.lab.settings.storage.max_cells)
        if (cell := found.get(cell_id)) is None:
            raise FadecastError(f"{cell_id}: {no_room_message(self.lab)}.")
        cells.change(connection, cell.id, {"group_name": self.lab.settings.group_of(cell_id, cell.given_group)})
        return cell


def _extend_table(connection: Connection, cell: Cell, curve: CapacityCurve, mark: str) -> int:
    if cell.sample_count:
        problem = "has samples, which say more than a capacity table"
        raise RefusedError(f"Nothing was stored: cell {cell.cell_id} {problem}. {_IF_OTHER}")
    try:
        return add_points(connection, cell.id, points_of(curve), [mark] * len(curve))
    except TablesDisagreeError as error:
        raise RefusedError(f"Nothing was stored: cell {cell.cell_id} {error}. {_IF_OTHER} {_IF_WRONG}") from None


def _write_all(spool: IO[bytes], batches: Iterable[Ticks]) -> int:
    count = 0
    for ticks in batches:
        try:
            np.save(spool, ticks)
        except OSError as error:
            raise FadecastError(f"Cannot write a temporary file: {error.strerror}. Make room, or set TMPDIR.") from None
        count += 1
    return count


def _read_all(spool: IO[bytes], count: int) -> Iterator[Ticks]:
    spool.seek(0)
    return (np.load(spool) for _ in range(count))
