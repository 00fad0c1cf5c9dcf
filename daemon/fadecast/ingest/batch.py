"""The result of decoding some messages: each cell's samples, the readings still to be joined, and refusals."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from fadecast.ingest.joining import QUANTITIES, VOLTAGE, Joined, Joiner, Reading
from fadecast.ingest.message import Message
from fadecast.settings import Source
from fadecast_storage.inbox import Refusal

VALUES_PER_SAMPLE = 4  # time, current, voltage and temperature, which lie end to end in `DecodedBatch.values`
_EXAMPLES_PER_REASON = 20  # in one batch, so that a flood of bad messages takes little memory
_EXCERPT_CHARS = 300


@dataclass
class DecodedBatch:
    """Collects what is decoded from some messages, to be stored in one transaction."""

    values: defaultdict[str, list[float | None]] = field(default_factory=lambda: defaultdict(list))
    readings: dict[str, list[tuple[Source, Reading]]] = field(default_factory=dict)
    arrived_s: dict[str, float] = field(default_factory=dict)
    guessed_time_unit: dict[str, str] = field(default_factory=dict)
    refusal_counts: Counter[str] = field(default_factory=Counter)
    refusals: list[Refusal] = field(default_factory=list)

    def refuse(self, message: Message, reason: str, detail: str, count: int = 1) -> None:
        """Count a refusal, and keep the first few of each reason as examples for the user."""
        if self.refusal_counts[reason] < _EXAMPLES_PER_REASON:
            texts = message.topic, detail, message.payload[:_EXCERPT_CHARS].decode(errors="backslashreplace")
            # PostgreSQL's text cannot hold a NUL.
            topic, detail, payload = (text[:_EXCERPT_CHARS].replace("\0", "\\x00") for text in texts)
            self.refusals.append(Refusal(message.arrived_s, topic, reason, detail, payload))
        self.refusal_counts[reason] += count

    def one_refusal_per_reason(self) -> list[Refusal]:
        """Return the latest example of each reason."""
        return list({refusal.reason: refusal for refusal in self.refusals}.values())

    def join(self, joiners: dict[str, Joiner], now_s: float) -> None:
        """Turn the readings into samples, changing `joiners`. No message from before `now_s` is still to come."""
        for cell_id, readings in self.readings.items():
            joiner = joiners.setdefault(cell_id, Joiner())
            for source, reading in readings:
                if rival := joiner.rival_topic(reading):
                    detail = f"{rival} feeds {cell_id} too; tell them apart with {{cell_id}} or cell_name"
                    self.refuse(_as_message(reading), "same_cell", f"{detail} in mqtt.sources")
                    continue
                joiner.quantity_count, joiner.hold_s = len(source.topics), source.hold_minutes * 60
                self._take(cell_id, joiner.add(reading))
        for cell_id, joiner in joiners.items():
            self._take(cell_id, joiner.advance(now_s))

    def _take(self, cell_id: str, joined: Iterable[Joined]) -> None:
        for reading, sample in joined:
            if sample is None:
                other = QUANTITIES[VOLTAGE - reading.quantity]
                detail = f"no {other} is known for its time; check that sensor, and {other}_topic and hold_minutes"
                self.refuse(_as_message(reading), "unpaired", f"{detail} in mqtt.sources")
                continue
            self.values[cell_id] += sample
            if not reading.retained:
                self.arrived_s[cell_id] = reading.arrived_s
            if reading.guessed_time_unit:
                self.guessed_time_unit[cell_id] = reading.guessed_time_unit


def _as_message(reading: Reading) -> Message:
    return Message(reading.topic, repr(reading.value).encode(), reading.arrived_s)
