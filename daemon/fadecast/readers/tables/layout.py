"""Which columns of a capacity table are whose: one for all cells, a column for each, or a set for each."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fadecast.readers.columns.date_column import holds_dates, time_of_day_beside
from fadecast.readers.columns.formats import COMMON, OTHER
from fadecast.readers.columns.numbers import rough_numbers
from fadecast.readers.columns.roles import Column, Roles, format_of
from fadecast.readers.columns.sheet import Sheet
from fadecast.readers.columns.unit_names import AMPERE_HOURS, KEPT_AS, split_heading, unit_named
from fadecast.readers.recording import ReadOptions
from fadecast.readers.tables.conditions import quantity_of
from fadecast.samples import Floats

AXES = ("cycle", "day", "time", "date", "row_date", "throughput")
_SIZE_RATIO = 5  # the cells of one table are not further apart in capacity
_JUMP, _JUMPING_ROWS = 0.2, 0.25  # capacity seldom jumps by this share from one row to the next
_SURE_UNITS = {*KEPT_AS, "Wh"} - {"C"}  # a C at the end of a heading may be a rate or a name
_OWN = (None, "charge", "efficiency")  # what may be one cell's only, so that it is not shared out
_RISE = 1.05  # a column whose second half is so far above its start is more like a resistance than a capacity
_OTHER_QUANTITY = (
    r"effici|resist|imped|energy|power|volt|thick|swell|loss|predict|\b(ce|d?c?ir|esr|ocv|[mk]?wh|m?ohms?|mm|epoch)\b"
)
_NO_CAPACITY = re.compile(  # words that show a column to be something else, or not one cell's own measurement
    rf"{_OTHER_QUANTITY}|temp|current|time|rate|(?<!dis)(?<!d[eé])charge|(?<!d)chg|nominal|initial|design|fade|degrad"
    r"|pred|simul|estim|theor|lithiat|sodiat|forecast|extrapol|smooth|roll|cumul|delta|diff|error|plat|thresh|unnamed"
    r"|\b(mean|average|avg|median|std|stdev|sd|min|max|total|sum|index|notes?|comments?|soc|dod|rul|eol|fit|fitted"
    r"|model|lag|prev|cc|cv|upper|lower|lost|drop|decay|change|irreversible|volumetric|heat|inventory)\d*\b"
)
_CONDITION = re.compile(  # a cell is often called after how it is tested
    r"(high|low|room|elevated)\W?(temp|rate|soc|dod)\w*|(fast|slow|normal|standard|pulse)\W?charg\w*"
    r"|(soc|dod)\W?\d\d+|\d+\W*(soc|dod)|model \w\b"
)
_RATING = re.compile(r"(?<!cell )(?<!\S)([\d.]+|[\d.]{3,} )(m?ah|%)$", re.I)  # LG 3000mAh and Si 5% are names
_BETWEEN_WORDS = re.compile(r"[\s_:,-]+|(?<=[a-zA-Z]{2})(?=\d)|(?<=\d)(?=[A-Z][a-z])|(?=\()")
_UNIT_AFTER_A_NAME = re.compile(r"[\s_/]*([(\[][^()\[\]]*[)\]]|(?<![^\W_])[muµ]?a\.?h(?![^\W_]).*|%)$", re.I)
_LETTER = re.compile(r"(?<!/ )(?<![^\s_-])[A-P](?![^\s_-])")
_CLEAR_NAME = re.compile(r"(?!c\W?\d)[a-z]+[-_ #]*\d[\d_-]*|(cell|battery)\W.+", re.I)  # unlike C20, 1C or mean


@dataclass(frozen=True, slots=True)
class Series:
    """A column of capacities, with the columns that go with it."""

    name: str  # of its cell, where each has a column; NUL and a number if nothing names it
    capacity: Column
    axes: dict[str, Column]  # by role: cycle, day (any elapsed time), date, time_of_day and throughput
    others: list[Column]


def find_series(sheet: Sheet, options: ReadOptions) -> list[Series]:
    """Find no column of capacities, one, or one for each cell."""
    columns, form = [column for column in sheet.columns if any(column.values)], format_of(sheet.columns)
    has_letters = any("B" in _LETTER.findall(column.heading) for column in columns)
    named = {column.index: _split_name(column, options, has_letters) for column in sheet.columns}
    capacities = _capacities([named[column.index] for column in columns if column.example], options, sheet)
    if not capacities and "capacity" not in options.columns:
        whose = {"", *(_tidied(column.heading) for column in columns)}  # Cycle A1 goes with A1, but 5% FEC is a cell.
        ages = [i for i, (name, one) in named.items() if name in whose and Roles([one], options, OTHER).first(*AXES)]
        capacities = _unmarked_capacities(sheet, [one for one in columns if one.index not in ages], options)
    if len(capacities) > 1 and cell_column(columns, options):  # Then they are not cells, and only the user can choose.
        return []
    names = [name for name, _ in capacities]
    # The nth of a repeated heading is the nth cell's. Any other column is shared, unless it has a cell's name.
    seen, turns, taken = Counter[str](), {}, {column.index for _, column in capacities}
    for _, column in named.values():
        turns[column.index], seen[column.key] = seen[column.key], seen[column.key] + 1
    owned: dict[int | None, list[Column]] = {}
    for column in (column for column in columns if column.index not in taken):
        name, bare = named[column.index]
        owner = turns[bare.index] if seen[bare.key] == len(names) > 1 else names.index(name) if name in names else None
        owned.setdefault(owner if name or (len(names) > 1 and seen[bare.key] > 1) else None, []).append(
            column if owner is None else bare
        )
    if len(set(names)) < len(names) or (len(names) > 1 and not all(names)):
        names = [f"\0{number}" for number in range(1, len(names) + 1)]
    elif len(names) == 1 and not _CLEAR_NAME.fullmatch(names[0]):
        names, (_, lone) = [""], capacities[0]
        if re.search(r"[(\[](?![\d.]|C/)[^()]*[)\]]$", lone.heading):  # The brackets then hold a unit, or a C-rate.
            capacities = [("", replace(lone, unit=lone.unit or sheet.columns[lone.index].unit))]
    found = []
    for number, (name, (_, capacity)) in enumerate(zip(names, capacities, strict=True)):
        shared = sorted(owned.get(None, []), key=lambda one: (capacity.index - one.index) % len(sheet.columns))
        axes = _axes(Roles(owned.get(number, []) + shared, options, form))
        # Beside several cells' columns, only the conditions of the test can be everyone's.
        shared = [one for one in owned.get(None, []) if len(names) == 1 or quantity_of(one) not in _OWN]
        others = [column for column in owned.get(number, []) + shared if column not in axes.values()]
        found.append(Series(name, capacity, axes, others))
    return [series for series in found if series.axes]


def is_other_quantity(heading: str) -> bool:
    """Tell whether a heading has a word that rules out one cell's own discharge capacity."""
    return bool(_NO_CAPACITY.search(_CONDITION.sub("", heading.casefold().replace("_", " "))))


