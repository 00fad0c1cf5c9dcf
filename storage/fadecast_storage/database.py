"""Opening a database, its transactions and its locks, on SQLite or PostgreSQL."""

import hashlib
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from msgspec import Struct
from sqlalchemy import Column, Connection, Engine, Table, create_engine, event, func, make_url, select, text
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, DBAPIError, SQLAlchemyError

_IDS_PER_QUERY = 5000  # both databases limit the parameters of one statement
# With these, a server that has vanished from the network is noticed within a minute.
_POSTGRES_DEFAULTS = {"connect_timeout": "10", "keepalives_idle": "30", "tcp_user_timeout": "60000"}


class StorageError(Exception):
    """The database cannot be used, and the message names the cause and the fix."""


class BadUrlError(StorageError):
    """The address names no database that can be opened."""


class MissingDatabaseError(StorageError):
    """The SQLite file does not exist, and the caller did not ask to create it."""


@dataclass(frozen=True)
class Database:
    """An open database, from which callers take read and write transactions."""

    engine: Engine
    path: Path | None  # of an SQLite file

    @property
    def name(self) -> str:
        """Say where the database is, with no password."""
        url = self.engine.url
        return str(self.path or f"postgresql://{url.host or ''}{f':{url.port}' if url.port else ''}/{url.database}")

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """Give one consistent view of the data. Keep it short: a long read holds up SQLite's checkpoints."""
        with self.engine.connect() as connection:
            if self.path is None:
                connection.execution_options(isolation_level="REPEATABLE READ")
            else:
                connection.exec_driver_sql("BEGIN")
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """Give a transaction that is on disk when the block ends."""
        with self.engine.begin() as connection:
            if self.path is not None:
                # Taking the lock first waits for other writers. Upgrading a read would fail instead.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection


def connect(url: str, password: str | None = None, create: bool = True, wait_s: float = 60.0) -> Database:
    """Open a database, without checking its schema. `wait_s` is how long a write waits for a lock."""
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
    """Put a driver's error as a cause and a fix, without the statement or its values."""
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
    """Refuse an encoding that cannot hold every character. SQL_ASCII will do, since it keeps bytes as they come."""
    found = "UTF8" if db.path else connection.scalar(select(func.current_setting("server_encoding")))
    if found not in ("UTF8", "SQL_ASCII"):
        raise StorageError(
            f"{db.name} has the encoding {found}, which cannot hold all text. Make a database with "
            "`createdb --encoding UTF8 --template template0`. `fadecast copy` moves an existing lab there."
        )


def insert_into(dialect: str, table: Table) -> sqlite.Insert | postgresql.Insert:
    """Start an INSERT that can take an ON CONFLICT clause in either dialect."""
    return sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table)


def columns_for(record: type[Struct], table: Table) -> list[Column[Any]]:
    """Return the table's columns in the order of the record's fields, so that a row can fill the record."""
    return [table.c[name] for name in record.__struct_fields__]


def in_batches(ids: Sequence[str]) -> Iterator[Sequence[str]]:
    """Split ids into lists that are short enough for an IN clause."""
    return (ids[at : at + _IDS_PER_QUERY] for at in range(0, len(ids), _IDS_PER_QUERY))


def upsert(connection: Connection, table: Table, rows: Sequence[Mapping[str, Any]]) -> None:
    """Insert the rows, or update the columns that they name."""
    if rows:
        connection.execute(_upsert(connection.dialect.name, table, tuple(rows[0])), rows)


@cache  # building a statement costs more than running it
def _upsert(dialect: str, table: Table, names: tuple[str, ...]) -> sqlite.Insert | postgresql.Insert:
    statement, keys = insert_into(dialect, table), [column.name for column in table.primary_key]
    changes = {name: statement.excluded[name] for name in names if name not in keys}
    return statement.on_conflict_do_update(index_elements=keys, set_=changes)


def execute_many(connection: Connection, sql: str, rows: Sequence[tuple[Any, ...]]) -> None:
    """Run SQL with `?` values for each row, straight through the driver: naming the values costs more than storing."""
    if rows:
        connection.exec_driver_sql(sql if connection.dialect.name == "sqlite" else sql.replace("?", "%s"), list(rows))


def insert_rows(connection: Connection, table: Table, names: Sequence[str], rows: Sequence[tuple[Any, ...]]) -> None:
    """Insert tuples whose values are in the order of `names`."""
    places = ", ".join("?" * len(names))
    execute_many(connection, f"INSERT INTO {table.name} ({', '.join(names)}) VALUES ({places})", rows)


def lock_number(name: str) -> int:
    """Turn a name into the number of a PostgreSQL advisory lock."""
    return int.from_bytes(hashlib.sha256(f"fadecast {name}".encode()).digest()[:7])


class Lock(AbstractContextManager["Lock"]):
    """Makes one process the only holder of a name. It ends with its `with` block, or however the process ends."""

    def __init__(self, db: Database, name: str) -> None:
        self._db, self._name = db, name
        self._release = ExitStack()
        self._session: Connection | None = None
        self._backend: int | None = None
        self._has_file = False

    def __exit__(self, *_: object) -> None:
        self.release()

    def hold(self) -> bool:
        """Try to take or keep the lock. PostgreSQL frees it with a lost session, so a long holder must ask again."""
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
        """Give the lock up, if it is held."""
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
    """Return the file beside an SQLite database that stands for the lock of this name."""
    return path.with_name(f"{path.name}.{name}.lock")
