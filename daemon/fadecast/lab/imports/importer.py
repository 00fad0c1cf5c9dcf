"""Importing recorded cells. Reading the files, and telling the user of each, is the caller's part."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np
from sqlalchemy import Connection

from fadecast.errors import FadecastError, UsageError
from fadecast.ingest.topics import cell_id_problem
from fadecast.lab.attributes import checked_attributes
from fadecast.lab.imports.capacity_tables import add_parts, to_part
from fadecast.lab.imports.conflicts import ConflictCheck
from fadecast.lab.imports.cycle_numbers import CycleNumbers
from fadecast.lab.imports.sample_limits import checked_ticks, is_table_message, no_room_message, store_ticks
from fadecast.pipeline.table_join import TablesDisagreeError
from fadecast.readers.tables.attributes import CellAttributes
from fadecast.readers.tables.curves import CapacityCurve
from fadecast.samples import Samples
from fadecast.workspace import Lab
from fadecast_storage import annotations, cells, edits, imports
from fadecast_storage.codec import Ticks
from fadecast_storage.records import Cell
from fadecast_storage.tables import WINDOW_US

_SPOOL_BYTES = 64 * 2**20  # of samples held in memory while they are compared; more go to a temporary file
_COMMIT_S = 0.25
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
    replace: bool = False  # tables take the place of the rows that are stored
    end_to_end: bool = False  # tables with no dates go on from the rows before them
    import_id: int | None = None

    def add_samples(self, cell_id: str, chunks: Iterable[Samples], is_dated: bool = True) -> int | None:
        """Store a cell's samples unless they conflict. Returns how many were new, or None if there were none."""
        numbers = CycleNumbers()
        count = self._add_ticks(
            cell_id, (checked_ticks(cell_id, numbers.note(one)) for one in chunks if len(one)), is_dated
        )
        if count and (spans := numbers.worth_keeping()):
            with self._writing() as connection:
                key = self._lock_cell(connection, cell_id).id
                annotations.add_cycle_numbers(connection, key, self._ensure_logged(connection), spans)
                edits.delete_backtests(connection, key, int(spans[0][0] * 1e6) // WINDOW_US)
                cells.mark_pending(connection, [key])
        return count

    def _add_ticks(self, cell_id: str, batches: Iterable[Ticks], is_dated: bool) -> int | None:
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
        with self._writing() as connection:
            import_id = self._ensure_logged(connection)
            key = self._lock_cell(connection, cell_id).id
            if is_first:  # another process may have made the cell while this one read its files
                self._check_and_count(connection, cell_id, [ticks], is_dated)
            count = store_ticks(self.lab, connection, cell_id, ticks, str(import_id))
            imports.add_to_count(connection, import_id, key, count)
        return count

    def add_tables(
        self, parts: Sequence[CapacityCurve], until_day: float | None = None
    ) -> dict[str, int | RefusedError]:
        """Store an import's tables. Parts with one id are one cell. Returns each cell's new rows, or its refusal."""
        by_cell: dict[str, list[CapacityCurve]] = {}
        for part in parts:
            by_cell.setdefault(part.cell_id, []).append(part)
        return self._for_cells(list(by_cell), partial(self._add_table, by_cell, until_day))

    def _add_table(
        self,
        by_cell: Mapping[str, Sequence[CapacityCurve]],
        until_day: float | None,
        connection: Connection,
        cell_id: str,
    ) -> int | None:
        curves = by_cell[cell_id]
        said = {name: value for curve in curves for name, value in curve.attributes.items()}
        said = checked_attributes(said, next((curve.group for curve in curves if curve.group), None), strict=False)
        if problem := cell_id_problem(cell_id):
            raise RefusedError(f"Nothing of {cell_id[:60]!r} was stored: {problem}. Mend the table.")
        import_id, cell = self._ensure_logged(connection), self._lock_cell(connection, cell_id)
        if cell.sample_count:
            problem = "has samples, which say more than a capacity table"
            raise RefusedError(f"Nothing was stored: cell {cell_id} {problem}. {_IF_OTHER}")
        parts = [to_part(curve, import_id, self.end_to_end, until_day) for curve in curves]
        try:
            count = add_parts(connection, cell, parts, import_id if self.replace else None)
        except TablesDisagreeError as error:
            fix = "If this table is the corrected one, add --replace. If it goes on from the other, add --end-to-end."
            raise RefusedError(f"Nothing was stored: cell {cell_id} {error}. {fix} {_IF_OTHER}") from None
        is_news = self._say(connection, cell, import_id, said, always=count is not None)
        if count is not None or is_news:
            imports.add_to_count(connection, import_id, cell.id, count or 0)
            cells.change(connection, cell.id, {"is_table": True})
        return count if count is not None else 0 if is_news else None

    def add_attributes(self, rows: Sequence[CellAttributes]) -> dict[str, int | RefusedError]:
        """Store what a sheet with one row a cell says of each. Returns each cell's number of values, or its refusal."""
        by_cell = {row.cell_id: row for row in rows}

        def add(connection: Connection, cell_id: str) -> int | None:
            if (cell := cells.get(connection, cell_id, lock=True)) is None:
                raise RefusedError(f"There is no cell called {cell_id[:60]!r} to describe. Import its data first.")
            said = checked_attributes(by_cell[cell_id].attributes, by_cell[cell_id].group, strict=False)
            if not self._say(connection, cell, import_id := self._ensure_logged(connection), said):
                return None
            imports.add_to_count(connection, import_id, cell.id, 0)
            return len(said)

        return self._for_cells(list(by_cell), add)

    def _say(
        self, connection: Connection, cell: Cell, import_id: int, said: dict[str, str], always: bool = False
    ) -> bool:
        """Store attributes, unless the imports before have said just the same."""
        known = annotations.read_attributes(connection, cell.id, imports_only=True) if said and not always else {}
        if is_news := always or any(known.get(name, "") != value for name, value in said.items()):
            annotations.set_attributes(connection, cell.id, import_id, said)
            if cell.given_group is None and said.get(annotations.GROUP):
                cells.change(connection, cell.id, {"group_name": said[annotations.GROUP]})
            cells.mark_pending(connection, [cell.id])
        return is_news

    def _for_cells(
        self, cell_ids: list[str], add: Callable[[Connection, str], int | None]
    ) -> dict[str, int | RefusedError]:
        """Store for each cell or for none of it, in commits short enough not to hold up live samples."""
        outcomes: dict[str, int | RefusedError] = {}
        while len(outcomes) < len(cell_ids):
            until_s = time.monotonic() + _COMMIT_S
            with self._writing() as connection:
                while len(outcomes) < len(cell_ids) and time.monotonic() < until_s:
                    cell_id, before = cell_ids[len(outcomes)], self.import_id
                    entry, count = connection.begin_nested(), None
                    try:
                        outcomes[cell_id] = (count := add(connection, cell_id)) or 0
                    except (RefusedError, UsageError) as error:
                        outcomes[cell_id] = (
                            error if isinstance(error, RefusedError) else RefusedError(f"{cell_id}: {error}")
                        )
                    entry.rollback() if count is None else entry.commit()
                    self.import_id = before if count is None else self.import_id
        return outcomes

    @contextmanager
    def _writing(self) -> Iterator[Connection]:
        """If the transaction fails, the import's entry in the log may go with it."""
        before = self.import_id
        try:
            with self.lab.db.write() as connection:
                yield connection
        except BaseException:
            self.import_id = before
            raise

    def _ensure_logged(self, connection: Connection) -> int:
        if self.import_id is None:
            names = " ".join(str(path.absolute()) for path in self.paths)
            self.import_id = imports.begin(connection, names.encode(errors="replace").decode())
        elif imports.is_undone(connection, self.import_id):
            raise FadecastError(f"Import {self.import_id} was undone while it ran, so it has stopped.")
        return self.import_id

    def _lock_cell(self, connection: Connection, cell_id: str) -> Cell:
        """Lock the cell, or create it. A new cell gets its group from the settings."""
        found = cells.lock_or_create(connection, [cell_id], self.lab.settings.storage.max_cells)
        if (cell := found.get(cell_id)) is None:
            raise FadecastError(f"{cell_id}: {no_room_message(self.lab)}.")
        cells.change(connection, cell.id, {"group_name": self.lab.settings.group_of(cell_id, cell.named_group)})
        return cell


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
