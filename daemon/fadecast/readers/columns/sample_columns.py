"""Choosing the time, current, voltage and temperature columns of a sheet of samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isnan

from fadecast.errors import FadecastError
from fadecast.readers.columns.channels import split_channels
from fadecast.readers.columns.date_column import holds_dates, time_of_day_beside
from fadecast.readers.columns.formats import Format
from fadecast.readers.columns.numbers import rough_numbers
from fadecast.readers.columns.roles import Column, Roles, format_of
from fadecast.readers.columns.unit_names import unit_options
from fadecast.readers.recording import ReadOptions
from fadecast.readers.time.dates import duration_s

_TIMES = ("date", "time", "step_time")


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


def missing_roles_message(columns: Sequence[Column], options: ReadOptions) -> str:
    """Tell the user which columns to name, and which units will then be needed too."""
    missing, roles = missing_roles(columns, options), Roles(columns, options)
    text = f"no {' or '.join(missing)} column was found among {roles.list_headings()[:300]!r}. If it is there, "
    text += f"name it with {' '.join(f'--column {role}=HEADING' for role in missing)}."
    for role in ("current",) if roles.first("date") else ("current", "time"):
        is_stated = column.unit if (column := roles.first(role)) else any(one.unit for one in columns)
        if not (is_stated or role in options.units or role in roles.format.units):
            text += f" Give the unit of {role} too: {unit_options(role)}."
    if "current" in missing and "voltage" in missing:
        text += " A capacity table needs a column capacity_ah and one of cycle, day or date."
    return text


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
    elapsed = next((column for column in counts if column != time_of_day), None)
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
        state=roles.first("state"),
        cell=roles.first("cell"),
        cycle=next((column for column in roles.every("cycle") if _counts_cycles(column)), None),
        counter=roles.first("capacity"),
        unused_date=unused,
    )


def _counts_cycles(column: Column) -> bool:
    """Tell a cycler's count from equivalent full cycles, which grow by fractions."""
    is_equivalent = column.key.startswith(("efc", "fec", "equivalent"))
    return bool(column.example) and not is_equivalent and not (rough_numbers(column.values) % 1 > 0).any()