def is_titled_otherwise(sheet: Sheet) -> bool:
    """Tell whether the sheet's name or title says that it holds another quantity than capacity."""
    title = f"{sheet.name} {sheet.preamble}".casefold()
    return bool(re.search(_OTHER_QUANTITY, title)) and not re.search(r"capacit(?!.*(loss|fade|wh\b))", title)


def cell_column(columns: Sequence[Column], options: ReadOptions) -> Column | None:
    """Find the column that names the cells. One with a vague heading must repeat its values, or it may count rows."""
    roles = Roles(columns, options, OTHER)
    found = [column for column in roles.every("cell") if column.key != "channel" or "cell" in options.columns]
    if "cell" not in options.columns:
        found += [one for one in roles.every("specimen", "cell") if len(set(one.values)) < len(one.values)]
    return next(iter(found), None)


def _split_name(column: Column, options: ReadOptions, has_letters: bool) -> tuple[str, Column]:
    """Split a heading such as `A1 capacity (mAh)` into a name and a column that is headed by the quantity alone.

    `has_letters` says that cells are called A, B and so on, so that C and D are not charge and discharge.
    """
    text = re.sub(r"(?<=\D)\.\d+$", "", column.heading)  # pandas numbers repeated headings
    cuts = [(text[: cut.start()], text[cut.end() :]) for cut in _BETWEEN_WORDS.finditer(text)]
    parts = sorted([(text, ""), *cuts, *(cut[::-1] for cut in cuts)], key=lambda part: -len(part[0]))
    is_chosen = Roles([column], options).first(*options.columns)
    for quantity, name in [] if is_chosen or _RATING.search(text) else parts:
        key, unit = split_heading(quantity)
        if unit == "C" and re.search(r"\w[_ ]C$", quantity, re.I):  # This C is no coulomb.
            key, unit = key + "c", None
        is_inherited = column.unit in _SURE_UNITS or column.unit != split_heading(text)[1]
        bare = replace(column, heading=quantity, key=key, unit=unit or (column.unit if is_inherited else None))
        is_plain = (not unit or unit_named(unit)) and not (has_letters and _LETTER.search(quantity))
        if is_plain and (quantity_of(bare) or Roles([bare], options, OTHER).first("capacity", *AXES)):
            return _tidied(name), replace(bare, heading=column.heading if not options.columns else quantity)
    return "", column


