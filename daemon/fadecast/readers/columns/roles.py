"""A table's columns as named fields: which cycler they point to, and which could have a given role."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import zip_longest
from operator import itemgetter

from fadecast.errors import FadecastError
from fadecast.readers.columns.formats import BATTERY_DATA_FORMAT, COMMON, FORMATS, OTHER, WEAK_MARKS, Format
from fadecast.readers.columns.numbers import unit_beside
from fadecast.readers.columns.unit_names import SCALES, split_heading
from fadecast.readers.recording import ReadOptions

_BDF_VOLTAGE = re.compile(r"\s*voltage( / v|[_ ]volt)\s*", re.I)
_DIGIT = re.compile(r"\d")
# Alone, T may be time or temperature, Step a number or a time, and Aux anything. Only a unit can tell.
_VAGUE = re.compile(r"t\d*|e|q|step|test|storage|aux\d+|dis(ch|chg|charged?)?")
_QUANTITY_OF = {
    "own_probe": "temperature",
    "ambient": "temperature",
    "day": "time",
    "row_date": "date",
    "throughput": "capacity",
}
_ALL_UNITS = {unit for scales in SCALES.values() for unit in scales}


@dataclass(frozen=True, slots=True)
class Field:
    index: int
    heading: str
    key: str  # see formats.py
    unit: str | None
    values: tuple[str, ...] = ()  # those of the first rows
    example: str = ""  # the first of them that has a digit


def fields_of(headings: Sequence[str], units: Sequence[str] = (), rows: Sequence[Sequence[str]] = ()) -> list[Field]:
    """From the headings, any row of units under them, and the first rows."""
    columns, fields = list(zip_longest(headings, *rows, fillvalue="")), []
    for index, heading in enumerate(headings):
        values = tuple(map(str.strip, columns[index][1:]))
        example = next(filter(_DIGIT.search, values), "")
        written = units[index].lower().strip("()[] -#") if index < len(units) else ""
        below = split_heading(f"({written.partition(' vs')[0]})")[1]  # Gamry writes "V vs. Ref."
        if rows and [h.strip().lower() for h in headings[index + 1 : index + 2]] == ["units"]:  # Maccor's probes
            below = split_heading(f"({columns[index + 1][1]})")[1] or "none"
        key, unit = split_heading(heading)
        fields.append(Field(index, heading.strip(), key, unit or below or unit_beside(example), values, example))
    return fields


def format_of(fields: Sequence[Field]) -> Format:
    if any(_BDF_VOLTAGE.fullmatch(field.heading) for field in fields):
        return BATTERY_DATA_FORMAT
    keys = {field.key for field in fields}
    found = [(keys.intersection(form.marks.split()), form) for form in FORMATS]
    scores = [
        (len(marks) - 0.6 * len(marks & WEAK_MARKS), form) for marks, form in found if len(marks) >= form.fewest_marks
    ]
    return max(scores, key=itemgetter(0), default=(0, OTHER))[1]


def named(role: str, fields: Sequence[Field], form: Format, options: ReadOptions) -> Iterator[Field]:
    """The columns that could have this role, best first."""
    if role in options.columns:
        wanted = options.columns[role].strip().casefold()
        exact = [field for field in fields if wanted and field.heading.casefold() == wanted]
        yield from exact or [field for field in fields if wanted and field.key == split_heading(wanted)[0]]
        return
    if role == "step_time" and "time" in options.columns:
        return
    own_units = SCALES.get(_QUANTITY_OF.get(role, role), {})
    taken = {name.strip().casefold() for name in options.columns.values()}
    any_name, patterns = _patterns(f"{form.names.get(role, '')} {COMMON[role]}")
    fields = [field for field in fields if any_name.fullmatch(field.key)]
    if _QUANTITY_OF.get(role, role) == "temperature":  # probe 1 comes first, wherever its column is
        fields.sort(key=lambda field: re.sub(r"\D", "", field.key).zfill(9))
    for pattern in patterns if fields else ():
        for field in fields:
            if not pattern.fullmatch(field.key) or field.heading.casefold() in taken:
                continue
            is_vague = own_units and _VAGUE.fullmatch(field.key) and not re.fullmatch(form.plain_keys, field.key)
            is_name = role in ("cell", "group") and field.unit not in split_heading(field.heading)[1:]  # like 25C
            if is_name or field.unit in own_units or not (is_vague or field.unit in _ALL_UNITS):
                taken.add(field.heading.casefold())
                yield field


@cache
def _patterns(names: str) -> tuple[re.Pattern[str], list[re.Pattern[str]]]:
    return re.compile("|".join(names.split())), list(map(re.compile, names.split()))


def first_named(role: str, fields: Sequence[Field], form: Format, options: ReadOptions) -> Field | None:
    return next(named(role, fields, form, options), None)


def check_chosen(fields: Sequence[Field], options: ReadOptions) -> None:
    """Refuse a --column that names no column, since it is probably mistyped."""
    for role, name in options.columns.items():
        if name and not first_named(role, fields, OTHER, options):
            headings = ", ".join(field.heading for field in fields if field.heading)
            raise FadecastError(f"--column {role}={name}: its columns are {headings}.")
