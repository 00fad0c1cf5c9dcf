"""The columns of a capacity table as numbers: ampere-hours, cycles, days and Unix time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import nan

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.cell_ids import tidy_name
from fadecast.readers.columns.date_column import Stamps
from fadecast.readers.columns.numbers import Numbers, grouping_mark, rough_numbers
from fadecast.readers.columns.roles import Field, format_of
from fadecast.readers.columns.sheet import Block, Sheet, texts_of
from fadecast.readers.columns.unit_names import SCALES, SECONDS, unit_named, unit_options
from fadecast.readers.recording import LATEST_TIME_S, ReadOptions, ReadReport
from fadecast.readers.tables.capacity_columns import Axes, CapacityColumn
from fadecast.readers.tables.curves import CapacityCurve
from fadecast.samples import DAY_S, Floats

_DAYS_IN = {"day": 1.0, "tag": 1.0, "week": 7.0, "wk": 7.0, "month": 365.25 / 12, "year": 365.25}
_UNIT_IN_A_TITLE = re.compile(r"(?<![\d.] )(?<![a-z\d])m?ah\b(?!/)", re.I)  # but not that of a "5 Ah cell"


@dataclass(slots=True)
class CapacityValues:
    """Gathers what the table leaves open in `questions`, and reads on, so that all can be asked at once."""

    sheet: Sheet
    options: ReadOptions
    block: Block
    report: ReadReport
    questions: list[FadecastError] = field(default_factory=list)
    numbers: Numbers = field(default_factory=Numbers)
    read_axes: dict[Axes, list[Floats]] = field(default_factory=dict)

    def learn_mark(self, columns: Sequence[Field]) -> None:
        self.numbers.mark = self.options.decimal
        for column in columns:
            self.numbers.learn(self.block[column.index], is_small=column.unit == "Ah" and "through" not in column.key)

    def curve(self, column: CapacityColumn) -> CapacityCurve:
        """All the rows, whichever cell they are of."""
        capacity_ah = self._charge_ah(column.capacity, self._capacity_unit(column.capacity))
        if not (capacity_ah > 0).any():  # some cyclers count discharge below zero
            capacity_ah = -capacity_ah
        if (axes := column.axes) not in self.read_axes:
            cycle = self._read(axes.cycle, "date", "s") if axes.cycle else None
            read = cycle, self._days(axes), self._times_s(axes), self._throughput_ah(axes)
            blank = np.full(len(capacity_ah), nan)
            self.read_axes[axes] = [blank if v is None else np.where(np.abs(v) < LATEST_TIME_S, v, nan) for v in read]
        cycle, day, time_s, throughput_ah = self.read_axes[axes]
        return CapacityCurve("", None, cycle, day, time_s, throughput_ah, capacity_ah, None)

    def names(self, column: Field | None) -> list[str]:
        texts = texts_of(self.block[column.index]) if column else []
        tidied = {text: self.name(text) for text in set(texts)}
        return [tidied[text] for text in texts]

    def name(self, text: str) -> str:
        """Numbers are the same in every code page, but names are not."""
        if (code_page := self.sheet.code_page) and not text.isascii():
            is_chinese = code_page == "gb18030" and not all(one.key.isascii() for one in self.sheet.fields)
            if is_chinese or (code_page == "cp1252" and not re.search(r"[^\0-\x7f]{3}", text)):
                self.report.say(f"assumed: its text is in code page {code_page} (--encoding)")
            else:
                self._ask("its names are not Unicode. Save it as UTF-8, or give its code page, like --encoding cp1251.")
        if "\ufffd" in text:
            self._ask(f"the name {text!r} has a damaged letter. Mend it, or give the file's code page with --encoding.")
        return tidy_name(text)

    def _ask(self, question: str) -> None:
        self.questions.append(FadecastError(question))

    def _read(self, column: Field, role: str, unit: str) -> Floats:
        values, numbers = self.block[column.index], self.numbers
        if not numbers.mark and (mark := grouping_mark(values)):
            numbers = Numbers("," if mark == "." else ".")
        elif not numbers.mark and self.sheet.is_resaved and unit == "mAh" and "." in column.example:
            self._ask(f"{column.example} mAh is ambiguous beside semicolons. Give --decimal point or --decimal comma.")
        try:
            return numbers.read(values, role, unit)
        except FadecastError as question:
            self.questions.append(question)
            return Numbers(".").read(values, role, unit)

    def _charge_ah(self, column: Field, unit: str) -> Floats:
        return self._read(column, "capacity", unit) * SCALES["capacity"][unit]

    def _capacity_unit(self, column: Field) -> str:
        if (unit := self.options.units.get("capacity", column.unit or "")) in SCALES["capacity"]:
            return unit
        titled = set(map(unit_named, _UNIT_IN_A_TITLE.findall(f"{self.sheet.name} {self.sheet.preamble}")))
        sizes = np.abs(rough_numbers(column.values))
        size = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 0
        if column.unit:
            self._ask(
                f"column {column.heading!r} is not in Ah or mAh. Name one that is with --column capacity=HEADING, "
                f"or take its figures as they are with {unit_options('capacity')}."
            )
        elif unit := format_of(self.sheet.fields).units.get("capacity") or (len(titled) == 1 and titled.pop()) or "":
            self.report.say(f"assumed: capacity is in {unit}, judging by the text around it (--unit)")
            return unit
        elif 20 < size < 500 or grouping_mark(self.block[column.index]):
            # These may be large cells in Ah, small ones in mAh, or percentages.
            self._ask(f"the unit of capacity is not stated. Give {unit_options('capacity')}.")
        else:
            unit = "Ah" if size <= 20 else "mAh"
            self.report.say(f"assumed: capacity is in {unit}, judging by its size (--unit)")
            return unit
        return "Ah"

    def _throughput_ah(self, axes: Axes) -> Floats | None:
        if axes.throughput is None or axes.throughput.unit not in (None, *SCALES["capacity"]):
            return None
        return self._charge_ah(axes.throughput, axes.throughput.unit or "Ah")

    def _days(self, axes: Axes) -> Floats | None:
        if (column := axes.day) is None:
            return None
        unit = "s" if ":" in column.example else self.options.units.get("time") or column.unit
        unit = unit or format_of(self.sheet.fields).units.get("time") or column.key
        if unit in SECONDS:
            return self._read(column, "time", unit) * (SECONDS[unit] / DAY_S)
        if days := next((days for word, days in _DAYS_IN.items() if word in unit), "day" in self.options.columns):
            return self._read(column, "time", "d") * days
        if len(axes.fields) > 1:
            self.report.say(f"ignored: {column.heading}, whose unit is not stated (--unit time=)")
            return None
        self._ask(f"the unit of {column.heading!r} is not stated. Give {unit_options('time')}.")
        return self._read(column, "time", "s") / DAY_S  # the reading under which it is least like a capacity table

    def _times_s(self, axes: Axes) -> Floats | None:
        if axes.date is None:
            return None
        stamps = Stamps(axes.date, axes.time_of_day, self.options)
        is_cyclers = bool(format_of(self.sheet.fields).marks)
        try:
            for note in stamps.settle(self.sheet, is_daily=stamps.shown_s == 1 and is_cyclers):
                self.report.say(note)
        except FadecastError as question:
            self.questions.append(question)
        return stamps.read(self.block, self.numbers)
