"""Moving a whole lab to another database."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from fadecast.errors import FadecastError, UsageError
from fadecast.lab import database_identity
from fadecast.workspace import Lab, open_other_lab
from fadecast_storage import cells, database, transfer


@dataclass(frozen=True)
class CopyResult:
    target: str  # with no password
    cell_count: int
    sample_count: int
    row_count: int
    is_move: bool  # False if the source is still in use, or is itself a copy


def copy_lab(source: Lab, url: str, show_progress: Callable[[float], None] = lambda _: None) -> CopyResult:
    """The lab as it is at one moment arrives whole and checked, or the target stays empty."""
    with ExitStack() as stack:
        is_original = database_identity.original_of(source) is None
        target = stack.enter_context(open_other_lab(source, url))
        source_lock, target_lock = database_identity.daemon_lock(source), database_identity.daemon_lock(target)
        stack.callback(source_lock.release)
        stack.callback(target_lock.release)
        if not target_lock.hold():
            raise FadecastError(f"A daemon is running on {target.db.name}. Copy to a new, empty database.")
        is_move = source_lock.hold() and is_original
        with source.db.read() as reading, target.db.write() as writing:
            database.check_encoding(target.db, writing)
            if transfer.row_count(writing):
                raise UsageError(f"{target.db.name} already holds a lab. Copy to a new, empty database.")
            total, done = transfer.row_count(reading), 0

            def advance(rows: int) -> None:
                nonlocal done
                done += rows
                show_progress(done / max(total, 1))

            # SQLite has one daemon with no name, and PostgreSQL any number with names.
            transfer.copy_tables(reading, writing, None if source.daemon == target.daemon else target.daemon, advance)
            database_identity.pass_session(source, target, writing, is_move)
            cell_count, sample_count, _ = cells.totals(writing)
    return CopyResult(target.db.name, cell_count, sample_count, total, is_move)
