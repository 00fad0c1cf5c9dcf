"""Which column of a capacity table is which, whether it has a row or a column for each cell."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fadecast.readers.columns.date_column import holds_dates, time_of_day_beside
from fadecast.readers.columns.formats import COMMON, OTHER
from fadecast.readers.columns.numbers import rough_numbers
from fadecast.readers.columns.roles import Column, Roles, format_of
from fadecast.readers.columns.unit_names import AMPERE_HOURS, KEPT_AS, SCALES, unit_named
from fadecast.readers.recording import ReadOptions
from fadecast.readers.tables.conditions import quantity_of

_SIZE_RATIO = 5  # the cells of one table are not further apart in capacity
_JUMP, _JUMPING_ROWS = 0.2, 0.25  # capacity seldom jumps by this share from one row to the next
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
    """The columns that say how old a cell was at each capacity."""

    cycle: Column | None
    day: Column | None  # any elapsed time
    date: Column | None
    time_of_day: Column | None
    throughput: Column | None

    @property
    def columns(self) -> list[Column]:
        """List those that the table has."""
        return [one for one in (self.cycle, self.day, self.date, self.time_of_day, self.throughput) if one]


@dataclass(frozen=True, slots=True)
class CapacityColumn:
    """A column of capacities, with the axes that belong to it."""

    capacity: Column
    axes: Axes
    name: str = ""  # of its cell, where each has a column


def names_a_capacity(columns: Sequence[Column], options: ReadOptions) -> bool | None:
    """Judge headings alone: True for an axis and a capacity, False for an axis and what might be cells, else None."""
    roles = Roles(columns, options)
    if not roles.first(*_AXES):
        return None
    if roles.first("capacity"):
        return True
    return False if len(columns) > 2 or "capacity" in columns[-1].key or roles.first("cycle") else None


def capacity_columns(columns: Sequence[Column], above: Sequence[str], options: ReadOptions) -> list[CapacityColumn]:
    """Find no capacity column, one, or one for each cell. `above` is the row above the header, which may name cells."""
    found = [one for one in Roles(columns, options).every("capacity") if one.example and not quantity_of(one)]
    # A specific capacity or a percentage is the last resort, and the documented heading the first.
    found.sort(key=lambda one: (one.unit not in (None, *AMPERE_HOURS), one.heading.casefold() != "capacity_ah"))
    if not found:
        named = [(column, _cell_name(column)) for column in columns if _could_be_a_cell(column, options)]
        if cell_column(columns, options) or not _are_capacities([column for column, _ in named]):
            return []
    elif len(twins := [column for column in columns if column.heading == found[0].heading]) > 1:
        named = list(zip(twins, _names_above(twins, above), strict=True))
    else:
        named = [(found[0], "")]
    chosen = [CapacityColumn(_with_unit(column), _axes(columns, column, options), name) for column, name in named]
    return [column for column in chosen if column.axes.columns]


def cell_column(columns: Sequence[Column], options: ReadOptions) -> Column | None:
    """Find the column that names the cells. One with a vague heading must repeat its values, or it may count rows."""
    roles = Roles(columns, options, OTHER)
    if (cell := roles.first("cell")) or "cell" in options.columns:
        return cell
    return next((one for one in roles.every("specimen") if len(set(one.values)) < len(one.values)), None)


def _axes(columns: Sequence[Column], capacity: Column, options: ReadOptions) -> Axes:
    # Where headings repeat, each cell's own axis is the nearest one on its left.
    roles = Roles([*reversed(columns[: capacity.index]), *columns[capacity.index + 1 :]], options, format_of(columns))

    def found(*wanted: str) -> list[Column]:
        return [column for column in roles.every(*wanted) if column.example]

    dated = found("date", "row_date")
    counts = found("day") if "day" in options.columns else found("day", "time")
    date = next((column for column in dated + counts if holds_dates(column, column in dated, options)), None)
    time_of_day = date and time_of_day_beside(date, columns)
    day = next((one for one in counts if one != time_of_day and not holds_dates(one, False, options)), None)
    return Axes(next(iter(found("cycle")), None), day, date, time_of_day, next(iter(found("throughput")), None))


def _could_be_a_cell(column: Column, options: ReadOptions) -> bool:
    if not column.key or _NO_CELL.search(column.key) or column.unit in ("%", "ohm", "mohm", "wh", "w"):
        return False
    # A cell may be called A, V or T1, but nothing longer that has a role, and has no other quantity's unit.
    has_role = Roles([column], options, OTHER).first(*(COMMON if len(column.key) > 3 else _AXES))
    has_unit = column.heading.endswith((")", "]")) and unit_named(column.unit or "") not in (None, *SCALES["capacity"])
    is_bare_cell = re.fullmatch(r"(cell|battery|channel)\W*_?[a-z]", column.heading, re.I)
    return bool((is_bare_cell or not (has_role or has_unit)) and (rough_numbers(column.values) > 0).any())


def _are_capacities(columns: Sequence[Column]) -> bool:
    """Columns that do not say so count as capacities only if they are several, of one size, and slow to change."""
    if columns and all(_with_unit(column).unit in AMPERE_HOURS or "capacity" in column.key for column in columns):
        return True
    series = [values[np.isfinite(values)] for values in (rough_numbers(column.values) for column in columns)]
    sizes = [np.median(values) for values in series]
    steps = np.concatenate([[], *(np.abs(np.diff(values)) / np.abs(values).max() for values in series)])
    is_smooth = (steps > _JUMP).sum() <= _JUMPING_ROWS * len(steps)
    return bool(len(columns) > 1 and max(sizes) < _SIZE_RATIO * min(sizes) and is_smooth)


def _with_unit(column: Column) -> Column:
    """Find a unit that is run together with the name, as in CapacityAh, and drop one that is part of a cell's name."""
    if column.unit is None and (match := re.search(r"(?:capacity|cap|^q?)(m?ah)", column.key)):
        return replace(column, unit=unit_named(match[1]))
    is_part_of_name = column.unit not in KEPT_AS.keys() - {"C"} and re.search(r"[_ #]\w+$", column.heading)
    return replace(column, unit=None) if is_part_of_name else column


def _cell_name(column: Column) -> str:
    name = _AROUND_A_NAME.sub("", column.heading.replace("（", "(").replace("）", ")")).strip(" _-/,:")
    return name or column.heading


def _names_above(twins: Sequence[Column], above: Sequence[str]) -> list[str]:
    names = [text.strip() for text in above if text.strip()]
    return names if len(set(names)) == len(names) == len(twins) else [f"\0{n}" for n in range(1, len(twins) + 1)]
