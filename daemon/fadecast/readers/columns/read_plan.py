"""Settling what a table of samples leaves unsaid: units, the order of day and month, and when it began.

Each matter is settled by the first rows that can, so a growing file is read as it will be once finished.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from math import isnan, nan

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.columns.date_column import UTC_NOTE, Stamps, settle_order
from fadecast.readers.columns.numbers import Numbers, rough_numbers
from fadecast.readers.columns.roles import Field
from fadecast.readers.columns.sample_columns import Layout
from fadecast.readers.columns.sheet import Block, Sheet
from fadecast.readers.columns.unit_names import SCALES, SECONDS, unit_options
from fadecast.readers.current_sign import SIGN_WARNING, looks_reversed
from fadecast.readers.errors import UnfinishedError, ask_all
from fadecast.readers.recording import DEFAULT_START_S, ReadOptions, ReadReport
from fadecast.readers.time import dates
from fadecast.samples import DAY_S, Floats

_MOST_VOLTS = 2_000  # the largest battery systems have 1,500


@dataclass(slots=True)
class Plan:
    sheet: Sheet
    layout: Layout
    options: ReadOptions
    units: dict[str, str] = field(default_factory=dict)  # of current, voltage and time
    stamps: Stamps | None = None
    date_resolution_s: float = 1.0
    rows_a_minute: int = 1  # where dates have no seconds and nothing else gives them
    start_s: float | None = None  # of elapsed time zero, if the file says
    notes: list[str] = field(default_factory=list)

    @property
    def is_dated(self) -> bool:
        return self.stamps is not None or self.start_s is not None

    def new_numbers(self) -> Numbers:
        return Numbers(self.options.decimal)

    def learn_mark(self, block: Block, numbers: Numbers) -> None:
        for part in (self.layout.voltage, self.layout.current, self.layout.elapsed, *self.layout.probes):
            if part:
                numbers.learn(block[part.index], part is self.layout.voltage and part.unit == "V")

    def blocks(self, *more: Field) -> Iterator[tuple[Block, Numbers]]:
        """The sheet's rows, for a look ahead, with the reader of their numbers."""
        numbers = self.new_numbers()
        for block in self.sheet.blocks(sorted({*self.layout.indexes, *(part.index for part in more)}), ReadReport()):
            self.learn_mark(block, numbers)
            yield block, numbers


def make_plan(sheet: Sheet, layout: Layout, options: ReadOptions) -> Plan:
    """Raises one error for all that stays open, so that one more run is enough."""
    plan, questions = Plan(sheet, layout, options), []
    for settle in (_settle_dates, _settle_time, _settle_current, _settle_voltage):
        try:
            settle(plan)
        except FadecastError as question:
            questions.append(question)
    if questions:
        raise ask_all(questions + _questions_of_values(plan))
    if plan.is_dated and options.start_s is not None:
        plan.notes.append("ignored: --start, because the file has its own dates")
    return plan


def _questions_of_values(plan: Plan) -> list[FadecastError]:
    """What reading the rows would go on to raise."""
    layout = plan.layout
    try:
        for block, numbers in plan.blocks():
            current, voltage = (numbers.read(block[p.index], "date", "s") for p in (layout.current, layout.voltage))
            is_reversed = not (layout.state or plan.options.discharge_positive) and looks_reversed(current, voltage)
            return [UnfinishedError(SIGN_WARNING.format("add") + ".")] * is_reversed
    except FadecastError as question:
        return [question]
    return []


