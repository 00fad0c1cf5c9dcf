"""Opening a database, its transactions and its locks. All that differs by SQL dialect, bar views, is here."""

import hashlib
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Engine, Table, create_engine, event, func, make_url, select
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, DBAPIError, SQLAlchemyError

Row = dict[str, Any]  # for SQL parameters, and for rows of views on their way out as JSON


class StorageError(Exception):
    """The message names the cause and the fix."""


class BadUrlError(StorageError):
    pass


class MissingDatabaseError(StorageError):
    pass


@dataclass(frozen=True)
class Database:
    engine: Engine
    path: Path | None  # of an SQLite file

    @property
    def name(self) -> str:
        """Where it is, with no password."""
        url = self.engine.url
        return str(self.path or f"postgresql://{url.host or ''}{f':{url.port}' if url.port else ''}/{url.database}")

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """One consistent view of the data. Keep it short: a long read holds up SQLite's checkpoints."""
        with self.engine.connect() as connection:
            if self.path is None:
                connection.execution_options(isolation_level="REPEATABLE READ")
            else:
                connection.exec_driver_sql("BEGIN")
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction that is on disk when the block ends."""
        with self.engine.begin() as connection:
            if self.path is not None:
                # Taking the lock first waits for other writers. Upgrading a read would fail instead.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection


def connect(url: str, password: str | None = None, create: bool = True, wait_s: float = 60.0) -> Database:
    """`wait_s` is how long a write waits for a lock. The schema is not checked: see `schema.upgrade`."""
    try:
        parsed = make_url(url)
    except (ArgumentError, ValueError):
        raise BadUrlError("it is not a database address; write it like sqlite:///fadecast.db") from None
    if parsed.get_backend_name() in ("postgresql", "postgres"):
        parsed = parsed.set(drivername="postgresql+psycopg", password=password or parsed.password)
        options = {"connect_timeout": 10, "options": f"-c lock_timeout={round(wait_s * 1000)}"}
        try:
            return Database(create_engine(parsed, connect_args=options, pool_pre_ping=True), None)
        except ImportError:
            raise BadUrlError("PostgreSQL needs the postgres extra: pip install '.[postgres]'") from None
    if parsed.get_backend_name() != "sqlite" or parsed.database in (None, "", ":memory:"):
        raise BadUrlError("it must name an SQLite file (sqlite:///fadecast.db) or a PostgreSQL database")
    path = Path(str(parsed.database)).expanduser().resolve()
    if not create and not path.exists():
        raise MissingDatabaseError(f"There is no database at {path} yet. `run` or `import` makes it.")
    if not path.parent.is_dir():
        raise BadUrlError(f"the folder {path.parent} does not exist; make it first")
    engine = create_engine(
        parsed.set(drivername="sqlite", database=str(path)), connect_args={"timeout": wait_s}, max_overflow=50
    )

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: object) -> None:
        connection.isolation_level = None  # `read` and `write` begin their own transactions
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute("PRAGMA journal_size_limit = 4194304")

    return Database(engine, path)


def explain(db: Database, error: SQLAlchemyError) -> str:
    """A driver's error as a cause and a fix, without the statement or its values."""
    cause = str(error.orig if isinstance(error, DBAPIError) else error).strip().splitlines()[0]
    fixes = {
        "lock": "Another program holds a write lock: end its transaction.",
        "full": "Free some disk space.",
        "space": "Free some disk space.",
        "i/o": "Check that the disk has room, and is not a network drive.",
        "not a database": "Check storage.url, or restore a backup.",
        "malformed": "Restore a backup.",
        "readonly": "Check who may write to the file and its folder.",
    }
    fix = next((text for word, text in fixes.items() if word in cause.lower()), "Check storage.url.")
    return f"Database {db.name}: {cause}. {fix}"


def insert_into(connection: Connection, table: Table) -> sqlite.Insert | postgresql.Insert:
    """An INSERT that can take an ON CONFLICT clause."""
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


def upsert(connection: Connection, table: Table, rows: Sequence[Mapping[str, Any]]) -> None:
    """Insert the rows, or update the columns that they name."""
    if rows:
        statement = insert_into(connection, table)
        keys = [column.name for column in table.primary_key]
        changes = {name: statement.excluded[name] for name in rows[0] if name not in keys}
        connection.execute(statement.on_conflict_do_update(index_elements=keys, set_=changes), rows)


def lock_number(name: str) -> int:
    return int.from_bytes(hashlib.sha256(f"fadecast {name}".encode()).digest()[:7])


@contextmanager
def exclusive(db: Database, name: str) -> Iterator[bool]:
    """Try to be the only process that holds `name`. The lock ends with the process, however that ends."""
    if db.path is None:
        with db.engine.connect() as connection:
            try:
                held = bool(connection.scalar(select(func.pg_try_advisory_lock(lock_number(name)))))
                connection.commit()
                yield held
            finally:
                connection.invalidate()  # ending the session is what frees the lock
        return
    from filelock import FileLock, Timeout

    lock = FileLock(f"{db.path}.{name}.lock", blocking=False, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        yield False
        return
    try:
        yield True
    finally:
        lock.release()


def return_free_space(db: Database, max_pages: int = 4096) -> bool:
    """Shrink an SQLite file by some of its unused pages. False once there is nothing to gain."""
    if db.path is None:
        return False
    with db.engine.connect() as connection:
        if connection.exec_driver_sql("PRAGMA freelist_count").scalar_one() < 64:
            return False
    with db.write() as connection:
        # The driver steps a statement that returns no rows only once, and each step frees one page.
        for _ in range(min(max_pages, connection.exec_driver_sql("PRAGMA freelist_count").scalar_one())):
            connection.exec_driver_sql("PRAGMA incremental_vacuum(1)").close()
    return True


def backup(db: Database, target: Path) -> None:
    """A consistent copy, made while others write. The target appears only when it is whole."""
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
