"""Geometry for the lab page's small drawings, which the templates write as SVG."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

import msgspec

from fadecast.lab.wording import seconds_of
from fadecast.samples import DAY_S
from fadecast_storage.records import CellStatus

Points = Sequence[tuple[float, float]]

SPARK_POINTS = 30  # one for every three pixels
_SPARK_WIDTH, _SPARK_HEIGHT = 96, 26
_SPARK_DEPTH = 1.15  # of its height, so that a cell under its threshold stays within its row
_TICKS, _MOST_BARS = 4, 32
_MIN_DAYS, _MARGIN = 7, 1.15  # a timeline shows at least a week, and leaves room after the last listed cell


class Sparkline(msgspec.Struct, frozen=True):
    """Holds a cell's fade as SVG point lists. The bottom edge is the end-of-life threshold."""

    measured: str
    ahead: str
    now: tuple[float, float]


def sparkline(status: CellStatus, capacities: Points, curve: Points) -> Sparkline | None:
    """Draw points of day and capacity, and a `curve` of day and forecast health. A cell with no days goes by cycles."""
    age, end = (status.cycle, status.eol_cycle) if status.day is None else (status.day, status.eol_day)
    if not status.capacity or not age or status.soh_percent is None or status.eol_percent is None:
        return None
    today, bottom = (age, status.soh_percent), status.eol_percent
    past = [*((day, today[1] * one / status.capacity) for day, one in capacities if day < age), today]
    end_day = max(today[0], end or 0)
    future = [today, *(point for point in curve[:: 1 + len(curve) // SPARK_POINTS] if today[0] < point[0] < end_day)]
    if end_day > today[0]:
        future.append((end_day, bottom))
    top = max(bottom + 1, *(soh for _, soh in past))

    def place(day: float, soh: float) -> tuple[float, float]:
        down = min((top - soh) / (top - bottom), _SPARK_DEPTH)
        return round(_SPARK_WIDTH * day / end_day, 1), round(_SPARK_HEIGHT * max(down, 0), 1)

    measured, ahead = (" ".join("{},{}".format(*place(*point)) for point in line) for line in (past, future))
    return Sparkline(measured, ahead, place(*today))


class Timeline(msgspec.Struct, frozen=True):
    """Lays out when cells end, in whole days from the start of today."""

    from_s: float
    days: int
    bar_days: int
    bars: Mapping[int, int]  # cells that end, by the bar's first day

    def place(self, instant: str) -> float:
        """Return where a time lies, in percent of the width."""
        return round(min(max(100 * (seconds_of(instant) - self.from_s) / DAY_S / self.days, 0), 100), 2)

    def instant(self, day: float) -> str:
        """Return the ISO 8601 time of a day."""
        return datetime.fromtimestamp(self.from_s + day * DAY_S, UTC).isoformat()

    @property
    def tick_days(self) -> range:
        """Return the days that get a label."""
        return range(0, self.days, self.days // _TICKS)


def timeline(from_s: float, endings: Mapping[int, int], listed: Sequence[CellStatus]) -> Timeline:
    """Fit the listed cells and nine in ten of the others, so that one far date cannot squash the timeline."""
    ordered = sorted(Counter(endings).elements())
    reach = [(seconds_of(row.eol_at) - from_s) / DAY_S * _MARGIN for row in listed if row.eol_at]
    needed = max(_MIN_DAYS, *reach, ordered[len(ordered) * 9 // 10] + 1)
    bar_days = math.ceil(needed / _MOST_BARS)
    days = _TICKS * bar_days * math.ceil(needed / (_TICKS * bar_days))
    bars: Counter[int] = Counter(day - day % bar_days for day in ordered if day < days)
    return Timeline(from_s, days, bar_days, bars)
