"""The list of cells. The database filters, sorts and pages it, so a request stays cheap in a large lab."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any

import msgspec
from sqlalchemy import (
    ColumnElement,
    Connection,
    Double,
    Integer,
    Text,
    case,
    cast,
    column,
    func,
    select,
    table,
    text,
    true,
)

from fadecast_storage.choices import Show
from fadecast_storage.records import ListedCell, Selection
from fadecast_storage.tables import alert_log, cells, cycle_log, statuses, windows
from fadecast_storage.views.queries import as_json, select_rows

DAY_S = 86_400
_RECENT_DAYS = 14  # a cell unheard of for longer is a past test, which needs nobody's attention
_LATE_CHECKUP = 1.5  # but one in storage stays on test for this many of its usual gaps between check-ups,
_LONGEST_REST_DAYS = 200  # up to a little over half a year
_ENDING_DAYS = 7  # channels are planned a week ahead
_ENDING_SHARE = 0.1  # of its life, for a cell whose days are not known

_STATUS = table("cell_status", column("cell_id"))
_EOL_S = cells.c.first_s + statuses.c.eol_day * DAY_S
_ATTRIBUTES = table("cell_attributes", column("cell_id"), column("name", Text), column("value", Text)).c
_UNDATED = cells.c.is_table & cells.c.last_s.is_(None)
_DAYS_LEFT = statuses.c.eol_day - func.coalesce((cells.c.last_s - cells.c.first_s) / DAY_S, statuses.c.day)
_STATE = func.coalesce(statuses.c.state, "waiting")
_ENDED = _STATE == "end_of_life"
_OVER = _STATE.in_(["end_of_life", "stopped"])
_CELLS = cells.outerjoin(statuses)
_LAST_POSITION = select(func.max(cycle_log.c.position)).where(cycle_log.c.cell == cells.c.id).scalar_subquery()
_MEASUREMENTS = case((cells.c.is_table, _LAST_POSITION), else_=statuses.c.cycle - 1)  # after the first
_MEASURED_EVERY_S = (cells.c.last_s - cells.c.first_s) / func.nullif(_MEASUREMENTS, 0, type_=Double)
_SORT_KEYS = {
    "cell_id": cells.c.cell_id,
    "soh_percent": statuses.c.soh_percent,
    "eol_at": _EOL_S,
    "last_seen": cells.c.last_s,
}


class AsOf(msgspec.Struct, frozen=True):
    """Fixes the time by which cells count as on test, quiet or ending."""

    now_s: float
    silent_s: float  # how long a cell may send nothing before it counts as quiet


def _filters(as_of: AsOf) -> dict[Show, ColumnElement[bool]]:
    unseen_s = as_of.now_s - cells.c.last_s
    between_checkups = (unseen_s < _LONGEST_REST_DAYS * DAY_S) & (unseen_s < _LATE_CHECKUP * _MEASURED_EVERY_S)
    recent = (unseen_s < _RECENT_DAYS * DAY_S) | between_checkups
    running = (recent | _UNDATED) & ~_OVER  # nothing tells the age of an undated table, so it runs until it is stopped
    is_near = case(
        (_EOL_S.is_not(None), as_of.now_s + _ENDING_DAYS * DAY_S > _EOL_S),
        (_DAYS_LEFT.is_not(None), _DAYS_LEFT < _ENDING_DAYS),
        else_=statuses.c.remaining_cycles < _ENDING_SHARE * statuses.c.eol_cycle,
    )
    fading = select(alert_log.c.subject).where(alert_log.c.kind == "fade_faster", alert_log.c.cleared_s.is_(None))
    return {
        "all": true(),
        "running": running,
        "dated": running & _EOL_S.is_not(None),
        "undated": running & _UNDATED,
        "ending": running & is_near,
        # An imported cell has no logger, so it cannot fall quiet.
        "quiet": running & cells.c.daemon.is_not(None) & (cells.c.last_s < as_of.now_s - as_of.silent_s),
        "fast": running & cells.c.cell_id.in_(fading),
        # Old cells count too, since a cell may only look old because its logger's clock is wrong.
        "doubtful": ~_OVER & statuses.c.warning.is_not(None),
        "stopped": _STATE == "stopped",
        "ended": _ENDED,
    }


def _matching(selection: Selection, as_of: AsOf) -> ColumnElement[bool]:
    member = _filters(as_of)[selection.show]
    if selection.cell_id is not None:
        member &= cells.c.cell_id == selection.cell_id
    if selection.group_name is not None:
        member &= cells.c.group_name == selection.group_name
    for name, value in selection.attributes.items():
        named = _ATTRIBUTES.name == name
        member &= _has_attribute(named & (_ATTRIBUTES.value == value)) if value else ~_has_attribute(named)
    if not selection.text:
        return member
    searched = cells.c.cell_id, cells.c.cell_type, cells.c.group_name, cells.c.note
    found = reduce(or_, (words.icontains(selection.text, autoescape=True) for words in searched))
    is_pair = _ATTRIBUTES.name + "=" + _ATTRIBUTES.value == selection.text
    return member & (found | _has_attribute(is_pair | _ATTRIBUTES.value.icontains(selection.text, autoescape=True)))


def _has_attribute(holds: ColumnElement[bool]) -> ColumnElement[bool]:
    return cells.c.cell_id.in_(select(_ATTRIBUTES.cell_id).where(holds))


def filter_counts(connection: Connection, as_of: AsOf) -> dict[Show, int]:
    """Count the cells that each of the dashboard's filters shows."""
    filters = _filters(as_of)
    query = select(*(func.count(case((member, 1))) for member in filters.values())).select_from(_CELLS)
    return dict(zip(filters, connection.execute(query).one(), strict=True))


