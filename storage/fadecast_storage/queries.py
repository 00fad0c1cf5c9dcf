"""Reading the public views, with the same Python values from either database."""

import json
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import Connection, Select, column, func, literal_column, select, table

from fadecast_storage.database import Row
from fadecast_storage.records import CellStatus


def plain(name: str, value: Any) -> Any:
    """PostgreSQL's time stamps as the text that SQLite gives, and SQLite's JSON text as a dict."""
    if isinstance(value, datetime):
        return value.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    return json.loads(value) if name == "scores" and isinstance(value, str) else value


def read_view(
    connection: Connection, view: str, order_by: str, newest: int | None = None, **matching: Any
) -> list[Row]:
    """Rows whose columns equal (or, given a list, are among) `matching`. `newest` takes the last, last first."""
    query: Select[Any] = select(literal_column("*")).select_from(table(view))
    for name, wanted in matching.items():
        query = query.where(column(name).in_(wanted) if isinstance(wanted, list) else column(name) == wanted)
    query = query.order_by(column(order_by).desc()).limit(newest) if newest else query.order_by(column(order_by))
    result = connection.execute(query)
    names = list(result.keys())
    if connection.dialect.name == "sqlite" and "scores" not in names:
        return [dict(zip(names, row, strict=True)) for row in result]
    return [{name: plain(name, value) for name, value in zip(names, row, strict=True)} for row in result]


def columns_of(connection: Connection, view: str) -> list[str]:
    return list(connection.execute(select(literal_column("*")).select_from(table(view)).limit(0)).keys())


def cell_status(connection: Connection, **matching: Any) -> list[CellStatus]:
    return [CellStatus(**row) for row in read_view(connection, "cell_status", "cell_id", **matching)]


def state_counts(connection: Connection) -> dict[str, int]:
    query: Select[Any, int] = (
        select(column("state"), func.count()).select_from(table("cell_status")).group_by(column("state"))
    )
    return {state: count for state, count in connection.execute(query)}
