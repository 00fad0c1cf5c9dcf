"""A column of dates: whether it is one, how it is written, and in which order it has day and month."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from math import isnan

import numpy as np

from fadecast.readers.columns.numbers import NumberReader, rough_number, rough_numbers, unit_beside
from fadecast.readers.columns.roles import Column, format_of
from fadecast.readers.columns.sheet import Block, Sheet, texts_of
from fadecast.readers.columns.unit_names import SECONDS
from fadecast.readers.errors import Question, UnfinishedError
from fadecast.readers.recording import ReadOptions, ReadReport
from fadecast.readers.time import dates
from fadecast.samples import DAY_S, Floats

UTC_NOTE = "assumed: its dates are in UTC (--timezone)"
_DATE_IN_TEXT = re.compile(r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}|\d{1,2}[ -][A-Za-z]{3,9}[ -]\d{2,4}")
_AMERICAN = re.compile(r"^-?\d+\.\d{4,}$| [AP]M$", re.I)
_WRITTEN_WITHIN_DAYS = 2  # a file is often saved on the day of its rows, or the next

# A number is told to be a date by its size. Under a heading that does not say "date", the limits are narrower.
_SERIALS, _LIKELY_SERIALS = (30_000, 80_000), (36_526, 55_000)  # a spreadsheet's days: 1982 to 2119, and 2000 to 2050
_UNIX_S, _LIKELY_UNIX_S = 1e8, 6e8  # 1973 and 1989; no test's elapsed time reaches 19 years
_SERIAL_STEP = 0.05  # as seconds, smaller steps would be rows under 50 ms apart that begin half a day into a test


def holds_dates(column: Column, is_headed_as_date: bool, options: ReadOptions) -> bool:
    """Tell whether a column has dates, as text, serials or Unix time, rather than elapsed time."""
    if isnan(value := rough_number(column.example)) or unit_beside(column.example) or column.unit in ("month", "year"):
        return dates.is_date(column.example)
    if is_headed_as_date and (value > _UNIX_S or column.key == "unixtime"):
        return True
    if is_headed_as_date and column.key != "timestamp":
        return _has_serials(column)
    if column.unit is None and "time" not in options.units and _LIKELY_SERIALS[0] < value < _LIKELY_SERIALS[1]:
        steps = np.abs(np.diff(rough_numbers(column.values)))
        return bool((steps < _SERIAL_STEP).sum() > len(steps) / 2)
    return value * SECONDS.get(column.unit or "s", 1.0) > _LIKELY_UNIX_S


def time_of_day_beside(date: Column, columns: Sequence[Column]) -> Column | None:
    """Find the column with the time of day, if the date's own has only the day."""
    is_serial = _has_serials(date)
    if (rough_numbers(date.values) % 1 > 0).any() if is_serial else dates.resolution_s(date.values) < DAY_S:
        return None
    for column in columns:
        if column.key in ("time", "timeofday", "zeit", "uhrzeit", "hora", "heure") and column != date:
            is_fraction = is_serial and column.unit is None and not (rough_numbers(column.values) >= 1).any()
            if ":" in column.example or (is_fraction and column.example):
                return column
    return None