def _tidied(name: str) -> str:
    found = _UNIT_AFTER_A_NAME.search(name.replace("（", "(").replace("）", ")"))
    name = name[: found.start()] if found and unit_named(found[1]) and not _RATING.search(name) else name
    return re.sub(r"^\((.*)\)$|^(?:at|of|for) (.+)", r"\1\2", name.strip(" _-/,:"))


def _capacities(named: list[tuple[str, Column]], options: ReadOptions, sheet: Sheet) -> list[tuple[str, Column]]:
    """Choose the best of the columns that are headed as capacities, with its like for each other cell."""
    named = [(name, one) for name, one in named if one.values[:3] not in (("0", "1", "2"), ("1", "2", "3"))]
    named = [(name, one) for name, one in named if not is_other_quantity(name)]
    names, columns = {one.index: name for name, one in named}, [one for _, one in named]
    found = Roles(columns, options, format_of(sheet.columns)).every("capacity")
    if "capacity" not in options.columns:
        found = [one for one in found if quantity_of(one) not in ("charge_c", "discharge_c")]
    # A specific capacity or a percentage is the last resort, and the documented heading the first.
    found.sort(key=lambda one: (_is_derived(one), bool(names[one.index]), one.heading.casefold() != "capacity_ah"))
    if not found:
        return []
    best = found[0]
    like = [one for one in columns if (one.key, one.unit) == (best.key, best.unit)]
    chosen = [one for one in like if bool(names[one.index]) == bool(names[best.index])]
    if options.columns.get("capacity", "").startswith("#"):
        chosen = [best]
    for one in found if names[best.index] else ():
        if names[one.index] not in ("", *(names[other.index] for other in chosen)):
            chosen.append(one)
    return [(names[one.index], _with_unit(one)) for one in sorted(chosen, key=lambda one: one.index)]


def _is_derived(column: Column) -> bool:
    return column.unit not in (None, *AMPERE_HOURS) or bool(re.search("soh|health|retention|norm|rel|spe", column.key))


def _with_unit(column: Column) -> Column:
    """Find a unit that is run together with the name, as in CapacityAh."""
    match = re.search(r"(?:capacity|cap|^q?)(m?ah)|^(m?amphr)", column.key)
    return replace(column, unit=unit_named(match[1] or match[2])) if match and not column.unit else column


