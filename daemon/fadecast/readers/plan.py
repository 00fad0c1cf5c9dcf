"""Settling what a table leaves unsaid: units, the order of day and month, and when it began.

Each matter is settled by the first rows that can, so a growing file is read as it will be once finished.
"""

import re
from dataclasses import dataclass, field
from datetime import UTC, datetime
from math import isnan, nan

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers import dates
from fadecast.readers.columns import Field, Layout
from fadecast.readers.numbers import Numbers, rough_number
from fadecast.readers.recording import DEFAULT_START_S, ReadOptions, Report, UnfinishedError
from fadecast.readers.table import Block, Table
from fadecast.readers.units import SCALES, SECONDS
from fadecast.samples import DAY_S, Floats

_DATE_IN_TEXT = re.compile(r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}|\d{1,2}[ -][A-Za-z]{3,9}[ -]\d{2,4}")


@dataclass(slots=True)
class Plan:
    layout: Layout
    options: ReadOptions
    units: dict[str, str] = field(default_factory=dict)  # of current, voltage and time
    date_order: str = "ymd"
    is_order_assumed: bool = False
    start_s: float | None = None  # of elapsed time zero, if the file says
    notes: list[str] = field(default_factory=list)

    @property
    def is_dated(self) -> bool:
        return self.layout.date is not None or self.start_s is not None

    @property
    def date_resolution_s(self) -> float:
        shown = self.layout.time_of_day or self.layout.date
        return dates.resolution_s(shown.example) if shown and self.stamps_are_text else 1.0

    @property
    def stamps_are_text(self) -> bool:
        return self.layout.date is not None and dates.is_date(self.layout.date.example)

    def stamps(self, block: Block) -> list[str]:
        columns = [block[part.index] for part in (self.layout.date, self.layout.time_of_day) if part]
        return list(map(" ".join, zip(*columns, strict=True)))

    def dates_s(self, block: Block, numbers: Numbers) -> Floats:
        assert self.layout.date is not None
        if self.stamps_are_text:
            return dates.read_stamps(self.stamps(block), self.date_order, self.options.zone)
        values = numbers.read(block[self.layout.date.index], "date", "s")
        if self.stamps_are_serials:
            return dates.read_serials(values, self.options.zone)
        # Unix time comes in seconds, milliseconds, Arbin's tenths of a microsecond and more. Its size tells.
        first = rough_number(self.layout.date.example)
        return values / 10.0 ** max(0.0, np.floor(np.log10(max(first, 1) / 6e8)))

    @property
    def stamps_are_serials(self) -> bool:
        if self.layout.date is None or self.stamps_are_text or "unix" in self.layout.date.heading.lower():
            return False
        return dates.SERIAL_DAYS[0] < rough_number(self.layout.date.example) < dates.SERIAL_DAYS[1]

    def new_numbers(self) -> Numbers:
        return Numbers(self.options.decimal)

    def learn_mark(self, block: Block, numbers: Numbers) -> None:
        for part in (self.layout.voltage, self.layout.current, self.layout.elapsed, *self.layout.probes):
            if part:
                numbers.learn(block[part.index], part is self.layout.voltage and part.unit == "V")


def make_plan(table: Table, options: ReadOptions, modified_s: float) -> Plan:
    layout, plan = table.layout, Plan(table.layout, options)
    if plan.stamps_are_text:
        evidence = dates.OrderEvidence()
        for block in table.blocks(Report()):
            evidence.see(plan.stamps(block))
            if not evidence.is_open or options.date_order:
                break
        _settle_order(plan, evidence, table, modified_s)
    elif layout.date is None:
        _settle_start(plan, table, modified_s)
    is_local = plan.stamps_are_serials or plan.start_s is not None
    if plan.stamps_are_text:
        shown = layout.time_of_day or layout.date
        is_local = shown is not None and dates.split_stamp(shown.example)[2] is None
    if is_local and options.zone is None:
        plan.notes.append("assumed: its dates are in UTC (--timezone)")
    if plan.is_dated and options.start_s is not None:
        plan.notes.append("ignored: --start, because the file has its own dates")
    plan.units["current"] = _stated_unit(plan, "current", layout.current) or _refuse("current", layout.current)
    plan.units["voltage"] = _stated_unit(plan, "voltage", layout.voltage) or _voltage_unit(plan, table)
    if layout.elapsed:
        unit = _stated_unit(plan, "time", layout.elapsed) or _time_unit(plan, table, layout.elapsed)
        plan.units["time"] = unit
    elif plan.date_resolution_s == DAY_S:
        raise FadecastError("its dates have no time of day. Name the column that has with --column time=HEADING.")
    return plan


def _stated_unit(plan: Plan, role: str, column: Field) -> str | None:
    if role in plan.options.units and ":" not in column.example:
        return plan.options.units[role]
    if column.unit in SCALES[role]:
        return column.unit
    if column.unit and role != "time":
        _refuse(role, column)
    if unit := plan.layout.format.units.get(role):
        plan.notes.append(f"assumed: {column.heading} is in {unit}, as {plan.layout.format.name} writes it (--unit)")
    return unit


