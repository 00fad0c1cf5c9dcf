"""The log of alerts. An alert is active until it is cleared, and its delivery is tracked for each destination."""

from collections.abc import Sequence
from typing import Literal

from msgspec.structs import asdict
from sqlalchemy import Connection, bindparam, func, insert, select, update

from fadecast_storage.records import Alert
from fadecast_storage.tables import alert_log, cells, statuses

Destination = Literal["mqtt", "webhook"]

_SAME_MOMENT_S = 30.0  # a sample may be on its way through the inbox while the alert is raised
_ACTIVE = (alert_log.c.subject == bindparam("name")) & alert_log.c.cleared_s.is_(None)
_ACTIVE_KINDS = select(alert_log.c.kind).where(_ACTIVE)


def active_kinds(connection: Connection, subject: str) -> set[str]:
    """Return the kinds of alert that are active for a cell or a cell type."""
    return set(connection.scalars(_ACTIVE_KINDS, {"name": subject}))


def add(connection: Connection, alert: Alert) -> None:
    """Store a newly raised alert."""
    connection.execute(insert(alert_log), asdict(alert))


def clear(connection: Connection, subject: str, kind: str, now_s: float) -> None:
    """End the subject's active alert of this kind, if it has one."""
    statement = update(alert_log).where(_ACTIVE, alert_log.c.kind == kind).values(cleared_s=now_s)
    connection.execute(statement, {"name": subject})


def sent_late_count(connection: Connection, since_s: float, late_s: float) -> int:
    """Count the alerts sent since a time that were about samples more than `late_s` from the present."""
    late = func.abs(alert_log.c.raised_s - alert_log.c.at_s) > late_s
    query = select(func.count()).where(alert_log.c.mqtt.in_(["due", "sent"]), alert_log.c.raised_s > since_s, late)
    return connection.execute(query).scalar_one()


def due(connection: Connection, destination: Destination, daemon: str, limit: int) -> dict[int, float]:
    """Return when each alert that is still to be sent was raised, by its id and oldest first."""
    mine = (alert_log.c.daemon == daemon) | alert_log.c.daemon.is_(None)
    query = select(alert_log.c.id, alert_log.c.raised_s).where(alert_log.c[destination] == "due", mine)
    return {key: raised_s for key, raised_s in connection.execute(query.order_by(alert_log.c.id).limit(limit))}


def mark_delivery(connection: Connection, destination: Destination, ids: Sequence[int], outcome: str) -> None:
    """Record how the delivery of these alerts to one destination ended."""
    connection.execute(update(alert_log).where(alert_log.c.id.in_(ids)).values({destination: outcome}))


def silence_changes(
    connection: Connection, daemon: str, before_s: float, late_s: float
) -> list[tuple[str, float, bool]]:
    """Find the live cells that have fallen silent or come back, as id, last arrival and whether it is silent."""
    alerted = select(alert_log.c.id).where(
        alert_log.c.subject == cells.c.cell_id, alert_log.c.cleared_s.is_(None), alert_log.c.kind == "silent"
    )
    silent = cells.c.arrived_s < before_s
    # A replayed cell's samples were old when they came, and a finished or stopped cell is meant to be quiet.
    is_live = func.abs(cells.c.arrived_s - cells.c.last_s) < late_s
    expected = is_live & statuses.c.state.not_in(["end_of_life", "stopped"])
    # A clock that was put back makes an old arrival look recent, but not later than its own alert.
    is_back = ~silent & alerted.where(alert_log.c.raised_s < cells.c.arrived_s + _SAME_MOMENT_S).exists()
    query = select(cells.c.cell_id, cells.c.arrived_s, silent.label("silent")).join_from(cells, statuses)
    changed = (silent & expected & ~alerted.exists()) | is_back
    rows = connection.execute(query.where(cells.c.daemon == daemon, changed))
    return [(cell_id, arrived_s, is_silent) for cell_id, arrived_s, is_silent in rows]
