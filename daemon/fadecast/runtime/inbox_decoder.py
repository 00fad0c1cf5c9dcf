"""Moving messages from the inbox into their cells, and setting aside any that keep failing.

An attempt is counted before it is made, so one that kills the worker counts too. Each failure narrows the next
attempt: from many entries to one entry, and from that to one message at a time.
"""

import logging
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import chain

import msgspec
import numpy as np
from sqlalchemy import Connection
from sqlalchemy.exc import OperationalError

from fadecast.ingest.batch import VALUES_PER_SAMPLE, DecodedBatch
from fadecast.ingest.decoder import Decoder
from fadecast.ingest.joining import pack_joiner, unpack_joiner
from fadecast.ingest.message import Message, pack_messages, unpack_messages
from fadecast.ingest.topics import cell_topic
from fadecast.lab.imports.sample_limits import TOO_OLD, is_table_message, no_room_message
from fadecast.logs import Throttle
from fadecast.workspace import Lab
from fadecast_storage import codec, inbox
from fadecast_storage import samples as stored

log = logging.getLogger(__name__)

_PASS_BYTES = 4 * 2**20  # of messages in one transaction, which bounds its memory and its time
_IN_FLIGHT_S = 0.5  # a message may take this long from its arrival to the inbox
_SET_ASIDE = "decoding it keeps failing (see the daemon's log), so it is kept for `fadecast refusals --retry`"
_throttle = Throttle(log)


def drain_inbox(lab: Lab, decoder: Decoder) -> bool:
    """Move some messages from the inbox into their cells, in one transaction. Returns whether more are waiting."""
    now_s = time.time() - _IN_FLIGHT_S
    with lab.db.read() as connection:
        entries, more = inbox.oldest(connection, lab.daemon, _PASS_BYTES)
        is_due = not entries and bool(inbox.due_cells(connection, lab.daemon, now_s))
    if not entries:
        if is_due:
            _store(lab, DecodedBatch(), now_s, lambda _: None)
        return False
    if entries[0].attempts > inbox.ONE_BY_ONE:
        _set_aside(lab, entries[0])
        return True
    ids = [entry.id for entry in entries]
    _count_attempt(lab, ids, 1)
    try:
        if entries[0].attempts == inbox.ONE_BY_ONE:
            first, *rest = unpack_messages(entries[0].messages)
            _store(lab, decoder.decode([first]), 0.0, lambda connection: _leave(connection, ids[0], rest))
            return True
        messages = chain.from_iterable(unpack_messages(entry.messages) for entry in entries)
        _store(lab, decoder.decode(messages), 0.0 if more else now_s, lambda connection: inbox.remove(connection, ids))
    except OperationalError:
        _count_attempt(lab, ids, -1)  # the database's trouble is no fault of the messages
        raise
    except Exception:
        log.exception("Decoding %d messages failed.", sum(entry.message_count for entry in entries))
        return True
    return more


def _count_attempt(lab: Lab, ids: list[int], change: int) -> None:
    with lab.db.write() as connection:
        inbox.count_attempt(connection, ids, change)


def _leave(connection: Connection, entry_id: int, rest: list[Message]) -> None:
    if rest:
        inbox.shorten(connection, entry_id, len(rest), pack_messages(rest))
    else:
        inbox.remove(connection, [entry_id])


def _set_aside(lab: Lab, entry: inbox.Entry) -> None:
    """Set aside the entry's first message, or all of it if it is too damaged to be taken apart."""
    first, rest, count, kept = Message("", b"", time.time()), list[Message](), entry.message_count, entry.messages
    with suppress(msgspec.DecodeError, ValueError):
        first, *rest = unpack_messages(entry.messages)
        count, kept = 1, pack_messages([first])
    batch = DecodedBatch()
    batch.refuse(first, "set_aside", _SET_ASIDE, count)
    with lab.db.write() as connection:
        inbox.put_aside(connection, lab.daemon, count, kept)
        _leave(connection, entry.id, rest)
        inbox.record_refusals(connection, batch.refusal_counts, batch.refusals)
    _log_refusals(batch)


def _store(lab: Lab, batch: DecodedBatch, now_s: float, take_from_inbox: Callable[[Connection], None]) -> None:
    """Store a batch. No message that arrived before `now_s` is still to come; it is 0 while that is not known."""
    with lab.db.read() as connection:
        names = list({*batch.readings, *inbox.due_cells(connection, lab.daemon, now_s)})
        joiners = {name: unpack_joiner(data) for name, data in inbox.read_loose_readings(connection, lab.daemon, names)}
    batch.join(joiners, now_s)
    loose = {name: (joiner.due_s(now_s), pack_joiner(joiner)) for name, joiner in joiners.items()}
    by_cell = dict(_ticks(batch))
    arrivals = {
        cell_id: stored.Arrival(lab.daemon, batch.arrived_s.get(cell_id), batch.guessed_time_unit.get(cell_id))
        for cell_id in by_cell
    }
    with lab.db.write() as connection:
        result = stored.store(connection, by_cell, lab.settings.storage.max_cells, arrivals)
        for cell_id in result.no_room:
            _refuse_samples(batch, cell_id, "too_many_cells", no_room_message(lab), len(by_cell[cell_id]))
        for cell_id in result.tables:
            _refuse_samples(batch, cell_id, "capacity_table", is_table_message(cell_id), len(by_cell[cell_id]))
        for cell_id, count in result.too_old.items():
            _refuse_samples(batch, cell_id, "past_retention", TOO_OLD, count)
        inbox.write_loose_readings(connection, lab.daemon, loose)
        inbox.record_refusals(connection, batch.refusal_counts, batch.refusals)
        take_from_inbox(connection)
    _log_refusals(batch)


def _ticks(batch: DecodedBatch) -> Iterable[tuple[str, codec.Ticks]]:
    values = np.array(list(chain.from_iterable(batch.values.values())), dtype=np.float64).reshape(-1, VALUES_PER_SAMPLE)
    ticks, at = codec.to_ticks(values), 0
    for cell_id, flat in batch.values.items():
        start, at = at, at + len(flat) // VALUES_PER_SAMPLE
        yield cell_id, ticks[start:at]


def _refuse_samples(batch: DecodedBatch, cell_id: str, reason: str, detail: str, count: int) -> None:
    batch.refuse(Message(cell_topic(cell_id), b"", batch.arrived_s.get(cell_id, 0.0)), reason, detail, count)


def _log_refusals(batch: DecodedBatch) -> None:
    for refusal in batch.one_refusal_per_reason():
        text = f"Refused on {refusal.topic} ({refusal.reason}): {refusal.detail}."
        _throttle.warning(refusal.reason, f"{text} See `fadecast refusals`.")
