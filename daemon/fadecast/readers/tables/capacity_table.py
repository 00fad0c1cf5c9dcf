"""Reading a capacity table: a row for each cycle, half cycle or check-up, of one cell or many."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.columns.numbers import NumberReader
from fadecast.readers.columns.roles import Column, Roles, is_from_cycler
from fadecast.readers.columns.sample_columns import state_column
from fadecast.readers.columns.sheet import LINE, Sheet, filled_in, texts_of
from fadecast.readers.errors import Question, ReadError
from fadecast.readers.recording import LARGEST_VALUE, ColumnUse, ReadOptions, ReadReport, describe_columns
from fadecast.readers.tables.capacity_values import CapacityValues
from fadecast.readers.tables.conditions import attribute_columns, constant_text, quantity_of
from fadecast.readers.tables.curves import CapacityCurve, carried_on, distinct_rows, order_of_testing
from fadecast.readers.tables.layout import AXES, Series, cell_column, find_series
from fadecast.readers.tables.row_kinds import has_one_row_a_test, runs_into_another_cell
from fadecast.samples import DAY_S, Bools, Floats, Ints

_MOST_ROWS = 2_000_000  # all of them are held in memory
_LINE = "line"  # among a curve's columns until it is finished, so that the rows left out can be named
_CHECKUP_WORDS = {"checkup", "check-up", "rpt", "reference"}
_YES = {"true", "t", "yes", "y", "1", "1.0", "x", "wahr", "vrai", "ja", "oui", *_CHECKUP_WORDS}
# Under these headings another value means another cell. The second kind may also part one cell's tests.
_CELL_WORDS = "cell|batt|sample|specimen|replica|serial|batch"
_KIND_WORDS = "^(lot|type|model|brand|no|id|name)$|^group|^cond|manufact|supplier|vendor|dataset"
_TITLE = re.compile(
    r"(?!test|run|part|step|stage|phase|week|day|month|cycle)([a-z]+\W*\d[\w-]*|(cell|batt|sample).+)", re.I
)
_MOST_LABELS = 6  # columns that are tried as parts of a cell's name
_SEPARATED = 0.9  # once cells are told apart, at least this share of their rows each have an age to themselves
_SMOOTHER = 3  # or else their curves move this many times less than all the rows do together
# These find what must be corrected in a curve.
_FALLING_DAYS = 0.25  # if elapsed time falls at this share of the cycles, it is not the cell's age
_GAIN_SPREAD, _STEADY_GAINS = 0.5, 0.7  # a capacity that adds up gains about the same amount in most cycles
_FIRST_GAINS = 3  # and it begins below this many such gains
_UNFINISHED = 0.9  # a last cycle with less than this share of the two before it was still running at the export


@dataclass(frozen=True, slots=True)
class Table:
    """A sheet's curves. An unnamed cell's id is empty or, among several, NUL followed by its number."""

    curves: list[CapacityCurve]
    layout: str  # how it holds its cells, in words for the user
    errors: list[FadecastError]  # what must be settled before the curves can be trusted


def read_table(sheet: Sheet, options: ReadOptions) -> Table | None:
    """Read a curve for each cell, or return None if the sheet has no capacities, or far too many for its cycles."""
    if not (found := find_series(sheet, options)):
        return None
    report, first, numbers = ReadReport(), found[0], NumberReader(options.decimal)
    values = CapacityValues(sheet, options, sheet.read_whole(sheet.columns, report, _MOST_ROWS), numbers, report)
    for one in (column for series in found for column in (series.capacity, *series.axes.values())):
        is_small = one.unit in ("Ah", "%", "mAh/cm2") or (one.unit == "mAh/g" and one.example[:2].isdigit())
        numbers.learn_decimal(values.block[one.index], is_small and "through" not in one.key)
    cells = _cell_columns(sheet, options) if len(found) == 1 else []
    curves = [curve for series in found for curve in _curves(series, cells, values)]
    has_samples = bool(Roles(sheet.columns, options).first("current", "voltage"))
    is_crowded = sum(has_one_row_a_test(curve, has_samples) for curve in curves) < len(curves) / 2
    is_told = bool(options.cell_id) or "cell" in options.columns
    is_mixed = is_crowded or (not is_told and any(map(runs_into_another_cell, curves)))
    restarts = not is_told and any((np.diff(curve.cycle) < 0).any() for curve in curves)
    more = _telling_columns(first, cells, values) if (is_mixed or restarts) and len(found) == 1 else []
    if not (more or cells or is_told or is_crowded or "cycle" in first.axes) and len(curves) == 1:
        is_mixed |= bool(more := _smoothing_label(first, curves[0], values))
    if more:
        labels = "+".join(one.label for one in sorted(cells + more, key=lambda one: one.index))
        told = read_table(sheet, replace(options, columns={**options.columns, "cell": labels}))
        headings = f"{_CELL_WORDS}|{_KIND_WORDS}" if cells and is_mixed else _CELL_WORDS
        if all(re.search(headings, one.key) for one in more):
            return told
        if is_mixed and told:
            text = f"its rows seem to be of several cells. Give --column cell={labels} or, if they are of one, --cell."
            told.errors.insert(0, ReadError(text, Question("--column", "cell", (labels,), labels)))
            return told
    if is_crowded:
        return None
    if is_mixed:
        text = "its count begins again at another capacity, as if of another cell. Give each cell a name in a column; "
        label = cells[0].label if cells else ""
        question = Question("--column", "cell", (label,))
        values.errors.append(ReadError(f"{text}or, if its cells are as named, give --column cell={label}.", question))
    if not curves:
        shown = " and ".join(f"{one.label!r} has {one.example!r}" for one in (first.capacity, *first.axes.values()))
        values.errors.append(FadecastError(f"no row has a capacity above zero with a cycle, day or date: {shown}."))
    curves = [_correct(curve, is_from_cycler(sheet.columns), report) for curve in curves]
    taken = {use.heading for curve in curves for use in curve.uses}.union(*(one.attributes for one in curves))
    placed = {one.index for series in found for one in (series.capacity, *series.axes.values(), *series.others)}
    unused = [one.label for one in first.others if one.label not in taken and quantity_of(one) not in taken]
    if unused := unused + [one.label for one in sheet.columns if one.example and one.index not in placed]:
        report.say(f"ignored: {', '.join(unused)[:300]}")
    layout = "a column for each cell" if len(found) > 1 else "a column that names its cells" if cells else "one cell"
    notes = (*(describe_columns(curve.uses) for curve in curves[:1]), *["read: " + layout] * (len(found) > 1))
    notes += tuple(report.lines())
    return Table([replace(one, columns=_without_lines(one), notes=notes) for one in curves], layout, values.errors)


def _cell_columns(sheet: Sheet, options: ReadOptions) -> list[Column]:
    """Find the columns that name a cell together, as with --column cell=Type+Number. Mostly there is only one."""
    if column := cell_column(sheet.columns, options):
        return [column]
    parts = [replace(options, columns={"cell": part}) for part in options.columns.get("cell", "").split("+") if part]
    for part in parts:
        Roles(sheet.columns, part).check_chosen()
    return [column for part in parts for column in Roles(sheet.columns, part).every("cell")[:1]]


def _telling_columns(series: Series, cells: list[Column], values: CapacityValues) -> list[Column]:
    """Find one or two columns of labels that, with `cells`, give nearly every row an age of its own."""
    roles, ages = Roles(series.others, values.options), texts_of(values.block[next(iter(series.axes.values())).index])
    labels = {one: filled_in(texts_of(values.block[one.index])) for one in (*cells, *series.others)}
    headed, measured = roles.every("specimen", "group"), roles.every("voltage", "current", *AXES)
    few = [
        one for one in series.others if one not in (*cells, *measured) and 1 < len(set(labels[one])) <= len(ages) / 2
    ]
    few.sort(key=lambda one: (one not in headed, len(set(labels[one]))))

    def count(columns: Sequence[Column], *more: list[str]) -> int:
        return len(set(zip(*(labels[one] for one in columns), *more, strict=True)))

    least = max(_SEPARATED * len(ages), count(cells, ages))
    tried = (list(more) for size in (1, 2) for more in combinations(few[:_MOST_LABELS], size))
    return next((one for one in tried if count(cells + one, ages) > least >= 1.5 * count(cells + one)), [])


def _smoothing_label(series: Series, curve: CapacityCurve, values: CapacityValues) -> list[Column]:
    """Find a column of names that parts a zigzag into smooth curves. Dates never repeat, so they cannot show this."""
    rows, zigzag = np.searchsorted(values.block[LINE], curve.columns[_LINE]), np.abs(np.diff(curve.capacity)).sum()
    for one in series.others if curve.is_checkup is None else ():
        parts = _rows_by_cell([list(np.array(filled_in(texts_of(values.block[one.index])))[rows])], len(rows)).values()
        is_smooth = _SMOOTHER * sum(np.abs(np.diff(curve.capacity[own])).sum() for own in parts) < zigzag
        if is_smooth and not quantity_of(one) and min(map(len, parts)) > 2:
            return [one]
    return []


def _curves(series: Series, cells: list[Column], values: CapacityValues) -> list[CapacityCurve]:
    """Read a column of capacities, and part its rows by cell."""
    roles, block = Roles(series.others, values.options), values.block
    group, (checkup, is_checkup) = roles.first("group"), _checkups(roles, values)
    whole, lines = replace(values.curve(series), is_checkup=is_checkup), np.asarray(block[LINE])
    labels = [*(("cell", one) for one in cells), ("group", group), ("checkup", checkup)]
    labels.append(("state", state_column(series.others, values.options)))
    whole = replace(whole, uses=(*whole.uses, *(ColumnUse(role, one.label) for role, one in labels if one)))
    own_columns = [series.capacity] if series.name else [series.capacity, *series.axes.values()]
    is_written = np.any([list(map(bool, texts_of(block[column.index]))) for column in own_columns], axis=0)
    if (discharges := values.discharges(series)) is not None:
        whole, is_written = _with_charges(whole, discharges), discharges
    elif not (whole.capacity > 0).any():  # Some cyclers count discharge below zero.
        whole = replace(whole, capacity=-whole.capacity)
    usable = np.isfinite(whole.axes).any(axis=0) & (whole.capacity > 0) & (whole.capacity < LARGEST_VALUE) & is_written
    values.report.name_lines("left out: no capacity above zero, or no cycle, day or date", lines[~usable & is_written])
    whole = replace(whole, columns={**whole.columns, _LINE: lines})
    others = [column for column in series.others if column not in (*cells, group, checkup)]
    described, curves = attribute_columns(others, block, values.numbers.decimal), []
    groups = texts_of(block[group.index]) if group else None
    for name, rows in _rows_by_cell(
        [values.names(column) for column in cells] or _titles(series, whole, values), len(whole)
    ).items():
        if usable[rows].any():
            name = series.name if series.name.startswith("\0") else name or values.name(series.name)
            own_group = groups and next((values.name(groups[row]) for row in rows if groups[row].strip()), None)
            attributes = {key: text for key, one in described.items() if (text := constant_text(one, rows))}
            curve = replace(whole[rows[usable[rows]]], cell_id=name, group=own_group or None, attributes=attributes)
            curves.append(_in_order(curve, values.report))
    return curves


def _titles(series: Series, whole: CapacityCurve, values: CapacityValues) -> list[list[str]]:
    """Name each row's cell, if the cells' tables stand one under another with a name alone on the row above each."""
    first, ages = values.sheet.preamble.rpartition("\n")[2].strip('\t ,;"'), next(iter(series.axes.values()))
    if series.name or not _TITLE.fullmatch(first):
        return []
    # A remark between two rows is no title, so the age must begin again after it.
    restarts = np.any([np.roll(axis, -1) <= np.roll(axis, 1) for axis in whole.axes], axis=0)
    rows = zip(texts_of(values.block[ages.index])[:-1], restarts & np.isnan(whole.capacity), strict=False)
    titles = [values.name(text) if is_alone and _TITLE.fullmatch(text.strip()) else "" for text, is_alone in rows]
    return [filled_in([values.name(first), *titles[1:], ""])] if any(titles[1:]) else []


def _checkups(roles: Roles, values: CapacityValues) -> tuple[Column | None, Bools | None]:
    """Find the column that marks check-ups, by its heading or its words. One that numbers them marks nothing."""
    worded = [one for one in roles.columns if _CHECKUP_WORDS & {text.casefold() for text in one.values}]
    for column in roles.every("checkup") + worded * (
        "checkup" not in roles.options.columns and not roles.first("group")
    ):
        texts = texts_of(values.block[column.index])
        words = {text: text.strip().casefold().rstrip(".") for text in set(texts)}
        if any(words.values()) and not any(re.fullmatch(r"[2-9]|\d\d+", word) for word in words.values()):
            return column, np.array([words[text] in _YES for text in texts])
    return None, None


def _with_charges(curve: CapacityCurve, discharges: Bools) -> CapacityCurve:
    """Give each discharge the capacity of the other half of its cycle, from the row above or below, as its charge."""
    sizes, charge = np.abs(curve.capacity), np.full(len(curve), np.nan)
    if (np.diff(curve.cycle) == 1).sum() > _SEPARATED * (len(curve) - 1):  # The count goes up at each half.
        curve = replace(curve, cycle=np.ceil(curve.cycle / 2))
    for shift in (-1, 1):
        is_pair = (np.roll(curve.cycle, shift) == curve.cycle) & ~np.roll(discharges, shift)
        charge = np.where(is_pair & (np.roll(sizes, shift) > 0), np.roll(sizes, shift), charge)
    return replace(curve, capacity=sizes, columns={"charge": charge, **curve.columns})


def _rows_by_cell(parts: list[list[str]], count: int) -> dict[str, Ints]:
    names = parts[0] if len(parts) == 1 else ["-".join(filter(None, row)) for row in zip(*parts, strict=True)]
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names or [""]))}
    cells = np.array(list(map(numbers.__getitem__, names or [""] * count)), np.int64)
    return dict(zip(numbers, np.split(cells.argsort(kind="stable"), np.bincount(cells).cumsum()[:-1]), strict=True))


def _in_order(curve: CapacityCurve, report: ReadReport) -> CapacityCurve:
    days = np.diff(curve.day[np.argsort(curve.cycle, kind="stable")])
    has_cycles = np.isfinite(curve.cycle).all()
    if has_cycles and len(curve) > 2 and np.ptp(curve.cycle) and 0 in (np.ptp(curve.day), np.ptp(curve.time_s)):
        report.say("ignored: a day or date that is the same for all of a cell's cycles")
        day, time_s = (one if np.ptp(one) else one * np.nan for one in (curve.day, curve.time_s))
        curve = replace(curve, day=day, time_s=time_s)
    elif has_cycles and len(np.unique(curve.cycle)) == len(curve) and (days < 0).sum() > _FALLING_DAYS * len(days):
        report.say("ignored: elapsed time, which does not grow with the cycles")
        curve = replace(curve, day=np.full(len(curve), np.nan))
    if len(kept := distinct_rows(curve)) < len(curve):
        report.name_lines("left out: a repeat of an earlier row", np.delete(curve.columns[_LINE], kept))
        curve = curve[kept]
    return curve[order_of_testing(curve)]


def _correct(curve: CapacityCurve, is_from_cycler: bool, report: ReadReport) -> CapacityCurve:
    if not np.isfinite(curve.day).any() and np.isfinite(curve.time_s).any():
        curve = replace(curve, day=(curve.time_s - np.nanmin(curve.time_s)) / DAY_S)
    if (np.diff(curve.day) < 0).any():
        report.say("corrected: elapsed time begins again, and was carried on")
        curve = replace(curve, day=carried_on(curve.day))
    if (np.diff(curve.cycle) < 0).any():
        report.say("read: the count of cycles begins again, so the later rows follow on from the earlier")
    gains = np.diff(curve.capacity, prepend=0)
    usual = np.median(gains)
    is_steady = len(gains) > 2 and (np.abs(gains - usual) < _GAIN_SPREAD * usual).mean() > _STEADY_GAINS
    if is_steady and np.isfinite(curve.cycle).all() and (gains >= 0).all() and gains[0] < _FIRST_GAINS * usual:
        report.say("corrected: capacity adds up over the cycles, so each cycle's own was taken")
        report.name_lines("left out: a cycle that added no capacity", curve.columns[_LINE][gains == 0])
        columns = {name: np.diff(one, prepend=0) if name == "charge" else one for name, one in curve.columns.items()}
        curve = replace(curve, capacity=gains, columns=columns)[gains > 0]
    if is_from_cycler and len(curve) > 2 and curve.capacity[-1] < _UNFINISHED * curve.capacity[-3:-1].min():
        report.name_lines("left out: the last cycle, which looks unfinished", curve.columns[_LINE][-1:])
        curve = curve[:-1]
    return curve


def _without_lines(curve: CapacityCurve) -> dict[str, Floats]:
    return {name: values for name, values in curve.columns.items() if name != _LINE and np.isfinite(values).any()}