def _refuse(role: str, column: Field, error: type[FadecastError] = FadecastError) -> str:
    choices = " or ".join(f"--unit {role}={unit}" for unit in SCALES[role] if unit[0] not in "nu")
    raise error(f"the unit of column {column.heading!r} is not stated, or not known. Give {choices}.")


def _voltage_unit(plan: Plan, table: Table) -> str:
    column, numbers = plan.layout.voltage, plan.new_numbers()
    for block in table.blocks(Report()):
        plan.learn_mark(block, numbers)
        sizes = np.abs(numbers.read(block[column.index], "voltage", "V"))
        if len(sizes := sizes[sizes > 0.001]):
            if 100 < sizes[0] < 1000 and not plan.layout.format.marks:  # a pack in V, or a half cell in mV
                _refuse("voltage", column)
            if sizes[0] > 100:
                plan.notes.append(f"corrected: {column.heading} is in mV, judging by its size (--unit)")
            return "mV" if sizes[0] > 100 else "V"
    return _refuse("voltage", column, UnfinishedError)


def _time_unit(plan: Plan, table: Table, column: Field) -> str:
    """The one unit in which elapsed time keeps pace with the dates."""
    numbers, first = plan.new_numbers(), np.empty((2, 0))
    for block in table.blocks(Report()) if plan.layout.date else ():
        plan.learn_mark(block, numbers)
        pairs = np.array([plan.dates_s(block, numbers), numbers.read(block[column.index], "time", "s")])
        pairs = np.hstack([first, pairs[:, np.isfinite(pairs).all(axis=0)]])
        first = pairs[:, :1]
        passed_s, counted = np.hstack([pairs - first, np.diff(pairs)])  # row to row too, in case of a pause
        scales = np.array(list(SECONDS.values()))[:, None]
        fits = np.abs(counted * scales - passed_s) <= plan.date_resolution_s + 0.02 * passed_s
        if len(rows := np.flatnonzero(fits.any(axis=0) & (passed_s >= 3 * plan.date_resolution_s))):
            unit = list(SECONDS)[int(fits[:, rows[0]].argmax())]
            plan.notes.append(f"assumed: {column.heading} is in {unit}, which agrees with the dates (--unit)")
            return unit
    return _refuse("time", column, UnfinishedError)


def _settle_order(plan: Plan, evidence: dates.OrderEvidence, table: Table, modified_s: float) -> None:
    if plan.options.date_order or not evidence.is_open:
        plan.date_order = plan.options.date_order or min(evidence.possible)
        return
    plan.is_order_assumed = True
    days = {order: day for order, day in dates.readings(evidence.latest).items() if order in evidence.possible}
    above = [dates.readings(text) for text in _DATE_IN_TEXT.findall(table.preamble)]
    spelt_out = {day for other in above if len(other) == 3 for day in other.values()}
    habit = table.layout.format.month_first and not table.is_resaved and "/" in evidence.latest
    for reason, orders in (
        ("like the date above the table", [order for order, day in days.items() if day in spelt_out]),
        ("like the date above the table", [order for order in days if all(order in o for o in above if o)]),
        ("as is usual with dots", ["dmy"] * ("." in evidence.latest)),
        (
            "because the file was written then",
            [o for o, day in days.items() if abs(modified_s / DAY_S - day) < 2],
        ),
        (f"as {table.layout.format.name} writes them", ["mdy"] * habit),
    ):
        if len(orders) == 1:
            plan.date_order = orders[0]
            plan.notes.append(f"assumed: dates are {dates.ORDERS[orders[0]]}, {reason} (--date-order)")
            return
    if len(set(days.values())) == 1:  # 05/05/2021
        plan.date_order = min(days)
        return
    choices = (f"{datetime.fromtimestamp(day * DAY_S, UTC):%d %B %Y} (--date-order {o})" for o, day in days.items())
    raise UnfinishedError(f"day and month are ambiguous: {evidence.latest} could be {' or '.join(choices)}.")


def _settle_start(plan: Plan, table: Table, modified_s: float) -> None:
    label = table.layout.format.start_label
    found = re.search(rf"(?:{label})\W+(\d[^\t;\n]*\d(?: ?[ap]m)?)", table.preamble, re.I) if label else None
    start_s = nan
    if found and plan.options.start_s is None and dates.is_date(found[1]):
        evidence = dates.OrderEvidence()
        evidence.see([found[1]])
        _settle_order(plan, evidence, table, modified_s)
        start_s = dates.read_stamps([found[1]], plan.date_order, plan.options.zone)[0]
    if not isnan(start_s):
        plan.start_s = start_s
    elif plan.options.start_s is None:
        default = datetime.fromtimestamp(DEFAULT_START_S, UTC)
        plan.notes.append(f"assumed: it has no dates, so elapsed time counts from {default:%Y-%m-%d} UTC (--start)")
