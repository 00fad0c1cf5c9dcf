"""Moving a whole lab to another database."""

from collections.abc import Callable

import msgspec

from fadecast.errors import FadecastError, UsageError
from fadecast.lab.database_identity import daemon_lock, original_of, pass_session
from fadecast.workspace import Lab, open_other_lab
from fadecast_storage import cells, database, transfer


class CopyResult(msgspec.Struct, frozen=True):
    """Says where a lab was copied to, and how much of it there was."""

    target: str  # with no password
    cell_count: int
    sample_count: int
    row_count: int
    is_move: bool  # False if the source is still in use, or is itself a copy


def copy_lab(source: Lab, url: str, show_progress: Callable[[float], None] = lambda _: None) -> CopyResult:
    """Copy the lab as it is at one moment. It arrives whole and checked, or the target stays empty."""
    is_original = original_of(source) is None
    with open_other_lab(source, url) as target, daemon_lock(source) as source_lock, daemon_lock(target) as target_lock:
        if not target_lock.hold():
            raise FadecastError(f"A daemon is running on {target.db.name}. Copy to a new, empty database.")
        is_move = source_lock.hold() and is_original
        with source.db.read() as reading, target.db.write() as writing:
            database.check_encoding(target.db, writing)
            if transfer.row_count(writing):
                raise UsageError(f"{target.db.name} already holds a lab. Copy to a new, empty database.")
            # SQLite has one daemon with no name, and PostgreSQL any number with names.
            daemon = None if source.daemon == target.daemon else target.daemon
            transfer.copy_tables(reading, writing, daemon, show_progress)
            pass_session(source, target, writing, is_move)
            cell_count, sample_count, _ = cells.totals(writing)
            return CopyResult(target.db.name, cell_count, sample_count, transfer.row_count(reading), is_move)
