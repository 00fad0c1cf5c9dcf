"""Reading the public views, with the same Python values from either database."""

import json
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Any

import msgspec
from sqlalchemy import ColumnClause, Connection, Integer, Select, cast, column, func, literal_column, select, table

from fadecast_storage.database import Row
from fadecast_storage.records import CellStatus
from fadecast_storage.tables import discharge_log, statuses


class PastForecast(msgspec.Struct, frozen=True):
    """The columns of `track_record` that score a forecast."""

    cell_id: str
    life_percent: float
    error_percent: float | None
    held: int


class DischargeSpan(msgspec.Struct, frozen=True):
    cycle: int
    start_s: float
    end_s: float
    is_reference: bool | None


def plain(name: str, value: Any) -> Any:
    """PostgreSQL's time stamps as the text that SQLite gives, and SQLite's JSON text as a dict."""
    if isinstance(value, datetime):
        return value.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    return json.loads(value) if name == "scores" and isinstance(value, str) else value


def read_view(
    connection: Connection,
    view: str,
    order_by: str,
    newest: int | None = None,
    choose: Callable[[Sequence[Any]], Sequence[Any]] = list,
    **matching: Any,
) -> list[Row]:
    """Rows whose columns equal (or, given a list, are among) `matching`. `newest` takes the last, last first.

    `choose` picks among the rows while they are named tuples, since making each a dict takes longer than reading it.
    """
    query: Select[Any] = select(literal_column("*")).select_from(table(view))
    for name, wanted in matching.items():
        query = query.where(column(name).in_(wanted) if isinstance(wanted, list) else column(name) == wanted)
    keys: list[ColumnClause[Any]] = [column(name) for name in order_by.split(", ")]
    query = query.order_by(*(key.desc() for key in keys)).limit(newest) if newest else query.order_by(*keys)
    result = connection.execute(query)
    names, rows = list(result.keys()), choose(result.all())
    if connection.dialect.name == "sqlite" and "scores" not in names:
        return [dict(zip(names, row, strict=True)) for row in rows]
    return [{name: plain(name, value) for name, value in zip(names, row, strict=True)} for row in rows]


def columns_of(connection: Connection, view: str) -> list[str]:
    return list(connection.execute(select(literal_column("*")).select_from(table(view)).limit(0)).keys())


def cell_status(connection: Connection, **matching: Any) -> list[CellStatus]:
    return [CellStatus(**row) for row in read_view(connection, "cell_status", "cell_id", **matching)]


def forecasts_by_stage(connection: Connection, cell_ids: list[str], step_percent: int) -> list[PastForecast]:
    """From `track_record`, each cell's last forecast in each step of its life, unless the model had seen the cell."""
    record = table("track_record", *map(column, (*PastForecast.__struct_fields__, "trained_on"))).c
    steps = record.life_percent / step_percent
    step = cast(steps if connection.dialect.name == "sqlite" else func.floor(steps), Integer)  # PostgreSQL would round
    place = func.row_number().over(partition_by=(record.cell_id, step), order_by=record.life_percent.desc())
    rows = select(*record, place.label("place")).where(record.cell_id.in_(cell_ids), record.trained_on == 0).subquery()
    query = select(*(rows.c[name] for name in PastForecast.__struct_fields__)).where(rows.c.place == 1)
    return [PastForecast(*row) for row in connection.execute(query.order_by(rows.c.cell_id, rows.c.life_percent))]


def cycle_on_day(connection: Connection, cell_id: str, day: float) -> int | None:
    """The last cycle that had ended by that day."""
    cycles = table("cycles", column("cell_id"), column("cycle"), column("day")).c
    last: Select[int] = select(func.max(cycles.cycle)).where(cycles.cell_id == cell_id, cycles.day <= day)
    return connection.scalar(last)


def discharge_spans(connection: Connection, cell: int) -> list[DischargeSpan]:
    """Each discharge, in order."""
    log = discharge_log.c
    is_reference = log.series == select(statuses.c.series).where(statuses.c.cell == cell).scalar_subquery()
    query = select(log.cycle, log.start_s, log.end_s, is_reference & (log.carried == 0))
    rows = connection.execute(query.where(log.cell == cell, log.cycle.is_not(None)).order_by(log.cycle))
    return [DischargeSpan(*row) for row in rows]


def state_counts(connection: Connection) -> dict[str, int]:
    query: Select[Any, int] = (
        select(column("state"), func.count()).select_from(table("cell_status")).group_by(column("state"))
    )
    return {state: count for state, count in connection.execute(query)}
