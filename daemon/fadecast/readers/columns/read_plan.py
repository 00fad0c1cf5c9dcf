"""The plan for reading a sheet of samples, and its first part: how the rows are dated.

Each matter is decided by the first rows that can decide it, so a growing file is read as it will be once finished.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from math import isnan

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.columns.date_column import UTC_NOTE, DateReader, choose_date_order
from fadecast.readers.columns.numbers import NumberReader
from fadecast.readers.columns.roles import Column
from fadecast.readers.columns.sample_columns import SampleColumns
from fadecast.readers.columns.sheet import Block, Sheet
from fadecast.readers.recording import ColumnUse, ReadOptions, ReadReport
from fadecast.readers.time import dates
from fadecast.samples import DAY_S, DEFAULT_START_S, Floats

_START = r"\b(?:start(?:ed|ing)?(?:[ _]?(?:date|time|at|on|of test))*|test[ _]?(?:start|date))"
_ON_THE_MINUTE_S = 0.01  # a spreadsheet's serial dates are rounded
_DISTINCT_MINUTES = 0.6  # of the rows; with more, they really are a minute apart, and a few are repeats


@dataclass(slots=True)
class ReadPlan:
    """All that must be known to turn one channel's rows into samples. `to_samples.make_plan` fills it in."""

    sheet: Sheet
    columns: SampleColumns
    options: ReadOptions
    units: dict[str, str] = field(default_factory=dict)  # of time, current and voltage
    dates: DateReader | None = None
    date_resolution_s: float = 1.0
    rows_a_minute: int = 1  # where dates have no seconds and nothing else gives them
    start_s: float | None = None  # of elapsed time zero, if the file says
    notes: list[str] = field(default_factory=list)

    @property
    def is_dated(self) -> bool:
        """Tell whether the file itself says when its rows were taken."""
        return self.dates is not None or self.start_s is not None

    @property
    def uses(self) -> tuple[ColumnUse, ...]:
        """List what each column is taken for. Which probe gives the temperature shows only as the rows are read."""
        own = self.columns
        found = {"date": own.date, "time": own.elapsed or own.time_of_day, "current": own.current}
        found |= {"voltage": own.voltage, "state": own.state, "cycle": own.cycle}
        return tuple(ColumnUse(role, one.label, self.units.get(role)) for role, one in found.items() if one)

    def learn_decimal(self, block: Block, numbers: NumberReader) -> None:
        """Show `numbers` the block's measurements, so that it can learn the decimal mark."""
        for column in filter(None, (self.columns.voltage, self.columns.current, self.columns.elapsed)):
            numbers.learn_decimal(block[column.index], is_small=column is self.columns.voltage and column.unit == "V")
        for probe in self.columns.probes:
            numbers.learn_decimal(block[probe.index], is_small=False)

    def look_ahead(self, *more: Column) -> Iterator[tuple[Block, NumberReader]]:
        """Stream the channel's columns, and any more, with a reader for their numbers."""
        numbers = NumberReader(self.options.decimal)
        for block in self.sheet.blocks(sorted({*self.columns.indexes, *(one.index for one in more)}), ReadReport()):
            self.learn_decimal(block, numbers)
            yield block, numbers

    def first_dates_s(self) -> Floats:
        """Read the dates of the first rows."""
        assert self.dates is not None
        numbers = NumberReader(self.options.decimal)
        numbers.learn_decimal(list(self.dates.date.values), is_small=True)
        return self.dates.read({column.index: list(column.values) for column in self.sheet.columns}, numbers)


def plan_dates(plan: ReadPlan) -> None:
    """Decide how the dates are read and how fine they are or, if the rows have none, when the test began."""
    columns = plan.columns
    if columns.date is None:
        if unused := columns.unused_date:
            plan.notes.append(f"ignored: {unused.heading}, which does not date each row ({unused.example!r})")
        return _plan_start(plan)
    plan.dates = DateReader(columns.date, columns.time_of_day, plan.options)
    plan.date_resolution_s = plan.dates.resolution_s
    plan.notes += plan.dates.find_order(plan.sheet)
    if plan.dates.is_serial:
        plan.notes.append(f"read: {columns.date.heading} as a spreadsheet's serial dates")
    date_s = plan.first_dates_s()
    rows_at = Counter(date_s[np.isfinite(date_s)].tolist())
    are_whole_minutes = all(abs((s + 30) % 60 - 30) < _ON_THE_MINUTE_S for s in rows_at)
    if are_whole_minutes and 1 < len(rows_at) < _DISTINCT_MINUTES * rows_at.total():  # The seconds were cut off.
        plan.date_resolution_s = max(plan.date_resolution_s, 60.0)
    if plan.date_resolution_s == 60 and not columns.elapsed:
        plan.rows_a_minute = max(rows_at.values(), default=1)
    if plan.date_resolution_s == DAY_S and not columns.elapsed:
        raise FadecastError("its dates have no time of day. Name the column that has with --column time=HEADING.")


def _plan_start(plan: ReadPlan) -> None:
    label, options = plan.columns.format.start_label, plan.options
    if options.start_s is not None:
        return
    # Gamry gives the day and the time on two lines.
    preamble = re.sub(r'(?i)(?<=\d)[\t;,"]+date\b.*\n\W*time\W+label\W+', " ", plan.sheet.preamble)
    found = re.search(rf"(?:{label or _START})\W+(\d[^\t;\n]*\d(?: ?[ap]m)?)", preamble, re.I)
    if found and dates.is_date(found[1]) and (label or ":" in found[1]):
        evidence = dates.OrderEvidence()
        evidence.see([found[1]])
        try:
            order, notes = choose_date_order(evidence, plan.sheet, options)
            if not isnan(start_s := dates.read_dates([found[1]], order, options.zone)[0]):
                plan.notes += [f"read: it began at {found[1]}", *notes] + [UTC_NOTE] * (options.zone is None)
                plan.start_s = start_s
                return
        except FadecastError as error:
            if label:
                raise
            plan.notes.append(f"ignored: the start above the headings, as {error}")
    default = datetime.fromtimestamp(DEFAULT_START_S, UTC)
    plan.notes.append(f"assumed: it has no dates, so elapsed time counts from {default:%Y-%m-%d} UTC (--start)")
