"""Reading the public views, with the same Python values from either database."""

import json
from collections.abc import Sequence
from datetime import datetime
from typing import Any, TypeVar

import msgspec
from sqlalchemy import ColumnClause, Connection, Integer, Select, cast, column, func, literal_column, select, table

from fadecast_storage.records import AlertRow, CellStatus, DecisionRow, ModelRow, RefusalRow, iso_time
from fadecast_storage.tables import cycle_log

ViewRecord = TypeVar("ViewRecord", AlertRow, DecisionRow, ModelRow, RefusalRow)
SqlRows = Sequence[Any]  # named tuples, as the driver gives them
_VIEW_OF = {AlertRow: "alerts", DecisionRow: "training_decisions", ModelRow: "models", RefusalRow: "refusals"}


class IssuedEnd(msgspec.Struct, frozen=True):
    """Holds the end of life that was forecast at some age, with both in days or both in cycles."""

    age: float | None
    soh_percent: float | None
    end: float
    end_low: float | None
    end_high: float | None
    is_backtest: int


class PastForecast(msgspec.Struct, frozen=True):
    """Holds the columns of `track_record` that score a forecast."""

    cell_id: str
    life_percent: float
    error_percent: float | None
    held: int
    is_backtest: int


class DischargeSpan(msgspec.Struct, frozen=True):
    """Says when a cycle's discharge began and ended."""

    cycle: int
    start_s: float
    end_s: float
    is_reference: bool | None


def _plain(name: str, value: Any) -> Any:
    """Turn PostgreSQL's time stamps into the text that SQLite gives, and SQLite's JSON text into a dict."""
    if isinstance(value, datetime):
        return iso_time(value.timestamp())
    return json.loads(value) if name == "scores" and isinstance(value, str) else value


def as_json(connection: Connection, rows: SqlRows) -> list[dict[str, Any]]:
    """Turn rows into JSON objects, which are the same from either database."""
    names = rows[0]._fields if rows else ()
    if connection.dialect.name == "sqlite" and "scores" not in names:
        return [dict(zip(names, row, strict=True)) for row in rows]
    return [{name: _plain(name, value) for name, value in zip(names, row, strict=True)} for row in rows]


def select_rows(connection: Connection, view: str, order_by: str, newest: int = 0, **where: object) -> SqlRows:
    """Return a view's rows whose columns equal, or are in, the values of `where`. `newest` takes the last, reversed."""
    query: Select[Any] = select(literal_column("*")).select_from(table(view))
    for name, wanted in where.items():
        query = query.where(column(name).in_(wanted) if isinstance(wanted, list) else column(name) == wanted)
    keys: list[ColumnClause[Any]] = [column(name) for name in order_by.split(", ")]
    query = query.order_by(*(key.desc() for key in keys)).limit(newest) if newest else query.order_by(*keys)
    return connection.execute(query).all()


def read_view(connection: Connection, view: str, order_by: str, **where: Any) -> list[dict[str, Any]]:
    """Return the rows that `select_rows` finds as JSON objects, for passing on whole."""
    return as_json(connection, select_rows(connection, view, order_by, **where))


def read_records(connection: Connection, kind: type[ViewRecord], order_by: str, /, **where: Any) -> list[ViewRecord]:
    """Return the rows that `select_rows` finds in a record's own view."""
    return [kind(**row) for row in read_view(connection, _VIEW_OF[kind], order_by, **where)]


def columns_of(connection: Connection, view: str) -> list[str]:
    """Return the names of a view's columns, in order."""
    return list(connection.execute(select(literal_column("*")).select_from(table(view)).limit(0)).keys())


def cell_status(connection: Connection, **where: Any) -> list[CellStatus]:
    """Return the matching rows of `cell_status`, in order of id."""
    return [CellStatus(**row) for row in read_view(connection, "cell_status", "cell_id", **where)]


def issued_ends(connection: Connection, cell_id: str, unit: str) -> list[IssuedEnd]:
    """Return each end of life that was forecast for a cell, in order. `unit` is day or cycle."""
    rows = read_view(connection, "forecast_history", "day, cycle", cell_id=cell_id)
    names = unit, "soh_percent", f"eol_{unit}", f"eol_{unit}_low", f"eol_{unit}_high", "is_backtest"
    dated = (row for row in rows if row[f"eol_{unit}"] is not None and row["basis"] != "observed")
    return [IssuedEnd(*(row[name] for name in names)) for row in dated]


def forecasts_by_stage(connection: Connection, cell_ids: list[str], step_percent: int) -> list[PastForecast]:
    """Return each ended cell's last forecast of each kind in each step of its life, unless the model had seen it."""
    record = table("track_record", *map(column, (*PastForecast.__struct_fields__, "trained_on"))).c
    steps = record.life_percent / step_percent
    step = cast(steps if connection.dialect.name == "sqlite" else func.floor(steps), Integer)  # PostgreSQL would round
    place = func.row_number().over(
        partition_by=(record.cell_id, record.is_backtest, step), order_by=record.life_percent.desc()
    )
    rows = select(*record, place.label("place")).where(record.cell_id.in_(cell_ids), record.trained_on == 0).subquery()
    query = select(*(rows.c[name] for name in PastForecast.__struct_fields__)).where(rows.c.place == 1)
    return [PastForecast(*row) for row in connection.execute(query.order_by(rows.c.cell_id, rows.c.life_percent))]


def cycle_on_day(connection: Connection, cell_id: str, day: float) -> int | None:
    """Return the last cycle that had ended by that day."""
    cycles = table("cycles", column("cell_id"), column("cycle"), column("day")).c
    last: Select[int] = select(func.max(cycles.cycle)).where(cycles.cell_id == cell_id, cycles.day <= day)
    return connection.scalar(last)


def discharge_spans(connection: Connection, cell: int) -> list[DischargeSpan]:
    """Return the span of each of a cell's discharges, in order."""
    log = cycle_log.c
    query = select(log.cycle, log.start_s, log.end_s, (log.role == 0) & log.health_ah.is_(None))
    rows = connection.execute(query.where(log.cell == cell, log.start_s.is_not(None)).order_by(log.cycle))
    return [DischargeSpan(*row) for row in rows]


def state_counts(connection: Connection) -> dict[str, int]:
    """Count the cells in each state."""
    rows = connection.exec_driver_sql("SELECT state, count(*) FROM cell_status GROUP BY state")
    return {state: count for state, count in rows}


def refusal_counts(connection: Connection) -> dict[str, int]:
    """Count all refusals so far, by their reason."""
    return {reason: total for reason, total in select_rows(connection, "refusal_counts", "reason")}
