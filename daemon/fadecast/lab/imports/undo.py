"""Undoing an import.

An undo removes the samples, tables and attributes that this import alone brought, and the backtests that rested on
them. A table that it replaced comes back. What also came live or in another import stays, and so do corrections.
A cell that is left with nothing is removed whole.
"""

from collections.abc import Callable
from functools import partial

import msgspec
from sqlalchemy import Connection

from fadecast.errors import FadecastError, NotFoundError
from fadecast.lab.imports.capacity_tables import change_parts
from fadecast.lab.queries.listing import describe_data
from fadecast.lab.wording import Say
from fadecast.pipeline.invalidation import clear_alerts, start_over
from fadecast.pipeline.refresh import changing
from fadecast.pipeline.table_join import TablesDisagreeError, join_parts
from fadecast.workspace import Lab, find_cell
from fadecast_storage import annotations, cells, edits, imports, table_parts
from fadecast_storage.records import Cell

_LARGEST_ID = 2**63 - 1  # that the databases can compare


class _Removal(msgspec.Struct, frozen=True):
    text: str
    carry_out: Callable[[], None]


def undo_import(lab: Lab, import_id: int, say: Say, dry_run: bool = False) -> None:
    """Say what the undo removes from each cell, and then remove it all in one transaction."""
    # The user is told before the write, so that a terminal which is not being read cannot hold up the daemon.
    with lab.db.read() as connection:
        removals = _plan(connection, import_id, lock=False)
    for removal in removals.values():
        say(removal.text)
    if dry_run:
        return
    with changing(lab) as connection:
        for cell_id, removal in _plan(connection, import_id, lock=True).items():
            key = find_cell(connection, cell_id).id
            annotations.remove_import(connection, key, import_id)
            cells.mark_pending(connection, [key])
            removal.carry_out()
        imports.mark_undone(connection, import_id)


def _plan(connection: Connection, import_id: int, lock: bool) -> dict[str, _Removal]:
    is_undone = imports.is_undone(connection, import_id, lock) if 0 < import_id <= _LARGEST_ID else None
    if is_undone is None:
        raise NotFoundError(f"There is no import {import_id}. `fadecast imports` lists them.")
    if is_undone:
        raise FadecastError(f"Import {import_id} has already been undone.")
    removals = {}
    for part in imports.imported_cells(connection, import_id, import_id)[import_id]:
        cell = find_cell(connection, part.cell_id, lock)
        plan = _remove_table_rows if cell.is_table else _remove_samples
        removals[cell.cell_id] = plan(connection, cell, import_id, part)
    return removals


def _remove_cell(connection: Connection, cell: Cell) -> _Removal:
    text = f"{cell.cell_id}: this removes the cell, with all its {describe_data(connection, cell)}."
    return _Removal(text, partial(edits.delete_cell, connection, cell))


def _describe(cell: Cell, noun: str, gone: int, total: int) -> str:
    return f"{cell.cell_id}: this removes {gone:,} {noun}, and keeps {total - gone:,} that have another source."


def _remove_table_rows(connection: Connection, cell: Cell, import_id: int, _: imports.ImportedCell) -> _Removal:
    parts = table_parts.read_parts(connection, cell.id)
    if not (kept := table_parts.without_import(parts, import_id)):
        return _remove_cell(connection, cell)
    try:
        before, after = (len(join_parts(own)[1]["capacity"]) for own in (parts, kept))
    except TablesDisagreeError:
        raise FadecastError(
            f"A later table of {cell.cell_id!r} fits this import's rows, and not those that it would bring back. "
            "Undo the later import first."
        ) from None
    text = _describe(cell, "capacities", before - after, before)
    if any(part.replaced_by == import_id for part in parts):
        text = f"{cell.cell_id}: this brings back the table that was replaced, and leaves {after:,} capacities."
    return _Removal(text, partial(change_parts, connection, cell, kept))


def _remove_samples(connection: Connection, cell: Cell, import_id: int, part: imports.ImportedCell) -> _Removal:
    blocks = imports.marked_blocks(connection, cell.id)
    gone = [block for block in blocks if imports.mark_without(block.imports, import_id) == ""]
    count = sum(block.sample_count for block in gone)
    was_alone = len(gone) == len(blocks) and cell.daemon is None and part.new_count == cell.sample_count
    if count == cell.sample_count or was_alone:
        return _remove_cell(connection, cell)
    # Emptied windows cannot be built again, but they can go whole if this import brought all that they held.
    emptied = edits.emptied_sample_count(connection, cell) if part.is_emptied else 0
    if part.is_emptied and (count + emptied != part.new_count or imports.emptied_count(connection, cell.id) > 1):
        raise FadecastError(
            f"Retention has emptied windows of {cell.cell_id!r} that this import reaches into, so it cannot be undone. "
            "`fadecast cell exclude` keeps the cell out of training, and `fadecast cell delete` removes it."
        )

    def carry_out() -> None:
        imports.remove_from_cell(connection, cell.id, import_id)
        if emptied:
            edits.forget_emptied(connection, cell)
        if indexes := [block.window_index for block in gone] + [cell.pruned_from] * part.is_emptied:
            start_over(connection, find_cell(connection, cell.cell_id), min(indexes))
            clear_alerts(connection, cell)

    return _Removal(_describe(cell, "samples", count + emptied, cell.sample_count), carry_out)
