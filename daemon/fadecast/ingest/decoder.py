"""Messages to each cell's samples. A message is accepted, in whole or part, or refused with a reason."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from paho.mqtt.client import topic_matches_sub

from fadecast.ingest import payloads
from fadecast.ingest.fields import Clock, RefusedError, read_sample
from fadecast.ingest.message import Message
from fadecast.ingest.topics import cell_id_problem, cell_in_topic, subscription
from fadecast.settings import Source

_EXAMPLES_PER_REASON = 20  # in one batch
_EXCERPT_CHARS = 300
_REMEMBERED = 200_000  # topics, and cells' clocks


@dataclass
class Batch:
    values: defaultdict[str, list[float | None]] = field(default_factory=lambda: defaultdict(list))  # four a sample
    arrived_s: dict[str, float] = field(default_factory=dict)
    guessed_time_unit: dict[str, str] = field(default_factory=dict)
    refusal_counts: Counter[str] = field(default_factory=Counter)
    refusals: list[dict[str, Any]] = field(default_factory=list)

    def refuse(self, message: Message, reason: str, detail: str, count: int = 1) -> None:
        if self.refusal_counts[reason] < _EXAMPLES_PER_REASON:
            texts = {"topic": message.topic, "detail": detail}
            texts["payload"] = message.payload[:_EXCERPT_CHARS].decode(errors="backslashreplace")
            # PostgreSQL's text cannot hold a NUL.
            excerpts = {key: text[:_EXCERPT_CHARS].replace("\0", "\\x00") for key, text in texts.items()}
            self.refusals.append({"at_s": message.arrived_s, "reason": reason, **excerpts})
        self.refusal_counts[reason] += count


class Decoder:
    def __init__(self, sources: Sequence[Source]) -> None:
        self._readers = [(source, payloads.QuickReader(source)) for source in sources]
        self._route = lru_cache(_REMEMBERED)(self._find_route)
        self._clock = lru_cache(_REMEMBERED)(lambda _: Clock())

    def decode(self, messages: Iterable[Message]) -> Batch:
        batch = Batch()
        for message in messages:
            try:
                self._decode(message, batch)
            except RefusedError as refusal:
                batch.refuse(message, refusal.reason, refusal.detail)
        return batch

    def _find_route(self, topic: str) -> tuple[Source, payloads.QuickReader, str]:
        for source, reader in self._readers:
            if topic_matches_sub(subscription(source), topic):
                return source, reader, "" if source.cell_field else _checked_id(cell_in_topic(source, topic))
        raise RefusedError("unknown_topic", "no topic in mqtt.sources matches")

    def _decode(self, message: Message, batch: Batch) -> None:
        source, reader, cell_id = self._route(message.topic)
        payloads.check_limits(message.payload, message.oversized)
        if values := reader.read(message.payload):
            batch.values[cell_id] += values
            _note_arrival(batch, cell_id, message)
            return
        if message.retained and not source.time_field:
            raise RefusedError("retained", "a retained message with no time of its own cannot be placed")
        found = list(payloads.samples_in(payloads.parse(message.payload), source))
        if not found:
            raise RefusedError("empty", "the payload has no samples")
        for fields in found:
            try:
                if isinstance(fields, RefusedError):
                    raise fields
                cell_id = _checked_id(fields[0]) if source.cell_field else cell_id
                clock = self._clock(cell_id)
                clock.arrived_s, clock.guessed_unit = message.arrived_s, None
                sample = read_sample(*fields[1:], source, clock)
            except RefusedError as refusal:
                batch.refuse(message, refusal.reason, refusal.detail)
                continue
            batch.values[cell_id] += sample
            _note_arrival(batch, cell_id, message)
            if clock.guessed_unit:
                batch.guessed_time_unit[cell_id] = clock.guessed_unit


def _note_arrival(batch: Batch, cell_id: str, message: Message) -> None:
    if not message.retained:  # the broker repeats those on every connection, however dead the logger is
        batch.arrived_s[cell_id] = message.arrived_s


def _checked_id(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise RefusedError("bad_cell_id", "a cell id must be text or a whole number")
    if problem := cell_id_problem(str(value)):
        raise RefusedError("bad_cell_id", problem)
    return str(value)
