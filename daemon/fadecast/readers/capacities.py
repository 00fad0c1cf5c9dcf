"""Reading a capacity table: a row for each cycle or check-up, of one cell or many."""

import re
from dataclasses import dataclass, field, replace
from math import nan

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.capacity_columns import Axes, CapacityColumn, capacity_columns
from fadecast.readers.curves import CapacityCurve, in_order
from fadecast.readers.fields import Field, check_chosen, first_named, format_of
from fadecast.readers.header import missing_columns
from fadecast.readers.numbers import Numbers, rough_numbers
from fadecast.readers.recording import LARGEST_VALUE, LATEST_TIME_S, ReadOptions, Report, ask_all
from fadecast.readers.sheet import Block, Sheet, texts_of
from fadecast.readers.stamps import Stamps
from fadecast.readers.units import SCALES, SECONDS, unit_named, unit_options
from fadecast.samples import DAY_S, Floats, Ints

MOST_ROWS = 2_000_000
_DAYS_IN = {"day": 1.0, "tag": 1.0, "week": 7.0, "wk": 7.0, "month": 365.25 / 12, "year": 365.25}
_YES = {"true", "t", "yes", "y", "1", "1.0", "x", "wahr", "vrai", "ja", "oui", "checkup", "rpt"}
_SHORTEST_CYCLE_DAYS = 0.01  # a quarter of an hour


@dataclass(slots=True)
class _Reader:
    sheet: Sheet
    options: ReadOptions
    block: Block
    numbers: Numbers
    report: Report
    questions: list[FadecastError] = field(default_factory=list)
    read_axes: dict[Axes, list[Floats]] = field(default_factory=dict)

    def curve(self, column: CapacityColumn) -> CapacityCurve:
        """All the rows, whichever cell they are of."""
        capacity_ah = self._charge_ah(column.capacity, self._capacity_unit(column.capacity))
        if not (capacity_ah > 0).any():  # some cyclers count discharge below zero
            capacity_ah = -capacity_ah
        if (axes := column.axes) not in self.read_axes:
            read = self._cycles(axes), self._days(axes), self._times_s(axes), self._throughput_ah(axes)
            blank = np.full(len(capacity_ah), nan)
            self.read_axes[axes] = [blank if v is None else np.where(np.abs(v) < LATEST_TIME_S, v, nan) for v in read]
        cycle, day, time_s, throughput_ah = self.read_axes[axes]
        return CapacityCurve("", None, cycle, day, time_s, throughput_ah, capacity_ah, None)

    def _charge_ah(self, column: Field, unit: str) -> Floats:
        return self.numbers.read(self.block[column.index], "capacity", unit) * SCALES["capacity"][unit]

    def _capacity_unit(self, column: Field) -> str:
        if (unit := self.options.units.get("capacity", column.unit or "")) in SCALES["capacity"]:
            return unit
        above = f"{self.sheet.name} {self.sheet.preamble}"
        titled = {unit_named(word) for word in re.findall(r"(?i)(?<![\d.] )(?<![a-z\d])m?ah\b(?!/)", above)}
        size = np.nanmedian(np.append(np.abs(rough_numbers(column.values)), 0))
        form = format_of(self.sheet.fields)
        if column.unit:
            self.questions.append(
                FadecastError(
                    f"column {column.heading!r} is not in Ah or mAh. Name one that is with --column capacity=HEADING, "
                    f"or take its figures as they are with {unit_options('capacity')}."
                )
            )
        elif unit := form.units.get("capacity") or (len(titled) == 1 and titled.pop()) or "":
            self.report.say(f"assumed: capacity is in {unit}, judging by the text around it (--unit)")
            return unit
        elif not 20 < size < 1000:  # between these lie large cells in Ah, small ones in mAh, and percentages
            unit = "Ah" if size <= 20 else "mAh"
            self.report.say(f"assumed: capacity is in {unit}, judging by its size (--unit)")
            return unit
        else:
            self.questions.append(
                FadecastError(f"the unit of capacity is not stated. Give {unit_options('capacity')}.")
            )
        return "Ah"

    def _cycles(self, axes: Axes) -> Floats | None:
        if axes.cycle is None:
            return None
        column = self.block[axes.cycle.index]
        if isinstance(column, list) and all(re.fullmatch(r"\d{0,3}(,\d{3})*", text.strip()) for text in set(column)):
            return Numbers(self.numbers.mark or ".").read(column, "date", "s")  # cycle 1,200 is no fraction
        return self.numbers.read(column, "date", "s")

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
            return self.numbers.read(self.block[column.index], "time", unit) * SECONDS[unit] / DAY_S
        if days := next((days for word, days in _DAYS_IN.items() if word in unit), "day" in self.options.columns):
            return self.numbers.read(self.block[column.index], "time", "d") * days
        if len(axes.fields) > 1:
            self.report.say(f"ignored: {column.heading}, whose unit is not stated (--unit time=)")
        else:
            self.questions.append(
                FadecastError(f"the unit of {column.heading!r} is not stated. Give {unit_options('time')}.")
            )
        return None

    def _times_s(self, axes: Axes) -> Floats | None:
        if axes.date is None:
            return None
        stamps = Stamps(axes.date, axes.time_of_day, self.options)
        try:
            for note in stamps.settle(self.sheet, is_daily=bool(format_of(self.sheet.fields).marks)):
                self.report.say(note)
        except FadecastError as question:
            self.questions.append(question)
        return stamps.read(self.block, self.numbers)