def _settle_dates(plan: Plan) -> None:
    layout = plan.layout
    if layout.date is None:
        if unused := layout.unused_date:
            plan.notes.append(f"ignored: {unused.heading}, which does not date each row ({unused.example!r})")
        return _settle_start(plan)
    stamps = plan.stamps = Stamps(layout.date, layout.time_of_day, plan.options)
    plan.date_resolution_s = stamps.shown_s
    plan.notes += stamps.settle(plan.sheet)
    if stamps.are_serials:
        plan.notes.append(f"read: {layout.date.heading} as a spreadsheet's serial dates")
    date_s = _first_dates_s(plan)
    rows_at = Counter(date_s[np.isfinite(date_s)].tolist())
    if len(rows_at) > 1 and max(rows_at.values()) > 1 and all(abs((s + 30) % 60 - 30) < 0.01 for s in rows_at):
        # Seconds that are always zero were cut off, unless these are a few repeats among rows a minute apart.
        is_cut = len(rows_at) < 0.6 * rows_at.total()
        plan.date_resolution_s = max(plan.date_resolution_s, 60.0 if is_cut else 1.0)
    if plan.date_resolution_s == 60 and not layout.elapsed:
        plan.rows_a_minute = max(rows_at.values(), default=1)
    if plan.date_resolution_s == DAY_S and not layout.elapsed:
        raise FadecastError("its dates have no time of day. Name the column that has with --column time=HEADING.")


def _first_dates_s(plan: Plan) -> Floats:
    assert plan.stamps is not None
    numbers, block = plan.new_numbers(), Block({part.index: list(part.values) for part in plan.sheet.fields})
    numbers.learn(block[plan.stamps.date.index], is_small=True)
    return plan.stamps.read(block, numbers)


def _settle_start(plan: Plan) -> None:
    label, options = plan.layout.format.start_label, plan.options
    # Gamry gives the day and the time on two lines.
    preamble = re.sub(r'(?i)(?<=\d)[\t;,"]+date\b.*\n\W*time\W+label\W+', " ", plan.sheet.preamble)
    found = re.search(rf"(?:{label})\W+(\d[^\t;\n]*\d(?: ?[ap]m)?)", preamble, re.I) if label else None
    start_s = nan
    if found and options.start_s is None and dates.is_date(found[1]):
        evidence = dates.OrderEvidence()
        evidence.see([found[1]])
        order, notes = settle_order(evidence, plan.sheet, options)
        plan.notes += notes + [UTC_NOTE] * (options.zone is None)
        start_s = dates.read_stamps([found[1]], order, options.zone)[0]
    if not isnan(start_s):
        plan.start_s = start_s
    elif options.start_s is None:
        default = datetime.fromtimestamp(DEFAULT_START_S, UTC)
        plan.notes.append(f"assumed: it has no dates, so elapsed time counts from {default:%Y-%m-%d} UTC (--start)")


def _settle_time(plan: Plan) -> None:
    if not (column := plan.layout.elapsed):
        return
    unit = plan.units["time"] = _stated_unit(plan, "time", column) or _unit_by_dates(plan, column)
    if plan.stamps is None or ":" in column.example:
        return
    passed_s, counted = (np.diff(values).sum() for values in (_first_dates_s(plan), rough_numbers(column.values)))
    if passed_s == 0 and counted * SECONDS[unit] > 2 * plan.date_resolution_s:
        plan.date_resolution_s = DAY_S  # one date on every row, which can only say when it all began
    elif "time" not in plan.options.units and passed_s >= 20 * plan.date_resolution_s:
        for other in (u for u, scale in SECONDS.items() if u != unit and abs(counted * scale / passed_s - 1) < 0.05):
            if SECONDS[other] < SECONDS[unit]:  # a larger unit would fit a pause too
                plan.units["time"] = other
                plan.notes.append(f"corrected: {column.heading} is in {other}, judging by the dates (--unit)")


def _settle_current(plan: Plan) -> None:
    column = plan.layout.current
    plan.units["current"] = _stated_unit(plan, "current", column) or _unit_by_counter(plan, column)


def _settle_voltage(plan: Plan) -> None:
    column = plan.layout.voltage
    plan.units["voltage"] = _stated_unit(plan, "voltage", column) or _unit_by_size(plan, column)
    sizes = np.abs(rough_numbers(column.values))
    if column.unit == "V" and "voltage" not in plan.options.units and (sizes > _MOST_VOLTS).sum() > len(sizes) / 2:
        raise FadecastError(f"no battery has {column.example} V. If that is millivolts, give --unit voltage=mV.")


