"""Readings from a topic for each quantity, joined into one cell's samples.

The samples depend only on the readings and their times, and not on how they were batched or when this was asked:
a reading waits until nothing that could still arrive would change its sample.
"""

import math
from bisect import insort
from collections.abc import Iterator

import msgspec

from fadecast.ingest.fields import Values

CURRENT, VOLTAGE, TEMPERATURE = range(3)
QUANTITIES = ("current", "voltage", "temperature")

_WAIT_S = 30.0  # for the other one of current and voltage: long enough to span a restart
_TOGETHER_S = 1.0  # for a temperature that was sent with them
_JITTER_S = 0.5  # a shorter gap between arrivals says nothing about which readings belong together
_PAUSE_S, _NEARER = 2.0, 5.0  # see _starts_a_pair
_MAX_WAITING = 2000


class Reading(msgspec.Struct, frozen=True, array_like=True, gc=False):
    quantity: int
    value: float  # in base units, or NaN if the sensor failed
    time_s: float
    arrived_s: float
    topic: str
    retained: bool = False
    guessed_time_unit: str | None = None

    @property
    def has_own_time(self) -> bool:
        return self.time_s != self.arrived_s


# A reading, with the sample that it gives, or None if the other one of current and voltage is unknown.
Joined = tuple[Reading, Values | None]


class Joiner(msgspec.Struct):
    """All that one cell's next samples depend on. It is stored, as MessagePack, with the samples before them."""

    quantity_count: int = 2
    hold_s: float = 0.0
    waiting: list[Reading] = []
    held: dict[int, Reading] = {}  # each quantity's latest reading that has left the queue
    arrived_s: float = 0.0

    def rival_topic(self, reading: Reading) -> str | None:
        """Another topic that has just given this cell the same quantity, and so is another sensor's."""
        earlier = (one for one in reversed(self.waiting) if one.quantity == reading.quantity)
        last = next(earlier, self.held.get(reading.quantity))
        is_rival = last and last.topic != reading.topic and abs(reading.arrived_s - last.arrived_s) < _WAIT_S
        return last.topic if last and is_rival else None

    def add(self, reading: Reading) -> Iterator[Joined]:
        yield from self.advance(reading.arrived_s)
        self.arrived_s = reading.arrived_s
        if not reading.has_own_time:
            self.waiting.append(reading)
        elif not any(_is_repeat(reading, one) for one in (*self.held.values(), *self.waiting)):
            insort(self.waiting, reading, key=lambda one: (one.time_s, one.quantity))
        yield from self.advance(reading.arrived_s)

    def advance(self, now_s: float) -> Iterator[Joined]:
        """Join what can be joined, given that every reading which arrived before `now_s` has been added."""
        while self.waiting and (size := self._next_group(now_s)):
            group = {reading.quantity: reading for reading in self.waiting[:size]}
            if lead := group.get(CURRENT) or group.get(VOLTAGE):  # charge is integrated over the current's times
                current, voltage, degrees = (group.get(q) or self._stand_in(q, lead) for q in range(3))
                if current and voltage and not math.isnan(current.value + voltage.value):
                    yield lead, (lead.time_s, current.value, voltage.value, degrees.value if degrees else math.nan)
                elif not any(math.isnan(group[q].value) for q in (CURRENT, VOLTAGE) if q in group):
                    if not (current and voltage) and not self._is_overdue(now_s):
                        return  # the other's first reading may be about to come
                    yield lead, None
            del self.waiting[:size]
            for quantity, reading in group.items():
                # A reading that comes late is not the latest. One far behind shows that the clock was put right.
                behind_s = self.held.get(quantity, reading).time_s - reading.time_s
                if not (reading.has_own_time and 0 < behind_s < self.hold_s):
                    self.held[quantity] = reading
        if not self.waiting and now_s > self.arrived_s + self.hold_s:
            self.held.clear()

    def due_s(self, now_s: float) -> float | None:
        """When to advance it again if nothing arrives, or None once it has nothing to remember."""
        if self.waiting:
            return max(now_s, self.arrived_s) + _TOGETHER_S
        return self.arrived_s + self.hold_s if self.held else None

    def _is_overdue(self, now_s: float) -> bool:
        return now_s - self.waiting[0].arrived_s > _WAIT_S or len(self.waiting) > _MAX_WAITING

    def _next_group(self, now_s: float) -> int:
        """How many readings at the head of the queue belong together, or 0 if it is too soon to tell."""
        first, overdue = self.waiting[0], self._is_overdue(now_s)
        if first.has_own_time and not overdue:  # these may arrive in any order, so only a whole set is certain
            alike = {one.quantity for one in self.waiting[: self.quantity_count] if one.time_s == first.time_s}
            return len(alike) if len(alike) == self.quantity_count else 0
        seen: set[int] = set()
        until_s = first.time_s
        for at, reading in enumerate(self.waiting):
            if reading.quantity in seen or reading.time_s > until_s:
                return at
            if reading.quantity != TEMPERATURE and seen - {TEMPERATURE}:
                starts_a_pair = self._starts_a_pair(math.inf if overdue and first.has_own_time else now_s)
                if starts_a_pair is not False:
                    return at if starts_a_pair else 0
            seen.add(reading.quantity)
            is_half = (CURRENT in seen) != (VOLTAGE in seen)
            until_s = first.time_s + _WAIT_S if is_half else reading.time_s + _TOGETHER_S
        is_final = len(seen) >= self.quantity_count or first.has_own_time or now_s > until_s
        return len(seen) if is_final else 0

    def _starts_a_pair(self, now_s: float) -> bool | None:
        """Whether the second of the currents and voltages goes with the third, and not the first. None if unknown.

        It does when those two are much nearer to each other than to their neighbours. Without this, one lost
        message would pair every later voltage with the wrong current.
        """
        times_s = [one.time_s for one in self.waiting[:12] if one.quantity != TEMPERATURE]
        a_s, b_s, c_s, d_s, *_ = (*times_s, math.inf, math.inf)
        if b_s - a_s <= (0.0 if self.waiting[0].has_own_time else _JITTER_S):
            return False
        if d_s == math.inf and now_s <= b_s + _PAUSE_S * (1 + 1 / _NEARER):
            return None
        return _NEARER * (c_s - b_s) < min(_PAUSE_S, b_s - a_s, d_s - c_s)

    def _stand_in(self, quantity: int, lead: Reading) -> Reading | None:
        """For a quantity that was not sent with the others: its last reading, or else its first one soon after."""
        held = self.held.get(quantity)
        if held and lead.time_s - held.time_s <= self.hold_s:
            is_late = lead.has_own_time and held.time_s > lead.time_s  # the value of its own time is forgotten
            return None if is_late else held
        if quantity == TEMPERATURE:
            return None
        first = next((one for one in self.waiting if one.quantity == quantity), None)
        return first if first and first.time_s - lead.time_s <= _WAIT_S else None


def _is_repeat(reading: Reading, other: Reading) -> bool:
    return reading.time_s == other.time_s and (reading.quantity, reading.value) == (other.quantity, other.value)


pack_joiner = msgspec.msgpack.Encoder().encode
unpack_joiner = msgspec.msgpack.Decoder(Joiner).decode