def read_curves(sheet: Sheet, options: ReadOptions) -> list[CapacityCurve]:
    """A curve for each cell. Where the table does not name it, its id is empty, or NUL and its place among several."""
    fields, form, report = sheet.fields, format_of(sheet.fields), Report()
    above = re.split(r"[\t;,|]", sheet.preamble.rpartition("\n")[2].replace('"', ""))
    if not (columns := capacity_columns(fields, above, options)):
        raise missing_columns(fields, options)
    check_chosen(fields, options)
    labels = {role: first_named(role, fields, form, options) for role in ("cell", "group", "checkup")}
    used = [*labels.values(), *(part for column in columns for part in (column.capacity, *column.axes.fields))]
    block = sheet.whole(used, report, MOST_ROWS)
    reader = _Reader(sheet, options, block, Numbers(options.decimal), report)
    for column in columns:
        reader.numbers.learn(block[column.capacity.index], column.capacity.unit == "Ah")
    wholes = [reader.curve(column) for column in columns]
    cell, group, checkup = ([t.strip() for t in texts_of(block[f.index])] if f else [] for f in labels.values())
    curves = []
    for column, whole in zip(columns, wholes, strict=True):
        if any(checkup):
            whole = replace(whole, is_checkup=np.array([text.casefold() in _YES for text in checkup]))
        is_placed = np.isfinite(whole.axes).any(axis=0)
        usable = is_placed & (whole.capacity_ah > 0) & (whole.capacity_ah < LARGEST_VALUE)
        if not column.name:  # in a wide sheet, blanks only mean that a cell stopped sooner
            report.count("left out: no capacity above zero, or no cycle, day or date", (~usable).sum())
        for name, rows in _rows_by_cell(cell, len(whole)).items():
            if len(own := rows[usable[rows]]):
                in_group = next((group[row] for row in rows if group and group[row]), None)
                curves.append(replace(whole[own], cell_id=column.name or name, group=in_group))
    has_samples = any(first_named(role, fields, form, options) for role in ("current", "voltage"))
    if curves and sum(_is_a_row_a_test(curve, has_samples) for curve in curves) < len(curves) / 2:
        error = missing_columns(fields, options)
        error.args = (f"{error} As a capacity table it has too many rows a cycle; see --column cell=HEADING.",)
        error.has_records = has_samples
        raise error
    if reader.questions:
        raise ask_all(reader.questions)
    if not curves:
        raise FadecastError("no row has a capacity above zero, with a cycle, day or date that can be read.")
    curves = [_tidy(curve, bool(form.marks), report) for curve in curves]
    read = "a column for each cell" if columns[0].name else columns[0].capacity.heading
    notes = (f"read: capacity from {read}, by {', '.join(f.heading for f in columns[0].axes.fields)}", *report.lines())
    return [replace(curve, notes=notes) for curve in curves]


def _rows_by_cell(names: list[str], count: int) -> dict[str, Ints]:
    """A blank name, as under merged cells of a spreadsheet, is that of the row above."""
    if not any(names):
        return {"": np.arange(count)}
    rows: dict[str, list[int]] = {}
    latest = ""
    for row, name in enumerate(names):
        latest = name or latest
        rows.setdefault(latest, []).append(row)
    return {name: np.array(own) for name, own in rows.items()}


def _is_a_row_a_test(curve: CapacityCurve, has_samples: bool) -> bool:
    """Records with a running count of charge look much the same, if their other headings are not understood."""
    days = curve.time_s / DAY_S if np.isfinite(curve.time_s).any() else curve.day
    gaps = np.diff(np.sort(days[np.isfinite(days)]))
    if len(gaps) and np.median(gaps) >= 0.5:
        return True
    if len(cycles := curve.cycle[np.isfinite(curve.cycle)]):
        repeats = (np.diff(cycles) == 0).sum() if len(gaps) else len(cycles) - len(np.unique(cycles))
        is_paired = curve.is_checkup is not None and curve.is_checkup.any()
        return bool(repeats < len(cycles) * (0.6 if is_paired else 0.4))
    return not len(gaps) or bool(np.median(gaps) >= _SHORTEST_CYCLE_DAYS and not has_samples)


def _tidy(curve: CapacityCurve, is_cyclers: bool, report: Report) -> CapacityCurve:
    days = np.diff(curve.day[np.argsort(curve.cycle, kind="stable")])
    if (
        np.isfinite(curve.cycle).all()
        and len(np.unique(curve.cycle)) == len(curve)
        and (days < 0).sum() > len(days) / 4
    ):
        report.say("ignored: elapsed time, which does not grow with the cycles")
        curve = replace(curve, day=np.full(len(curve), nan))
    curve = in_order(curve)
    if not np.isfinite(curve.day).any() and np.isfinite(curve.time_s).any():
        curve = replace(curve, day=(curve.time_s - np.nanmin(curve.time_s)) / DAY_S)
    if (restarts := np.diff(curve.cycle, prepend=-np.inf) < 0).any():
        report.say("corrected: the count of cycles begins again, and was carried on")
        carried = np.where(restarts, np.roll(curve.cycle, 1) - curve.cycle + 1, 0)
        curve = replace(curve, cycle=curve.cycle + np.cumsum(carried))
    gains = np.diff(curve.capacity_ah, prepend=0)
    is_steady = len(gains) > 2 and (np.abs(gains - np.median(gains)) < 0.5 * np.median(gains)).mean() > 0.7
    if is_steady and (gains >= 0).all() and curve.capacity_ah[0] < 3 * np.median(gains):
        report.say("corrected: capacity adds up over the cycles, so each cycle's own was taken")
        curve = replace(curve, capacity_ah=gains)[gains > 0]
    if is_cyclers and len(curve) > 2 and curve.capacity_ah[-1] < 0.9 * curve.capacity_ah[-3:-1].min():
        report.count("left out: the last cycle, which looks unfinished", 1)
        curve = curve[:-1]
    return curve
