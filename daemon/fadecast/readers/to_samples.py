"""Turning a sheet's rows into samples: seconds, amperes with charge positive, volts and degrees Celsius."""

from collections.abc import Iterator

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers import current_sign
from fadecast.readers.columns import guess_units
from fadecast.readers.columns.formats import BATTERY_DATA_FORMAT
from fadecast.readers.columns.numbers import NumberReader
from fadecast.readers.columns.read_plan import ReadPlan, plan_dates
from fadecast.readers.columns.roles import Column
from fadecast.readers.columns.sample_columns import choose_sample_columns, says_discharge
from fadecast.readers.columns.sheet import Block, Sheet, texts_of
from fadecast.readers.columns.unit_names import SCALES, ZERO_CELSIUS
from fadecast.readers.errors import Question, UnfinishedError, combine_errors
from fadecast.readers.plausibility import TotalsFinder, watch_for_mistakes
from fadecast.readers.recording import LARGEST_VALUE, LATEST_TIME_S, ReadOptions, ReadReport, describe_columns
from fadecast.readers.time.clock import DatedClock, ElapsedClock, mend_garbled
from fadecast.readers.time.dates import ORDERS, OrderEvidence
from fadecast.samples import DEFAULT_START_S, Floats, Samples, join_samples

_SIGN_QUESTION = Question("--discharge-positive", "", ("",), "")
_PROBE_RANGE_C = (-80.0, 400.0)  # an empty socket reads exactly zero, or far outside this
_MOST_ROWS_AT_ONE_TIME = 10  # a file that has just begun may have a few, but more mean a wrong time column


def make_plan(sheet: Sheet, columns: list[Column], options: ReadOptions) -> ReadPlan:
    """Decide how to read one channel's columns, or raise one error that names every option that is needed."""
    plan, errors = ReadPlan(sheet, choose_sample_columns(columns, options), options), []
    for decide in plan_dates, guess_units.plan_time_unit, guess_units.plan_current_unit, guess_units.plan_voltage_unit:
        try:
            decide(plan)
        except FadecastError as error:
            errors.append(error)
    if errors:
        raise combine_errors(errors + _errors_in_first_block(plan))
    if plan.is_dated and options.start_s is not None:
        plan.notes.append("ignored: --start, because the file has its own dates")
    return plan


def _errors_in_first_block(plan: ReadPlan) -> list[FadecastError]:
    columns = plan.columns
    try:
        for block, numbers in plan.look_ahead():
            current, voltage = numbers.read(block[columns.current.index]), numbers.read(block[columns.voltage.index])
            if not (columns.state or plan.options.discharge_positive) and current_sign.looks_reversed(current, voltage):
                return [UnfinishedError(current_sign.SIGN_WARNING.format("add") + ".", _SIGN_QUESTION)]
            break
    except FadecastError as error:
        return [error]
    return []


