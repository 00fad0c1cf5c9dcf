"""The columns of a capacity table as names and numbers: capacities, cycles, days, Unix time and conditions."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.cell_ids import tidy_name
from fadecast.readers.columns.date_column import DateReader
from fadecast.readers.columns.guess_units import capacity_unit, capacity_units
from fadecast.readers.columns.numbers import DECIMAL_QUESTION, NumberReader, rough_numbers, thousands_mark, unit_beside
from fadecast.readers.columns.roles import Column, format_of, is_from_cycler
from fadecast.readers.columns.sample_columns import says_discharge, state_column
from fadecast.readers.columns.sheet import Block, Sheet, filled_in, texts_of
from fadecast.readers.columns.unit_names import AMPERE_HOURS, KEPT_AS, SCALES, SECONDS, unit_named, unit_question
from fadecast.readers.errors import Question, ReadError
from fadecast.readers.recording import LATEST_TIME_S, ColumnUse, ReadOptions, ReadReport
from fadecast.readers.tables.conditions import ROW_QUANTITIES, quantity_of, read_quantity
from fadecast.readers.tables.curves import CapacityCurve
from fadecast.readers.tables.layout import Series
from fadecast.samples import DAY_S, Bools, Floats

_AT_THE_START = re.compile(r"initial|fresh|new|bol|pristine|start", re.I)
_WORDY_AGE = re.compile(r"(?:([a-z]+)\.? ?)?#?([\d.,]+)(?:st|nd|rd|th)?(?: ?cycles?)?", re.I)  # Week 4, or 2nd cycle
_OLDEST_START_DAYS = 50 * 365  # an age that begins later is a year or a spreadsheet's date
_HALVES = (0.3, 0.7)  # the share of rows that are negative, where a sign tells discharge from charge


@dataclass(slots=True)
class CapacityValues:
    """Reads a table's values. It gathers what is ambiguous in `errors` and reads on, so that all is asked at once."""

    sheet: Sheet
    options: ReadOptions
    block: Block
    numbers: NumberReader
    report: ReadReport
    errors: list[FadecastError] = field(default_factory=list)
    read_axes: dict[Column, Floats] = field(default_factory=dict)  # The cells of a wide table share their axes.

    def curve(self, series: Series) -> CapacityCurve:
        """Read all the rows of a column of capacities as one curve, whichever cells they are of."""
        unit = self._capacity_unit(series.capacity)
        capacity = self._read(series.capacity, "capacity", unit) * SCALES["capacity"][unit]
        axes, blank = series.axes, np.full(len(capacity), np.nan)
        for role, column in axes.items():
            if column not in self.read_axes:
                values = self._axis(role, series)
                self.read_axes[column] = np.where(abs(values) < LATEST_TIME_S, values, np.nan)
        read = {role: self.read_axes[one] for role, one in axes.items() if np.isfinite(self.read_axes[one]).any()}
        uses = [
            ColumnUse("capacity", series.capacity.label, unit),
            *(ColumnUse(role, axes[role].label) for role in read),
        ]
        conditions = {}
        for column in series.others:
            name, found = quantity_of(column), self._condition(column, unit)
            if name and name not in conditions and found is not None and np.isfinite(found).any():
                conditions[name] = found
                uses.append(ColumnUse(name, column.label))
        cycle, day, time_s, throughput_ah = (read.get(role, blank) for role in ("cycle", "day", "date", "throughput"))
        curve = CapacityCurve("", None, cycle, day, time_s, throughput_ah, capacity, None, KEPT_AS[unit], conditions)
        return replace(curve, uses=tuple(uses))

    def discharges(self, series: Series) -> Bools | None:
        """Mark the discharges of a table that has a row for each half cycle, or return None for any other table."""
        state = state_column(series.others, self.options)
        if state and 0 < (rows := says_discharge(texts_of(self.block[state.index]))).sum() < len(rows):
            self.report.say(f"read: only the rows where {state.label!r} says discharge")
            return rows
        for column in (series.capacity, *(one for one in series.others if re.fullmatch("current|i|energy", one.key))):
            if _HALVES[0] < (rough_numbers(column.values) < 0).mean() < _HALVES[1]:
                sign, word = (-1, "positive") if self.options.discharge_positive else (1, "negative")
                self.report.say(f"read: only the rows where {column.label!r} is {word}, as discharges")
                return np.asarray(sign * rough_numbers(texts_of(self.block[column.index])) < 0)
        return None

    def names(self, column: Column) -> list[str]:
        """Read a column of names. A blank, as under the merged cells of a spreadsheet, is the name above it."""
        texts = texts_of(self.block[column.index])
        tidied = {text: self.name(text) for text in set(texts)}
        return filled_in(map(tidied.__getitem__, texts))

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

    def _ask(self, text: str, *questions: Question) -> None:
        self.errors.append(ReadError(text, *questions))

    def _capacity_unit(self, column: Column) -> str:
        if chosen := self.options.units.get("capacity"):
            return chosen
        for one in (one for one in self.sheet.columns if one.key in ("unit", "capacityunit") and not column.unit):
            if len(units := capacity_units(texts_of(self.block[one.index]))) > 1:
                self._ask(f"column {one.label!r} names several units. Save a table for each.")
            column = replace(column, unit=min(units, default=None))
        unit, reason = capacity_unit(self.sheet, column, bool(thousands_mark(self.block[column.index])))
        if reason is None:
            self._ask(*unit_question("capacity", column.label, unit))
        elif reason:
            self.report.say(f"assumed: capacity is in {unit}, judging by {reason} (--unit)")
        return unit

    def _read(self, column: Column, role: str, unit: str) -> Floats:
        values, numbers = self.block[column.index], self.numbers
        if role != "capacity" and isinstance(values, list):
            values = list(map({text: _plain_age(text) for text in set(values)}.__getitem__, values))
        if not numbers.decimal and (mark := thousands_mark(values)):
            numbers = NumberReader("," if mark == "." else ".")
        elif not numbers.decimal and self.sheet.has_semicolons and unit == "mAh" and "." in column.example:
            text = f"{column.example} mAh is ambiguous beside semicolons. Give --decimal point or --decimal comma."
            self._ask(text, DECIMAL_QUESTION)
        try:
            return numbers.read(values, role, unit)
        except FadecastError as error:
            self.errors.append(error)
            return NumberReader(".").read(values, role, unit)

    def _condition(self, column: Column, capacity_unit: str) -> Floats | None:
        name, unit = quantity_of(column), column.unit or capacity_unit
        if name == "charge":
            is_like = KEPT_AS.get(unit) == KEPT_AS[capacity_unit]
            return np.abs(self._read(column, "capacity", unit)) * SCALES["capacity"][unit] if is_like else None
        # A cycler's summary has the current and voltage of a cycle's last instant.
        if name not in ROW_QUANTITIES or (column.key == "current" and is_from_cycler(self.sheet.columns)):
            return None
        return read_quantity(name, column, self.block[column.index], self.numbers.decimal)

    def _axis(self, role: str, series: Series) -> Floats:
        column, unit = series.axes[role], series.axes[role].unit or "Ah"
        if role == "cycle":
            cycle = self._read(column, "date", "s")
            return np.ceil(cycle / 2) if "half" in column.key else cycle
        if role == "day":
            summed = [column, *(one for part, one in series.axes.items() if part.endswith("of the date"))]
            days = np.asarray(sum(self._days(one, is_needed=len(series.axes) == 1) for one in summed))
            if _OLDEST_START_DAYS < (first := days.min(where=np.isfinite(days), initial=np.inf)) < np.inf:
                self.report.say(f"read: {'+'.join(one.label for one in summed)} as a date, with days from the earliest")
                return np.asarray(days - first)
            return days
        if role == "throughput" and unit in AMPERE_HOURS:
            return self._read(column, "capacity", unit) * SCALES["capacity"][unit]
        if role != "date":
            return np.full(len(self.block[column.index]), np.nan)
        dates = DateReader(column, series.axes.get("time_of_day"), self.options)
        try:
            self.report.say(
                *dates.find_order(self.sheet, dates.resolution_s == 1 and is_from_cycler(self.sheet.columns))
            )
        except FadecastError as error:
            self.errors.append(error)
        return dates.read(self.block, self.numbers)

    def _days(self, column: Column, is_needed: bool) -> Floats:
        unit = "s" if ":" in column.example else self.options.units.get("time") or column.unit
        unit = unit or unit_beside(_plain_age(column.example))
        ending = re.search("(day|week|month|year)s?$|$", column.key)  # as in StorageWeeks
        unit = unit or format_of(self.sheet.columns).units.get("time") or (ending and unit_named(ending[0]))
        if (unit := unit if unit in SECONDS else "d" * ("day" in self.options.columns)) in SECONDS:
            return self._read(column, "time", unit) * (SECONDS[unit] / DAY_S)
        if is_needed:
            self._ask(*unit_question("time", column.label, "d", "s", "min", "h", "d", "week", "month"))
            return self._read(column, "time", "s") / DAY_S  # the reading under which it is least like a capacity table
        self.report.say(f"ignored: {column.heading}, whose unit is not stated (--unit time=)")
        return np.full(len(self.block[column.index]), np.nan)


def _plain_age(text: str) -> str:
    """Write an age that is given in words as a number, with any unit after it."""
    match = _WORDY_AGE.fullmatch(text.strip())
    if match and (not match[1] or match[1].lower() in ("cycle", "cyc") or unit_named(match[1]) in SECONDS):
        return match[2] + (unit_named(match[1] or "") or "")
    return "0" if _AT_THE_START.fullmatch(text.strip()) else text
