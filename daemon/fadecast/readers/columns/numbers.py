"""Numbers and durations, however they were typed."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from math import nan

import numpy as np

from fadecast.readers.columns.unit_names import SCALES, unit_named
from fadecast.readers.errors import UnfinishedError
from fadecast.samples import DAY_S, Floats

Column = list[str] | Floats  # text, or numbers from a typed file

_BEYOND_ANY_VALUE = 1e30  # instruments write 9.9e37 for an overflow
_NUMBER = re.compile(r"(\(?)([-+]?)\s*([.,]?\d[\d.,' ]*?(?:e[-+]?\d+)?)\s*(-?)\)?\s*([^\d\s.,:()-]*)", re.I)
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is about one, or about a thousand
_GROUPED = re.compile(r"\d{1,3}([.,' ]\d{2,3})*[.,' ]\d{3}")
_DURATION = re.compile(
    r"(?:(?P<excel>1(?:899|90[04])-\d\d-\d\d)[ T]|(?P<d>\d+)\s*(?:d|days?,?|-|\.(?=\d\d:))\s*)?"
    r"(?P<h>\d+):(?P<m>\d+):(?P<s>\d+(?:[.,]\d*)?(?:e-\d+)?)(?::(?P<fourth>\d+(?:[.,]\d*)?))?",
    re.I,
)


@dataclass(slots=True)
class Numbers:
    """Reads the numbers of one file, and learns its decimal mark from the first value that shows it."""

    mark: str | None = None

    def learn(self, column: Column, is_small: bool) -> None:
        if self.mark is None and isinstance(column, list):
            for match in filter(None, map(_NUMBER.fullmatch, map(str.strip, column))):
                marks = re.findall("[.,]", match[3])
                # No cell has a thousand volts or ampere-hours, so there even 3,512 is clear.
                if marks and marks.count(marks[-1]) == 1 and (is_small or not _EITHER_WAY.fullmatch(match[3])):
                    self.mark = marks[-1]
                    return

    def read(self, column: Column, role: str, unit: str) -> Floats:
        """The values in `unit`, with NaN for any that is not a number."""
        values = self._parse(column, role, unit) if isinstance(column, list) else column
        return np.where(np.abs(values) < _BEYOND_ANY_VALUE, values, nan)

    def _parse(self, column: list[str], role: str, unit: str) -> Floats:
        try:
            if self.mark != ",":
                return np.array(list(map(float, column)))
            if "." not in "".join(column):
                return np.array([float(text.replace(",", ".")) for text in column])
        except ValueError:
            pass
        values = {text: self._read_one(text, role, unit) for text in set(column)}
        return np.array([values[text] for text in column])

    def _read_one(self, text: str, role: str, unit: str) -> float:
        if ":" in text:
            return duration_s(text) / SCALES[role][unit] if role.endswith("time") else nan
        match = _NUMBER.fullmatch(unicodedata.normalize("NFKC", text).replace("−", "-").strip())
        if not match:
            return nan
        bracket, sign, digits, trailing_minus, suffix = match.groups()
        own_unit = (unit_named(suffix) or "") if suffix else unit
        if own_unit not in SCALES[role] or (role == "temperature" and own_unit != unit):
            return nan
        value = self._unsigned(digits) * (SCALES[role][own_unit] / SCALES[role][unit])
        return -value if bracket or trailing_minus or sign == "-" else value

    def _unsigned(self, digits: str) -> float:
        marks = re.findall("[.,]", digits)
        mark = marks[-1] if marks and marks.count(marks[-1]) == 1 else None
        if _EITHER_WAY.fullmatch(digits):
            if self.mark is None and mark == ",":
                raise UnfinishedError(
                    f"{digits} could have a decimal comma or a thousands comma. "
                    "Say which with --decimal comma or --decimal point."
                )
            mark = self.mark or mark
        whole, _, fraction = digits.partition(mark or "\0")
        if _GROUPED.fullmatch(whole):
            whole = re.sub(r"\D", "", whole)
        try:
            return float(f"{whole}.{fraction}" if fraction else whole)
        except ValueError:
            return nan


def grouping_mark(column: Column) -> str | None:
    """The mark in 1.037, if the same column also has a whole number such as 930 and no true fraction."""
    texts = {text.strip() for text in column if re.search(r"\d", text)} if isinstance(column, list) else set()
    grouped = set(filter(_EITHER_WAY.fullmatch, texts))
    whole, marks = texts - grouped, {text[-4] for text in grouped}
    is_plain = all(text.isdigit() for text in whole) and max(map(len, whole), default=0) == 3
    return marks.pop() if is_plain and len(marks) == 1 else None


def rough_number(text: str) -> float:
    """A lone value, for when only its size matters. NaN if it is no number."""
    numbers = Numbers()
    numbers.learn([text], is_small=True)
    return float(numbers.read([text], "date", "s")[0])


def rough_numbers(texts: Sequence[str]) -> Floats:
    """A column's first values, for when only their sizes matter."""
    numbers = Numbers()
    numbers.learn(list(texts), is_small=True)
    return numbers.read(list(texts), "date", "s")


def unit_beside(text: str) -> str | None:
    """The unit typed after a number, as in `3.2 V`."""
    match = _NUMBER.fullmatch(text.strip())
    return unit_named(match[5]) if match else None


def duration_s(text: str) -> float:
    """Seconds in `44:23:56`, `0d 08:24:3.73`, `1-02:03:04`, `0:00:05:250` and the like, else NaN."""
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