def _stated_unit(plan: Plan, role: str, column: Field) -> str | None:
    if role in plan.options.units and ":" not in column.example:
        return plan.options.units[role]
    if column.unit in SCALES[role]:
        return column.unit
    if column.unit and role != "time":
        raise FadecastError(_unit_question(role, column))
    if unit := plan.layout.format.units.get(role):
        plan.notes.append(f"assumed: {column.heading} is in {unit}, as {plan.layout.format.name} writes it (--unit)")
    return unit


def _unit_question(role: str, column: Field) -> str:
    return f"the unit of column {column.heading!r} is not stated, or not known. Give {unit_options(role)}."


def _unit_by_size(plan: Plan, column: Field) -> str:
    for block, numbers in plan.blocks():
        sizes = np.abs(numbers.read(block[column.index], "voltage", "V"))
        if len(sizes := sizes[sizes > 0.001]):
            if 100 < sizes[0] < 1000 and not plan.layout.format.marks:  # a pack in V, or a half cell in mV
                raise FadecastError(_unit_question("voltage", column))
            if sizes[0] > 100:
                plan.notes.append(f"corrected: {column.heading} is in mV, judging by its size (--unit)")
            return "mV" if sizes[0] > 100 else "V"
    raise UnfinishedError(_unit_question("voltage", column))


def _unit_by_dates(plan: Plan, column: Field) -> str:
    """The one unit in which elapsed time keeps pace with the dates."""
    first = np.empty((2, 0))
    for block, numbers in plan.blocks() if plan.stamps else ():
        assert plan.stamps is not None
        pairs = np.array([plan.stamps.read(block, numbers), numbers.read(block[column.index], "time", "s")])
        pairs = np.hstack([first, pairs[:, np.isfinite(pairs).all(axis=0)]])
        first = pairs[:, :1]
        passed_s, counted = np.hstack([pairs - first, np.diff(pairs)])  # row to row too, in case of a pause
        scales = np.array(list(SECONDS.values()))[:, None]
        fits = np.abs(counted * scales - passed_s) <= plan.date_resolution_s + 0.02 * passed_s
        if len(rows := np.flatnonzero(fits.any(axis=0) & (passed_s >= 3 * plan.date_resolution_s))):
            unit = list(SECONDS)[int(fits[:, rows[0]].argmax())]
            plan.notes.append(f"assumed: {column.heading} is in {unit}, which agrees with the dates (--unit)")
            return unit
    raise UnfinishedError(_unit_question("time", column))


def _unit_by_counter(plan: Plan, column: Field) -> str:
    """The one unit in which current adds up to the file's own count of charge."""
    counter, elapsed = plan.layout.counter, plan.layout.elapsed
    if not (counter and counter.unit in SCALES["capacity"] and ("time" in plan.units or plan.stamps)):
        raise FadecastError(_unit_question("current", column))
    for block, numbers in plan.blocks(counter):
        if elapsed and "time" in plan.units:
            time_s = numbers.read(block[elapsed.index], "time", plan.units["time"]) * SECONDS[plan.units["time"]]
        elif plan.stamps:
            time_s = plan.stamps.read(block, numbers)
        counted_ah = numbers.read(block[counter.index], "capacity", counter.unit) * SCALES["capacity"][counter.unit]
        flowed = numbers.read(block[column.index], "current", "A")[1:] * np.diff(time_s) / 3600
        ratios = np.abs(np.diff(counted_ah) / np.where(flowed == 0, nan, flowed))
        ratios = ratios[ratios > 0]
        for unit, scale in SCALES["current"].items():
            if (np.abs(ratios / scale - 1) < 0.2).sum() > max(2, len(ratios) / 2):
                plan.notes.append(
                    f"assumed: {column.heading} is in {unit}, which agrees with {counter.heading} (--unit)"
                )
                return unit
    raise UnfinishedError(_unit_question("current", column))
