"""Raw samples: each stored once, in blocks that never cross a window's edge.

A block names the imports that brought it, so that one can be undone. Blocks are joined only if they name the same.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from sqlalchemy import Connection, bindparam, delete, func, select, update

from fadecast_storage import codec, imports
from fadecast_storage.cells import lock_or_create
from fadecast_storage.codec import Ticks
from fadecast_storage.database import execute_many, insert_rows
from fadecast_storage.records import Cell
from fadecast_storage.tables import WINDOW_US, Pending, blocks, cells, windows

_SMALL_BLOCK = 1024  # samples; an open window's larger blocks are left alone until it closes


class StoreResult(msgspec.Struct):
    """Says how many samples were new, and which could not be stored."""

    new_count: int = 0
    no_room: list[str] = []  # cells past the limit on their number
    tables: list[str] = []  # cells that are capacity tables, and so take no samples
    too_old: dict[str, int] = {}  # samples in windows that retention has emptied


class Arrival(msgspec.Struct, frozen=True):
    """Says how a cell's samples came over MQTT."""

    daemon: str
    arrived_s: float | None
    guessed_time_unit: str | None


class Block(msgspec.Struct, frozen=True):
    """Holds the decoded samples of one block, with the mark of the imports that brought them."""

    ticks: Ticks
    imports: str | None


class BlockRow(NamedTuple):
    """Holds an encoded block that is ready to be inserted."""

    cell: int
    window_index: int
    sample_count: int
    first_us: int
    last_us: int
    data: bytes
    imports: str | None


class _CellTotals(msgspec.Struct):
    """The columns of `cells` that storing samples changes, and last the key of the row."""

    newest_us: int | None
    last_s: float | None
    pending: int
    sample_count: int
    revision: int
    daemon: str | None
    arrived_s: float | None
    guessed_time_unit: str | None
    id: int


_SET_TOTALS = ", ".join(f"{name} = ?" for name in _CellTotals.__struct_fields__[:-1])


def store(
    connection: Connection,
    batches: Mapping[str, Ticks],
    max_cells: int,
    arrivals: Mapping[str, Arrival] | None = None,
    mark: str | None = None,
) -> StoreResult:
    """Add each cell's samples, in any order, skipping those already there. `mark` names the imports that bring them.

    The work depends on the batch and on the windows that it overlaps, never on the length of a cell's history.
    """
    result = StoreResult()
    found = lock_or_create(connection, sorted(batches), max_cells)
    new_blocks: list[BlockRow] = []
    totals: list[_CellTotals] = []
    for cell_id, batch in batches.items():
        if (cell := found.get(cell_id)) is None:
            result.no_room.append(cell_id)
            continue
        if cell.is_table:
            result.tables.append(cell_id)
            continue
        added, has_new_marks = [], False
        for index, ticks in by_window(codec.in_order(batch)):
            # An undo can leave an emptied window as the newest. It is not built again, but it keeps what still comes.
            if cell.pruned_from <= index < cell.pruned_until and index != cell.open_window:
                result.too_old[cell_id] = result.too_old.get(cell_id, 0) + len(ticks)
                continue
            if cell.newest_us is not None and ticks[0, 0] <= cell.newest_us:
                ticks, shared = _drop_repeats(connection, cell.id, index, ticks, mark)
                has_new_marks |= shared
            if len(ticks):
                added.append(_block_row(cell.id, index, ticks, mark))
        new_blocks += added
        totals.append(_totals_after(cell, added, has_new_marks, arrivals[cell_id] if arrivals else None))
    result.new_count = sum(block.sample_count for block in new_blocks)
    insert_rows(connection, blocks, BlockRow._fields, new_blocks)
    execute_many(connection, f"UPDATE cells SET {_SET_TOTALS} WHERE id = ?", [*map(msgspec.structs.astuple, totals)])
    return result


