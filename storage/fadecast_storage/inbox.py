"""Messages that are safe on disk but not yet decoded, and the record of those that were refused."""

from collections.abc import Mapping, Sequence

from sqlalchemy import Connection, delete, func, insert, select

from fadecast_storage.database import Row, insert_into
from fadecast_storage.tables import inbox, refusal_log, refusal_totals

KEPT_REFUSALS = 1000
_ADD = insert(inbox)


def add(connection: Connection, daemon: str, message_count: int, messages: bytes) -> None:
    connection.execute(_ADD, {"daemon": daemon, "message_count": message_count, "messages": messages})


def oldest(connection: Connection, daemon: str, max_bytes: int) -> dict[int, bytes]:
    """The oldest entries by id, up to about `max_bytes` and at least one."""
    mine = inbox.c.daemon == daemon
    sizes = select(inbox.c.id, func.length(inbox.c.messages)).where(mine).order_by(inbox.c.id).limit(10_000)
    last_id, total = None, 0
    for last_id, size in connection.execute(sizes).all():  # noqa: B007
        total += size
        if total >= max_bytes:
            break
    if last_id is None:
        return {}
    entries = select(inbox.c.id, inbox.c.messages).where(mine, inbox.c.id <= last_id).order_by(inbox.c.id)
    return {entry_id: messages for entry_id, messages in connection.execute(entries)}


def remove(connection: Connection, ids: Sequence[int]) -> None:
    connection.execute(delete(inbox).where(inbox.c.id.in_(ids)))


def waiting(connection: Connection, daemon: str | None = None) -> int:
    query = select(func.coalesce(func.sum(inbox.c.message_count), 0))
    return int(connection.execute(query if daemon is None else query.where(inbox.c.daemon == daemon)).scalar_one())


def record_refusals(connection: Connection, counts: Mapping[str, int], examples: Sequence[Row]) -> None:
    if not counts:
        return
    statement = insert_into(connection, refusal_totals)
    added = {"total": refusal_totals.c.total + statement.excluded.total}
    rows = [{"reason": reason, "total": total} for reason, total in sorted(counts.items())]
    connection.execute(statement.on_conflict_do_update(index_elements=["reason"], set_=added), rows)
    connection.execute(insert(refusal_log), examples)
    newest = select(func.max(refusal_log.c.id)).scalar_subquery()
    connection.execute(delete(refusal_log).where(refusal_log.c.id <= newest - KEPT_REFUSALS))
