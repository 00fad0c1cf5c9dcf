"""Finding which cycler wrote a sheet, and which of its columns has a role such as current or cycle."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import zip_longest
from operator import itemgetter

from fadecast.errors import FadecastError
from fadecast.readers.columns.formats import BATTERY_DATA_FORMAT, COMMON, FORMATS, OTHER, SHARED_KEYS, Format
from fadecast.readers.columns.numbers import unit_beside
from fadecast.readers.columns.unit_names import SCALES, split_heading
from fadecast.readers.recording import ReadOptions

_SHARED_KEY_DISCOUNT = 0.6  # a heading that several cyclers use says less about which one this is
_BDF_VOLTAGE = re.compile(r"\s*voltage( / v|[_ ]volt)\s*", re.I)
_LONGEST_LIST = 400  # characters of headings in a message
_DIGIT = re.compile(r"\d")
# Alone, T may be time or temperature, Step a number or a time, and Aux anything. Only a unit can tell.
_VAGUE = re.compile(r"t\d*|e|step|test|storage|aux\d+")
_QUANTITY_OF = {
    "own_probe": "temperature",
    "ambient": "temperature",
    "day": "time",
    "row_date": "date",
    "throughput": "capacity",
}
_ALL_UNITS = {unit for scales in SCALES.values() for unit in scales} | {"Wh"}


@dataclass(frozen=True, slots=True)
class Column:
    """What the heading and the first rows show of one column."""

    index: int
    heading: str
    key: str  # the heading in lower case, without its unit, spaces and punctuation
    unit: str | None
    values: tuple[str, ...] = ()  # those of the first rows
    example: str = ""  # the first of them that has a digit

    @property
    def label(self) -> str:
        """Give what --column calls it: its heading or, if it has none, its place, like #1."""
        return self.heading or f"#{self.index + 1}"


def columns_of(headings: Sequence[str], units: Sequence[str] = (), rows: Sequence[Sequence[str]] = ()) -> list[Column]:
    """Describe each column, given the headings, any row of units under them, and the first rows."""
    texts, columns = list(zip_longest(headings, *rows, fillvalue="")), []
    for index, heading in enumerate(headings):
        values = tuple(map(str.strip, texts[index][1:]))
        example = next(filter(_DIGIT.search, values), "")
        written = units[index].lower().strip("()[] -#") if index < len(units) else ""
        below = split_heading(f"({written.partition(' vs')[0]})")[1]  # Gamry writes "V vs. Ref."
        if rows and [h.strip().lower() for h in headings[index + 1 : index + 2]] == ["units"]:  # Maccor's probes
            below = split_heading(f"({texts[index + 1][1]})")[1] or "none"
        key, unit = split_heading(heading)
        columns.append(Column(index, heading.strip(), key, unit or below or unit_beside(example), values, example))
    return columns


def format_of(columns: Sequence[Column]) -> Format:
    """Find the format that has the most of its typical headings among these columns."""
    if any(_BDF_VOLTAGE.fullmatch(column.heading) for column in columns):
        return BATTERY_DATA_FORMAT
    keys = {column.key for column in columns}
    scores = [
        (len(found) - _SHARED_KEY_DISCOUNT * len(found & SHARED_KEYS), form)
        for form in FORMATS
        if len(found := keys.intersection(form.typical.split())) >= form.fewest_keys
    ]
    return max(scores, key=itemgetter(0), default=(0, OTHER))[1]


def is_from_cycler(columns: Sequence[Column]) -> bool:
    """Tell a cycler's own export from a person's table, which may well have a heading such as `Charge capacity`."""
    keys = {column.key for column in columns}
    typical = keys.intersection(format_of(columns).typical.split())
    return bool(typical - {"chargecapacity", "totaltime"} or (typical and keys & {"stepindex", "cycleindex"}))


class Roles:
    """Looks up columns by role: by the user's --column, or else by the format's own headings and the common ones."""

    def __init__(self, columns: Sequence[Column], options: ReadOptions, form: Format | None = None) -> None:
        self.columns, self.options, self.format = columns, options, form or format_of(columns)

    def every(self, *roles: str) -> list[Column]:
        """List the columns that could have these roles, the likeliest first."""
        return [column for role in roles for column in self._matches(role)]

    def first(self, *roles: str) -> Column | None:
        """Find the likeliest column for the first of these roles that has one."""
        return next((column for role in roles for column in self._matches(role)), None)

    def list_headings(self) -> str:
        """List the headings for a message."""
        return ", ".join(column.label for column in self.columns if column.heading or column.example)[:_LONGEST_LIST]

    def check_chosen(self) -> None:
        """Refuse a --column that names no column, since it is probably mistyped."""
        for role, name in self.options.columns.items():
            if name and not self.first(role):
                raise FadecastError(f"--column {role}={name}: its columns are {self.list_headings()}.")

    def _matches(self, role: str) -> Iterator[Column]:
        chosen, form, quantity = self.options.columns, self.format, _QUANTITY_OF.get(role, role)
        if role in chosen:
            if wanted := chosen[role].strip().casefold():
                exact = [one for one in self.columns if wanted in (one.heading.casefold(), f"#{one.index + 1}")]
                yield from exact or [column for column in self.columns if column.key == split_heading(wanted)[0]]
            return
        if role == "step_time" and "time" in chosen:
            return
        own_units, taken = SCALES.get(quantity, {}), {name.strip().casefold() for name in chosen.values()}
        any_name, patterns = _patterns(f"{form.names.get(role, '')} {COMMON[role]}")
        columns = [column for column in self.columns if any_name.fullmatch(column.key)]
        if quantity == "temperature":  # Probe 1 comes first, wherever its column is.
            columns.sort(key=lambda column: re.sub(r"\D", "", column.key).zfill(9))
        for column in (column for pattern in patterns for column in columns if pattern.fullmatch(column.key)):
            is_vague = own_units and _VAGUE.fullmatch(column.key) and not re.fullmatch(form.plain_keys, column.key)
            # A name such as 25C only looks as if it had a unit.
            is_name = role in ("cell", "group", "specimen") and column.unit not in split_heading(column.heading)[1:]
            unit_fits = is_name or column.unit in own_units or not (is_vague or column.unit in _ALL_UNITS)
            if unit_fits and column.heading.casefold() not in taken:
                taken.add(column.heading.casefold())
                yield column


@cache
def _patterns(names: str) -> tuple[re.Pattern[str], list[re.Pattern[str]]]:
    return re.compile("|".join(names.split())), list(map(re.compile, names.split()))
