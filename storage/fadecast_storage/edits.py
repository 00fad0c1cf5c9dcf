"""Taking stored rows away from a cell, and renaming or deleting it. All of it runs inside the caller's transaction."""

from dataclasses import dataclass

from sqlalchemy import Connection, bindparam, delete, func, select, update

from fadecast_storage import imports, samples
from fadecast_storage.records import Cell
from fadecast_storage.tables import (
    alert_log,
    blocks,
    cells,
    forecasts,
    import_cells,
    loose_readings,
    metadata,
    statuses,
)

_ABOUT_CELLS = alert_log.c.kind != "retraining_failed"  # whose subject is a cell type


@dataclass(frozen=True, slots=True)
class MarkedBlock:
    id: int
    window_index: int
    sample_count: int
    imports: str | None


def marked_blocks(connection: Connection, cell: int) -> list[MarkedBlock]:
    query = select(blocks.c.id, blocks.c.window_index, blocks.c.sample_count, blocks.c.imports).filter_by(cell=cell)
    return [MarkedBlock(*row) for row in connection.execute(query)]


def remove_window(connection: Connection, cell: int, index: int) -> list[samples.Block]:
    """Take a window's samples out of a cell, to be stored elsewhere or otherwise."""
    found = list(samples.load_blocks(connection, cell, index).values())
    connection.execute(delete(blocks).filter_by(cell=cell, window_index=index))
    _count_out(connection, cell, sum(len(block.ticks) for block in found))
    return found


def remove_import(connection: Connection, cell: int, import_id: int) -> None:
    """Take the import's mark off a cell's blocks, and delete those that nothing else brought."""
    marks = {block: imports.mark_without(block.imports, import_id) for block in marked_blocks(connection, cell)}
    if kept := [{"key": block.id, "imports": mark} for block, mark in marks.items() if mark and mark != block.imports]:
        connection.execute(update(blocks).where(blocks.c.id == bindparam("key")), kept)
    gone = [block for block, mark in marks.items() if mark == ""]
    if gone:
        connection.execute(delete(blocks).where(blocks.c.id == bindparam("key")), [{"key": one.id} for one in gone])
    _count_out(connection, cell, sum(block.sample_count for block in gone))


def _count_out(connection: Connection, cell: int, count: int) -> None:
    changes = {"sample_count": cells.c.sample_count - count, "revision": cells.c.revision + 1}
    connection.execute(update(cells).filter_by(id=cell).values(changes))


def update_newest_time(connection: Connection, cell: int) -> None:
    """Work out `newest_us` again, after samples have gone."""
    newest_us = select(func.max(blocks.c.last_us)).filter_by(cell=cell).scalar_subquery()
    connection.execute(update(cells).filter_by(id=cell).values(newest_us=newest_us))


def delete_forecasts_from(connection: Connection, cell: int, from_index: int) -> None:
    """Forecasts are otherwise kept as they were issued, but these rested on data that was wrong."""
    connection.execute(delete(forecasts).where(forecasts.c.cell == cell, forecasts.c.window_index >= from_index))


def hand_over_imports(connection: Connection, giver: int, taker: int) -> None:
    """Let an undo find what has moved to another cell."""
    for row in connection.execute(select(import_cells).filter_by(cell=giver)).all():
        imports.add_to_count(connection, row.import_id, taker, row.new_count, row.first_window)


def recount_imports(connection: Connection, cell: int) -> None:
    """After a split, from the marks that the cell's blocks have. Each block counts for the first import to bring it."""
    tallies: dict[int, tuple[int, int]] = {}
    for block in marked_blocks(connection, cell):
        for place, import_id in enumerate(map(int, (block.imports or "").split())):
            count, first = tallies.get(import_id, (0, block.window_index))
            tallies[import_id] = count + block.sample_count * (place == 0), min(first, block.window_index)
    connection.execute(delete(import_cells).filter_by(cell=cell))
    for import_id, (count, first) in tallies.items():
        imports.add_to_count(connection, import_id, cell, count, first)


def hand_over_readings(connection: Connection, giver: str, taker: str) -> None:
    """Readings that still wait to be joined into samples go with their cell, unless the other id has its own."""
    waiting = list(connection.scalars(select(loose_readings.c.daemon).filter_by(cell_id=taker)))
    statement = update(loose_readings).filter_by(cell_id=giver).where(loose_readings.c.daemon.not_in(waiting))
    connection.execute(statement.values(cell_id=taker))


def drop_readings(connection: Connection, cell_id: str) -> None:
    connection.execute(delete(loose_readings).filter_by(cell_id=cell_id))


def rename(connection: Connection, cell: Cell, new_id: str) -> None:
    hand_over_readings(connection, cell.cell_id, new_id)
    connection.execute(update(cells).filter_by(id=cell.id).values(cell_id=new_id))
    connection.execute(update(alert_log).filter_by(subject=cell.cell_id).where(_ABOUT_CELLS).values(subject=new_id))
    # Its status is due to be published under the new id.
    connection.execute(update(statuses).filter_by(cell=cell.id).values(version=statuses.c.version + 1))


def delete_cell(connection: Connection, cell: Cell) -> None:
    for table in reversed(metadata.sorted_tables):
        if "cell" in table.c:
            connection.execute(delete(table).filter_by(cell=cell.id))
    connection.execute(delete(alert_log).filter_by(subject=cell.cell_id).where(_ABOUT_CELLS))
    connection.execute(delete(cells).filter_by(id=cell.id))