class DateReader:
    """Reads a sheet's dates as Unix time. Call `find_order` before `read`."""

    def __init__(self, date: Column, time_of_day: Column | None, options: ReadOptions) -> None:
        self.date, self.time_of_day, self.options = date, time_of_day, options
        self.indexes = [column.index for column in (date, time_of_day) if column]
        self.is_text = isnan(rough_number(date.example))
        self.is_serial = "unix" not in date.key and _has_serials(date)
        self.resolution_s = dates.resolution_s((time_of_day or date).values) if self.is_text else 1.0
        self.order, self.is_order_assumed = "ymd", False

    def texts(self, block: Block) -> list[str]:
        """Give each row's date and time of day as one text."""
        return list(map(" ".join, zip(*(texts_of(block[index]) for index in self.indexes), strict=True)))

    def read(self, block: Block, numbers: NumberReader) -> Floats:
        """Read each row's Unix time, with NaN where it has no date."""
        if self.is_text:
            return dates.read_dates(self.texts(block), self.order, self.options.zone)
        values = numbers.read(block[self.date.index])
        if self.is_serial:
            if self.time_of_day and ":" in self.time_of_day.example:
                values = values + np.array([dates.split_date(text)[1] for text in self.texts(block)]) / DAY_S
            elif self.time_of_day:
                values = values + numbers.read(block[self.time_of_day.index], "time", "d")
            return dates.read_serials(values, self.options.zone)
        # Unix time comes in seconds, milliseconds, Arbin's tenths of a microsecond and more. Its size tells which.
        return values / 10.0 ** max(0.0, np.floor(np.log10(max(rough_number(self.date.example), 1) / _LIKELY_UNIX_S)))

    def find_order(self, sheet: Sheet, is_daily: bool = True) -> list[str]:
        """Read on until the order of day and month is clear, and return notes on what had to be assumed."""
        notes: list[str] = []
        if self.is_text:
            evidence = dates.OrderEvidence(is_daily=is_daily)
            for block in sheet.blocks(self.indexes, ReadReport()):
                evidence.see(self.texts(block))
                if not evidence.is_open or self.options.date_order:
                    break
            self.order = min(evidence.possible)  # If the order is refused below, other faults can still be found.
            self.is_order_assumed = evidence.is_open and not self.options.date_order
            self.order, notes = choose_date_order(evidence, sheet, self.options)
        names_zone = dates.split_date((self.time_of_day or self.date).example)[2] is not None
        is_local = self.is_serial or (self.is_text and not names_zone)
        return notes + [UTC_NOTE] * (is_local and self.options.zone is None)


def choose_date_order(evidence: dates.OrderEvidence, sheet: Sheet, options: ReadOptions) -> tuple[str, list[str]]:
    """Choose the order of day and month. If the dates leave it open, guess from the rest of the file, with a note."""
    if options.date_order or not evidence.is_open:
        return options.date_order or min(evidence.possible), []
    days = {order: day for order, day in dates.days_by_order(evidence.latest).items() if order in evidence.possible}
    above = {text: dates.days_by_order(text) for text in _DATE_IN_TEXT.findall(sheet.preamble)}
    spelt_out = {day for text, other in above.items() if re.search("[A-Za-z]", text) for day in other.values()}
    separators = set(evidence.latest) & set("-/.")
    alike = [other for text, other in above.items() if other and set(text) & set("-/.") == separators]
    form = format_of(sheet.columns)
    # Semicolons point to a European computer, unless decimal points or a 12-hour clock say otherwise.
    is_american = not sheet.has_semicolons or any(_AMERICAN.search(column.example) for column in sheet.columns)
    is_habit = form.month_first and evidence.is_daily and is_american and "/" in separators
    written_then = [order for order, day in days.items() if abs(sheet.modified_s / DAY_S - day) < _WRITTEN_WITHIN_DAYS]
    for reason, orders in (
        ("like the date above the table", [order for order, day in days.items() if day in spelt_out]),
        ("like the date above the table", [order for order in days if alike and all(order in one for one in alike)]),
        ("as is usual with dots", ["dmy"] * ("." in separators)),
        ("because the file was written then", written_then),
        (f"as {form.name} writes them", ["mdy"] * is_habit),
    ):
        if len(orders) == 1:
            return orders[0], [f"assumed: dates are {dates.ORDERS[orders[0]]}, {reason} (--date-order)"]
    if len(set(days.values())) == 1 and evidence.is_daily:  # as in 05/05/2021
        return min(days), []
    choices = (f"{datetime.fromtimestamp(day * DAY_S, UTC):%d %B %Y} (--date-order {o})" for o, day in days.items())
    text = f"day and month are ambiguous: {evidence.latest} could be {' or '.join(choices)}."
    raise UnfinishedError(text, Question("--date-order", "", tuple(days)))


def _has_serials(column: Column) -> bool:
    return _SERIALS[0] < rough_number(column.example) < _SERIALS[1]
