"""Which column of a table of samples is which."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isnan

from fadecast.errors import FadecastError
from fadecast.readers.columns.channels import split_channels
from fadecast.readers.columns.date_column import holds_dates, time_of_day_beside
from fadecast.readers.columns.formats import Format
from fadecast.readers.columns.numbers import duration_s
from fadecast.readers.columns.roles import Field, check_chosen, first_named, format_of, named
from fadecast.readers.columns.unit_names import unit_options
from fadecast.readers.errors import NoHeaderError
from fadecast.readers.recording import ReadOptions

_TIMES = ("date", "time", "step_time")


@dataclass(frozen=True, slots=True)
class Layout:
    format: Format
    current: Field
    voltage: Field
    date: Field | None
    time_of_day: Field | None  # where the date's column holds only the day
    elapsed: Field | None
    is_step_time: bool
    probes: list[Field]  # temperatures, best first
    state: Field | None
    cell: Field | None
    counter: Field | None  # the cycler's own count of charge
    unused_date: Field | None

    @property
    def indexes(self) -> list[int]:
        fields = self.current, self.voltage, self.date, self.time_of_day, self.elapsed, self.state, self.cell
        return sorted({field.index for field in (*fields, *self.probes) if field})


def missing_roles(fields: Sequence[Field], options: ReadOptions) -> list[str]:
    """What these columns lack to be a table of samples."""
    form, fields = format_of(fields), next(iter(split_channels(fields, options).values()))
    missing = [role for role in ("current", "voltage") if not first_named(role, fields, form, options)]
    return missing + ["time"] * (not any(first_named(role, fields, form, options) for role in _TIMES))


def missing_columns(fields: list[Field], options: ReadOptions) -> NoHeaderError:
    """The error for headings that are not understood. It asks for units too, if they will be needed."""
    missing, form = missing_roles(fields, options), format_of(fields)
    headings = ", ".join(one.heading for one in fields if one.heading)
    text = f"no {' or '.join(missing)} column was found among {headings[:300]!r}. If it is there, name it with "
    text += " ".join(f"--column {role}=HEADING" for role in missing) + "."
    is_dated = first_named("date", fields, form, options)
    for role in ("current",) if is_dated else ("current", "time"):
        column = first_named(role, fields, form, options)
        is_stated = column.unit if column else any(one.unit for one in fields)
        if not (is_stated or role in options.units or role in form.units):
            text += f" Give the unit of {role} too: {unit_options(role)}."
    if "current" in missing and "voltage" in missing:
        text += " A capacity table needs a column capacity_ah and one of cycle, day or date."
    return NoHeaderError(text)


def match_columns(fields: Sequence[Field], options: ReadOptions) -> Layout:
    """Give roles to one channel's columns, from their headings and first values."""
    check_chosen(fields, options)
    form = format_of(fields)

    def found(*roles: str) -> list[Field]:
        return [field for role in roles for field in named(role, fields, form, options)]

    if not (found("current") and found("voltage")):
        raise FadecastError("its channels' columns differ. Name one's with --column current= and --column voltage=.")
    # Values settle what a time column is: BioLogic puts dates under time/s, and loggers put anything there.
    dated, steps = found("date"), found("step_time")
    times = [field for field in found(*_TIMES) if field.example]
    date = next((field for field in times if holds_dates(field, field in dated, options)), None)
    counts = [field for field in found("time") if field not in steps] + steps
    if date is None:
        counts += [field for field in dated if field.key == "timestamp"]
    counts = [field for field in counts if field in times and not holds_dates(field, False, options)]
    time_of_day = date and time_of_day_beside(date, fields)
    elapsed = next((field for field in counts if field != time_of_day), None)
    if date and elapsed and "date" not in options.columns and date.values.count("") > len(date.values) / 2:
        date = time_of_day = None  # rows with no date would be lost
    unused = next((field for field in dated if field in times and not date and field != elapsed), None)
    if unused and (not elapsed or "date" in options.columns):
        raise FadecastError(
            f"{unused.example!r} under {unused.heading!r} is not a date that can be read. Save dates like "
            "2024-05-31 14:30:00, or ignore the column with --column date= and give --start."
        )
    if not (date or elapsed):
        raise FadecastError("its time column is empty. Name another with --column time=HEADING.")
    is_step_time = elapsed in steps
    if elapsed and not isnan(duration_s(elapsed.example)):
        elapsed = replace(elapsed, unit="s")
    probes = found("temperature") if "temperature" in options.columns else found("own_probe", "temperature", "ambient")
    return Layout(
        form,
        current=found("current")[0],
        voltage=found("voltage")[0],
        date=date,
        time_of_day=time_of_day,
        elapsed=elapsed,
        is_step_time=is_step_time,
        probes=list(dict.fromkeys(probes)),
        state=first_named("state", fields, form, options),
        cell=first_named("cell", fields, form, options),
        counter=first_named("capacity", fields, form, options),
        unused_date=unused,
    )
