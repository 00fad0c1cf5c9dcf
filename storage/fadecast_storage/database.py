"""Opening a database, its transactions and its locks. All that differs by SQL dialect, bar views, is here."""

import hashlib
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Engine, Table, create_engine, event, func, make_url, select, text
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, DBAPIError, SQLAlchemyError

Row = dict[str, Any]  # for SQL parameters, and for rows of views on their way out as JSON

# With these, a server that has vanished from the network is noticed within a minute.
_POSTGRES_DEFAULTS = {"connect_timeout": "10", "keepalives_idle": "30", "tcp_user_timeout": "60000"}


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
        # The last of two values counts, so the user's own options come last.
        own = parsed.normalized_query.get("options", [os.environ.get("PGOPTIONS", "")])
        options = {name: value for name, value in _POSTGRES_DEFAULTS.items() if name not in parsed.query}
        options |= {"options": " ".join([f"-c lock_timeout={round(wait_s * 1000)}", *own]), "client_encoding": "utf8"}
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


def describe_error(db: Database, error: SQLAlchemyError) -> str:
    """A driver's error as a cause and a fix, without the statement or its values."""
    cause = str(error.orig if isinstance(error, DBAPIError) else error).strip().splitlines()[0]
    fixes = {
        "lock": "Another program holds a write lock: end its transaction.",
        "no schema": "Create the schema that storage.url names.",
        "full": "Free some disk space.",
        "space": "Free some disk space.",
        "i/o": "Check that the disk has room, and is not a network drive.",
        "not a database": "Check storage.url, or restore a backup.",
        "malformed": "Restore a backup.",
        "readonly": "Check who may write to the file and its folder.",
    }
    fix = next((advice for word, advice in fixes.items() if word in cause.lower()), "Check storage.url.")
    return f"Database {db.name}: {cause}. {fix}"


def check_encoding(db: Database, connection: Connection) -> None:
    """Cell ids and refused messages may hold any character. SQL_ASCII will do, since it keeps bytes as they come."""
    found = "UTF8" if db.path else connection.scalar(select(func.current_setting("server_encoding")))
    if found not in ("UTF8", "SQL_ASCII"):
        raise StorageError(
            f"{db.name} has the encoding {found}, which cannot hold all text. Make a database with "
            "`createdb --encoding UTF8 --template template0`. `fadecast copy` moves an existing lab there."
        )


def insert_into(dialect: str, table: Table) -> sqlite.Insert | postgresql.Insert:
    """An INSERT that can take an ON CONFLICT clause."""
    return sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table)


def upsert(connection: Connection, table: Table, rows: Sequence[Mapping[str, Any]]) -> None:
    """Insert the rows, or update the columns that they name."""
    if rows:
        connection.execute(_upsert(connection.dialect.name, table, tuple(rows[0])), rows)


@cache  # building a statement costs more than running it
def _upsert(dialect: str, table: Table, names: tuple[str, ...]) -> sqlite.Insert | postgresql.Insert:
    statement, keys = insert_into(dialect, table), [column.name for column in table.primary_key]
    changes = {name: statement.excluded[name] for name in names if name not in keys}
    return statement.on_conflict_do_update(index_elements=keys, set_=changes)


def for_rows(connection: Connection, sql: str, rows: Sequence[tuple[Any, ...]]) -> None:
    """Straight to the driver, since naming each value of each row takes longer than storing it. Values are `?`."""
    if rows:
        connection.exec_driver_sql(sql if connection.dialect.name == "sqlite" else sql.replace("?", "%s"), list(rows))


def insert_rows(connection: Connection, table: Table, names: Sequence[str], rows: Sequence[tuple[Any, ...]]) -> None:
    for_rows(connection, f"INSERT INTO {table.name} ({', '.join(names)}) VALUES ({', '.join('?' * len(names))})", rows)


def lock_number(name: str) -> int:
    return int.from_bytes(hashlib.sha256(f"fadecast {name}".encode()).digest()[:7])


class Lock:
    """Makes one process the only holder of a name. It ends with the process, however that ends."""

    def __init__(self, db: Database, name: str) -> None:
        self._db, self._name = db, name
        self._release = ExitStack()
        self._session: Connection | None = None
        self._backend: int | None = None
        self._has_file = False

    def hold(self) -> bool:
        """Take it or keep it. PostgreSQL frees it when the session ends, so a long holder must ask now and then."""
        if self._db.path is None:
            return self._hold_session()
        if not self._has_file:
            from filelock import FileLock, Timeout

            with suppress(Timeout):
                file = FileLock(lock_file(self._db.path, self._name), blocking=False, thread_local=False)
                self._release.enter_context(file)
                self._has_file = True
        return self._has_file

    def release(self) -> None:
        self._release.close()
        self._session, self._has_file = None, False

    def _hold_session(self) -> bool:
        if self._session is not None:
            with suppress(DBAPIError):
                return bool(self._session.scalar(select(1)))
        self.release()
        session = self._release.enter_context(self._db.engine.connect())
        self._release.callback(session.invalidate)  # ending the session is what frees the lock
        session.execution_options(isolation_level="AUTOCOMMIT")
        schema = session.scalar(select(func.current_schema()))  # each may hold a lab of its own
        number = lock_number(self._name if schema == "public" else f"{self._name} in {schema}")
        if session.scalar(select(func.pg_try_advisory_lock(number))):
            self._session, self._backend = session, session.scalar(select(func.pg_backend_pid()))
            return True
        # After a network fault, the server may still be keeping it for this holder's old session.
        mine = "SELECT 1 FROM pg_locks WHERE locktype = 'advisory' AND granted AND pid = :pid AND objid::bigint = :low"
        return bool(session.scalar(text(mine), {"pid": self._backend or 0, "low": number % 2**32}))


def lock_file(path: Path, name: str) -> Path:
    return path.with_name(f"{path.name}.{name}.lock")


@contextmanager
def exclusive(db: Database, name: str) -> Iterator[bool]:
    """Try to hold a `Lock` for the length of the block."""
    lock = Lock(db, name)
    try:
        yield lock.hold()
    finally:
        lock.release()