class BlockConverter:
    """Turns blocks into samples, and carries from one to the next the little that a row needs from those above."""

    def __init__(self, plan: ReadPlan, report: ReadReport) -> None:
        self.plan, self.report, options = plan, report, plan.options
        self.numbers, self.evidence, self.totals = NumberReader(options.decimal), OrderEvidence(), TotalsFinder()
        self.live_probes, self.cell_names = set[int](), set[str]()
        self.clock: DatedClock | ElapsedClock
        if plan.dates:
            is_local = plan.dates.is_text or plan.dates.is_serial
            self.clock = DatedClock(plan.date_resolution_s, options.zone, is_local, plan.rows_a_minute)
        else:
            starts = (start for start in (plan.start_s, options.start_s, DEFAULT_START_S) if start is not None)
            self.clock = ElapsedClock(next(starts), plan.columns.is_step_time)
        report.format_name = plan.columns.format.name
        report.say(describe_columns(plan.uses), *plan.notes)

    def convert(self, block: Block) -> Samples:
        """Convert the next block, and account in the report for the rows that give no sample."""
        if not (rows := len(block[self.plan.columns.voltage.index])):
            return join_samples([])
        self._check_plan_holds(block)
        self.plan.learn_decimal(block, self.numbers)
        voltage_v = self._read(block, self.plan.columns.voltage, "voltage")
        is_total = self.totals.find(voltage_v)
        self.report.count("left out: the sum of the rows above", is_total.sum())
        voltage_v[is_total] = np.nan
        measured = self._times(block), self._currents(block), voltage_v, self._temperatures(block, rows)
        return self.report.keep_usable(Samples(*measured, cycle=self._cycles(block)))

    def _cycles(self, block: Block) -> Floats | None:
        if (column := self.plan.columns.cycle) is None:
            return None
        cycle = NumberReader(self.numbers.decimal or ".").read(block[column.index])
        return np.where((cycle >= 0) & (cycle < LARGEST_VALUE), cycle, np.nan)

    def _read(self, block: Block, column: Column, role: str) -> Floats:
        return self.numbers.read_scaled(block[column.index], role, self.plan.units[role])

    def _check_plan_holds(self, block: Block) -> None:
        if (dates := self.plan.dates) and dates.is_order_assumed and self.evidence.is_open:
            self.evidence.see(dates.texts(block))
            if dates.order not in self.evidence.possible:
                raise FadecastError(
                    f"its dates were taken as {ORDERS[dates.order]}, but {self.evidence.latest} shows otherwise. Rows "
                    f"already sent have wrong dates: use a new cell id, and --date-order {min(self.evidence.possible)}."
                )
        if cell := self.plan.columns.cell:
            self.cell_names |= {name.strip() for name in set(texts_of(block[cell.index]))} - {"", "nan"}
            if len(self.cell_names) > 1:
                raise FadecastError(
                    f"column {cell.heading!r} names several cells. Save one file for each, or, if they are "
                    "one cell, ignore the column with --column cell=."
                )

    def _times(self, block: Block) -> Floats:
        column, report = self.plan.columns.elapsed, self.report
        elapsed_s = self._read(block, column, "time") if column else None
        if elapsed_s is not None and not self.plan.columns.is_step_time:
            elapsed_s = mend_garbled(elapsed_s, report)
        if isinstance(self.clock, DatedClock):
            assert self.plan.dates is not None
            time_s = mend_garbled(self.plan.dates.read(block, self.numbers), report)
            if (known := np.abs(time_s) < LATEST_TIME_S).any():
                time_s[known] = self.clock.times(time_s[known], None if elapsed_s is None else elapsed_s[known], report)
            return time_s
        assert elapsed_s is not None
        if (known := np.abs(elapsed_s) < LATEST_TIME_S).any():
            elapsed_s[known] = self.clock.times(elapsed_s[known], report)
        return elapsed_s

    def _currents(self, block: Block) -> Floats:
        current_a = self._read(block, self.plan.columns.current, "current")
        if self.plan.options.discharge_positive:
            return -current_a
        if (column := self.plan.columns.state) and isinstance(states := block[column.index], list):
            unsigned = says_discharge(states) & (current_a > 0)
            self.report.count(f"corrected: current made negative where {column.heading} says discharge", unsigned.sum())
            current_a[unsigned] *= -1
        return current_a

    def _temperatures(self, block: Block, rows: int) -> Floats:
        """Take each row's reading from the best probe that has shown signs of life by then."""
        temperature_c, is_open, report = np.full(rows, np.nan), np.ones(rows, bool), self.report
        for probe in self.plan.columns.probes:
            unit = guess_units.temperature_unit(probe, self.plan.options)
            written = self.numbers.read(block[probe.index], "temperature", unit)
            values = (written - ZERO_CELSIUS[unit]) * SCALES["temperature"][unit]
            plausible = (values > _PROBE_RANGE_C[0]) & (values < _PROBE_RANGE_C[1])
            is_alive = plausible & (written != 0)
            if self.plan.columns.format is BATTERY_DATA_FORMAT and probe.key == "surfacetemperature":
                plausible = is_alive = np.abs(values) < LARGEST_VALUE  # What `export` wrote must read back the same.
            live = np.logical_or.accumulate(is_alive) | (probe.index in self.live_probes)
            if live[-1]:
                self.live_probes.add(probe.index)
            if (used := is_open & live).any():
                report.say(f"read: temperature from {probe.heading}" + (f", taken as {unit}" * (probe.unit != unit)))
                report.count("left blank: impossible temperatures", (used & ~plausible & ~np.isnan(values)).sum())
                temperature_c[used & plausible] = values[used & plausible]
            is_open &= ~live
            if not is_open.any():
                break
        return temperature_c


def read_samples(plan: ReadPlan, report: ReadReport) -> Iterator[Samples]:
    """Stream a whole sheet's samples, and say in `report` what was assumed, corrected and left out."""
    converter, columns = BlockConverter(plan, report), plan.columns
    chunks: Iterator[Samples] = map(converter.convert, plan.sheet.blocks(columns.indexes, report))
    if current_sign.may_add_signs(plan.options):
        chunks = current_sign.with_signs(chunks, report)
    warnings = yield from watch_for_mistakes(chunks, plan)
    if not report.samples:
        used = filter(None, (columns.date or columns.elapsed, columns.current, columns.voltage))
        raise FadecastError(
            f"no row has a readable time, current and voltage; the first are {', '.join(repr(c.example) for c in used)}"
            ". Check --date-order, or name other columns with --column."
        )
    if not converter.live_probes:
        unused = "left blank: temperature, as its probes read only zero, nothing or impossible values"
        report.say(unused if columns.probes else "read: no temperature column")
    if report.samples > _MOST_ROWS_AT_ONE_TIME and report.first_s == report.last_s:
        raise FadecastError("all its rows have the same time. Name another column with --column time=HEADING.")
    report.say(*warnings)
