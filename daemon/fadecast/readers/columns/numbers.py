"""Numbers, however they were typed: with either decimal mark, thousands marks, units or brackets."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from math import nan

import numpy as np

from fadecast.readers.columns.unit_names import KEPT_AS, SCALES, ZERO_CELSIUS, unit_named
from fadecast.readers.errors import Question, UnfinishedError
from fadecast.readers.time.dates import duration_s
from fadecast.samples import Floats

Values = list[str] | Floats  # a column's text, or its numbers if the file has types

DECIMAL_QUESTION = Question("--decimal", "", ("point", "comma"))
_BEYOND_ANY_VALUE = 1e30  # instruments write 9.9e37 for an overflow
_NUMBER = re.compile(r"(\(?)([-+]?)\s*([.,]?\d[\d.,' ]*?(?:e[-+]?\d+)?)\s*(-?)\)?\s*([^\d\s.,:()-]*)", re.I)
_REMARK = re.compile(r"(±|\+/-)\s*[\d.,]+|[*†]+\s*$")  # a tolerance, or the mark of a footnote
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is about one, or about a thousand
_GROUPED = re.compile(r"\d{1,3}([.,' ]\d{2,3})*[.,' ]\d{3}")


@dataclass(slots=True)
class NumberReader:
    """Reads the numbers of one file, and learns its decimal mark from the first value that shows it."""

    decimal: str | None = None

    def learn_decimal(self, column: Values, is_small: bool) -> None:
        """Look for the decimal mark. `is_small` says that no value reaches 1,000, so that even 3,512 shows it."""
        if self.decimal is None and isinstance(column, list):
            for match in filter(None, map(_NUMBER.fullmatch, map(str.strip, column))):
                marks = re.findall("[.,]", match[3])
                if marks and marks.count(marks[-1]) == 1 and (is_small or not _EITHER_WAY.fullmatch(match[3])):
                    self.decimal = marks[-1]
                    return

    def read(self, column: Values, role: str = "date", unit: str = "s") -> Floats:
        """Read the values in `unit`, with NaN for any that is no number. By default 1:30:00 is none."""
        values = self._parse(column, role, unit) if isinstance(column, list) else column
        return np.where(np.abs(values) < _BEYOND_ANY_VALUE, values, nan)

    def read_scaled(self, column: Values, role: str, unit: str) -> Floats:
        """Read values that are written in `unit`, and convert them to s, A, V, Ah or °C."""
        return (self.read(column, role, unit) - (ZERO_CELSIUS[unit] if role == "temperature" else 0)) * SCALES[role][
            unit
        ]

    def _parse(self, column: list[str], role: str, unit: str) -> Floats:
        try:
            if self.decimal != ",":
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
        match = _NUMBER.fullmatch(_REMARK.sub("", unicodedata.normalize("NFKC", text)).replace("−", "-").strip())
        if not match:
            return nan
        bracket, sign, digits, trailing_minus, suffix = match.groups()
        own_unit = (unit_named(suffix) or "") if suffix else unit
        is_other_kind = role == "capacity" and KEPT_AS.get(own_unit) != KEPT_AS[unit]
        if own_unit not in SCALES[role] or is_other_kind or (role == "temperature" and own_unit != unit):
            return nan
        value = self._unsigned(digits) * (SCALES[role][own_unit] / SCALES[role][unit])
        return -value if bracket or trailing_minus or sign == "-" else value

    def _unsigned(self, digits: str) -> float:
        marks = re.findall("[.,]", digits)
        mark = marks[-1] if marks and marks.count(marks[-1]) == 1 else None
        if _EITHER_WAY.fullmatch(digits):
            if self.decimal is None and mark == ",":
                raise UnfinishedError(
                    f"{digits} could have a decimal comma or a thousands comma. "
                    "Say which with --decimal comma or --decimal point.",
                    DECIMAL_QUESTION,
                )
            mark = self.decimal or mark
        whole, _, fraction = digits.partition(mark or "\0")
        if _GROUPED.fullmatch(whole):
            whole = re.sub(r"\D", "", whole)
        try:
            return float(f"{whole}.{fraction}" if fraction else whole)
        except ValueError:
            return nan


def thousands_mark(column: Values) -> str | None:
    """Find the mark in 1.037, if the same column also has a whole number such as 930 and no true fraction."""
    if not isinstance(column, list) or any(re.fullmatch(r"\d+[.,](\d\d?|\d{4,})", text) for text in column[:100]):
        return None  # most columns show a true fraction at once, and the rest need not be read
    texts = {text.strip() for text in column if re.search(r"\d", text)}
    grouped = set(filter(_EITHER_WAY.fullmatch, texts))
    whole, marks = texts - grouped, {text[-4] for text in grouped}
    is_plain = all(text.isdigit() for text in whole) and max(map(len, whole), default=0) == 3
    return marks.pop() if is_plain and len(marks) == 1 else None


def rough_numbers(texts: Sequence[str]) -> Floats:
    """Read values of which only the sizes matter, taking any lone point or comma for the decimal mark."""
    numbers = NumberReader()
    numbers.learn_decimal(list(texts), is_small=True)
    return numbers.read(list(texts))


def rough_number(text: str) -> float:
    """Read one value as `rough_numbers` does."""
    return float(rough_numbers([text])[0])


def unit_beside(text: str) -> str | None:
    """Find the unit that is typed after a number, as in `3.2 V`."""
    match = _NUMBER.fullmatch(text.strip())
    return unit_named(match[5]) if match else None
