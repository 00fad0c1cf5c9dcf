"""Reading dates and durations as they are written, and narrowing down the order of day and month."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from functools import lru_cache
from math import nan
from zoneinfo import ZoneInfo

import numpy as np

from fadecast.samples import DAY_S, Floats

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_SERIAL_OF_1970 = 25_569
LAST_EPOCH_YEAR = 1904  # a spreadsheet counts from 1900 or 1904, so a date up to then is a duration
_QUARTER_HOUR_S = 900  # clocks change only on a quarter hour
_ORDINAL_OF_1970 = date(1970, 1, 1).toordinal()
_CLOCK = re.compile(
    r"(?<!\d)(\d\d?):(\d\d)(?::(\d\d?)(?:[.,:](\d+))?)?\s*(?:([ap])\.?m\b\.?)?"
    r"\s*(z\b|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?",
    re.I,
)
_MONTHS = "jan|ene f[eé][bv] m[aä]r|mrz a[pvb]r ma[yij] jun|juin jul|juil aug|ao[uû]|ago sep o[ck]t nov d[eé][czs]|dic"
_FILLER = re.compile(r"t|st|nd|rd|th|at|of|(mon|tue|wed|thu|fri|sat|sun)[a-z]*|[年月日]|[上下]午|日[上下]午")
_DURATION = re.compile(
    r"(?:(?P<excel>1(?:899|90[04])-\d\d-\d\d)[ T]|(?P<d>\d+)\s*(?:d|days?,?|-|\.(?=\d\d:))\s*)?"
    r"(?P<h>\d+):(?P<m>\d+):(?P<s>\d+(?:[.,]\d*)?(?:e-\d+)?)(?::(?P<fourth>\d+(?:[.,]\d*)?))?",
    re.I,
)


def split_date(text: str) -> tuple[str, float, float | None]:
    """Split a date into its day's text, the seconds since midnight and, if it says, the seconds ahead of UTC."""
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


def resolution_s(texts: Iterable[str]) -> float:
    """Find the finest unit that any of the dates shows: a second, a minute or a day. Midnight may be left out."""
    return min((1.0 if match[3] else 60.0 for match in map(_CLOCK.search, texts) if match), default=DAY_S)


def is_date(text: str) -> bool:
    """Tell whether the text is a date in any order of day, month and year."""
    return not text.strip().isdigit() and bool(days_by_order(split_date(text)[0]))


@lru_cache(maxsize=4096)
def days_by_order(day_text: str) -> dict[str, int]:
    """Count the days since 1970, for each order of day, month and year under which the text is a date."""
    is_month = re.fullmatch(r"\d{4}-\d\d|[^\W\d_]+[ -]\d{4}", day_text)  # It stands for its first day.
    numbers = re.findall(r"\d+", day_text) + ["1"] * bool(is_month)
    words = [word for word in re.findall(r"[^\W\d_]+", day_text.lower()) if not _FILLER.fullmatch(word)]
    months = [str(n) for word in words for n, name in enumerate(_MONTHS.split(), 1) if re.match(name, word)]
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
        days = date(full_year, int(month), int(day)).toordinal() - _ORDINAL_OF_1970
    except ValueError:
        return None
    return days if full_year > LAST_EPOCH_YEAR else None


@dataclass(slots=True)
class OrderEvidence:
    """Narrows down the order from a file's dates: there is no 13th month, and one day follows another."""

    possible: set[str] = field(default_factory=lambda: set(ORDERS))
    latest: str = ""  # the last day seen, as written
    is_open: bool = True  # the order still matters, and is not known
    is_daily: bool = True  # false for check-ups, where 01/02 and 01/03 may well be a month apart

    def see(self, texts: Iterable[str]) -> None:
        """Rule out the orders that the file's next dates contradict."""
        for text in texts:
            if not self.is_open:
                return
            day_text = split_date(text)[0]
            if day_text == self.latest or not (days := days_by_order(day_text)):
                continue
            before, self.latest = days_by_order(self.latest), day_text
            fitting = self.possible & days.keys()
            if "-" not in day_text and len(fitting) > 1:
                fitting.discard("ymd")  # 21-05-03 may start with the year; 21/05/03 all but never does
            following = {order for order in fitting if abs(days[order] - before.get(order, nan)) == 1}
            self.possible = (following if self.is_daily else None) or fitting or self.possible
            self.is_open = len(self.possible) > 1 and not re.search(r"^\d{4}|[^\W\d_]{3}", day_text)


def read_dates(texts: list[str], order: str, zone: ZoneInfo | None) -> Floats:
    """Read dates as Unix time, with NaN where the text is no date."""
    parts = [split_date(text) for text in texts]
    local_s = np.array([days_by_order(day).get(order, nan) * DAY_S + seconds for day, seconds, _ in parts])
    ahead_s = np.array([ahead for _, _, ahead in parts], dtype=float)
    return np.where(np.isnan(ahead_s), _from_zone(local_s, zone), local_s - ahead_s)


def read_serials(days: Floats, zone: ZoneInfo | None) -> Floats:
    """Read a spreadsheet's day numbers as Unix time, to the millisecond."""
    return _from_zone(np.round((days - _SERIAL_OF_1970) * DAY_S, 3), zone)


def _from_zone(local_s: Floats, zone: ZoneInfo | None) -> Floats:
    """Turn local clock readings into Unix time. An hour that comes twice is read as the first: see clock.py."""
    if zone is None:
        return local_s
    known = (local_s > 0) & (local_s < 1e10)  # what `datetime` can take on every system
    quarters_s, index = np.unique(local_s[known] // _QUARTER_HOUR_S * _QUARTER_HOUR_S, return_inverse=True)
    clocks = (datetime.fromtimestamp(quarter_s, UTC).replace(tzinfo=zone) for quarter_s in quarters_s)
    unix_s = local_s.copy()
    unix_s[known] -= (quarters_s - np.array([clock.timestamp() for clock in clocks]))[index]
    return unix_s


def duration_s(text: str) -> float:
    """Read the seconds in `44:23:56`, `0d 08:24:3.73`, `1-02:03:04`, `0:00:05:250` and the like, or give NaN."""
    match = _DURATION.fullmatch(text.strip())
    if not match:
        return nan
    days, parts = int(match["d"] or 0), [match["h"], match["m"], match["s"]]
    if match["excel"]:  # a spreadsheet shows a duration of over a day as a date just after its epoch
        epoch = date(1904, 1, 1) if match["excel"] >= "1904" else date(1899, 12, 31)
        try:
            days = max(0, (date.fromisoformat(match["excel"]) - epoch).days)
        except ValueError:
            return nan
        days += "1900-03" <= match["excel"] < "1904"  # spreadsheets count a 29 February 1900
    milliseconds = 0
    if (fourth := match["fourth"]) and len(fourth) == 3 and fourth.isdigit():
        milliseconds = int(fourth)
    elif fourth and match["s"].isdigit():
        days, parts = int(parts[0]), [*parts[1:], fourth]
    hours, minutes, seconds = (float(part.replace(",", ".")) for part in parts)
    return days * DAY_S + hours * 3600 + minutes * 60 + seconds + milliseconds / 1000
