"""Joining two cells that are parts of one test."""

from sqlalchemy import Connection

from fadecast.errors import FadecastError, UsageError
from fadecast.lab.imports.capacity_tables import change_parts, renumber_corrections
from fadecast.lab.imports.conflicts import ConflictCheck
from fadecast.lab.imports.sample_limits import store_ticks
from fadecast.lab.queries.listing import describe_data
from fadecast.lab.wording import Say
from fadecast.pipeline.cell_data import read_table
from fadecast.pipeline.invalidation import clear_alerts, start_over
from fadecast.pipeline.refresh import changing
from fadecast.pipeline.table_join import TablesDisagreeError, join_parts
from fadecast.samples import DAY_S
from fadecast.workspace import Lab, find_cell
from fadecast_storage import annotations, cells, edits, imports, samples, table_parts
from fadecast_storage.records import Cell


def merge(lab: Lab, source_id: str, target_id: str, say: Say, dry_run: bool = False, force: bool = False) -> None:
    """Move all of one cell's data to another, in one transaction. What both have is kept once."""
    with lab.db.read() as connection:  # comparing takes a while, and the daemon must not wait for it
        source, target = _find_both(connection, source_id, target_id, lock=False)
        if source.is_table:
            _joined_parts(connection, source, target)
        elif not force:
            _compare_samples(connection, source, target)
        moved = describe_data(connection, source)
    say(f"This moves {moved} to {target.cell_id}, and removes the id {source.cell_id} with its forecasts and alerts.")
    if source.daemon is not None:
        say(f"Samples that still come as {source.cell_id} start a new cell.")
    if dry_run:
        return
    with changing(lab) as connection:
        source, target = _find_both(connection, source_id, target_id, lock=True)
        if source.is_table:
            parts = _joined_parts(connection, source, target)
            renumber_corrections(connection, source, read_table(connection, source.id).columns, join_parts(parts)[1])
            change_parts(connection, target, parts)
        else:
            _move_samples(lab, connection, source, target)
        _move_details(lab, connection, source, target)
        edits.delete_cell(connection, source)


def _find_both(connection: Connection, source_id: str, target_id: str, lock: bool) -> tuple[Cell, Cell]:
    if source_id == target_id:
        raise UsageError("FROM and INTO are the same cell. Name two.")
    found = {name: find_cell(connection, name, lock) for name in sorted((source_id, target_id))}  # the order of locks
    source, target = found[source_id], found[target_id]
    if source.is_table != target.is_table:
        raise FadecastError("One of them has samples and the other is a capacity table. Keep both, or delete one.")
    first_window = min(samples.window_counts(connection, source.id), default=target.pruned_until)
    if source.is_pruned:
        raise FadecastError(f"Retention has taken samples of {source_id!r}, so it cannot move. Merge the other way.")
    if target.is_pruned and first_window < target.pruned_until:
        raise FadecastError(f"Retention has emptied windows of {target_id!r} that {source_id!r} reaches. Keep both.")
    return source, target


def _joined_parts(connection: Connection, source: Cell, target: Cell) -> list[table_parts.TablePart]:
    parts = sorted(part for cell in (source, target) for part in table_parts.read_parts(connection, cell.id))
    try:
        join_parts(parts)
    except TablesDisagreeError as error:
        raise FadecastError(f"Nothing was merged: one of them {error}. Check that they are one cell.") from None
    return parts


def _compare_samples(connection: Connection, source: Cell, target: Cell) -> None:
    windows = (samples.load_window(connection, source.id, k) for k in samples.window_counts(connection, source.id))
    if conflict := ConflictCheck(connection, target.id).first_conflict(windows):
        raise FadecastError(
            f"Nothing was merged: {target.cell_id} {conflict.text}, so they are not two parts of one test. "
            "Check the ids. If they are right, add --force."
        )


def _move_samples(lab: Lab, connection: Connection, source: Cell, target: Cell) -> None:
    indexes = list(samples.window_counts(connection, source.id))
    for index in indexes:
        for block in edits.remove_window(connection, source.id, index):
            store_ticks(lab, connection, target.cell_id, block.ticks, block.imports)
    if indexes:
        start_over(connection, target, indexes[0])
        clear_alerts(connection, target)


def _move_details(lab: Lab, connection: Connection, source: Cell, target: Cell) -> None:
    """Give the target the source's note, group and other details, where it has none of its own."""
    given = source.given_group if target.given_group is None else target.given_group
    values: cells.CellChanges = {
        "note": target.note or source.note,
        "excluded": target.excluded or source.excluded,
        "given_group": given,
        "group_name": lab.settings.group_of(target.cell_id, given),
        "daemon": source.daemon if target.daemon is None else target.daemon,
        "arrived_s": max(filter(None, (source.arrived_s, target.arrived_s)), default=None),
    }
    cells.change(connection, target.id, values)
    cells.mark_pending(connection, [target.id])
    edits.move_loose_readings(connection, source.cell_id, target.cell_id)
    annotations.hand_over(connection, source.id, target.id)
    if not source.is_table and source.first_s and target.first_s:
        edits.move_issued(connection, source.id, target.id, (source.first_s - target.first_s) / DAY_S)
    imports.move_counts(connection, source.id, target.id)