def count_cells(connection: Connection, selection: Selection, as_of: AsOf) -> int:
    """Count the cells that a selection matches, on all its pages."""
    query = select(func.count()).select_from(_CELLS).where(_matching(selection, as_of))
    return connection.execute(query).scalar_one()


def _conditions(as_of: AsOf) -> dict[str, ColumnElement[bool]]:
    """Return the test for each `condition`. A cell gets the first that holds, so the most urgent come first."""
    filters = _filters(as_of)
    return {
        "needs_type": _STATE == "needs_type",
        **{name: filters[name] for name in ("quiet", "fast")},
        **{name: filters[name] & filters["running"] for name in ("doubtful", "ending")},
        "waiting": filters["running"] & (_STATE == "waiting"),
        **{name: filters[name] for name in ("undated", "running", "stopped", "ended")},
        "inactive": true(),
    }


def _what_ends_next(running: ColumnElement[bool]) -> list[ColumnElement[Any]]:
    """Order cells on test by their dates, then unfinished ones by the life they have left, then the latest to end."""
    finished_s = case((_ENDED, _EOL_S), else_=cells.c.last_s)
    keys = (
        case((running, 0), (_OVER, 2), else_=1),
        case((running, _EOL_S), (_OVER, -finished_s), else_=_DAYS_LEFT),
        _DAYS_LEFT,
        statuses.c.remaining_cycles,
    )
    return [key.asc().nulls_last() for key in keys]


def find_cells(connection: Connection, selection: Selection, as_of: AsOf) -> list[ListedCell]:
    """Return the selected rows of `cell_status`, each with its `condition`. Blanks sort last in either direction."""
    conditions = _conditions(as_of)
    urgency = case(*((holds, rank) for rank, holds in enumerate(conditions.values())))
    key = urgency if selection.sort == "condition" else _SORT_KEYS[selection.sort]
    order: list[ColumnElement[Any]] = [(key.desc() if selection.descending else key.asc()).nulls_last()]
    if selection.sort == "eol_at" and not selection.descending:
        order = _what_ends_next(conditions["running"])
    condition = case(*((holds, name) for name, holds in conditions.items())).label("condition")
    query = (
        select(text("cell_status.*"), condition)
        .select_from(_CELLS.join(_STATUS, _STATUS.c.cell_id == cells.c.cell_id))
        .where(_matching(selection, as_of))
        .order_by(*order, cells.c.cell_id.asc())
        .limit(selection.limit)
        .offset(selection.offset)
    )
    return [ListedCell(**row) for row in as_json(connection, connection.execute(query).all())]


def recent_groups(connection: Connection) -> list[str]:
    """Return the groups' names, the last tested first. Whole days count, so that a live lab's order is steady."""
    last_day = cast(func.max(cells.c.last_s) / DAY_S, Integer)
    query = select(cells.c.group_name).where(cells.c.group_name.is_not(None)).group_by(cells.c.group_name)
    return list(connection.scalars(query.order_by(last_day.desc().nulls_last(), cells.c.group_name)))


def endings_by_day(connection: Connection, as_of: AsOf, from_s: float) -> dict[int, int]:
    """Count the running cells that are forecast to end on each day from `from_s`. Overdue ones count on day 0."""
    ends_s = connection.scalars(select(_EOL_S).select_from(_CELLS).where(_filters(as_of)["dated"]))
    return Counter(max(0, int((end_s - from_s) // DAY_S)) for end_s in ends_s)


def measured_fade(connection: Connection, cell_ids: Sequence[str], most: int) -> dict[str, list[tuple[float, float]]]:
    """Return about `most` points of day and capacity for each cell. A table with no days gives cycles."""
    end_s = (windows.c.window_index + 1) * (DAY_S / 2)
    stride = 1 + cast((cells.c.last_s - cells.c.first_s) / (most * DAY_S / 2), Integer)
    spread = (windows.c.window_index % stride == 0) | (statuses.c.from_checkups == 1) | (statuses.c.cycle <= most)
    query = (
        select(cells.c.cell_id, (end_s - cells.c.first_s) / DAY_S, windows.c.capacity_ah)
        .select_from(_CELLS.join(windows))
        .where(cells.c.cell_id.in_(cell_ids), spread, windows.c.capacity_ah.is_not(None))
        .order_by(windows.c.window_index)
    )
    points = cycle_log.c
    pace = statuses.c.day / func.nullif(statuses.c.cycle, 0, type_=Double)  # as in the views
    tables = select(cells.c.id, cells.c.cell_id, _LAST_POSITION, statuses.c.from_checkups, pace).select_from(_CELLS)
    tables = tables.where(cells.c.cell_id.in_(cell_ids), cells.c.is_table)
    fades = defaultdict(list)
    for cell_id, day, capacity_ah in connection.execute(query):
        fades[cell_id].append((day, capacity_ah))
    for key, cell_id, count, is_rare, days_a_cycle in connection.execute(tables).all():
        step = 1 if is_rare else 1 + (count or 0) // most
        rows = select(func.coalesce(points.day, points.cycle * (days_a_cycle or 1)), points.capacity)
        rows = rows.where(points.cell == key, points.role == 0, points.position % step == 0).order_by(points.position)
        fades[cell_id] = [(age, capacity) for age, capacity in connection.execute(rows)]
    return fades


def forecast_fade(connection: Connection, cell_ids: list[str]) -> dict[str, list[tuple[float, float]]]:
    """Return each cell's forecast as day and health in percent. A capacity table with no days gives cycles."""
    fades = defaultdict(list)
    for row in select_rows(connection, "forecast_curve", "day, cycle", cell_id=cell_ids):
        fades[row.cell_id].append((row.cycle if row.day is None else row.day, row.soh_percent))
    return fades
