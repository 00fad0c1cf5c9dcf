"""Dates as text, spreadsheet serials or Unix time, and the order of day and month."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from functools import lru_cache
from math import nan
from zoneinfo import ZoneInfo

import numpy as np

from fadecast.samples import DAY_S, Bools, Floats

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
SERIAL_DAYS = (30_000, 80_000)  # a spreadsheet's day numbers for 1982 to 2119
_SERIAL_OF_1970 = 25_569
_ORDINAL_OF_1970 = date(1970, 1, 1).toordinal()
_CLOCK = re.compile(
    r"(?<!\d)(\d\d?):(\d\d)(?::(\d\d?)(?:[.,:](\d+))?)?\s*(?:([ap])\.?m\b\.?)?"
    r"\s*(z\b|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?",
    re.I,
)
_MONTHS = (
    "jan|ene",
    "f[eé][bv]",
    "m[aä]r|mrz",
    "a[pvb]r",
    "ma[yij]",
    "jun|juin",
    "jul|juil",
    "aug|ao[uû]|ago",
    "sep",
    "o[ck]t",
    "nov",
    "d[eé][czs]|dic",
)
_FILLER = re.compile(r"t|st|nd|rd|th|at|of|(mon|tue|wed|thu|fri|sat|sun)[a-z]*|[年月日]|[上下]午|日[上下]午")


def split_stamp(text: str) -> tuple[str, float, float | None]:
    """The date's text, the seconds since midnight, and the seconds ahead of UTC if the text says."""
    match = _CLOCK.search(text)
    if not match:
        return text.strip(), 0.0, None
    hour, minute, second, fraction, half, utc, sign, zone_hours, zone_minutes = match.groups()
    day_text = (text[: match.start()] + text[match.end() :]).strip()
    hours = int(hour)
    if half or "午" in day_text:
        hours = hours % 12 + 12 * (half in ("p", "P") or "下午" in day_text)
    seconds = hours * 3600 + int(minute) * 60 + float(f"{second or 0}.{fraction or 0}")
    if sign:
        return day_text, seconds, int(sign + "1") * (int(zone_hours) * 3600 + int(zone_minutes or 0) * 60)
    return day_text, seconds if hours <= 24 else nan, 0.0 if utc else None


def resolution_s(text: str) -> float:
    """The finest whole unit that a date shows: a second, a minute or a day."""
    match = _CLOCK.search(text)
    return DAY_S if not match else 1.0 if match[3] else 60.0


def is_date(text: str) -> bool:
    return not text.strip().isdigit() and bool(readings(split_stamp(text)[0]))


@lru_cache(maxsize=4096)
def readings(day_text: str) -> dict[str, int]:
    """Days since 1970, for each order of day, month and year under which the text is a date."""
    numbers = re.findall(r"\d+", day_text)
    words = [word for word in re.findall(r"[^\W\d_]+", day_text.lower()) if not _FILLER.fullmatch(word)]
    months = [str(n) for word in words for n, name in enumerate(_MONTHS, 1) if re.match(name, word)]
    if len(words) == len(months) == 1 and len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        parts = dict.fromkeys(ORDERS, (year, months[0], day))
    elif words or len(numbers) != 3:
        return {}
    elif len(numbers[0]) == 4:
        parts = dict.fromkeys(ORDERS, (numbers[0], numbers[1], numbers[2]))
    else:
        a, b, c = numbers
        parts = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
    days = {order: _day_number(*part) for order, part in parts.items()}
    return {order: day for order, day in days.items() if day is not None}


def _day_number(year: str, month: str, day: str) -> int | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    full_year = int(year) if len(year) == 4 else 1970 + (int(year) - 70) % 100
    try:
        return date(full_year, int(month), int(day)).toordinal() - _ORDINAL_OF_1970 if full_year > 1904 else None
    except ValueError:
        return None


@dataclass(slots=True)
class OrderEvidence:
    """Narrows down the order from a file's dates: there is no 13th month, and one day follows another."""

    possible: set[str] = field(default_factory=lambda: set(ORDERS))
    latest: str = ""
    is_open: bool = True
    is_daily: bool = True  # false for check-ups, where 01/02 and 01/03 may well be a month apart

    def see(self, stamps: Iterable[str]) -> None:
        for stamp in stamps:
            if not self.is_open:
                return
            day_text = split_stamp(stamp)[0]
            if day_text == self.latest or not (days := readings(day_text)):
                continue
            before, self.latest = readings(self.latest), day_text
            fitting = self.possible & days.keys()
            if "-" not in day_text and len(fitting) > 1:
                fitting.discard("ymd")  # 21-05-03 may start with the year; 21/05/03 all but never does
            following = {order for order in fitting if abs(days[order] - before.get(order, nan)) == 1}
            self.possible = (following if self.is_daily else None) or fitting or self.possible
            self.is_open = len(self.possible) > 1 and not re.search(r"^\d{4}|[^\W\d_]{3}", day_text)


def read_stamps(stamps: list[str], order: str, zone: ZoneInfo | None) -> Floats:
    """Unix seconds, NaN where the text is no date."""
    parts = [split_stamp(stamp) for stamp in stamps]
    local_s = np.array([readings(day).get(order, nan) * DAY_S + seconds for day, seconds, _ in parts])
    ahead_s = np.array([ahead for _, _, ahead in parts], dtype=float)
    return np.where(np.isnan(ahead_s), from_zone(local_s, zone), local_s - ahead_s)


def read_serials(days: Floats, zone: ZoneInfo | None) -> Floats:
    return from_zone(np.round((days - _SERIAL_OF_1970) * DAY_S, 3), zone)


def from_zone(local_s: Floats, zone: ZoneInfo | None) -> Floats:
    """Local clock readings as Unix time. An hour that comes twice is read as the first: see clock.py."""
    if zone is None:
        return local_s
    known: Bools = (local_s > 0) & (local_s < 1e10)
    quarters, index = np.unique(local_s[known] // 900, return_inverse=True)  # clocks change on a quarter hour
    clocks = (datetime.fromtimestamp(quarter * 900, UTC).replace(tzinfo=zone) for quarter in quarters)
    unix_s = local_s.copy()
    unix_s[known] -= (quarters * 900 - np.array([clock.timestamp() for clock in clocks]))[index]
    return unix_s
