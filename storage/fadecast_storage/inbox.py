"""Messages that are safe on disk but not yet samples, and the record of those that were refused."""

from collections.abc import Iterator, Mapping, Sequence

import msgspec
from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from fadecast_storage.database import columns_for, in_batches, insert_into, upsert
from fadecast_storage.tables import inbox, loose_readings, refusal_log, refusal_totals, set_aside

KEPT_REFUSALS = 1000  # enough examples to find a cause, while a faulty logger cannot fill the disk
ONE_BY_ONE = 2  # after so many attempts, an entry is decoded a message at a time

_PASS_ENTRIES = 10_000  # keeps one pass short, and its ids within the limit on a statement's parameters
_ADD = insert(inbox)
_IS_DUE = (loose_readings.c.daemon == bindparam("daemon")) & (loose_readings.c.due_s < bindparam("now_s"))
_DUE = select(loose_readings.c.cell_id).where(_IS_DUE)


class Entry(msgspec.Struct, frozen=True):
    """Holds the undecoded messages of one group commit."""

    id: int
    message_count: int
    messages: bytes
    attempts: int


class Refusal(msgspec.Struct, frozen=True):
    """Keeps an example of a message or sample that could not be read, with the reason."""

    at_s: float
    topic: str
    reason: str
    detail: str
    payload: str


def add(connection: Connection, daemon: str, message_count: int, messages: bytes) -> None:
    """Store a group of packed messages as one entry."""
    connection.execute(_ADD, {"daemon": daemon, "message_count": message_count, "messages": messages})


def oldest(connection: Connection, daemon: str, max_bytes: int) -> tuple[list[Entry], bool]:
    """Return the oldest entries, to about `max_bytes`, and whether more may wait. One tried before comes alone."""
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
    query = select(*columns_for(Entry, inbox)).where(mine, inbox.c.id <= last_id)
    entries: list[Entry] = []
    with connection.execute(query.order_by(inbox.c.id)) as rows:
        for entry in (Entry(*row) for row in rows):
            if entry.attempts:
                return entries or [entry], True
            entries.append(entry)
    return entries, total >= max_bytes or len(found) == _PASS_ENTRIES


def count_attempt(connection: Connection, ids: Sequence[int], change: int) -> None:
    """Add `change` to the entries' attempts. They are counted before decoding, so that a crash counts too."""
    connection.execute(update(inbox).where(inbox.c.id.in_(ids)).values(attempts=inbox.c.attempts + change))


def shorten(connection: Connection, entry_id: int, message_count: int, messages: bytes) -> None:
    """Leave only these messages in an entry that is being decoded one by one."""
    changes = {"message_count": message_count, "messages": messages, "attempts": ONE_BY_ONE}
    connection.execute(update(inbox).where(inbox.c.id == entry_id).values(changes))


def remove(connection: Connection, ids: Sequence[int]) -> None:
    """Delete entries that have been decoded."""
    connection.execute(delete(inbox).where(inbox.c.id.in_(ids)))


def waiting_count(connection: Connection, daemon: str | None = None) -> int:
    """Count the messages that wait to be decoded, for one daemon or for all."""
    query = select(func.coalesce(func.sum(inbox.c.message_count), 0))
    return int(connection.execute(query if daemon is None else query.where(inbox.c.daemon == daemon)).scalar_one())


def put_aside(connection: Connection, daemon: str, message_count: int, messages: bytes) -> None:
    """Keep messages whose decoding fails again and again, so that they neither block the inbox nor get lost."""
    connection.execute(insert(set_aside), {"daemon": daemon, "message_count": message_count, "messages": messages})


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
    """Return the cells whose loose readings should be looked at again, though nothing may have arrived for them."""
    return connection.scalars(_DUE, {"daemon": daemon, "now_s": now_s}).all()


def read_loose_readings(connection: Connection, daemon: str, cell_ids: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    """Yield each cell's packed readings that still wait to be joined into samples."""
    for ids in in_batches(cell_ids):
        query = select(loose_readings.c.cell_id, loose_readings.c.data).where(loose_readings.c.cell_id.in_(ids))
        yield from ((cell_id, data) for cell_id, data in connection.execute(query.filter_by(daemon=daemon)))


def write_loose_readings(connection: Connection, daemon: str, cells: Mapping[str, tuple[float | None, bytes]]) -> None:
    """Store when to look at each cell's readings again, and their data. With no such time, its row is deleted."""
    rows = [{"daemon": daemon, "cell_id": name, "due_s": due_s, "data": data} for name, (due_s, data) in cells.items()]
    upsert(connection, loose_readings, rows)
    if any(row["due_s"] is None for row in rows):
        connection.execute(delete(loose_readings).where(loose_readings.c.due_s.is_(None)))


def record_refusals(connection: Connection, counts: Mapping[str, int], examples: Sequence[Refusal]) -> None:
    """Add to the totals for each reason, and keep the newest examples."""
    if not counts:
        return
    statement = insert_into(connection.dialect.name, refusal_totals)
    added = {"total": refusal_totals.c.total + statement.excluded.total}
    rows = [{"reason": reason, "total": total} for reason, total in sorted(counts.items())]
    connection.execute(statement.on_conflict_do_update(index_elements=["reason"], set_=added), rows)
    connection.execute(insert(refusal_log), [msgspec.structs.asdict(example) for example in examples])
    newest = select(func.max(refusal_log.c.id)).scalar_subquery()
    connection.execute(delete(refusal_log).where(refusal_log.c.id <= newest - KEPT_REFUSALS))