def _totals_after(cell: Cell, added: list[BlockRow], has_new_marks: bool, arrival: Arrival | None) -> _CellTotals:
    newest_us, last_s, pending, count = cell.newest_us, cell.last_s, cell.pending, cell.sample_count
    for block in added:
        count += block.sample_count
        newest_us = block.last_us if newest_us is None else max(newest_us, block.last_us)
        if block.window_index == cell.open_window:
            last_s, pending = max(last_s or 0.0, block.last_us / 1e6), max(pending, Pending.OPEN_WINDOW.value)
        else:
            pending = Pending.WINDOWS.value
    revision, source = cell.revision + bool(added or has_new_marks), arrival or cell
    heard = source.daemon, source.arrived_s or cell.arrived_s, source.guessed_time_unit
    return _CellTotals(newest_us, last_s, pending, count, revision, *heard, cell.id)


def by_window(ticks: Ticks) -> Iterator[tuple[int, Ticks]]:
    """Split ordered ticks at the windows' edges."""
    if not len(ticks):
        return
    first = int(ticks[0, 0]) // WINDOW_US
    if first == int(ticks[-1, 0]) // WINDOW_US:
        yield first, ticks
        return
    for part in np.split(ticks, np.flatnonzero(np.diff(ticks[:, 0] // WINDOW_US)) + 1):
        yield int(part[0, 0]) // WINDOW_US, part


def _block_row(cell: int, index: int, ticks: Ticks, mark: str | None) -> BlockRow:
    return BlockRow(cell, index, len(ticks), int(ticks[0, 0]), int(ticks[-1, 0]), codec.encode(ticks), mark)


_IS_OF_WINDOW = (blocks.c.cell == bindparam("cell")) & (blocks.c.window_index == bindparam("index"))
_OF_WINDOW = select(blocks.c.id, blocks.c.data, blocks.c.imports).where(_IS_OF_WINDOW)
_OVERLAPPING = _OF_WINDOW.where(blocks.c.last_us >= bindparam("first"), blocks.c.first_us <= bindparam("last"))
_COUNT = select(blocks.c.window_index, func.sum(blocks.c.sample_count)).where(blocks.c.cell == bindparam("cell"))
_COUNTS = _COUNT.group_by(blocks.c.window_index).order_by(blocks.c.window_index)


def _drop_repeats(connection: Connection, cell: int, index: int, ticks: Ticks, mark: str | None) -> tuple[Ticks, bool]:
    """Return the ticks that are not stored yet, and whether any stored ones have gained a second source."""
    span = {"cell": cell, "index": index, "first": int(ticks[0, 0]), "last": int(ticks[-1, 0])}
    found = {key: Block(codec.decode(data), by) for key, data, by in connection.execute(_OVERLAPPING, span)}
    if not found:
        return ticks, False
    shared = [_mark_repeats(connection, cell, key, block, ticks, mark) for key, block in found.items()]
    if any(shared) and any(len(block.ticks) != len(ticks) for block in found.values()):
        # Repeats that come a few at a time would otherwise leave a block each.
        compaction = plan_compaction(cell, index, load_blocks(connection, cell, index), closed=False)
        compact(connection, [compaction] if compaction else [])
    if any(np.array_equal(block.ticks, ticks) for block in found.values()):  # as when a file is imported again
        return ticks[:0], any(shared)
    known = np.concatenate([block.ticks for block in found.values()])
    return codec.without(ticks, known[(known[:, 0] >= span["first"]) & (known[:, 0] <= span["last"])]), any(shared)


def _mark_repeats(connection: Connection, cell: int, key: int, block: Block, ticks: Ticks, mark: str | None) -> bool:
    """Split off those of an imported block's samples that have come again, so that an undo leaves them."""
    if (both := imports.join_marks(block.imports, mark)) == block.imports:
        return False
    rest = ticks[:0] if np.array_equal(block.ticks, ticks) else codec.without(block.ticks, ticks)
    if len(rest) == len(block.ticks):
        return False
    if not len(rest):
        connection.execute(update(blocks).filter_by(id=key).values(imports=both))
        return True
    index = int(ticks[0, 0]) // WINDOW_US
    parts = (rest, block.imports), (codec.without(block.ticks, rest), both)
    compact(connection, [Compaction([key], [_block_row(cell, index, part, by) for part, by in parts])])
    return True


def load_blocks(connection: Connection, cell: int, index: int) -> dict[int, Block]:
    """Return the blocks of one window, by their ids."""
    rows = connection.execute(_OF_WINDOW, {"cell": cell, "index": index}).all()
    return {key: Block(codec.decode(data), by) for key, data, by in rows}


def merge_blocks(parts: Mapping[int, Block]) -> Ticks:
    """Join blocks into one run of ticks, in order."""
    if len(parts) == 1:
        return next(iter(parts.values())).ticks
    return codec.in_order(np.concatenate([np.empty((0, 4), np.int64), *(parts[key].ticks for key in sorted(parts))]))


def load_window(connection: Connection, cell: int, index: int) -> Ticks:
    """Return all the samples of one window, in order."""
    return merge_blocks(load_blocks(connection, cell, index))


class Compaction(msgspec.Struct, frozen=True):
    """Names the blocks to delete, and those that take their place."""

    old_ids: list[int]
    new_blocks: list[BlockRow]


def plan_compaction(cell: int, index: int, parts: Mapping[int, Block], closed: bool) -> Compaction | None:
    """Plan to join a window's blocks that have the same mark. In an open window only small ones are joined."""
    alike: dict[str | None, dict[int, Block]] = {}
    for key, block in parts.items():
        if closed or len(block.ticks) < _SMALL_BLOCK:
            alike.setdefault(block.imports, {})[key] = block
    loose = {by: found for by, found in alike.items() if len(found) > 1}
    new_blocks = [_block_row(cell, index, merge_blocks(found), by) for by, found in loose.items()]
    return Compaction([key for found in loose.values() for key in found], new_blocks) if loose else None


def compact(connection: Connection, compactions: Sequence[Compaction]) -> None:
    """Carry out planned compactions."""
    execute_many(connection, "DELETE FROM blocks WHERE id = ?", [(key,) for one in compactions for key in one.old_ids])
    insert_rows(connection, blocks, BlockRow._fields, [block for one in compactions for block in one.new_blocks])


def window_counts(connection: Connection, cell: int) -> dict[int, int]:
    """Return how many samples each of a cell's windows holds, in order."""
    return {index: int(count) for index, count in connection.execute(_COUNTS, {"cell": cell}).all()}


def fragmented_windows(connection: Connection, cell: int) -> list[int]:
    """Return the windows that have small blocks which could be joined."""
    query = select(blocks.c.window_index).where(blocks.c.cell == cell, blocks.c.sample_count < _SMALL_BLOCK)
    return list(connection.scalars(query.group_by(blocks.c.window_index, blocks.c.imports).having(func.count() > 1)))


def prune(connection: Connection, keep_windows: int, now_s: float, max_cells: int = 200) -> int:
    """Delete raw samples from before each cell's last `keep_windows` closed windows. Returns how many cells it did.

    Only windows that have samples and are not in the future count, so that no wrong date makes recent samples look
    old. Only windows whose derived rows are up to date lose their samples. What comes later with dates before the
    emptied windows is kept, since those dates are probably wrong and must be mended or undone.
    """
    index = windows.c.window_index
    past = select(index).where(
        windows.c.cell == cells.c.id, index < cells.c.open_window, index < int(now_s * 1e6) // WINDOW_US
    )
    last = past.order_by(index.desc()).offset(keep_windows).limit(1).correlate(cells).scalar_subquery()
    derived = cells.c.cell_type.is_not(None) & (cells.c.pending < Pending.WINDOWS.value)
    due = select(cells.c.id, cells.c.pruned_from, cells.c.pruned_until, last).where(
        derived, last >= cells.c.pruned_until
    )
    rows = connection.execute(due.limit(max_cells).with_for_update(of=cells, skip_locked=True)).all()
    for cell, start, until, end in rows:
        if start == until:
            start = connection.scalar(select(func.min(index)).where(windows.c.cell == cell))
        real = select(index).where(windows.c.cell == cell, index.between(start, end))
        emptying = delete(blocks).where(blocks.c.cell == cell, blocks.c.window_index.in_(real))
        imports.note_emptied(connection, cell, connection.scalars(emptying.returning(blocks.c.imports)).all())
        statement = update(cells).values(pruned_from=start, pruned_until=end + 1, revision=cells.c.revision + 1)
        connection.execute(statement.filter_by(id=cell))
    return len(rows)
