"""Which column of a capacity table is which, whether it has a row or a column for each cell."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fadecast.readers.columns.date_column import holds_dates, time_of_day_beside
from fadecast.readers.columns.formats import COMMON, OTHER
from fadecast.readers.columns.numbers import rough_numbers
from fadecast.readers.columns.roles import Field, first_named, format_of, named
from fadecast.readers.columns.unit_names import SCALES, unit_named
from fadecast.readers.recording import ReadOptions

_AXES = ("cycle", "day", "time", "date", "row_date", "throughput")
_NO_CELL = re.compile(
    r"^(mean|average|avg|median|std|stdev|sd|min|max|total|sum|index|unnamed|notes?|comments?|ce|ir|soc|dod)\d*$"
    r"|efficien|resist|energy|power|temp|volt|current|soh|retention|time|rate|(?<!dis)charge|(?<!d)chg|nominal"
)
_AROUND_A_NAME = re.compile(
    r"[(\[][^()\[\]]*[)\]]\s*$|(?<![^\W_])(discharge|dchg|capacity|cap|[mu]?a\.?h)(?![^\W_])", re.I
)


@dataclass(frozen=True, slots=True)
class Axes:
    cycle: Field | None
    day: Field | None  # any elapsed time
    date: Field | None
    time_of_day: Field | None
    throughput: Field | None

    @property
    def fields(self) -> list[Field]:
        return [field for field in (self.cycle, self.day, self.date, self.time_of_day, self.throughput) if field]


@dataclass(frozen=True, slots=True)
class CapacityColumn:
    capacity: Field
    axes: Axes
    name: str = ""  # of its cell, where each has a column


def could_hold_capacities(fields: Sequence[Field], options: ReadOptions) -> bool | None:
    """From headings alone: True for an axis and a capacity, False for an axis and what might be cells, else None."""
    form = format_of(fields)
    if not any(first_named(role, fields, form, options) for role in _AXES):
        return None
    if first_named("capacity", fields, form, options):
        return True
    return (
        False
        if len(fields) > 2 or "capacity" in fields[-1].key or first_named("cycle", fields, form, options)
        else None
    )


def capacity_columns(fields: Sequence[Field], above: Sequence[str], options: ReadOptions) -> list[CapacityColumn]:
    """None, one, or one for each cell. `above` is the row above the header, which may name the cells."""
    form = format_of(fields)
    found = [field for field in named("capacity", fields, form, options) if field.example]
    # A specific capacity or a percentage is the last resort, and the documented heading the first.
    found.sort(key=lambda f: (f.unit not in (None, *SCALES["capacity"]), f.heading.casefold() != "capacity_ah"))
    if not found:
        columns = [(field, _cell_name(field)) for field in fields if _could_be_a_cell(field, options)]
        if cell_column(fields, options) or not _are_capacities([field for field, _ in columns]):
            return []
    elif len(twins := [field for field in fields if field.heading == found[0].heading]) > 1:
        columns = list(zip(twins, _names_above(twins, above), strict=True))
    else:
        columns = [(found[0], "")]
    chosen = [CapacityColumn(_with_unit(field), _axes(fields, field, options), name) for field, name in columns]
    return [column for column in chosen if column.axes.fields]


def cell_column(fields: Sequence[Field], options: ReadOptions) -> Field | None:
    """A vaguer heading than `cell` counts only if its values repeat, since it may be a count of rows."""
    if (cell := first_named("cell", fields, OTHER, options)) or "cell" in options.columns:
        return cell
    return next((f for f in named("specimen", fields, OTHER, options) if len(set(f.values)) < len(f.values)), None)


def _axes(fields: Sequence[Field], capacity: Field, options: ReadOptions) -> Axes:
    # Where headings repeat, each cell's own axis is the nearest one on its left.
    nearest = [*reversed(fields[: capacity.index]), *fields[capacity.index + 1 :]]
    form = format_of(fields)

    def found(*roles: str) -> list[Field]:
        return [field for role in roles for field in named(role, nearest, form, options) if field.example]

    dated = found("date", "row_date")
    counts = found("day") if "day" in options.columns else found("day", "time")
    date = next((field for field in dated + counts if holds_dates(field, field in dated, options)), None)
    time_of_day = date and time_of_day_beside(date, fields)
    day = next((f for f in counts if f != time_of_day and not holds_dates(f, False, options)), None)
    return Axes(next(iter(found("cycle")), None), day, date, time_of_day, next(iter(found("throughput")), None))


def _could_be_a_cell(field: Field, options: ReadOptions) -> bool:
    if not field.key or _NO_CELL.search(field.key) or field.unit in ("%", "ohm", "mohm", "wh", "w"):
        return False
    # A cell may be called A, V or T1, but nothing longer that has a role, and has no other quantity's unit.
    has_role = len(field.key) > 3 and any(first_named(role, [field], OTHER, options) for role in COMMON)
    has_unit = field.heading.endswith((")", "]")) and unit_named(field.unit or "") not in (None, *SCALES["capacity"])
    is_axis = any(first_named(role, [field], OTHER, options) for role in _AXES)
    is_bare_cell = re.fullmatch(r"(cell|battery|channel)\W*_?[a-z]", field.heading, re.I)
    return (
        bool(is_bare_cell or not (has_role or has_unit or is_axis)) and (rough_numbers(field.values) > 0).any().item()
    )


def _are_capacities(fields: Sequence[Field]) -> bool:
    """Columns that do not say so count as capacities only if they are several, of one size, and slow to change."""
    if fields and all(_with_unit(field).unit in SCALES["capacity"] or "capacity" in field.key for field in fields):
        return True
    columns = [values[np.isfinite(values)] for values in (rough_numbers(field.values) for field in fields)]
    sizes = [np.median(values) for values in columns]
    steps = np.concatenate([[], *(np.abs(np.diff(values)) / np.abs(values).max() for values in columns)])
    return bool(len(fields) > 1 and max(sizes) < 5 * min(sizes) and (steps > 0.2).sum() <= len(steps) / 4)


def _with_unit(field: Field) -> Field:
    """Also finds a unit that is run together with the name, as in CapacityAh."""
    if field.unit is None and (match := re.search(r"(?:capacity|cap|^q?)(m?ah)", field.key)):
        return replace(field, unit=unit_named(match[1]))
    is_part_of_name = field.unit not in SCALES["capacity"] and re.search(r"[_ #]\w+$", field.heading)
    return replace(field, unit=None) if is_part_of_name else field


def _cell_name(field: Field) -> str:
    name = _AROUND_A_NAME.sub("", field.heading.replace("（", "(").replace("）", ")")).strip(" _-/,:")
    return name or field.heading


def _names_above(twins: Sequence[Field], above: Sequence[str]) -> list[str]:
    names = [text.strip() for text in above if text.strip()]
    return names if len(set(names)) == len(names) == len(twins) else [f"\0{n}" for n in range(1, len(twins) + 1)]
