"""The columns of a capacity table as names and numbers: ampere-hours, cycles, days and Unix time."""

import re
from collections.abc import Sequence

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.cell_ids import tidy_name
from fadecast.readers.columns.date_column import DateReader
from fadecast.readers.columns.guess_units import capacity_unit
from fadecast.readers.columns.numbers import NumberReader, thousands_mark
from fadecast.readers.columns.roles import Column, format_of
from fadecast.readers.columns.sheet import Block, Sheet, texts_of
from fadecast.readers.columns.unit_names import AMPERE_HOURS, KEPT_AS, SCALES, SECONDS, unit_options
from fadecast.readers.recording import LATEST_TIME_S, ReadOptions, ReadReport
from fadecast.readers.tables.capacity_columns import Axes, CapacityColumn
from fadecast.readers.tables.conditions import ROW_QUANTITIES, quantity_of, read_quantity
from fadecast.readers.tables.curves import CapacityCurve
from fadecast.samples import DAY_S, Floats

_DAYS_IN = {"day": 1.0, "tag": 1.0, "week": 7.0, "wk": 7.0, "month": 365.25 / 12, "year": 365.25}


class CapacityValues:
    """Reads a table's values. It gathers what is ambiguous in `errors` and reads on, so that all is asked at once."""

    def __init__(self, sheet: Sheet, options: ReadOptions, block: Block, report: ReadReport) -> None:
        self.sheet, self.options, self.block, self.report = sheet, options, block, report
        self.format, self.numbers = format_of(sheet.columns), NumberReader(options.decimal)
        self.errors: list[FadecastError] = []
        self._read_axes: dict[Axes, list[Floats]] = {}  # The cells of a wide table share their axes.

    def learn_decimal(self, columns: Sequence[Column]) -> None:
        """Find the table's decimal mark from these columns."""
        for one in columns:
            self.numbers.learn_decimal(self.block[one.index], is_small=one.unit == "Ah" and "through" not in one.key)

    def curve(self, column: CapacityColumn, others: Sequence[Column]) -> CapacityCurve:
        """Read all the rows of a capacity column as one curve, whichever cells they are of."""
        unit = "Ah"
        try:
            unit = capacity_unit(self.sheet, column.capacity, self.block, self.options, self.report)
        except FadecastError as error:
            self.errors.append(error)
        capacity = self._charge(column.capacity, unit)
        if not (capacity > 0).any():  # Some cyclers count discharge below zero.
            capacity = -capacity
        if (axes := column.axes) not in self._read_axes:
            cycle = self._read(axes.cycle, "date", "s") if axes.cycle else None
            read = cycle, self._days(axes), self._times_s(axes), self._throughput_ah(axes)
            blank = np.full(len(capacity), np.nan)
            self._read_axes[axes] = [blank if v is None else np.where(abs(v) < LATEST_TIME_S, v, np.nan) for v in read]
        cycle, day, time_s, throughput_ah = self._read_axes[axes]
        conditions = self._conditions(others, unit)
        return CapacityCurve("", None, cycle, day, time_s, throughput_ah, capacity, None, KEPT_AS[unit], conditions)

    def _conditions(self, others: Sequence[Column], capacity_unit: str) -> dict[str, Floats]:
        found: dict[str, Floats] = {}
        for column in others:
            if (name := quantity_of(column)) not in ROW_QUANTITIES or name in found:
                continue
            if name == "charge":
                if KEPT_AS.get(unit := column.unit or capacity_unit) == KEPT_AS[capacity_unit]:
                    found[name] = np.abs(self._charge(column, unit))
            # A cycler's summary has the current of a cycle's last instant.
            elif not (column.key == "current" and any(other.key == "voltage" for other in others)):
                found[name] = read_quantity(name, column, self.block[column.index], self.numbers.decimal)
        return {name: values for name, values in found.items() if np.isfinite(values).any()}

    def names(self, column: Column | None) -> list[str]:
        """Read a column of names. No column gives no names."""
        texts = texts_of(self.block[column.index]) if column else []
        tidied = {text: self.name(text) for text in set(texts)}
        return [tidied[text] for text in texts]

    def name(self, text: str) -> str:
        """Tidy a name, and check its letters: numbers are the same in every code page, but names are not."""
        if (code_page := self.sheet.code_page) and not text.isascii():
            is_chinese = code_page == "gb18030" and not all(one.key.isascii() for one in self.sheet.columns)
            if is_chinese or (code_page == "cp1252" and not re.search(r"[^\0-\x7f]{3}", text)):
                self.report.say(f"assumed: its text is in code page {code_page} (--encoding)")
            else:
                self._ask("its names are not Unicode. Save it as UTF-8, or give its code page, like --encoding cp1251.")
        if "\ufffd" in text:
            self._ask(f"the name {text!r} has a damaged letter. Mend it, or give the file's code page with --encoding.")
        return tidy_name(text)

    def _ask(self, question: str) -> None:
        self.errors.append(FadecastError(question))

    def _read(self, column: Column, role: str, unit: str) -> Floats:
        values, numbers = self.block[column.index], self.numbers
        if not numbers.decimal and (mark := thousands_mark(values)):
            numbers = NumberReader("," if mark == "." else ".")
        elif not numbers.decimal and self.sheet.has_semicolons and unit == "mAh" and "." in column.example:
            self._ask(f"{column.example} mAh is ambiguous beside semicolons. Give --decimal point or --decimal comma.")
        try:
            return numbers.read(values, role, unit)
        except FadecastError as error:
            self.errors.append(error)
            return NumberReader(".").read(values, role, unit)

    def _charge(self, column: Column, unit: str) -> Floats:
        return self._read(column, "capacity", unit) * SCALES["capacity"][unit]

    def _throughput_ah(self, axes: Axes) -> Floats | None:
        if axes.throughput is None or axes.throughput.unit not in (None, *AMPERE_HOURS):
            return None
        return self._charge(axes.throughput, axes.throughput.unit or "Ah")

    def _days(self, axes: Axes) -> Floats | None:
        if (column := axes.day) is None:
            return None
        unit = "s" if ":" in column.example else self.options.units.get("time") or column.unit
        unit = unit or self.format.units.get("time") or column.key
        if unit in SECONDS:
            return self._read(column, "time", unit) * (SECONDS[unit] / DAY_S)
        if days := next((days for word, days in _DAYS_IN.items() if word in unit), "day" in self.options.columns):
            return self._read(column, "time", "d") * days
        if len(axes.columns) > 1:
            self.report.say(f"ignored: {column.heading}, whose unit is not stated (--unit time=)")
            return None
        self._ask(f"the unit of {column.heading!r} is not stated. Give {unit_options('time')}.")
        return self._read(column, "time", "s") / DAY_S  # the reading under which it is least like a capacity table

    def _times_s(self, axes: Axes) -> Floats | None:
        if axes.date is None:
            return None
        dates = DateReader(axes.date, axes.time_of_day, self.options)
        is_daily = dates.resolution_s == 1 and bool(self.format.typical)  # as in a cycler's own summary
        try:
            self.report.say(*dates.find_order(self.sheet, is_daily))
        except FadecastError as error:
            self.errors.append(error)
        return dates.read(self.block, self.numbers)
