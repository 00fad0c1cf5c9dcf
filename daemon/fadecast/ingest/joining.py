"""Readings from a topic for each quantity, joined into one cell's samples.

The samples depend only on the readings and their times, and not on how they were batched or when this was asked:
a reading waits until nothing that could still arrive would change its sample.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator

import msgspec

from fadecast.ingest.fields import SampleValues

CURRENT, VOLTAGE, TEMPERATURE = range(3)
QUANTITIES = ("current", "voltage", "temperature")

_WAIT_S = 30.0  # for the other one of current and voltage: long enough to span a restart
_TOGETHER_S = 1.0  # for a temperature that was sent with them
_JITTER_S = 0.5  # a shorter gap between arrivals says nothing about which readings belong together
# Two readings are a pair when their gap is `_NEARER` times shorter than both `_PAUSE_S` and the gaps on either side.
_PAUSE_S, _NEARER = 2.0, 5.0
_RUSH_S = 0.05  # readings of one quantity that arrive closer than this were queued somewhere
_MAX_WAITING = 20_000  # readings of one quantity; past it they are joined at once, to bound what is stored


class Reading(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """One value from the topic of one quantity. It is stored in a `Joiner`, so its fields keep their order."""

    quantity: int
    value: float  # in base units, or NaN if the sensor failed
    time_s: float
    arrived_s: float
    topic: str
    retained: bool = False
    guessed_time_unit: str | None = None

    @property
    def has_own_time(self) -> bool:
        """Say whether the logger gave the time, as opposed to its being stamped on arrival."""
        return self.time_s != self.arrived_s


# A reading, with the sample that it gives, or None if the other one of current and voltage is unknown.
Joined = tuple[Reading, SampleValues | None]


class Joiner(msgspec.Struct):
    """Joins one cell's readings into samples. It is stored as MessagePack, so its fields keep their names."""

    quantity_count: int = 2
    hold_s: float = 0.0
    waiting: list[list[Reading]] = msgspec.field(default_factory=lambda: [[], [], []])  # a queue for each quantity
    held: dict[int, Reading] = {}  # each quantity's latest reading that has left its queue
    arrived_s: float = 0.0

    def rival_topic(self, reading: Reading) -> str | None:
        """Name another topic that has just given this cell the same quantity, which means a second sensor."""
        queue = self.waiting[reading.quantity]
        last = queue[-1] if queue else self.held.get(reading.quantity)
        is_rival = last and last.topic != reading.topic and abs(reading.arrived_s - last.arrived_s) < _WAIT_S
        return last.topic if last and is_rival else None

    def add(self, reading: Reading) -> Iterator[Joined]:
        """Queue a reading, unless it is a repeat, and yield whatever can now be joined."""
        yield from self.advance(reading.arrived_s)
        self.arrived_s, queue = reading.arrived_s, self.waiting[reading.quantity]
        if reading.has_own_time:
            at = bisect_left(queue, reading.time_s, key=lambda one: one.time_s)
            known = (self.held.get(reading.quantity), *queue[at : at + 1])
            if not any(one and (one.time_s, one.value) == (reading.time_s, reading.value) for one in known):
                queue.insert(at, reading)
        else:
            queue.append(reading)
        yield from self.advance(reading.arrived_s)

    def advance(self, now_s: float) -> Iterator[Joined]:
        """Join what can be joined, given that every reading which arrived before `now_s` has been added."""
        while group := self._next_group(now_s):
            if lead := group.get(CURRENT) or group.get(VOLTAGE):  # charge is integrated over the current's times
                current, voltage, degrees = (group.get(q) or self._stand_in(q, lead) for q in range(3))
                if current and voltage and not math.isnan(current.value + voltage.value):
                    yield lead, (lead.time_s, current.value, voltage.value, degrees.value if degrees else math.nan)
                elif not any(math.isnan(group[q].value) for q in (CURRENT, VOLTAGE) if q in group):
                    if not (current and voltage) and not self._is_overdue(lead, now_s):
                        return  # the other's first reading may be about to come
                    yield lead, None
            for quantity, reading in group.items():
                del self.waiting[quantity][0]
                # A reading that comes late is not the latest. One far behind shows that the clock was put right.
                behind_s = self.held.get(quantity, reading).time_s - reading.time_s
                if not (reading.has_own_time and 0 < behind_s < self.hold_s):
                    self.held[quantity] = reading
        if now_s > self.arrived_s + self.hold_s and not any(self.waiting):
            self.held.clear()

    def due_s(self, now_s: float) -> float | None:
        """Say when to call `advance` again if nothing arrives, or None once there is nothing to remember."""
        if any(self.waiting):
            return max(now_s, self.arrived_s) + _TOGETHER_S
        return self.arrived_s + self.hold_s if self.held else None

    def _is_overdue(self, reading: Reading, now_s: float) -> bool:
        return now_s - reading.arrived_s > _WAIT_S or max(map(len, self.waiting)) > _MAX_WAITING

    def _next_group(self, now_s: float) -> dict[int, Reading]:
        """Return the oldest reading and those that belong with it, by quantity, or none if it is too soon to tell."""
        heads = sorted((queue[0] for queue in self.waiting if queue), key=lambda one: one.time_s)
        if not heads:
            return {}
        first = heads[0]
        if max(map(len, self.waiting)) > _MAX_WAITING or (first.has_own_time and self._is_overdue(first, now_s)):
            now_s = math.inf
        elif first.has_own_time:  # these may arrive in any order, so only a whole set is certain
            is_whole = len(heads) == self.quantity_count and first.time_s == heads[-1].time_s
            return {reading.quantity: reading for reading in heads} if is_whole else {}
        group: dict[int, Reading] = {}
        until_s = next_round_s = math.inf
        for reading in heads:
            if reading.time_s > until_s or (first.has_own_time and reading.time_s == next_round_s):
                return group
            if reading.quantity != TEMPERATURE and group.keys() - {TEMPERATURE}:
                starts_a_pair = self._starts_a_pair(first, now_s)
                if starts_a_pair is not False:
                    return group if starts_a_pair else {}
            group[reading.quantity] = reading
            is_half = (CURRENT in group) != (VOLTAGE in group)
            until_s = first.time_s + _WAIT_S if is_half else reading.time_s + _TOGETHER_S
            if len(queue := self.waiting[reading.quantity]) > 1:
                # A broker that is catching up sends a run from each topic in turn, so those pair off in order.
                next_round_s = min(next_round_s, queue[1].time_s + _PAUSE_S * self._is_rushed(reading))
            until_s = min(until_s, next_round_s)
        return group if len(group) >= self.quantity_count or now_s > until_s else {}

    def _is_rushed(self, head: Reading) -> bool:
        neighbours = self.waiting[head.quantity][1], self.held.get(head.quantity)
        return not head.has_own_time and any(one and abs(one.time_s - head.time_s) < _RUSH_S for one in neighbours)

    def _starts_a_pair(self, first: Reading, now_s: float) -> bool | None:
        """Whether the second of the currents and voltages goes with the third, and not the first. None if unknown.

        It does when those two are much nearer to each other than to their neighbours. Without this, one lost
        message would pair every later voltage with the wrong current.
        """
        times_s = sorted(one.time_s for quantity in (CURRENT, VOLTAGE) for one in self.waiting[quantity][:4])
        a_s, b_s, c_s, d_s, *_ = (*times_s, math.inf, math.inf)
        if b_s - a_s <= (0.0 if first.has_own_time else _JITTER_S):
            return False
        if d_s == math.inf and now_s <= b_s + _PAUSE_S * (1 + 1 / _NEARER):
            return None
        return _NEARER * (c_s - b_s) < min(_PAUSE_S, b_s - a_s, d_s - c_s)

    def _stand_in(self, quantity: int, lead: Reading) -> Reading | None:
        """Find a value for a quantity that was not sent with the others: its last, or else its first soon after."""
        held = self.held.get(quantity)
        if held and lead.time_s - held.time_s <= self.hold_s:
            is_late = lead.has_own_time and held.time_s > lead.time_s  # the value of its own time is forgotten
            return None if is_late else held
        queue = self.waiting[quantity]
        return queue[0] if queue and quantity != TEMPERATURE and queue[0].time_s - lead.time_s <= _WAIT_S else None


pack_joiner = msgspec.msgpack.Encoder().encode
unpack_joiner = msgspec.msgpack.Decoder(Joiner).decode
