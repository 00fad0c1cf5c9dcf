"""Guessing a column's unit where neither its heading nor --unit states it.

The cycler's habit comes first. Failing that, time must keep pace with the dates, current must add up to the file's
count of charge, and voltage, temperature and capacity are judged by size. What stays ambiguous is refused.
"""

import re
from collections.abc import Iterable

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.columns.numbers import rough_numbers
from fadecast.readers.columns.read_plan import ReadPlan
from fadecast.readers.columns.roles import Column, format_of, is_from_cycler
from fadecast.readers.columns.sheet import Sheet
from fadecast.readers.columns.unit_names import (
    AMPERE_HOURS,
    KEPT_AS,
    SCALES,
    SECONDS,
    ZERO_CELSIUS,
    unit_named,
    unit_question,
)
from fadecast.readers.errors import ReadError, UnfinishedError
from fadecast.readers.recording import ReadOptions
from fadecast.samples import DAY_S

# Elapsed time must agree with the dates within a share, once they have moved by so many ticks of their resolution.
_TICKS_TO_GUESS, _GUESS_TOLERANCE = 3, 0.02
_TICKS_TO_CORRECT, _CORRECTION_TOLERANCE = 20, 0.05  # overruling a heading takes more evidence
_COUNTER_TOLERANCE = 0.2  # it can be loose, as the units of current are a thousand times apart
_NO_VOLTAGE = 0.001  # a channel reads less before its cell is connected
_PACK_OR_HALF_CELL = (100, 1000)  # such a voltage may be a pack's in V, or a half cell's in mV
_MOST_VOLTS = 2_000  # the largest battery systems have 1,500
_AH_OR_MAH = (20, 500)  # such a capacity may be a large cell's in Ah, a small one's in mAh, or a percentage
_NEW_PERCENT, _PERCENT = (90, 110), (30, 130)  # where a percentage of capacity begins, and where its median can lie
_OF_THE_DESIGN = re.compile(r".*(nominal|rated|design|theor).*", re.I)  # such a line has a unit of its own
_UNIT_IN_A_TITLE = re.compile(  # but not that of a "5 Ah cell"
    r"(?<![\d.] )(?<![a-z\d])[mµ]?ah\b(?:/\w+| ?(?:g|cm)\W*[12¹²])?", re.I
)
_KINDS = {  # words that say what kind of capacity it is
    r"(?<![a-z])soh|health|retention|normali[sz]ed|relative|^(norm|rel)|(norm|rel|ratio)$": "%",
    "specific|gravimetric|^spec?(?!imen)|speccap|比容量": "mAh/g",
    "areal": "mAh/cm2",
}


def plan_time_unit(plan: ReadPlan) -> None:
    """Decide the unit of elapsed time, and correct a heading's unit if the dates contradict it."""
    if not (column := plan.columns.elapsed):
        return
    unit = plan.units["time"] = _stated_unit(plan, "time", column) or _unit_by_dates(plan, column)
    if plan.dates is None or ":" in column.example:
        return
    passed_s, counted = (np.diff(values).sum() for values in (plan.first_dates_s(), rough_numbers(column.values)))
    if passed_s == 0 and counted * SECONDS[unit] > 2 * plan.date_resolution_s:
        plan.date_resolution_s = DAY_S  # Every row has the same date, which can only say when the test began.
    elif "time" not in plan.options.units and passed_s >= _TICKS_TO_CORRECT * plan.date_resolution_s:
        for other, scale in SECONDS.items():  # A larger unit is never taken, since a pause would look the same.
            if scale < SECONDS[unit] and abs(counted * scale / passed_s - 1) < _CORRECTION_TOLERANCE:
                plan.units["time"] = other
                plan.notes.append(f"corrected: {column.heading} is in {other}, judging by the dates (--unit)")


def plan_current_unit(plan: ReadPlan) -> None:
    """Decide the unit of current. Its size says nothing, so only a count of charge can stand in for a heading."""
    column = plan.columns.current
    plan.units["current"] = _stated_unit(plan, "current", column) or _unit_by_counter(plan, column)


def plan_voltage_unit(plan: ReadPlan) -> None:
    """Decide the unit of voltage, and refuse volts that no battery has."""
    column = plan.columns.voltage
    plan.units["voltage"] = _stated_unit(plan, "voltage", column) or _unit_by_size(plan, column)
    sizes = np.abs(rough_numbers(column.values))
    if column.unit == "V" and "voltage" not in plan.options.units and (sizes > _MOST_VOLTS).sum() > len(sizes) / 2:
        raise FadecastError(f"no battery has {column.example} V. If that is millivolts, give --unit voltage=mV.")


def temperature_unit(probe: Column, options: ReadOptions) -> str:
    """Decide a probe's unit. If none is stated, a reading from 200 to 399 is in kelvin, and any other in °C."""
    unit = options.units.get("temperature") or probe.unit or ""
    return unit if unit in ZERO_CELSIUS else "K" if re.match(r"[23]\d\d\b", probe.example) else "C"


