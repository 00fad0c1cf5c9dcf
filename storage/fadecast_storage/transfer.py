"""Copying every table from one database to another, of either kind, and checking what arrived."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import msgspec
from sqlalchemy import Connection, Table, delete, func, insert, select

from fadecast_storage.database import Row, StorageError
from fadecast_storage.tables import facts, metadata

_ROWS_AT_ONCE = 250
_encode = msgspec.msgpack.Encoder(order="sorted").encode


def row_count(connection: Connection) -> int:
    """In all tables but the facts, which even a new database has."""
    counts = (select(func.count()).select_from(table) for table in metadata.sorted_tables if table is not facts)
    return sum(connection.execute(count).scalar_one() for count in counts)


def copy_tables(source: Connection, target: Connection, daemon: str | None, advance: Callable[[int], None]) -> None:
    """Fill an empty target in its open transaction. A `daemon` takes the place of each one that a row names."""
    target.execute(delete(facts))
    for table in metadata.sorted_tables:
        sent = 0
        for rows in _rows(source, table):
            for row in rows if daemon is not None else ():
                if row.get("daemon") is not None:
                    row["daemon"] = daemon
            target.execute(insert(table), rows)
            sent += _digest(rows)
            advance(0 if table is facts else len(rows))
        if sent != sum(map(_digest, _rows(target, table))):
            raise StorageError(f"The table {table.name} did not arrive as it was sent, so nothing was kept.")
        if target.dialect.name == "postgresql" and (serial := table.autoincrement_column) is not None:
            sequence = func.pg_get_serial_sequence(table.name, serial.name)
            target.execute(select(func.setval(sequence, func.coalesce(func.max(serial), 0) + 1, False)))


def _rows(connection: Connection, table: Table) -> Iterator[list[Row]]:
    names = table.columns.keys()
    for part in connection.execute(select(table).execution_options(yield_per=_ROWS_AT_ONCE)).partitions():
        yield [dict(zip(names, map(_portable, row), strict=True)) for row in part]


def _portable(value: Any) -> Any:
    """SQLite has no NaN or negative zero, and PostgreSQL's text has no NUL."""
    if isinstance(value, float):
        return value + 0.0 if value == value else None
    return value.replace("\0", "\ufffd") if isinstance(value, str) else value


def _digest(rows: Sequence[Row]) -> int:
    """A sum, since the two databases order text differently."""
    return sum(int.from_bytes(hashlib.blake2b(_encode(list(row.values())), digest_size=16).digest()) for row in rows)
