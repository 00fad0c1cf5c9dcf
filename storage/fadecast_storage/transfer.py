"""Copying every table from one database to another, of either kind, and checking what arrived."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import msgspec
from sqlalchemy import Connection, Table, delete, func, insert, select

from fadecast_storage.database import StorageError
from fadecast_storage.tables import facts, metadata

_ROWS_AT_ONCE = 250  # a row may hold a whole block of samples or a model, so few are kept in memory
_encode = msgspec.msgpack.Encoder(order="sorted").encode


def row_count(connection: Connection) -> int:
    """Count the rows of all tables but the facts, which even a new database has."""
    counts = (select(func.count()).select_from(table) for table in metadata.sorted_tables if table is not facts)
    return sum(connection.execute(count).scalar_one() for count in counts)


def copy_tables(source: Connection, target: Connection, daemon: str | None, progress: Callable[[float], None]) -> None:
    """Fill an empty target in its open transaction. A `daemon` replaces the daemon that any row names."""
    target.execute(delete(facts))
    total, done = max(row_count(source), 1), 0
    for table in metadata.sorted_tables:
        sent = 0
        for rows in _rows(source, table):
            for row in rows if daemon is not None else ():
                if row.get("daemon") is not None:
                    row["daemon"] = daemon
            target.execute(insert(table), rows)
            sent += _digest(rows)
            done += 0 if table is facts else len(rows)
            progress(done / total)
        if sent != sum(map(_digest, _rows(target, table))):
            raise StorageError(f"The table {table.name} did not arrive as it was sent, so nothing was kept.")
        if target.dialect.name == "postgresql" and (serial := table.autoincrement_column) is not None:
            sequence = func.pg_get_serial_sequence(table.name, serial.name)
            target.execute(select(func.setval(sequence, func.coalesce(func.max(serial), 0) + 1, False)))


def _rows(connection: Connection, table: Table) -> Iterator[list[dict[str, Any]]]:
    names = table.columns.keys()
    for part in connection.execute(select(table).execution_options(yield_per=_ROWS_AT_ONCE)).partitions():
        yield [dict(zip(names, map(_portable, row), strict=True)) for row in part]


def _portable(value: Any) -> Any:
    """SQLite has no NaN or negative zero, and PostgreSQL's text has no NUL."""
    if isinstance(value, float):
        return value + 0.0 if value == value else None
    return value.replace("\0", "\ufffd") if isinstance(value, str) else value


def _digest(rows: Sequence[dict[str, Any]]) -> int:
    """Add up a hash of each row. Their order must not count, since the two databases sort text differently."""
    return sum(int.from_bytes(hashlib.blake2b(_encode(list(row.values())), digest_size=16).digest()) for row in rows)
