"""Undoing an import, and deleting a cell. Each is one transaction, and says what it will remove before it does."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from sqlalchemy import Connection

from fadecast.errors import FadecastError, NotFoundError
from fadecast.lab.imports.capacity_tables import replace_points
from fadecast.pipeline.invalidation import clear_alerts, start_over
from fadecast.pipeline.update import catch_up, finish_deferred
from fadecast.workspace import Lab, find_cell
from fadecast_storage import cells, edits, imports, table_points
from fadecast_storage.records import Cell
from fadecast_storage.table_points import TablePoints

Say = Callable[[str], None]
_LARGEST_ID = 2**63 - 1


@dataclass(frozen=True, slots=True)
class _Removal:
    text: str
    carry_out: Callable[[], None]


def contents(connection: Connection, cell: Cell) -> str:
    if cell.is_table:
        return f"{len(table_points.read_marks(connection, cell.id)):,} capacities"
    return f"{cell.sample_count:,} samples"


def delete_cell(lab: Lab, cell_id: str, say: Say, dry_run: bool = False) -> None:
    with lab.db.read() as connection:
        cell = find_cell(connection, cell_id)
        say(f"This removes the cell {cell.cell_id} with its {contents(connection, cell)}, forecasts, alerts and note.")
    if cell.daemon is not None:
        say("It has live samples, which may exist nowhere else. `fadecast export` saves them first.")
    if not dry_run:
        with lab.db.write() as connection:
            edits.delete_cell(connection, find_cell(connection, cell_id, lock=True))
            edits.drop_readings(connection, cell.cell_id)
        _refresh_peers(lab, {cell.cell_type})


def _refresh_peers(lab: Lab, type_names: set[str | None]) -> None:
    """Imported cells may have leant on what is gone, and no new sample will come to put their forecasts right."""
    with lab.db.read() as connection:
        alike = {cell.cell_id for cell in cells.all_cells(connection) if cell.cell_type in type_names}
    finish_deferred(lab, alike)


def undo_import(lab: Lab, import_id: int, say: Say, dry_run: bool = False) -> None:
    """Remove what this import alone has brought."""
    # Said outside the write, so that a terminal which is not being read cannot hold up the daemon.
    with lab.db.read() as connection:
        removals = _plan(connection, import_id, lock=False)
    for removal in removals.values():
        say(removal.text)
    if dry_run:
        return
    with lab.db.write() as connection:
        removals = _plan(connection, import_id, lock=True)
        type_names = {find_cell(connection, cell_id).cell_type for cell_id in removals}
        for removal in removals.values():
            removal.carry_out()
        imports.mark_undone(connection, import_id)
    for cell_id in removals:
        catch_up(lab, cell_id)
    _refresh_peers(lab, type_names)


def _plan(connection: Connection, import_id: int, lock: bool) -> dict[str, _Removal]:
    if not (0 < import_id <= _LARGEST_ID and imports.read_log(connection, import_id=import_id)):
        raise NotFoundError(f"There is no import {import_id}. `fadecast imports` lists them.")
    if imports.is_undone(connection, import_id, lock):
        raise FadecastError(f"Import {import_id} has already been undone.")
    removals = {}
    for part in imports.read_log(connection, import_id=import_id)[0].cells:
        cell = find_cell(connection, part.cell_id, lock)
        plan = _of_table if cell.is_table else _of_samples
        removals[cell.cell_id] = plan(connection, cell, import_id, part)
    return removals


def _whole(connection: Connection, cell: Cell) -> _Removal:
    text = f"{cell.cell_id}: this removes the cell, with all its {contents(connection, cell)}."
    return _Removal(text, partial(edits.delete_cell, connection, cell))


def _some(cell: Cell, noun: str, gone: int, total: int) -> str:
    return f"{cell.cell_id}: this removes {gone:,} {noun}, and keeps {total - gone:,} that have another source."


def _of_table(connection: Connection, cell: Cell, import_id: int, _: imports.ImportedCell) -> _Removal:
    marks = [imports.mark_without(mark, import_id) for mark in table_points.read_marks(connection, cell.id)]
    kept = [row for row, mark in enumerate(marks) if mark != ""]
    if not kept:
        return _whole(connection, cell)

    def carry_out() -> None:
        points = TablePoints(*table_points.read_points(connection, cell.id).rows()[kept].T)
        replace_points(connection, cell.id, points, [marks[row] for row in kept])
        if len(kept) < len(marks):
            clear_alerts(connection, cell)

    return _Removal(_some(cell, "capacities", len(marks) - len(kept), len(marks)), carry_out)


def _of_samples(connection: Connection, cell: Cell, import_id: int, part: imports.ImportedCell) -> _Removal:
    blocks = edits.marked_blocks(connection, cell.id)
    gone = [block for block in blocks if imports.mark_without(block.imports, import_id) == ""]
    count = sum(block.sample_count for block in gone)
    was_alone = len(gone) == len(blocks) and cell.daemon is None and part.new_count == cell.sample_count
    if count == cell.sample_count or was_alone:
        return _whole(connection, cell)
    if cell.pruned_until > cell.pruned_from and (part.first_window or 0) < cell.pruned_until:
        raise FadecastError(
            f"Retention has emptied windows of {cell.cell_id!r} that this import reaches into, so it cannot be undone. "
            "`fadecast cell exclude` keeps the cell out of training, and `fadecast cell delete` removes it."
        )

    def carry_out() -> None:
        edits.remove_import(connection, cell.id, import_id)
        if gone:
            start_over(connection, cell, min(block.window_index for block in gone))
            clear_alerts(connection, cell)

    return _Removal(_some(cell, "samples", count, cell.sample_count), carry_out)
