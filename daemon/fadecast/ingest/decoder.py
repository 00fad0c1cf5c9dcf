"""Messages to each cell's samples. A message is accepted, in whole or part, or refused with a reason."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from fadecast.ingest import fields, layouts, payloads
from fadecast.ingest.batch import Batch
from fadecast.ingest.fields import Clock, RefusedError
from fadecast.ingest.joining import CURRENT, QUANTITIES, TEMPERATURE, Reading
from fadecast.ingest.layouts import ABSENT, look_up
from fadecast.ingest.line_protocol import Lines
from fadecast.ingest.message import Message
from fadecast.ingest.topics import cell_id_problem, cell_in_topic, covers, topic_filter
from fadecast.settings.mqtt import CELL_ID, CHANNEL, Source

_REMEMBERED = 200_000  # topics, and cells' clocks
_RETAINED = "a retained message with no time of its own cannot be placed"


@dataclass(frozen=True, slots=True)
class _Route:
    """One source's reading of one topic."""

    source: Source
    quick: payloads.QuickReader
    quantity: int | None  # None on a topic of whole samples
    named: str  # what the topic gives for {cell_id}
    cell_id: str  # empty if it depends on the payload


class Decoder:
    def __init__(self, sources: Sequence[Source]) -> None:
        self._readers = {source: payloads.QuickReader(source) for source in sources}
        self._routes = lru_cache(_REMEMBERED)(self._find_routes)
        self._clock = lru_cache(_REMEMBERED)(lambda _: Clock())

    def decode(self, messages: Iterable[Message]) -> Batch:
        batch = Batch()
        for message in messages:
            try:
                routes = self._routes(message.topic)
                payloads.check_limits(message.payload, message.oversized)
                if len(routes) == 1 and (values := (route := routes[0]).quick.read(message.payload)):
                    batch.values[route.cell_id] += values
                    if not message.retained:  # the broker repeats those on every connection, however dead the logger
                        batch.arrived_s[route.cell_id] = message.arrived_s
                else:
                    self._decode(message, routes, batch)
            except RefusedError as refusal:
                batch.refuse(message, refusal.reason, refusal.detail)
        return batch

    def _find_routes(self, topic: str) -> tuple[_Route, ...]:
        """The first source that matches, and any later one that it would otherwise hide altogether."""
        routes: list[_Route] = []
        first, is_subscribed = "", False
        for source, quick in self._readers.items():
            for quantity, pattern in enumerate(source.topics):
                if not covers(own := topic_filter(pattern), topic):
                    continue
                is_subscribed, named = True, cell_in_topic(pattern, topic)
                if named is None or not covers(first := first or own, own):
                    continue
                if source.current_topic and CELL_ID not in pattern:
                    named = source.current_topic
                cell_id = "" if source.cell_field or source.channel_field else _cell_id(source.naming, named, "")
                routes.append(_Route(source, quick, quantity if source.current_topic else None, named, cell_id))
                break
        if not is_subscribed:
            raise RefusedError("unknown_topic", "no topic in mqtt.sources matches")
        return tuple(routes)  # none for the other sensors that `node/{cell_id}_current` has to subscribe to

    def _decode(self, message: Message, routes: Sequence[_Route], batch: Batch) -> None:
        document = ABSENT
        filled: set[str] = set()
        for route in routes:
            if route.quantity is None and document is ABSENT:
                document = payloads.parse(message)
            try:
                if route.quantity is not None:
                    self._add_reading(message, route, route.quantity, batch)
                    continue
                found = self._samples(message, document, route, batch)
            except RefusedError as refusal:
                batch.refuse(message, refusal.reason, refusal.detail)
                continue
            for cell_id, values in found.items():
                if cell_id in filled:
                    detail = f"two entries of mqtt.sources read it as {cell_id}; give each its own cell_name"
                    batch.refuse(message, "same_cell", detail, len(values) // 4)
                    continue
                filled.add(cell_id)
                batch.values[cell_id] += values
                if not message.retained:
                    batch.arrived_s[cell_id] = message.arrived_s

    def _samples(self, message: Message, document: object, route: _Route, batch: Batch) -> dict[str, list[float]]:
        source, is_lines = route.source, isinstance(document, Lines)
        if message.retained and not source.time_field:
            raise RefusedError("retained", _RETAINED)
        found: dict[str, list[float]] = {}
        count = 0
        for count, sent in enumerate(layouts.samples_in(document, source), 1):
            if count > payloads.MAX_PARTS or len(found) > layouts.MAX_CELLS:
                raise payloads.too_large(f"{payloads.MAX_PARTS:,} samples or {layouts.MAX_CELLS:,} cells")
            if isinstance(sent, RefusedError):
                batch.refuse(message, sent.reason, sent.detail)
                continue
            try:
                cell_id = route.cell_id or _cell_id(
                    source.naming, sent.cell if source.cell_field else route.named, sent.channel
                )
                clock = self._clock(cell_id)
                clock.arrived_s, clock.guessed_unit = message.arrived_s, None
                sample = fields.read_sample(sent.time, sent.current, sent.voltage, sent.temperature, source, clock)
            except RefusedError as refusal:
                batch.refuse(message, refusal.reason, refusal.detail)
                continue
            found.setdefault(cell_id, []).extend(sample)
            if clock.guessed_unit and not is_lines:  # line protocol leaves the unit to the sender
                batch.guessed_time_unit[cell_id] = clock.guessed_unit
        if not count:
            raise RefusedError("empty", "the payload has no samples")
        if is_lines or source.samples_field or not source.time_field:
            for cell_id in [cell_id for cell_id, values in found.items() if _are_channels(values)]:
                detail = f"several samples of {cell_id} have one time; {layouts.CHANNELS_ADVICE}"
                batch.refuse(message, "several_channels", detail, len(found.pop(cell_id)) // 4)
        return found

    def _add_reading(self, message: Message, route: _Route, quantity: int, batch: Batch) -> None:
        source, (sent, item, is_line) = route.source, _reading_in(message, route.source, quantity)
        cell_id = route.cell_id or _cell_id(
            source.naming, layouts.required(item, source.cell_field or "", "cell_field"), ""
        )
        clock = self._clock(cell_id)
        time_s, clock.arrived_s, clock.guessed_unit = message.arrived_s, message.arrived_s, None
        # A bare number has no time, so the default time_field is only a place to look.
        if item and source.time_field and (source.time_field != "time" or "time" in item):
            time_s = fields.seconds(layouts.required(item, source.time_field, "time_field"), source, clock)
        elif message.retained:
            raise RefusedError("retained", _RETAINED)
        try:
            if quantity == TEMPERATURE:
                value = fields.to_celsius(fields.number(sent), source)
            else:
                value = fields.amperes(sent, source) if quantity == CURRENT else fields.volts(sent, source)
        except RefusedError as refusal:
            batch.refuse(message, refusal.reason, refusal.detail)
            value = math.nan  # it still ends the hold on the value before it
        guessed = None if is_line else clock.guessed_unit
        reading = Reading(quantity, value, time_s, message.arrived_s, message.topic, message.retained, guessed)
        batch.readings.setdefault(cell_id, []).append((source, reading))


def _reading_in(message: Message, source: Source, quantity: int) -> tuple[object, dict[str, object], bool]:
    """The value on a quantity's topic, the object that holds it if any, and whether that was line protocol."""
    try:
        document = payloads.parse(message)
    except RefusedError:
        return message.payload[:1000].decode(errors="replace"), {}, False  # such as +3.7, or "unavailable"
    item = document[0] if isinstance(document, list) and len(document) == 1 else document
    if not isinstance(item, dict):
        return item, {}, False
    setting = f"{QUANTITIES[quantity]}_field"
    name = getattr(source, setting)
    is_plain = "value" in item and look_up(item, name) is ABSENT
    return item["value"] if is_plain else layouts.required(item, name, setting), item, isinstance(document, Lines)


def _are_channels(values: list[float]) -> bool:
    return len(set(values[0::4])) == 1 and len(set(values[1::4])) + len(set(values[2::4])) > 2


def _cell_id(naming: str, named: object, channel: str) -> str:
    if CELL_ID in naming:
        if isinstance(named, bool) or not isinstance(named, str | int):
            raise RefusedError("bad_cell_id", "a cell id must be text or a whole number")
        if problem := cell_id_problem(str(named)):
            raise RefusedError("bad_cell_id", problem)
        if naming == CELL_ID:
            return str(named)
    cell_id = channel.join(
        part.replace(CELL_ID, str(named)) if CELL_ID in part else part for part in naming.split(CHANNEL)
    )
    if problem := cell_id_problem(cell_id):
        raise RefusedError("bad_cell_id", problem)
    return cell_id
