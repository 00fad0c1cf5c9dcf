"""Which column of a table is which."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import isnan

from fadecast.errors import FadecastError
from fadecast.readers.dates import SERIAL_DAYS, is_date, resolution_s
from fadecast.readers.formats import BATTERY_DATA_FORMAT, COMMON, FORMATS, OTHER, Format
from fadecast.readers.numbers import duration_s, rough_number, unit_beside
from fadecast.readers.recording import ReadOptions
from fadecast.readers.units import SCALES, split_heading
from fadecast.samples import DAY_S

_BDF_VOLTAGE = re.compile(r"\s*voltage( / v|[_ ]volt)\s*", re.I)
_TIMES = ("date", "time", "step_time")


@dataclass(frozen=True, slots=True)
class Field:
    index: int
    heading: str
    unit: str | None
    example: str = ""  # its first value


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

    @property
    def indexes(self) -> list[int]:
        fields = self.current, self.voltage, self.date, self.time_of_day, self.elapsed, self.state, self.cell
        return sorted({field.index for field in (*fields, *self.probes) if field})


def missing_roles(headings: Sequence[str], options: ReadOptions) -> list[str]:
    """What a row lacks to be the table's header."""
    fields, form = _fields(headings, [], []), format_of(headings)
    found = {role for role in ("current", "voltage", *_TIMES) if any(_named(role, fields, form, options))}
    return [role for role in ("current", "voltage") if role not in found] + ["time"] * found.isdisjoint(_TIMES)


def format_of(headings: Sequence[str]) -> Format:
    if any(map(_BDF_VOLTAGE.fullmatch, headings)):
        return BATTERY_DATA_FORMAT
    keys = {split_heading(heading)[0] for heading in headings}
    return next((form for form in FORMATS if keys.intersection(form.marks.split())), OTHER)


def match_columns(
    headings: Sequence[str], units: Sequence[str], rows: Sequence[Sequence[str]], options: ReadOptions
) -> Layout:
    """Give roles to the columns, from their headings, any row of units, and the first rows."""
    form, fields = format_of(headings), _fields(headings, units, rows)
    found = {role: list(_named(role, fields, form, options)) for role in COMMON}
    for role, name in options.columns.items():
        if not found[role] and name:
            raise FadecastError(f"--column {role}={name}: its columns are {', '.join(filter(None, headings))}.")
    # Values settle what a time column is: BioLogic puts dates under time/s, and loggers put anything there.
    times = [field for role in _TIMES for field in found[role] if field.example]
    date = next((field for field in times if _holds_dates(field, field in found["date"])), None)
    counts = [field for field in found["time"] if field not in found["step_time"]] + found["step_time"]
    if date is None:
        counts += [field for field in found["date"] if split_heading(field.heading)[0] == "timestamp"]
    counts = [field for field in counts if field in times and not _holds_dates(field, False)]
    time_of_day = None
    if date and is_date(date.example) and resolution_s(date.example) == DAY_S:
        clocks = (field for field in fields if split_heading(field.heading)[0] in ("time", "zeit", "uhrzeit"))
        time_of_day = next((field for field in clocks if ":" in field.example), None)
    elapsed = next((field for field in counts if not time_of_day or field.index != time_of_day.index), None)
    if unread := next((field for field in found["date"] if field in times and not date and field != elapsed), None):
        raise FadecastError(
            f"{unread.example!r} under {unread.heading!r} is not a date that can be read. Save dates like "
            "2024-05-31 14:30:00, or ignore the column with --column date= and give --start."
        )
    if not (date or elapsed):
        raise FadecastError("its time column is empty. Name another with --column time=HEADING.")
    if elapsed and not isnan(duration_s(elapsed.example)):
        elapsed = replace(elapsed, unit="s")
    return Layout(
        form,
        current=found["current"][0],
        voltage=found["voltage"][0],
        date=date,
        time_of_day=time_of_day,
        elapsed=elapsed,
        is_step_time=any(elapsed and elapsed.index == step.index for step in found["step_time"]),
        probes=found["temperature"] + ([] if "temperature" in options.columns else found["ambient"]),
        state=next(iter(found["state"]), None),
        cell=next(iter(found["cell"]), None) if form is OTHER else None,
    )


def temperature_columns(headings: Sequence[str]) -> list[int]:
    fields = _fields(headings, [], [])
    return [field.index for field in _named("temperature", fields, format_of(headings), ReadOptions())]


def _fields(headings: Sequence[str], units: Sequence[str], rows: Sequence[Sequence[str]]) -> list[Field]:
    examples = [
        next((row[index].strip() for row in rows if index < len(row) and re.search(r"\d", row[index])), "")
        for index in range(len(headings))
    ]
    fields = []
    for index, heading in enumerate(headings):
        below = split_heading(f"({units[index].strip('()[] -')})")[1] if index < len(units) else None
        if rows and [h.strip().lower() for h in headings[index + 1 : index + 2]] == ["units"]:  # Maccor's probes
            below = split_heading(f"({''.join(rows[0][index + 1 : index + 2])})")[1] or "none"
        unit = split_heading(heading)[1] or below or unit_beside(examples[index])
        fields.append(Field(index, heading.strip(), unit, examples[index]))
    return fields


def _named(role: str, fields: list[Field], form: Format, options: ReadOptions) -> Iterator[Field]:
    """The columns that could have this role, best first."""
    if role in options.columns:
        wanted = options.columns[role].strip().casefold()
        exact = [field for field in fields if wanted and field.heading.casefold() == wanted]
        yield from exact or [f for f in fields if wanted and split_heading(f.heading)[0] == split_heading(wanted)[0]]
        return
    if role == "step_time" and "time" in options.columns:
        return
    own_units = SCALES.get("temperature" if role == "ambient" else role, {})
    other_units = {unit for scales in SCALES.values() for unit in scales} - set(own_units)
    taken = {name.strip().casefold() for name in options.columns.values()}
    for pattern in f"{form.names.get(role, '')} {COMMON[role]}".split():
        for field in fields:
            key = split_heading(field.heading)[0]
            if not re.fullmatch(pattern, key) or field.unit in other_units:
                continue
            # Alone, T may be time or temperature, Step a number or a time, and Aux anything.
            is_vague = re.fullmatch(r"t\d*|step|test|aux\d+", key) and field.unit not in own_units
            is_neware_probe = form.name == "Neware" and key[1:].isdigit()
            if field.heading.casefold() not in taken and (not is_vague or is_neware_probe):
                taken.add(field.heading.casefold())
                yield field


def _holds_dates(field: Field, is_named_date: bool) -> bool:
    if isnan(value := rough_number(field.example)):
        return is_date(field.example)
    key = split_heading(field.heading)[0]
    if is_named_date:
        return value > 1e8 or key == "unixtime" or (key != "timestamp" and SERIAL_DAYS[0] < value < SERIAL_DAYS[1])
    return value * SCALES["time"].get(field.unit or "s", 1.0) > 6e8  # no test has run for 19 years