def capacity_unit(sheet: Sheet, column: Column, is_grouped: bool) -> tuple[str, str | None]:
    """Find the unit of a table's capacities, and why: "" if its heading says so, and None if the guess is too weak.

    `is_grouped` says that the values have a thousands mark, so that their size tells nothing.
    """
    sizes = np.abs(rough_numbers(column.values))
    sizes = sizes[sizes > 0] if (sizes > 0).any() else np.zeros(1)
    size, around = np.median(sizes), f"{sheet.name} {_OF_THE_DESIGN.sub('', sheet.preamble)}"
    relative = "%" if _PERCENT[0] < size < _PERCENT[1] else "share" if _PERCENT[0] < 100 * size < _PERCENT[1] else None
    if column.unit == "%" and relative == "share":  # A spreadsheet shows 98 %, and holds 0.98.
        return relative, "its size"
    if column.unit:
        return (column.unit, "") if column.unit in KEPT_AS else (relative or "Ah", None)

    def kinds(text: str) -> list[str]:
        found = (relative if unit == "%" else unit for words, unit in _KINDS.items() if re.search(words, text))
        return list(filter(None, found))

    if headed := kinds(column.key):
        return headed[0], "its heading"
    titled = capacity_units(_UNIT_IN_A_TITLE.findall(around))
    if len(titled := titled or set(kinds(around.casefold()))) == 1:
        return titled.pop(), "the text around it"
    if unit := (form := format_of(sheet.columns)).units.get("capacity") if is_from_cycler(sheet.columns) else None:
        return unit, f"how {form.name} writes it"
    if sizes[0] in (1, 100) and (sizes.round(2) != sizes).any():  # No measurement is so round when the others are not.
        return "%" if sizes[0] > 1 else "share", f"its first value of exactly {sizes[0]:g}"
    if is_grouped or _AH_OR_MAH[0] < size < _AH_OR_MAH[1]:
        return "mAh" if is_grouped else "%" if _NEW_PERCENT[0] < sizes.max() < _NEW_PERCENT[1] else "mAh/g", None
    return "Ah" if size <= _AH_OR_MAH[0] else "mAh", "its size"


def capacity_units(texts: Iterable[str]) -> set[str]:
    """Find the units of capacity that these texts name."""
    return {unit for unit in map(unit_named, set(texts)) if unit and unit in KEPT_AS}


def _stated_unit(plan: ReadPlan, role: str, column: Column) -> str | None:
    if role in plan.options.units and ":" not in column.example:
        return plan.options.units[role]
    if column.unit in SCALES[role]:
        return column.unit
    if column.unit and role != "time":
        raise ReadError(*unit_question(role, column.heading))
    if unit := plan.columns.format.units.get(role):
        plan.notes.append(f"assumed: {column.heading} is in {unit}, as {plan.columns.format.name} writes it (--unit)")
    return unit


def _unit_by_size(plan: ReadPlan, column: Column) -> str:
    for block, numbers in plan.look_ahead():
        sizes = np.abs(numbers.read(block[column.index], "voltage", "V"))
        if len(sizes := sizes[sizes > _NO_VOLTAGE]):
            if sizes[0] <= _PACK_OR_HALF_CELL[0]:
                return "V"
            if sizes[0] < _PACK_OR_HALF_CELL[1] and not plan.columns.format.typical:
                raise ReadError(*unit_question("voltage", column.heading))
            plan.notes.append(f"corrected: {column.heading} is in mV, judging by its size (--unit)")
            return "mV"
    raise UnfinishedError(*unit_question("voltage", column.heading))


def _unit_by_dates(plan: ReadPlan, column: Column) -> str:
    """Find the unit in which elapsed time keeps pace with the dates."""
    if plan.dates:
        first, scales, tick_s = np.empty((2, 0)), np.array(list(SECONDS.values()))[:, None], plan.date_resolution_s
        for block, numbers in plan.look_ahead():
            pairs = np.array([plan.dates.read(block, numbers), numbers.read(block[column.index], "time", "s")])
            pairs = np.hstack([first, pairs[:, np.isfinite(pairs).all(axis=0)]])
            first = pairs[:, :1]
            passed_s, counted = np.hstack([pairs - first, np.diff(pairs)])  # row to row too, in case of a pause
            fits = np.abs(counted * scales - passed_s) <= tick_s + _GUESS_TOLERANCE * passed_s
            if len(rows := np.flatnonzero(fits.any(axis=0) & (passed_s >= _TICKS_TO_GUESS * tick_s))):
                unit = list(SECONDS)[int(fits[:, rows[0]].argmax())]
                plan.notes.append(f"assumed: {column.heading} is in {unit}, which agrees with the dates (--unit)")
                return unit
    raise UnfinishedError(*unit_question("time", column.heading))


def _unit_by_counter(plan: ReadPlan, column: Column) -> str:
    """Find the unit in which current adds up to the file's own count of charge, over most of a block's rows."""
    counter, elapsed, time_unit = plan.columns.counter, plan.columns.elapsed, plan.units.get("time")
    if not (counter and counter.unit in AMPERE_HOURS and (time_unit or plan.dates)):
        raise ReadError(*unit_question("current", column.heading))
    for block, numbers in plan.look_ahead(counter):
        if elapsed and time_unit:
            time_s = numbers.read_scaled(block[elapsed.index], "time", time_unit)
        elif plan.dates:
            time_s = plan.dates.read(block, numbers)
        counted_ah = numbers.read_scaled(block[counter.index], "capacity", counter.unit)
        flowed = numbers.read(block[column.index], "current", "A")[1:] * np.diff(time_s) / 3600
        ratios = np.abs(np.diff(counted_ah) / np.where(flowed == 0, np.nan, flowed))
        for unit, scale in SCALES["current"].items():
            if (np.abs(ratios / scale - 1) < _COUNTER_TOLERANCE).sum() > max(2, (ratios > 0).sum() / 2):
                reason = f"which agrees with {counter.heading}"
                plan.notes.append(f"assumed: {column.heading} is in {unit}, {reason} (--unit)")
                return unit
    raise UnfinishedError(*unit_question("current", column.heading))
