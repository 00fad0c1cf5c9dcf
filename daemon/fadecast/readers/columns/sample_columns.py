"""Choosing the time, current, voltage and temperature columns of a sheet of samples."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from math import isnan

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.columns.channels import split_channels
from fadecast.readers.columns.date_column import holds_dates, time_of_day_beside
from fadecast.readers.columns.formats import Format
from fadecast.readers.columns.numbers import rough_numbers
from fadecast.readers.columns.roles import Column, Roles, format_of
from fadecast.readers.recording import ReadOptions
from fadecast.readers.time.dates import duration_s
from fadecast.samples import Bools

_TIMES = ("date", "time", "step_time")
_DISCHARGING = re.compile(r"^d$|d_?ch(g|$)|disch|^dis$|dsg|entlad|d[eé]charg|(?<![a-z])(c[cvpr])*_?dc$|放电")
_STATE_WORDS = 0.9  # of a column's first values must be such words, if its heading does not say what it is
_STATE = re.compile(
    r"(c[cvpr][-_ ]?)*((dis)?charg(e|ing)|d?chg|dis|dsg|(ent)?laden|rest(ing)?|pause|idle|ocv|eis|impedance|[cdr])"
    r"([-_ ]?c[cvpr])*",
    re.I,
)


@dataclass(frozen=True, slots=True)
class SampleColumns:
    """The columns that one channel's samples are read from."""

    format: Format
    current: Column
    voltage: Column
    date: Column | None
    time_of_day: Column | None  # where the date's column holds only the day
    elapsed: Column | None
    is_step_time: bool  # elapsed time begins again at each step
    probes: list[Column]  # temperatures, best first
    state: Column | None
    cell: Column | None
    cycle: Column | None  # the cycler's own count of cycles
    counter: Column | None  # the cycler's own count of charge
    unused_date: Column | None  # one that is headed as a date, but cannot date every row

    @property
    def indexes(self) -> list[int]:
        """List the indexes of the columns that every block must have."""
        columns = self.current, self.voltage, self.date, self.time_of_day, self.elapsed, self.state, self.cell
        return sorted({column.index for column in (*columns, self.cycle, *self.probes) if column})


def missing_roles(columns: Sequence[Column], options: ReadOptions) -> list[str]:
    """List which of current, voltage and time these columns lack. A sheet of samples lacks none."""
    roles = Roles(next(iter(split_channels(columns, options).values())), options, format_of(columns))
    return [role for role in ("current", "voltage") if not roles.first(role)] + ["time"] * (not roles.first(*_TIMES))


def state_column(columns: Sequence[Column], options: ReadOptions) -> Column | None:
    """Find the column that says whether the cell is charging: by its words if they show it, or else by its heading."""
    headed = Roles(columns, options).every("state")
    worded = (
        column
        for column in [*headed, *columns]
        if sum(map(bool, map(_STATE.fullmatch, column.values))) > _STATE_WORDS * sum(map(bool, column.values))
        if column in headed or max(map(len, column.values)) > 1 or {"C", "D"} == set(column.values)
    )
    return next(chain([] if "state" in options.columns else worded, headed), None)


def says_discharge(states: list[str]) -> Bools:
    """Mark the rows whose state is a discharge."""
    discharging = {state for state in set(states) if _DISCHARGING.search(state.strip().lower())}
    return np.array([state in discharging for state in states], bool)


def _finest(times: list[Column]) -> Column | None:
    """Take the first time column, unless another tells at least twice as many of the first rows apart."""
    most = max((len(set(column.values)) for column in times), default=0)
    return next((column for column in times if 2 * len(set(column.values)) > most), None)


def choose_sample_columns(columns: Sequence[Column], options: ReadOptions) -> SampleColumns:
    """Give roles to one channel's columns, from their headings and first values."""
    roles = Roles(columns, options)
    roles.check_chosen()
    if not ((current := roles.first("current")) and (voltage := roles.first("voltage"))):
        raise FadecastError("its channels' columns differ. Name one's with --column current= and --column voltage=.")
    # Only its values show what a time column is: BioLogic puts dates under time/s, and loggers put anything there.
    dated, steps = roles.every("date"), roles.every("step_time")
    times = [column for column in roles.every(*_TIMES) if column.example]
    date = next((column for column in times if holds_dates(column, column in dated, options)), None)
    counts = [column for column in roles.every("time") if column not in steps] + steps
    if date is None:
        counts += [column for column in dated if column.key == "timestamp"]
    counts = [column for column in counts if column in times and not holds_dates(column, False, options)]
    time_of_day = date and time_of_day_beside(date, columns)
    counts = [column for column in counts if column != time_of_day]
    elapsed = _finest([column for column in counts if column not in steps]) or next(iter(counts), None)
    if date and not (elapsed or time_of_day or {"date", "time"} & options.columns.keys()):
        others = [one for one in columns if re.search("time|date|epoch", one.key) and holds_dates(one, False, options)]
        date = _finest([date, *others])
    if date and elapsed and "date" not in options.columns and date.values.count("") > len(date.values) / 2:
        date = time_of_day = None  # The rows with no date would be lost.
    unused = next((column for column in dated if column in times and not date and column != elapsed), None)
    if unused and (not elapsed or "date" in options.columns):
        raise FadecastError(
            f"{unused.example!r} under {unused.heading!r} is not a date that can be read. Save dates like "
            "2024-05-31 14:30:00, or ignore the column with --column date= and give --start."
        )
    if not (date or elapsed):
        raise FadecastError("its time column is empty. Name another with --column time=HEADING.")
    kinds_of_probe = ["temperature"] if "temperature" in options.columns else ["own_probe", "temperature", "ambient"]
    return SampleColumns(
        roles.format,
        current,
        voltage,
        date,
        time_of_day,
        elapsed=replace(elapsed, unit="s") if elapsed and not isnan(duration_s(elapsed.example)) else elapsed,
        is_step_time=elapsed in steps,
        probes=list(dict.fromkeys(roles.every(*kinds_of_probe))),
        state=state_column(columns, options),
        cell=roles.first("cell"),
        cycle=next((column for column in roles.every("cycle") if _counts_cycles(column)), None),
        counter=roles.first("capacity"),
        unused_date=unused,
    )


def _counts_cycles(column: Column) -> bool:
    """Tell a cycler's count from equivalent full cycles, which grow by fractions."""
    is_equivalent = column.key.startswith(("efc", "fec", "equivalent"))
    return bool(column.example) and not is_equivalent and not (rough_numbers(column.values) % 1 > 0).any()