def _unmarked_capacities(sheet: Sheet, columns: list[Column], options: ReadOptions) -> list[tuple[str, Column]]:
    """Find columns that are headed by cells' names alone. Unless a unit vouches for them, they must look the part."""
    found = []
    for column in columns:
        # A cell may be called A, Cell V or T1, but nothing longer that has a role, and has no other quantity's unit.
        has_unit = column.heading.endswith((")", "]")) or column.unit in _SURE_UNITS
        is_letter = re.fullmatch(r"(cell|battery|channel|sample)\W*_?[a-z]", column.heading, re.I)
        has_role = len(column.key) > 3 and not is_letter and Roles([column], options, OTHER).first(*COMMON)
        unit = (
            column.unit if has_unit and unit_named(column.unit or "") and not _RATING.search(column.heading) else None
        )
        is_other = has_role or is_other_quantity(column.heading) or unit not in (None, *KEPT_AS)
        if column.key and not is_other and (rough_numbers(column.values) > 0).any():
            found.append((_tidied(column.heading) or column.heading, replace(column, key="", unit=unit)))
    if marked := [(name, column) for name, column in found if column.unit not in (None, "%", "C")]:
        return marked
    if len(found) < 2 or "capacity" in options.units:
        return found * (len(found) > 1)
    if is_titled_otherwise(sheet) or any(re.search("pred|epoch", column.key) for column in sheet.columns):
        return []
    series = [values[np.isfinite(values)] for values in (rough_numbers(column.values) for _, column in found)]
    sizes = [np.median(values) for values in series]
    do_rise = all(np.median(values[len(values) // 2 :]) > _RISE * values[0] for values in series)
    if do_rise and not re.search(r"capacit|retention|soh|ah\b", f"{sheet.name} {sheet.preamble}", re.I):
        return []
    return found if max(sizes) < _SIZE_RATIO * min(sizes) and all(map(is_steady, series)) else []


def is_steady(values: Floats) -> bool:
    """Tell whether values change as slowly from row to row as a capacity does."""
    return bool((np.abs(np.diff(values)) > _JUMP * np.abs(values).max()).sum() <= _JUMPING_ROWS * len(values))


def counts_up(column: Column) -> bool:
    """Tell whether a column holds whole numbers that mostly rise, as a count of cycles does."""
    steps = np.diff(values := rough_numbers([text for text in column.values if text]))
    return bool(len(steps) and (values % 1 == 0).all() and (steps > 0).sum() > 2 * (steps < 0).sum())


def _axes(roles: Roles) -> dict[str, Column]:
    def found(*wanted: str) -> list[Column]:
        return [column for column in roles.every(*wanted) if column.example]

    options, cycles, dated = roles.options, found("cycle"), found("date", "row_date")
    if not cycles and "cycle" not in options.columns:
        cycles = [one for one in roles.columns if re.search("cyc(?!.*(time|life|dur))", one.key) and counts_up(one)]
    counts = found("day") if "day" in options.columns else found("day", "time")
    date = next((column for column in dated + counts if holds_dates(column, column in dated, options)), None)
    time_of_day = date and time_of_day_beside(date, roles.columns)
    days = [one for one in counts if one != time_of_day and not holds_dates(one, False, options)]
    axes = {"cycle": next(iter(cycles), None), "day": next(iter(days), None), "date": date, "time_of_day": time_of_day}
    # A date may be spread over several columns. But a year beside only a count of days is something else.
    parts = {one.key: one for one in days if one.key in ("year", "month", "week", "day")}
    if "year" in parts and parts.keys() & {"month", "week"}:
        axes |= {"day": parts.pop("year"), **{f"{key} of the date": one for key, one in parts.items()}}
    return {role: one for role, one in {**axes, "throughput": next(iter(found("throughput")), None)}.items() if one}
