"""Turning messages into each cell's samples. A message is accepted, in whole or part, or refused with a reason."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from fadecast.ingest import fields, layouts, payloads
from fadecast.ingest.batch import VALUES_PER_SAMPLE, DecodedBatch
from fadecast.ingest.fields import TimeContext
from fadecast.ingest.joining import CURRENT, QUANTITIES, TEMPERATURE, Reading
from fadecast.ingest.layouts import ABSENT, look_up
from fadecast.ingest.line_protocol import Lines
from fadecast.ingest.message import Message
from fadecast.ingest.refusals import MAX_CELLS, MAX_PARTS, RefusedError, too_large
from fadecast.ingest.topics import cell_id_problem, cell_in_topic, covers, topic_filter
from fadecast.settings.mqtt import CELL_ID, CHANNEL, Source

_REMEMBERED = 200_000  # topics' routes and cells' last times: twice the default of storage.max_cells
_RETAINED = "a retained message with no time of its own cannot be placed"


@dataclass(frozen=True, slots=True)
class _Route:
    """How one entry of mqtt.sources reads one topic."""

    source: Source
    quick: payloads.PlainJsonReader
    quantity: int | None  # None on a topic of whole samples
    named: str  # what the topic gives for {cell_id}
    cell_id: str  # empty if it depends on the payload


class Decoder:
    """Reads messages as the entries of mqtt.sources describe them."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self._readers = {source: payloads.PlainJsonReader(source) for source in sources}
        self._routes = lru_cache(_REMEMBERED)(self._find_routes)
        self._clock = lru_cache(_REMEMBERED)(lambda _: TimeContext())

    def decode(self, messages: Iterable[Message]) -> DecodedBatch:
        """Decode the messages. A bad one becomes a refusal in the batch, and does not affect the others."""
        batch = DecodedBatch()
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
        """Find the first source that matches a topic, and any later one with the same topic or a narrower one."""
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
                cell_id = "" if source.cell_field or source.channel_field else _cell_id(source.id_pattern, named)
                routes.append(_Route(source, quick, quantity if source.current_topic else None, named, cell_id))
                break
        if not is_subscribed:
            raise RefusedError("unknown_topic", "no topic in mqtt.sources matches")
        return tuple(routes)  # empty for other sensors, which the filter for `node/{cell_id}_current` also takes

    def _decode(self, message: Message, routes: Sequence[_Route], batch: DecodedBatch) -> None:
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
                    batch.refuse(message, "same_cell", detail, len(values) // VALUES_PER_SAMPLE)
                    continue
                filled.add(cell_id)
                batch.values[cell_id] += values
                if not message.retained:
                    batch.arrived_s[cell_id] = message.arrived_s

    def _samples(
        self, message: Message, document: object, route: _Route, batch: DecodedBatch
    ) -> dict[str, list[float]]:
        source, is_lines = route.source, isinstance(document, Lines)
        if message.retained and not source.time_field:
            raise RefusedError("retained", _RETAINED)
        found: dict[str, list[float]] = {}
        count = 0
        for count, sent in enumerate(layouts.samples_in(document, source), 1):
            if count > MAX_PARTS or len(found) > MAX_CELLS:
                raise too_large(f"{MAX_PARTS:,} samples or {MAX_CELLS:,} cells")
            if isinstance(sent, RefusedError):
                batch.refuse(message, sent.reason, sent.detail)
                continue
            try:
                cell_id = route.cell_id or _cell_id(
                    source.id_pattern, sent.cell if source.cell_field else route.named, sent.channel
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
                batch.refuse(message, "several_channels", detail, len(found.pop(cell_id)) // VALUES_PER_SAMPLE)
        return found

    def _add_reading(self, message: Message, route: _Route, quantity: int, batch: DecodedBatch) -> None:
        source, (sent, item, is_line) = route.source, _reading_in(message, route.source, quantity)
        cell_id = route.cell_id or _cell_id(
            source.id_pattern, layouts.required(item, source.cell_field or "", "cell_field")
        )
        clock = self._clock(cell_id)
        time_s, clock.arrived_s, clock.guessed_unit = message.arrived_s, message.arrived_s, None
        # A bare number has no time, so the default time_field is only a place to look.
        if item and source.time_field and (source.time_field != "time" or "time" in item):
            time_s = fields.read_time_s(layouts.required(item, source.time_field, "time_field"), source, clock)
        elif message.retained:
            raise RefusedError("retained", _RETAINED)
        try:
            if quantity == TEMPERATURE:
                value = fields.to_celsius(fields.read_number(sent), source)
            else:
                value = (
                    fields.read_current_a(sent, source) if quantity == CURRENT else fields.read_voltage_v(sent, source)
                )
        except RefusedError as refusal:
            batch.refuse(message, refusal.reason, refusal.detail)
            value = math.nan  # so that the sensor's last good value no longer stands in for it
        guessed = None if is_line else clock.guessed_unit
        reading = Reading(quantity, value, time_s, message.arrived_s, message.topic, message.retained, guessed)
        batch.readings.setdefault(cell_id, []).append((source, reading))


def _reading_in(message: Message, source: Source, quantity: int) -> tuple[object, dict[str, object], bool]:
    """Return the value on a quantity's topic, the object that holds it if any, and whether it was line protocol."""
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
    """Say whether samples share one time but differ in current or voltage, as several channels' would."""
    times, currents, voltages = (set(values[at::VALUES_PER_SAMPLE]) for at in range(3))
    return len(times) == 1 and (len(currents) > 1 or len(voltages) > 1)


def _cell_id(id_pattern: str, named: object, channel: str = "") -> str:
    if CELL_ID in id_pattern:
        if isinstance(named, bool) or not isinstance(named, str | int):
            raise RefusedError("bad_cell_id", "a cell id must be text or a whole number")
        if problem := cell_id_problem(str(named)):
            raise RefusedError("bad_cell_id", problem)
        if id_pattern == CELL_ID:
            return str(named)
    cell_id = channel.join(
        part.replace(CELL_ID, str(named)) if CELL_ID in part else part for part in id_pattern.split(CHANNEL)
    )
    if problem := cell_id_problem(cell_id):
        raise RefusedError("bad_cell_id", problem)
    return cell_id
