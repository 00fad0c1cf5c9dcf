"""Moving messages from the inbox into their cells."""

import logging
from itertools import chain

import numpy as np

from fadecast.ingest.decoder import Batch, Decoder
from fadecast.ingest.message import Message, unpack_messages
from fadecast.ingest.topics import cell_topic
from fadecast.lab.intake import TOO_OLD, no_room
from fadecast.logs import Throttle
from fadecast.workspace import Lab
from fadecast_storage import codec, inbox
from fadecast_storage import samples as stored

_PASS_BYTES = 4 * 2**20
_throttle = Throttle(logging.getLogger(__name__))


def drain_inbox(lab: Lab, decoder: Decoder) -> bool:
    """Move some messages from the inbox into their cells, in one transaction. True if more are waiting."""
    with lab.db.read() as connection:
        entries = inbox.oldest(connection, lab.daemon, _PASS_BYTES)
    if not entries:
        return False
    batch = decoder.decode(chain.from_iterable(map(unpack_messages, entries.values())))
    values = np.array(list(chain.from_iterable(batch.values.values())), dtype=np.float64).reshape(-1, 4)
    ticks, at, by_cell = codec.to_ticks(values), 0, {}
    for cell_id, flat in batch.values.items():
        by_cell[cell_id] = ticks[at : at + len(flat) // 4]
        at += len(flat) // 4
    arrivals = {
        cell_id: stored.Arrival(lab.daemon, batch.arrived_s.get(cell_id), batch.guessed_time_unit.get(cell_id))
        for cell_id in by_cell
    }
    with lab.db.write() as connection:
        result = stored.store(connection, by_cell, lab.settings.storage.max_cells, arrivals)
        for cell_id in result.no_room:
            _refuse_samples(batch, cell_id, "too_many_cells", no_room(lab), len(by_cell[cell_id]))
        for cell_id, count in result.too_old.items():
            _refuse_samples(batch, cell_id, "past_retention", TOO_OLD, count)
        inbox.record_refusals(connection, batch.refusal_counts, batch.refusals)
        inbox.remove(connection, list(entries))
    for refusal in {refusal["reason"]: refusal for refusal in batch.refusals}.values():
        text = f"Refused on {refusal['topic']} ({refusal['reason']}): {refusal['detail']}."
        _throttle.warning(refusal["reason"], f"{text} See `fadecast refusals`.")
    return sum(map(len, entries.values())) >= _PASS_BYTES


def _refuse_samples(batch: Batch, cell_id: str, reason: str, detail: str, count: int) -> None:
    batch.refuse(Message(cell_topic(cell_id), b"", batch.arrived_s.get(cell_id, 0.0)), reason, detail, count)
