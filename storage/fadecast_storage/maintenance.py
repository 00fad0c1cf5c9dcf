"""Looking after an SQLite file: its free space, its write-ahead log and its backups."""

import os
import sqlite3
import stat
import sys
from contextlib import closing, suppress
from pathlib import Path

from fadecast_storage.database import Database, StorageError

_FEW_FREE_PAGES = 64  # new rows soon fill so few, and they are not worth taking the write lock for


def return_free_space(db: Database, max_pages: int = 4096) -> bool:
    """Shrink an SQLite file by some of its unused pages. Returns False once there is nothing to gain."""
    if db.path is None:
        return False
    with db.engine.connect() as connection:
        if connection.exec_driver_sql("PRAGMA freelist_count").scalar_one() < _FEW_FREE_PAGES:
            return False
    with db.write() as connection:
        # The driver steps a statement that returns no rows only once, and each step frees one page.
        for _ in range(min(max_pages, connection.exec_driver_sql("PRAGMA freelist_count").scalar_one())):
            connection.exec_driver_sql("PRAGMA incremental_vacuum(1)").close()
    return True


def backup(db: Database, target: Path) -> None:
    """Write a consistent copy while others go on writing. The target appears only when it is whole."""
    if db.path is None:
        raise StorageError("backup copies SQLite files. Back up PostgreSQL with pg_dump.")
    partial = target.with_name(target.name + ".partial")
    try:
        with closing(sqlite3.connect(db.path)) as source, closing(sqlite3.connect(partial)) as copy:
            source.backup(copy)
        partial.replace(target)
    except (sqlite3.Error, OSError) as error:
        raise StorageError(f"Cannot write the backup {target}: {error}. Check its folder and disk.") from None
    finally:
        if partial.is_file():
            partial.unlink()


def log_bytes(db: Database) -> int:
    """Return the size of the write-ahead log."""
    with suppress(OSError):
        return Path(f"{db.path}-wal").stat().st_size if db.path else 0
    return 0


def checkpoint(db: Database) -> tuple[int, int]:
    """Move what readers allow from the log into the file. Returns the bytes of the log that are moved, and left."""
    with db.engine.connect() as connection:
        _, pages, moved = connection.exec_driver_sql("PRAGMA wal_checkpoint(PASSIVE)").one()
        size = connection.exec_driver_sql("PRAGMA page_size").scalar_one()
    return size * moved, size * (pages - moved)


def close(db: Database) -> None:
    """Close it so that members of its group can still read it.

    A reader needs the -wal and -shm files, which SQLite removes with the last connection. Where the group may enter
    the folder but not write in it, empty ones are put back.
    """
    db.engine.dispose()
    if db.path is None or sys.platform == "win32":
        return
    with suppress(OSError):
        file, folder = db.path.stat(), db.path.parent.stat()
        if folder.st_mode & (stat.S_IXGRP | stat.S_IWGRP) != stat.S_IXGRP or os.geteuid() not in (0, file.st_uid):
            return
        for ending in ("-wal", "-shm"):
            # Never open one that exists: closing it would drop the locks of this process's other connections.
            with suppress(FileExistsError), Path(f"{db.path}{ending}").open("xb") as made:
                os.fchmod(made.fileno(), stat.S_IMODE(file.st_mode))
                os.fchown(made.fileno(), file.st_uid, file.st_gid)
