"""Alerts: an episode lasts from its row's making until `cleared_s`, and each destination marks its delivery."""

from collections.abc import Sequence
from typing import Literal

from msgspec.structs import asdict
from sqlalchemy import Connection, bindparam, func, insert, select, update

from fadecast_storage.records import Alert
from fadecast_storage.tables import alert_log, cells, statuses

Destination = Literal["mqtt", "webhook"]

_SAME_MOMENT_S = 30.0  # a sample may be on its way through the inbox while the alert is raised
_LASTING = (alert_log.c.subject == bindparam("name")) & alert_log.c.cleared_s.is_(None)
_LASTING_KINDS = select(alert_log.c.kind).where(_LASTING)


def active_kinds(connection: Connection, subject: str) -> set[str]:
    return set(connection.scalars(_LASTING_KINDS, {"name": subject}))


def add(connection: Connection, alert: Alert) -> None:
    connection.execute(insert(alert_log), asdict(alert))


def clear(connection: Connection, subject: str, kind: str, now_s: float) -> None:
    statement = update(alert_log).where(_LASTING, alert_log.c.kind == kind).values(cleared_s=now_s)
    connection.execute(statement, {"name": subject})


def sent_late_count(connection: Connection, since_s: float, late_s: float) -> int:
    """How many alerts about samples at least `late_s` from the present were let out since a time."""
    late = func.abs(alert_log.c.raised_s - alert_log.c.at_s) > late_s
    query = select(func.count()).where(alert_log.c.mqtt.in_(["due", "sent"]), alert_log.c.raised_s > since_s, late)
    return connection.execute(query).scalar_one()


def due(connection: Connection, destination: Destination, daemon: str, limit: int) -> dict[int, float]:
    """When each was raised, by its id and in order."""
    mine = (alert_log.c.daemon == daemon) | alert_log.c.daemon.is_(None)
    query = select(alert_log.c.id, alert_log.c.raised_s).where(alert_log.c[destination] == "due", mine)
    return {key: raised_s for key, raised_s in connection.execute(query.order_by(alert_log.c.id).limit(limit))}


def mark_delivery(connection: Connection, destination: Destination, ids: Sequence[int], outcome: str) -> None:
    connection.execute(update(alert_log).where(alert_log.c.id.in_(ids)).values({destination: outcome}))


def silence_changes(
    connection: Connection, daemon: str, before_s: float, late_s: float
) -> list[tuple[str, float, bool]]:
    """Live cells that have fallen silent or come back since the alerts last said so: id, arrival, and if silent."""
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
    return [
        (name, at_s, quiet) for name, at_s, quiet in connection.execute(query.where(cells.c.daemon == daemon, changed))
    ]
