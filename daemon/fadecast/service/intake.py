"""Samples into storage, from a file's chunk or from the inbox."""

import logging
from itertools import chain

import numpy as np

from fadecast.errors import FadecastError
from fadecast.ingest.decoder import Batch, Decoder
from fadecast.ingest.message import Message, unpack_messages
from fadecast.ingest.topics import cell_id_problem, cell_topic
from fadecast.ingest.values import EARLIEST_S, LATEST_S, MAX_READING
from fadecast.logs import Throttle
from fadecast.samples import Samples
from fadecast.service.lab import Lab
from fadecast_storage import codec, inbox
from fadecast_storage import samples as stored

_PASS_BYTES = 4 * 2**20
_throttle = Throttle(logging.getLogger(__name__))
_TOO_OLD = "retention (storage.keep_samples_days) has emptied their windows, so repeats cannot be told"


def store_samples(lab: Lab, cell_id: str, samples: Samples) -> int:
    """Commit one chunk, in any order, and return how many of its samples were new."""
    if problem := cell_id_problem(cell_id):
        raise FadecastError(f"{cell_id[:60]!r}: {problem}. Choose another with --cell.")
    if not len(samples):
        return 0
    values = np.array(samples.columns).T
    in_range = EARLIEST_S < values[:, 0].min() <= values[:, 0].max() < LATEST_S
    if not (in_range and np.abs(values[:, 1:3]).max() <= MAX_READING):
        raise FadecastError(f"{cell_id}: a time, current or voltage is out of all range. Check the units.")
    ticks = codec.in_order(codec.to_ticks(values))
    with lab.db.write() as connection:
        result = stored.store(connection, {cell_id: ticks}, lab.settings.storage.max_cells)
    if result.no_room:
        raise FadecastError(f"{cell_id}: {_no_room(lab)}.")
    for count in result.too_old.values():
        _throttle.warning(cell_id, f"{cell_id}: {count:,} samples were left out: {_TOO_OLD}.")
    return result.new_count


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
    marks = {
        cell_id: {
            "daemon": lab.daemon,
            "arrived_s": batch.arrived_s.get(cell_id),
            "guessed_time_unit": batch.guessed_time_unit.get(cell_id),
        }
        for cell_id in by_cell
    }
    with lab.db.write() as connection:
        result = stored.store(connection, by_cell, lab.settings.storage.max_cells, marks)
        for cell_id in result.no_room:
            _refuse_samples(batch, cell_id, "too_many_cells", _no_room(lab), len(by_cell[cell_id]))
        for cell_id, count in result.too_old.items():
            _refuse_samples(batch, cell_id, "past_retention", _TOO_OLD, count)
        inbox.record_refusals(connection, batch.refusal_counts, batch.refusals)
        inbox.remove(connection, list(entries))
    for refusal in {refusal["reason"]: refusal for refusal in batch.refusals}.values():
        text = f"Refused on {refusal['topic']} ({refusal['reason']}): {refusal['detail']}."
        _throttle.warning(refusal["reason"], f"{text} See `fadecast refusals`.")
    return sum(map(len, entries.values())) >= _PASS_BYTES


def _no_room(lab: Lab) -> str:
    return f"the database already has {lab.settings.storage.max_cells:,} cells; raise storage.max_cells"


def _refuse_samples(batch: Batch, cell_id: str, reason: str, detail: str, count: int) -> None:
    batch.refuse(Message(cell_topic(cell_id), b"", batch.arrived_s.get(cell_id, 0.0)), reason, detail, count)
