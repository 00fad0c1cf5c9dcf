"""Blocks of a table as samples: seconds, amperes with charge positive, volts and degrees Celsius."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers import dates
from fadecast.readers.clock import DatedClock, ElapsedClock
from fadecast.readers.formats import BATTERY_DATA_FORMAT
from fadecast.readers.numbers import Numbers
from fadecast.readers.plan import Plan
from fadecast.readers.recording import DEFAULT_START_S, LATEST_TIME_S, Report
from fadecast.readers.table import Block, Table
from fadecast.readers.units import SCALES, ZERO_CELSIUS, split_heading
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

    def __post_init__(self) -> None:
        plan, options = self.plan, self.plan.options
        self.numbers = plan.new_numbers()
        if plan.layout.date:
            is_local = plan.stamps_are_text or plan.stamps_are_serials
            self.clock = DatedClock(plan.date_resolution_s, options.zone, is_local)
        else:
            starts = (start for start in (plan.start_s, options.start_s, DEFAULT_START_S) if start is not None)
            self.clock = ElapsedClock(next(starts), plan.layout.is_step_time)

    def convert(self, block: Block, report: Report) -> Samples:
        layout = self.plan.layout
        if not len(block[layout.voltage.index]):
            return join_samples([])
        self._check_still_holds(block)
        self.plan.learn_mark(block, self.numbers)
        voltage_v = self._read(block, layout.voltage.index, "voltage")
        columns = self._times(block, report), self._currents(block, report), voltage_v
        return report.keep_usable(Samples(*columns, self._temperatures(block, len(voltage_v), report)))

    def _read(self, block: Block, index: int, role: str) -> Floats:
        unit = self.plan.units[role]
        with np.errstate(over="ignore"):
            return self.numbers.read(block[index], role, unit) * SCALES[role][unit]

    def _check_still_holds(self, block: Block) -> None:
        plan = self.plan
        if plan.is_order_assumed and plan.stamps_are_text and self.evidence.is_open:
            self.evidence.see(plan.stamps(block))
            if plan.date_order not in self.evidence.possible:
                raise FadecastError(
                    f"its dates were taken as {dates.ORDERS[plan.date_order]}, but {self.evidence.latest} "
                    "shows otherwise. Rows already sent have wrong dates: use a new cell id, and "
                    f"--date-order {min(self.evidence.possible)}."
                )
        if cell := plan.layout.cell:
            self.cells |= {str(name).strip() for name in set(block[cell.index])} - {"", "nan"}
            if len(self.cells) > 1:
                raise FadecastError(
                    f"column {cell.heading!r} names several cells. Save one file for each, or, if they are "
                    "one cell, ignore the column with --column cell=."
                )

    def _times(self, block: Block, report: Report) -> Floats:
        column = self.plan.layout.elapsed
        elapsed_s = self._read(block, column.index, "time") if column else None
        if isinstance(self.clock, DatedClock):
            time_s = self.plan.dates_s(block, self.numbers)
            if (known := np.abs(time_s) < LATEST_TIME_S).any():
                time_s[known] = self.clock.times(time_s[known], None if elapsed_s is None else elapsed_s[known], report)
            return time_s
        assert elapsed_s is not None
        if (known := np.abs(elapsed_s) < LATEST_TIME_S).any():
            elapsed_s[known] = self.clock.times(elapsed_s[known], report)
        return elapsed_s

    def _currents(self, block: Block, report: Report) -> Floats:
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

    def _temperatures(self, block: Block, rows: int, report: Report) -> Floats:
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
            if (
                self.plan.layout.format is BATTERY_DATA_FORMAT
                and split_heading(probe.heading)[0] == "surfacetemperature"
            ):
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


def read_table(table: Table, plan: Plan, report: Report) -> Iterator[Samples]:
    begin_report(plan, report)
    converter, agreement = Converter(plan), np.zeros(2)
    for block in table.blocks(report):
        samples = converter.convert(block, report)
        agreement += _sign_votes(samples)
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
    if agreement[1] >= 2 and agreement[1] > 3 * agreement[0]:
        fix = "drop" if plan.options.discharge_positive else "add"
        report.say(f"warning: voltage falls when current rises; if the sign is reversed, {fix} --discharge-positive")


def begin_report(plan: Plan, report: Report) -> None:
    report.format_name = plan.layout.format.name
    for note in plan.notes:
        report.say(note)


def _sign_votes(samples: Samples) -> tuple[int, int]:
    """At how many large steps of current the voltage moves with it, as resistance demands, and against it."""
    if len(samples) < 2:
        return 0, 0
    steps_a = np.diff(samples.current_a)
    rows = np.flatnonzero(np.abs(steps_a) > 0.2 * np.abs(samples.current_a).max())
    together = steps_a[rows] * (samples.voltage_v[rows + 1] - samples.voltage_v[rows])
    return int((together > 0).sum()), int((together < 0).sum())
