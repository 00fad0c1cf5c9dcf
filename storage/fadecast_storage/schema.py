"""Bringing a database to the present format, and the facts that it keeps about itself."""

import uuid
from pathlib import Path

from sqlalchemy import Connection, func, inspect, select, text

from fadecast_storage.database import Database, StorageError, check_encoding, lock_number, upsert
from fadecast_storage.tables import facts
from fadecast_storage.views.definitions import view_queries

FORMAT = "0004"  # the newest migration
MIGRATIONS = Path(__file__).parent / "migrations"


def _format_of(connection: Connection) -> str | None:
    if not inspect(connection).has_table("fadecast_format"):
        return None
    return connection.scalars(text("SELECT version_num FROM fadecast_format")).first()


def upgrade(db: Database) -> None:
    """Create or migrate the schema in one transaction. A database that is up to date is only read."""
    with db.read() as connection:
        if (found := _format_of(connection)) is None:
            check_encoding(db, connection)
    if found == FORMAT:
        return
    if found is not None and found > FORMAT:
        raise StorageError(f"{db.name} has format {found}, from a newer fadecast. Upgrade fadecast to open it.")
    from alembic import command  # slow to import, and seldom needed
    from alembic.config import Config

    if db.path is not None:
        with db.engine.connect() as connection:
            connection.exec_driver_sql("PRAGMA auto_vacuum = INCREMENTAL")
            if connection.exec_driver_sql("PRAGMA journal_mode = WAL").scalar() != "wal":
                raise StorageError(f"{db.name} cannot use a write-ahead log. Move it to a local disk.")
    with db.write() as connection:
        if db.path is None:
            connection.execute(select(func.pg_advisory_xact_lock(lock_number("schema"))))
        if (found := _format_of(connection)) == FORMAT:
            return  # another process got there first
        views = view_queries(connection.dialect.name)
        for name in views if found is not None else ():
            connection.exec_driver_sql(f"DROP VIEW IF EXISTS {name}")
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
        command.upgrade(config, FORMAT)
        for name, query in views.items():
            connection.exec_driver_sql(f"CREATE VIEW {name} AS {query}")
        if found is None:
            set_fact(connection, "database_id", uuid.uuid4().hex)


def get_fact(connection: Connection, key: str) -> str | None:
    """Return a fact about the database itself, such as its id, or None if it was never set."""
    return connection.scalars(select(facts.c.value).filter_by(key=key)).first()


def set_fact(connection: Connection, key: str, value: str) -> None:
    """Store a fact about the database itself."""
    upsert(connection, facts, [{"key": key, "value": value}])
