"""The log of imports, and the marks by which blocks and table rows name the imports that brought them.

A mark is ids with spaces between. Rows with none came over MQTT, or were stored before marks, and no undo takes them.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import msgspec
from sqlalchemy import Connection, delete, insert, select, update

from fadecast_storage.cells import subtract_samples
from fadecast_storage.database import columns_for, execute_many, upsert
from fadecast_storage.records import iso_time
from fadecast_storage.tables import attribute_log, blocks, cells, import_cells, import_log

_MOST_IDS_IN_MARK = 8  # a growing file that is imported every hour must not lengthen its marks for ever


class ImportedCell(msgspec.Struct, frozen=True):
    """Says how many samples or table rows one import added to one cell."""

    cell_id: str
    is_table: bool
    new_count: int
    is_emptied: bool  # retention has taken some of its samples


@dataclass(frozen=True, slots=True)
class LoggedImport:
    """Sums up one import, as `fadecast imports` lists it."""

    id: int
    imported_at: str
    undone_at: str | None
    paths: str
    cells: list[str]  # by their present ids
    sample_count: int  # that were new
    capacity_count: int


class MarkedBlock(msgspec.Struct, frozen=True):
    """Says where a block of samples lies and which imports brought it, without its data."""

    id: int
    window_index: int
    sample_count: int
    imports: str | None


def join_marks(ours: str | None, theirs: str | None) -> str | None:
    """Return the mark of rows that two sources have both brought."""
    if ours is None or theirs is None:
        return None
    return " ".join(sorted({*ours.split(), *theirs.split()}, key=int)[:_MOST_IDS_IN_MARK])


def mark_without(mark: str | None, import_id: int) -> str | None:
    """Take an import out of a mark. The result is empty if that import alone brought the rows."""
    return mark and " ".join(one for one in mark.split() if one != str(import_id))


def begin(connection: Connection, paths: str) -> int:
    """Enter a new import in the log, and return its id."""
    statement = insert(import_log).values(at_s=time.time(), paths=paths).returning(import_log.c.id)
    return int(connection.execute(statement).scalar_one())


def is_undone(connection: Connection, import_id: int, lock: bool = True) -> bool | None:
    """Tell whether an import was undone, or None if there is no such import. The lock keeps it so meanwhile."""
    query = select(import_log.c.undone_s).where(import_log.c.id == import_id)
    row = connection.execute(query.with_for_update() if lock else query).first()
    return None if row is None else row.undone_s is not None


def mark_undone(connection: Connection, import_id: int) -> None:
    """Record that an import was undone. Its row stays, so that its id is never used again."""
    connection.execute(update(import_log).where(import_log.c.id == import_id).values(undone_s=time.time()))
    connection.execute(delete(import_cells).where(import_cells.c.import_id == import_id))


def add_to_count(connection: Connection, import_id: int, cell: int, count: int) -> None:
    """Add to the count of what an import has brought to a cell."""
    count += connection.scalar(select(import_cells.c.new_count).filter_by(cell=cell, import_id=import_id)) or 0
    upsert(connection, import_cells, [{"cell": cell, "import_id": import_id, "new_count": max(count, 0)}])


def note_emptied(connection: Connection, cell: int, marks: Iterable[str | None]) -> None:
    """Record that retention has taken blocks with these marks, which an undo of their imports would need."""
    if ids := {int(one) for mark in marks for one in (mark or "").split()}:
        statement = update(import_cells).filter_by(cell=cell).where(import_cells.c.import_id.in_(ids))
        connection.execute(statement.values(is_emptied=True))


def emptied_count(connection: Connection, cell: int) -> int:
    """Count the imports that have lost some of a cell's samples to retention."""
    return len(connection.execute(select(import_cells).filter_by(cell=cell, is_emptied=True)).all())


def read_log(connection: Connection, limit: int) -> list[LoggedImport]:
    """Return the latest imports, the newest first."""
    rows = connection.execute(select(import_log).order_by(import_log.c.id.desc()).limit(limit)).all()
    by_import, log = imported_cells(connection, rows[-1].id, rows[0].id) if rows else {}, []
    for key, at_s, paths, undone_s in rows:
        parts, undone_at = by_import[key], None if undone_s is None else iso_time(undone_s)
        counts = (sum(part.new_count for part in parts if part.is_table == kind) for kind in (False, True))
        log.append(LoggedImport(key, iso_time(at_s), undone_at, paths, [part.cell_id for part in parts], *counts))
    return log


def imported_cells(connection: Connection, first_id: int, last_id: int) -> dict[int, list[ImportedCell]]:
    """Return what each import in a range of ids brought to each cell."""
    columns = cells.c.cell_id, cells.c.is_table, import_cells.c.new_count, import_cells.c.is_emptied
    query = select(import_cells.c.import_id, *columns).join_from(import_cells, cells).order_by(cells.c.cell_id)
    by_import = defaultdict(list)
    for key, *fields in connection.execute(query.where(import_cells.c.import_id.between(first_id, last_id))):
        by_import[key].append(ImportedCell(*fields))
    return by_import


def marked_blocks(connection: Connection, cell: int) -> list[MarkedBlock]:
    """Return all of a cell's blocks with their marks."""
    query = select(*columns_for(MarkedBlock, blocks)).filter_by(cell=cell)
    return [MarkedBlock(*row) for row in connection.execute(query)]


def remove_from_cell(connection: Connection, cell: int, import_id: int) -> None:
    """Take the import's mark off a cell's blocks, and delete those that nothing else brought."""
    marks = {block: mark_without(block.imports, import_id) for block in marked_blocks(connection, cell)}
    kept = [(mark, block.id) for block, mark in marks.items() if mark and mark != block.imports]
    gone = [block for block, mark in marks.items() if mark == ""]
    execute_many(connection, "UPDATE blocks SET imports = ? WHERE id = ?", kept)
    execute_many(connection, "DELETE FROM blocks WHERE id = ?", [(block.id,) for block in gone])
    subtract_samples(connection, cell, sum(block.sample_count for block in gone))


def move_counts(connection: Connection, source: int, target: int) -> None:
    """Credit one cell's imports to another after a merge, so that an undo finds what has moved."""
    for row in connection.execute(select(import_cells).filter_by(cell=source)).all():
        add_to_count(connection, row.import_id, target, row.new_count)


def recount(connection: Connection, cell: int) -> None:
    """Count a cell's imports again from its marks, after a split. A block counts for the first import to bring it."""
    described = select(attribute_log.c.source).join(import_log, import_log.c.id == attribute_log.c.source)
    counts = Counter(dict.fromkeys(connection.scalars(described.where(attribute_log.c.cell == cell)), 0))
    for block in marked_blocks(connection, cell):
        for place, import_id in enumerate(map(int, (block.imports or "").split())):
            counts[import_id] += block.sample_count * (place == 0)
    connection.execute(delete(import_cells).filter_by(cell=cell, is_emptied=False))
    emptied = set(connection.scalars(select(import_cells.c.import_id).filter_by(cell=cell)))
    for import_id in counts.keys() - emptied:  # the marks no longer tell how much those brought
        add_to_count(connection, import_id, cell, counts[import_id])
