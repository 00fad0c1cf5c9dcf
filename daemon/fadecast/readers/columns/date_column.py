"""A column of dates: whether it is one, how it is written, and in which order it has day and month."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from math import isnan

import numpy as np

from fadecast.readers.columns.numbers import Numbers, rough_number, rough_numbers
from fadecast.readers.columns.roles import Field, format_of
from fadecast.readers.columns.sheet import Block, Sheet, texts_of
from fadecast.readers.columns.unit_names import SCALES
from fadecast.readers.errors import UnfinishedError
from fadecast.readers.recording import ReadOptions, ReadReport
from fadecast.readers.time import dates
from fadecast.samples import DAY_S, Floats

UTC_NOTE = "assumed: its dates are in UTC (--timezone)"
_DATE_IN_TEXT = re.compile(r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}|\d{1,2}[ -][A-Za-z]{3,9}[ -]\d{2,4}")
_AMERICAN = re.compile(r"^-?\d+\.\d{4,}$| [AP]M$", re.I)
_SERIALS_OF_OUR_TIME = (36_526, 55_000)  # 2000 to 2050


def holds_dates(field: Field, is_named_date: bool, options: ReadOptions) -> bool:
    if isnan(value := rough_number(field.example)):
        return dates.is_date(field.example)
    if is_named_date and (value > 1e8 or field.key == "unixtime"):
        return True
    if is_named_date and field.key != "timestamp":
        return _is_serial(value)
    if field.unit is None and "time" not in options.units and _SERIALS_OF_OUR_TIME[0] < value < _SERIALS_OF_OUR_TIME[1]:
        # As seconds, these would be rows under 50 ms apart that begin half a day into a test.
        steps = np.abs(np.diff(rough_numbers(field.values)))
        return bool((steps < 0.05).sum() > len(steps) / 2)
    return value * SCALES["time"].get(field.unit or "s", 1.0) > 6e8  # no test has run for 19 years


def time_of_day_beside(date: Field, fields: Sequence[Field]) -> Field | None:
    """The column with the time of day, if the date's has only the day."""
    is_serial = _is_serial(rough_number(date.example))
    if (rough_numbers(date.values) % 1 > 0).any() if is_serial else _shown_s(date) < DAY_S:
        return None
    for field in fields:
        if field.key in ("time", "timeofday", "zeit", "uhrzeit", "hora", "heure") and field != date:
            is_fraction = is_serial and field.unit is None and not (rough_numbers(field.values) >= 1).any()
            if ":" in field.example or (is_fraction and field.example):
                return field
    return None


@dataclass(slots=True)
class Stamps:
    """Reads a sheet's dates as Unix time."""

    date: Field
    time_of_day: Field | None
    options: ReadOptions
    order: str = "ymd"
    is_order_assumed: bool = False

    @property
    def are_text(self) -> bool:
        return isnan(rough_number(self.date.example))

    @property
    def are_serials(self) -> bool:
        return "unix" not in self.date.key and _is_serial(rough_number(self.date.example))

    @property
    def shown_s(self) -> float:
        """The finest whole unit that they are written with."""
        return _shown_s(self.time_of_day or self.date) if self.are_text else 1.0

    def texts(self, block: Block) -> list[str]:
        columns = [texts_of(block[part.index]) for part in (self.date, self.time_of_day) if part]
        return list(map(" ".join, zip(*columns, strict=True)))

    def read(self, block: Block, numbers: Numbers) -> Floats:
        if self.are_text:
            return dates.read_stamps(self.texts(block), self.order, self.options.zone)
        values = numbers.read(block[self.date.index], "date", "s")
        if self.are_serials:
            if self.time_of_day and ":" in self.time_of_day.example:
                values = values + np.array([dates.split_stamp(text)[1] for text in self.texts(block)]) / DAY_S
            elif self.time_of_day:
                values = values + numbers.read(block[self.time_of_day.index], "time", "d")
            return dates.read_serials(values, self.options.zone)
        # Unix time comes in seconds, milliseconds, Arbin's tenths of a microsecond and more. Its size tells.
        first = rough_number(self.date.example)
        return values / 10.0 ** max(0.0, np.floor(np.log10(max(first, 1) / 6e8)))

    def settle(self, sheet: Sheet, is_daily: bool = True) -> list[str]:
        """Find the order of day and month. Returns notes on what was assumed."""
        notes: list[str] = []
        if self.are_text:
            evidence = dates.OrderEvidence(is_daily=is_daily)
            for block in sheet.blocks([part.index for part in (self.date, self.time_of_day) if part], ReadReport()):
                evidence.see(self.texts(block))
                if not evidence.is_open or self.options.date_order:
                    break
            self.order = min(evidence.possible)  # will do for other questions, should this one stay open
            self.is_order_assumed = evidence.is_open and not self.options.date_order
            self.order, notes = settle_order(evidence, sheet, self.options)
        names_zone = dates.split_stamp((self.time_of_day or self.date).example)[2] is not None
        is_local = self.are_serials or (self.are_text and not names_zone)
        return notes + [UTC_NOTE] * (is_local and self.options.zone is None)


def settle_order(evidence: dates.OrderEvidence, sheet: Sheet, options: ReadOptions) -> tuple[str, list[str]]:
    """The order of day and month, with a note if it had to be assumed."""
    if options.date_order or not evidence.is_open:
        return options.date_order or min(evidence.possible), []
    days = {order: day for order, day in dates.readings(evidence.latest).items() if order in evidence.possible}
    above = {text: dates.readings(text) for text in _DATE_IN_TEXT.findall(sheet.preamble)}
    spelt_out = {day for text, other in above.items() if re.search("[A-Za-z]", text) for day in other.values()}
    alike = [other for text, other in above.items() if other and _marks(text) == _marks(evidence.latest)]
    form = format_of(sheet.fields)
    # Semicolons point to a European computer, unless decimal points or a 12-hour clock say otherwise.
    is_american = not sheet.is_resaved or any(_AMERICAN.search(one.example) for one in sheet.fields)
    habit = form.month_first and evidence.is_daily and is_american and "/" in evidence.latest
    written_then = [order for order, day in days.items() if abs(sheet.modified_s / DAY_S - day) < 2]
    for reason, orders in (
        ("like the date above the table", [order for order, day in days.items() if day in spelt_out]),
        (
            "like the date above the table",
            [order for order in days if alike and all(order in other for other in alike)],
        ),
        ("as is usual with dots", ["dmy"] * ("." in evidence.latest)),
        ("because the file was written then", written_then),
        (f"as {form.name} writes them", ["mdy"] * habit),
    ):
        if len(orders) == 1:
            return orders[0], [f"assumed: dates are {dates.ORDERS[orders[0]]}, {reason} (--date-order)"]
    if len(set(days.values())) == 1 and evidence.is_daily:  # 05/05/2021
        return min(days), []
    choices = (f"{datetime.fromtimestamp(day * DAY_S, UTC):%d %B %Y} (--date-order {o})" for o, day in days.items())
    raise UnfinishedError(f"day and month are ambiguous: {evidence.latest} could be {' or '.join(choices)}.")


def _marks(text: str) -> set[str]:
    return set(text) & set("-/.")


def _is_serial(value: float) -> bool:
    return dates.SERIAL_DAYS[0] < value < dates.SERIAL_DAYS[1]


def _shown_s(field: Field) -> float:
    """A spreadsheet leaves out a time of midnight, so the first value may show less than the rest."""
    return min(map(dates.resolution_s, field.values), default=DAY_S)
