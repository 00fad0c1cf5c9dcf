"""The cells of groups: where each ends, its curve, and the query behind the `group_status` view."""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray
from sqlalchemy import ColumnClause, Connection, column, select, table, text


def _end(unit: str, suffix: str) -> str:
    # An end that was seen has no interval. A stopped cell keeps the last forecast that it had while it ran.
    # A reused channel's ages include the life of the cell before.
    name = f"eol_{unit}{suffix}"
    return f"""CASE WHEN o.start_day > 0 THEN NULL WHEN o.state = 'end_of_life' THEN o.eol_{unit}
        WHEN o.state = 'stopped' THEN o.stopped_{unit}{suffix} ELSE o.{name} END AS {name}"""


_MEMBERS = f"""
    SELECT c.cell_id, c.group_name, COALESCE(o.from_checkups, 0) AS from_checkups, o.start_day,
        {", ".join(_end(unit, suffix) for unit in ("day", "cycle") for suffix in ("_low", "", "_high"))}
    FROM cells c LEFT JOIN statuses o ON o.cell = c.id
    WHERE c.group_name IS NOT NULL AND NOT c.excluded"""


class Replicate(msgspec.Struct, frozen=True):
    """Describes a cell that counts for its group. Each end is its low, likeliest and high age."""

    cell_id: str
    group_name: str
    from_checkups: bool
    is_reused: bool  # its channel has held another cell, which has not been split off
    end_day: tuple[float, float, float] | None
    end_cycle: tuple[float, float, float] | None


def read_replicates(connection: Connection, group_name: str | None = None) -> list[Replicate]:
    """Return the cells that count for one group, or for any."""

    def whole(ages: Sequence[float | None]) -> tuple[float, float, float] | None:
        low, likeliest, high = ages
        return None if low is None or likeliest is None or high is None else (low, likeliest, high)

    only = "" if group_name is None else "AND c.group_name = :name"
    rows = connection.execute(text(f"{_MEMBERS} {only} ORDER BY c.cell_id"), {"name": group_name})
    return [Replicate(row[0], row[1], bool(row[2]), bool(row[3]), whole(row[4:7]), whole(row[7:])) for row in rows]


def read_curve(connection: Connection, view: str, cell_id: str, names: Sequence[str]) -> NDArray[np.float64]:
    """Return these columns of a cell's rows in a view, where none is null, in order of the first."""
    columns: list[ColumnClause[Any]] = [column(name) for name in names]
    query = select(*columns).select_from(table(view)).where(column("cell_id") == cell_id)
    query = query.where(*(column(name).is_not(None) for name in names)).order_by(column(names[0]))
    return np.array([tuple(row) for row in connection.execute(query)], dtype=np.float64).reshape(-1, len(names)).T


def group_status_query() -> str:
    """Return `model.general.groups.median_life` written as SQL, so that the view can never be out of date."""

    def log(name: str) -> str:
        return f"ln(CASE WHEN {name} > 1e-9 THEN {name} ELSE 1e-9 END)"

    def rank(name: str) -> str:
        return f"row_number() OVER (PARTITION BY group_name, unit ORDER BY {name}) AS {name}_rank"

    def median(name: str) -> str:
        return f"avg(CASE WHEN 2 * {name}_rank BETWEEN n AND n + 2 THEN {name} END)"

    logs = " UNION ALL ".join(
        f"SELECT group_name, '{unit}' AS unit, {log(f'eol_{unit}_low')} AS low, {log(f'eol_{unit}')} AS middle, "
        f"{log(f'eol_{unit}_high')} AS high FROM members "
        f"WHERE eol_{unit}_low + eol_{unit} + eol_{unit}_high IS NOT NULL"
        for unit in ("day", "cycle")
    )
    lives = ", ".join(
        f"exp({unit}s.middle) AS median_eol_{unit}, "
        f"exp({unit}s.middle - sqrt(power({unit}s.middle - {unit}s.low, 2) + {unit}s.doubt)) AS median_eol_{unit}_low, "
        f"exp({unit}s.middle + sqrt(power({unit}s.high - {unit}s.middle, 2) + {unit}s.doubt)) AS median_eol_{unit}_high"
        for unit in ("day", "cycle")
    )
    joins = " ".join(
        f"LEFT JOIN lives {unit}s ON {unit}s.group_name = g.group_name AND {unit}s.unit = '{unit}' "
        f"AND 2 * {unit}s.n > g.cell_count - g.excluded_count"
        for unit in ("day", "cycle")
    )
    return f"""
        WITH members AS ({_MEMBERS}), logs AS ({logs}),
        ranked AS (SELECT logs.*, count(*) OVER (PARTITION BY group_name, unit) AS n,
            {rank("low")}, {rank("middle")}, {rank("high")} FROM logs),
        medians AS (SELECT group_name, unit, n, {median("low")} AS low, {median("middle")} AS middle,
            {median("high")} AS high FROM ranked GROUP BY group_name, unit, n),
        misses AS (SELECT m.*, abs(l.middle - m.middle) AS miss FROM medians m JOIN logs l USING (group_name, unit)),
        lives AS (SELECT group_name, unit, n, low, middle, high,
                power(1.645, 2) * (2 * power(0.06, 2) + (n - 1) * power(1.48 * {median("miss")}, 2)) / (n + 1) / n
                    AS doubt
            FROM (SELECT misses.*, {rank("miss")} FROM misses) r GROUP BY group_name, unit, n, low, middle, high),
        counts AS (SELECT c.group_name, count(*) AS cell_count,
                count(CASE WHEN COALESCE(o.state, '') NOT IN ('end_of_life', 'stopped') THEN 1 END) AS running_count,
                count(CASE WHEN o.state = 'end_of_life' THEN 1 END) AS ended_count,
                count(CASE WHEN o.state = 'stopped' THEN 1 END) AS stopped_count,
                count(CASE WHEN c.excluded THEN 1 END) AS excluded_count
            FROM cells c LEFT JOIN statuses o ON o.cell = c.id WHERE c.group_name IS NOT NULL GROUP BY c.group_name)
        SELECT g.*, {lives} FROM counts g {joins}"""
