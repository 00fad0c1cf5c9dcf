"""Blocks of a table as samples: seconds, amperes with charge positive, volts and degrees Celsius."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.columns.formats import BATTERY_DATA_FORMAT
from fadecast.readers.columns.numbers import Numbers
from fadecast.readers.columns.read_plan import Plan
from fadecast.readers.columns.sheet import Block, texts_of
from fadecast.readers.columns.unit_names import SCALES, ZERO_CELSIUS
from fadecast.readers.current_sign import with_signs
from fadecast.readers.plausibility import Sums, Watch
from fadecast.readers.recording import DEFAULT_START_S, LATEST_TIME_S, ReadReport
from fadecast.readers.time import dates
from fadecast.readers.time.clock import DatedClock, ElapsedClock
from fadecast.samples import Floats, Samples, join_samples

_DISCHARGING = re.compile(r"^d$|d_?ch(g|$)|disch|(?<![a-z])(c[cvpr])*_?dc$|放电")
_PROBE_RANGE_C = (-80.0, 400.0)


@dataclass(slots=True)
class Converter:
    """Carries from one block to the next the little that a row needs from the rows above it."""

    plan: Plan
    numbers: Numbers = field(init=False)
    clock: DatedClock | ElapsedClock = field(init=False)
    evidence: dates.OrderEvidence = field(default_factory=dates.OrderEvidence)
    live_probes: set[int] = field(default_factory=set)
    cells: set[str] = field(default_factory=set)
    sums: Sums = field(default_factory=Sums)

    def __post_init__(self) -> None:
        plan, options = self.plan, self.plan.options
        self.numbers = plan.new_numbers()
        if plan.stamps:
            is_local = plan.stamps.are_text or plan.stamps.are_serials
            self.clock = DatedClock(plan.date_resolution_s, options.zone, is_local, plan.rows_a_minute)
        else:
            starts = (start for start in (plan.start_s, options.start_s, DEFAULT_START_S) if start is not None)
            self.clock = ElapsedClock(next(starts), plan.layout.is_step_time)

    def convert(self, block: Block, report: ReadReport) -> Samples:
        layout = self.plan.layout
        if not len(block[layout.voltage.index]):
            return join_samples([])
        self._check_still_holds(block)
        self.plan.learn_mark(block, self.numbers)
        voltage_v = self._read(block, layout.voltage.index, "voltage")
        if (is_sum := self.sums.find(voltage_v)).any():
            report.count("left out: the sum of the rows above", is_sum.sum())
            voltage_v[is_sum] = np.nan
        columns = self._times(block, report), self._currents(block, report), voltage_v
        return report.keep_usable(Samples(*columns, self._temperatures(block, len(voltage_v), report)))

    def _read(self, block: Block, index: int, role: str) -> Floats:
        unit = self.plan.units[role]
        return self.numbers.read(block[index], role, unit) * SCALES[role][unit]

    def _check_still_holds(self, block: Block) -> None:
        plan = self.plan
        if (stamps := plan.stamps) and stamps.is_order_assumed and self.evidence.is_open:
            self.evidence.see(stamps.texts(block))
            if stamps.order not in self.evidence.possible:
                raise FadecastError(
                    f"its dates were taken as {dates.ORDERS[stamps.order]}, but {self.evidence.latest} "
                    "shows otherwise. Rows already sent have wrong dates: use a new cell id, and "
                    f"--date-order {min(self.evidence.possible)}."
                )
        if cell := plan.layout.cell:
            self.cells |= {name.strip() for name in set(texts_of(block[cell.index]))} - {"", "nan"}
            if len(self.cells) > 1:
                raise FadecastError(
                    f"column {cell.heading!r} names several cells. Save one file for each, or, if they are "
                    "one cell, ignore the column with --column cell=."
                )

    def _times(self, block: Block, report: ReadReport) -> Floats:
        column = self.plan.layout.elapsed
        elapsed_s = self._read(block, column.index, "time") if column else None
        if isinstance(self.clock, DatedClock):
            assert self.plan.stamps is not None
            time_s = self.plan.stamps.read(block, self.numbers)
            if (known := np.abs(time_s) < LATEST_TIME_S).any():
                time_s[known] = self.clock.times(time_s[known], None if elapsed_s is None else elapsed_s[known], report)
            return time_s
        assert elapsed_s is not None
        if (known := np.abs(elapsed_s) < LATEST_TIME_S).any():
            elapsed_s[known] = self.clock.times(elapsed_s[known], report)
        return elapsed_s

    def _currents(self, block: Block, report: ReadReport) -> Floats:
        layout = self.plan.layout
        current_a = self._read(block, layout.current.index, "current")
        if self.plan.options.discharge_positive:
            return -current_a
        if layout.state and isinstance(states := block[layout.state.index], list):
            discharging = {state for state in set(states) if _DISCHARGING.search(state.strip().lower())}
            unsigned = np.array([state in discharging for state in states]) & (current_a > 0)
            report.count(
                f"corrected: current made negative where {layout.state.heading} says discharge",
                unsigned.sum(),
            )
            current_a[unsigned] *= -1
        return current_a

    def _temperatures(self, block: Block, rows: int, report: ReadReport) -> Floats:
        """Each row's reading from the best probe that has shown signs of life by then."""
        temperature_c, is_open = np.full(rows, np.nan), np.ones(rows, bool)
        for probe in self.plan.layout.probes:
            unit = self.plan.options.units.get("temperature") or probe.unit or ""
            if unit not in ZERO_CELSIUS:
                unit = "K" if re.match(r"[23]\d\d\b", probe.example) else "C"
            written = self.numbers.read(block[probe.index], "temperature", unit)
            values = (written - ZERO_CELSIUS[unit]) * SCALES["temperature"][unit]
            # An empty socket reads exactly zero, or far out of range.
            plausible = (values > _PROBE_RANGE_C[0]) & (values < _PROBE_RANGE_C[1])
            is_alive = plausible & (written != 0)
            if self.plan.layout.format is BATTERY_DATA_FORMAT and probe.key == "surfacetemperature":
                plausible = is_alive = np.abs(values) < 1e6  # as `export` wrote it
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


def read_samples(plan: Plan, report: ReadReport) -> Iterator[Samples]:
    begin_report(plan, report)
    converter, watch = Converter(plan), Watch(plan)
    chunks: Iterator[Samples] = (converter.convert(b, report) for b in plan.sheet.blocks(plan.layout.indexes, report))
    if not plan.options.discharge_positive and plan.options.columns.get("state") != "":
        chunks = with_signs(chunks, report)
    for samples in chunks:
        watch.see(samples)
        yield samples
    if not report.samples:
        layout = plan.layout
        examples = (
            repr(part.example) for part in (layout.date or layout.elapsed, layout.current, layout.voltage) if part
        )
        raise FadecastError(
            f"no row has a readable time, current and voltage; the first are {', '.join(examples)}. "
            "Check --date-order, or name other columns with --column."
        )
    if not converter.live_probes:
        unused = "left blank: temperature, as its probes read only zero, nothing or impossible values"
        report.say(unused if plan.layout.probes else "read: no temperature column")
    if report.samples > 10 and report.first_s == report.last_s:
        raise FadecastError("all its rows have the same time. Name another column with --column time=HEADING.")
    watch.warn(report)


def begin_report(plan: Plan, report: ReadReport) -> None:
    report.format_name = plan.layout.format.name
    for note in plan.notes:
        report.say(note)
