"""What is safe on disk but not yet a sample, and the record of what was refused."""

from collections.abc import Iterator, Mapping, Sequence

import msgspec
from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from fadecast_storage.database import insert_into, upsert
from fadecast_storage.tables import inbox, loose_readings, refusal_log, refusal_totals, set_aside

KEPT_REFUSALS = 1000
ONE_BY_ONE = 2  # after so many attempts, an entry is decoded a message at a time

_PASS_ENTRIES = 10_000
_NAMES_PER_QUERY = 5000
_ADD = insert(inbox)
_DUE = select(loose_readings.c.cell_id).where(
    loose_readings.c.daemon == bindparam("daemon"), loose_readings.c.due_s < bindparam("now_s")
)


class Entry(msgspec.Struct, frozen=True):
    id: int
    message_count: int
    messages: bytes
    attempts: int


class Refusal(msgspec.Struct, frozen=True):
    at_s: float
    topic: str
    reason: str
    detail: str
    payload: str


def add(connection: Connection, daemon: str, message_count: int, messages: bytes) -> None:
    connection.execute(_ADD, {"daemon": daemon, "message_count": message_count, "messages": messages})


def oldest(connection: Connection, daemon: str, max_bytes: int) -> tuple[list[Entry], bool]:
    """The oldest entries, up to about `max_bytes`, and whether more may wait. One that was tried before comes alone."""
    mine = inbox.c.daemon == daemon
    sizes = select(inbox.c.id, func.length(inbox.c.messages)).where(mine).order_by(inbox.c.id)
    found = connection.execute(sizes.limit(_PASS_ENTRIES)).all()
    if not found:
        return [], False
    last_id, total = None, 0
    for last_id, size in found:  # noqa: B007
        total += size
        if total >= max_bytes:
            break
    query = select(*(inbox.c[name] for name in Entry.__struct_fields__)).where(mine, inbox.c.id <= last_id)
    entries: list[Entry] = []
    with connection.execute(query.order_by(inbox.c.id)) as rows:
        for entry in (Entry(*row) for row in rows):
            if entry.attempts:
                return entries or [entry], True
            entries.append(entry)
    return entries, total >= max_bytes or len(found) == _PASS_ENTRIES


def count_attempt(connection: Connection, ids: Sequence[int], change: int) -> None:
    connection.execute(update(inbox).where(inbox.c.id.in_(ids)).values(attempts=inbox.c.attempts + change))


def shorten(connection: Connection, entry_id: int, message_count: int, messages: bytes) -> None:
    """Leave only these messages in an entry that is being decoded one by one."""
    changes = {"message_count": message_count, "messages": messages, "attempts": ONE_BY_ONE}
    connection.execute(update(inbox).where(inbox.c.id == entry_id).values(changes))


def remove(connection: Connection, ids: Sequence[int]) -> None:
    connection.execute(delete(inbox).where(inbox.c.id.in_(ids)))


def waiting_count(connection: Connection, daemon: str | None = None) -> int:
    query = select(func.coalesce(func.sum(inbox.c.message_count), 0))
    return int(connection.execute(query if daemon is None else query.where(inbox.c.daemon == daemon)).scalar_one())


def put_aside(connection: Connection, daemon: str, message_count: int, messages: bytes) -> None:
    connection.execute(insert(set_aside), {"daemon": daemon, "message_count": message_count, "messages": messages})


def set_aside_count(connection: Connection) -> int:
    return int(connection.execute(select(func.coalesce(func.sum(set_aside.c.message_count), 0))).scalar_one())


def retry_set_aside(connection: Connection) -> int:
    """Put all that was set aside back in the inbox, for one more attempt. Returns the number of messages."""
    total = 0
    for key in connection.scalars(select(set_aside.c.id).order_by(set_aside.c.id).with_for_update()).all():
        row = connection.execute(select(set_aside).where(set_aside.c.id == key)).one()
        entry = {"daemon": row.daemon, "message_count": row.message_count, "messages": row.messages}
        connection.execute(_ADD, entry | {"attempts": ONE_BY_ONE})
        connection.execute(delete(set_aside).where(set_aside.c.id == key))
        total += row.message_count
    return total


def due_cells(connection: Connection, daemon: str, now_s: float) -> Sequence[str]:
    """Those whose loose readings should be looked at again, though nothing may have arrived for them."""
    return connection.scalars(_DUE, {"daemon": daemon, "now_s": now_s}).all()


def read_loose_readings(connection: Connection, daemon: str, cell_ids: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    for at in range(0, len(cell_ids), _NAMES_PER_QUERY):
        query = select(loose_readings.c.cell_id, loose_readings.c.data).where(loose_readings.c.daemon == daemon)
        wanted = loose_readings.c.cell_id.in_(cell_ids[at : at + _NAMES_PER_QUERY])
        yield from ((cell_id, data) for cell_id, data in connection.execute(query.where(wanted)))


def write_loose_readings(
    connection: Connection, daemon: str, by_cell: Mapping[str, tuple[float | None, bytes]]
) -> None:
    """Each cell's time to be looked at again, and its data. With no such time, its row is deleted."""
    rows = [
        {"daemon": daemon, "cell_id": name, "due_s": due_s, "data": data} for name, (due_s, data) in by_cell.items()
    ]
    upsert(connection, loose_readings, rows)
    if any(row["due_s"] is None for row in rows):
        connection.execute(delete(loose_readings).where(loose_readings.c.due_s.is_(None)))


def record_refusals(connection: Connection, counts: Mapping[str, int], examples: Sequence[Refusal]) -> None:
    if not counts:
        return
    statement = insert_into(connection.dialect.name, refusal_totals)
    added = {"total": refusal_totals.c.total + statement.excluded.total}
    rows = [{"reason": reason, "total": total} for reason, total in sorted(counts.items())]
    connection.execute(statement.on_conflict_do_update(index_elements=["reason"], set_=added), rows)
    connection.execute(insert(refusal_log), [msgspec.structs.asdict(example) for example in examples])
    newest = select(func.max(refusal_log.c.id)).scalar_subquery()
    connection.execute(delete(refusal_log).where(refusal_log.c.id <= newest - KEPT_REFUSALS))
