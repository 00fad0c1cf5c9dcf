"""Reading a capacity table: a row for each cycle or check-up, of one cell or many."""

import re
from dataclasses import replace

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.columns.formats import OTHER
from fadecast.readers.columns.roles import Column, Roles
from fadecast.readers.columns.sample_columns import missing_roles_message
from fadecast.readers.columns.sheet import EXAMPLE_ROWS, LINE, Sheet, texts_of
from fadecast.readers.errors import NoHeaderError, NotDataError, combine_errors
from fadecast.readers.recording import LARGEST_VALUE, ReadOptions, ReadReport
from fadecast.readers.tables.capacity_columns import capacity_columns, cell_column
from fadecast.readers.tables.capacity_values import CapacityValues
from fadecast.readers.tables.conditions import NAMED_ATTRIBUTES, attribute_columns, constant_text, quantity_of
from fadecast.readers.tables.curves import CapacityCurve, carried_on, distinct_rows, order_of_testing
from fadecast.samples import DAY_S, Floats, Ints

_MOST_ROWS = 2_000_000  # all of them are held in memory
_LINE = "line"  # among a curve's columns until it is finished, so that the rows left out can be named
_YES = {"true", "t", "yes", "y", "1", "1.0", "x", "wahr", "vrai", "ja", "oui", "checkup", "rpt"}

# These tell a row for each test from records, or from the rows of several cells.
_CHECKUP_GAP_DAYS, _SHORTEST_CYCLE_DAYS = 0.5, 0.01  # half a day, and a quarter of an hour
_MOST_GAPS = 0.6  # this share of the gaps between rows must be that long
_REPEATED_CYCLES, _FALLING_CYCLES = 0.4, 0.2  # on more of the rows, the cycle repeats or falls too often for one cell
_RAMP_LOW, _RAMP_TURNS = 0.4, 0.2  # a running count of charge dips below this share of its peak, and seldom turns
# These find what must be corrected in a curve.
_FALLING_DAYS = 0.25  # if elapsed time falls at this share of the cycles, it is not the cell's age
_GAIN_SPREAD, _STEADY_GAINS = 0.5, 0.7  # a capacity that adds up gains about the same amount in most cycles
_FIRST_GAINS = 3  # and it begins below this many such gains
_UNFINISHED = 0.9  # a last cycle with less than this share of the two before it was still running at the export


def read_curves(sheet: Sheet, options: ReadOptions) -> list[CapacityCurve]:
    """Read a curve for each cell. An unnamed cell's id is empty or, among several, NUL followed by its number."""
    roles, report = Roles(sheet.columns, options), ReadReport()
    above = re.split(r"[\t;,|]", sheet.preamble.rpartition("\n")[2].replace('"', ""))
    if not (columns := capacity_columns(sheet.columns, above, options)):
        raise _no_capacities(sheet.columns, options)
    roles.check_chosen()
    labels = [cell_column(sheet.columns, options), roles.first("group"), roles.first("checkup")]
    used = [part for column in columns for part in (column.capacity, *column.axes.columns)]
    others = [column for column in sheet.columns if column not in (*used, *labels)]
    if len(columns) > 1:  # Where each cell has a column, only what they clearly share is taken.
        headings = [column.heading for column in others]
        others = [one for one in others if headings.count(one.heading) == 1 and quantity_of(one) in NAMED_ATTRIBUTES]
    values = CapacityValues(sheet, options, sheet.read_whole([*used, *labels, *others], report, _MOST_ROWS), report)
    values.learn_decimal(used)
    cells, groups, checkups = map(values.names, labels)
    is_checkup = np.array([text.casefold().rstrip(".") in _YES for text in checkups]) if any(checkups) else None
    described, lines = attribute_columns(others, values.block, values.numbers.decimal), np.asarray(values.block[LINE])
    curves = []
    for column in columns:
        whole = replace(values.curve(column, others), is_checkup=is_checkup)
        usable = np.isfinite(whole.axes).any(axis=0) & (whole.capacity > 0) & (whole.capacity < LARGEST_VALUE)
        is_written = np.array(texts_of(values.block[column.capacity.index]), bool) if column.name else True
        report.name_lines("left out: no capacity above zero, or no cycle, day or date", lines[~usable & is_written])
        own_name = column.name if column.name.startswith("\0") else values.name(column.name)
        for name, rows in _rows_by_cell(cells, len(whole)).items():
            if len(own := rows[usable[rows]]):
                group = next((groups[row] for row in rows if groups and groups[row]), None)
                attributes = {key: text for key, one in described.items() if (text := constant_text(one, rows))}
                curve = replace(whole[own], cell_id=own_name or name, group=group, attributes=attributes)
                curves.append(replace(curve, columns={**curve.columns, _LINE: lines[own]}))
    curves = [_in_order(curve, report) for curve in curves]
    is_one_cell = bool(options.cell_id or any(cells) or columns[0].name or "cell" in options.columns)
    has_samples = bool(roles.first("current", "voltage"))
    if curves and sum(_has_one_row_a_test(curve, has_samples, is_one_cell) for curve in curves) < len(curves) / 2:
        too_many = (
            "it has too many rows for each cycle or day to be a capacity table. If they are of several cells, "
            "name their column with --column cell=HEADING. If they are samples, "
        )
        raise NoHeaderError(too_many * (not has_samples) + missing_roles_message(sheet.columns, options), has_samples)
    if values.errors:
        raise combine_errors(values.errors)
    if not curves:
        raise FadecastError("no row has a capacity above zero, with a cycle, day or date that can be read.")
    curves = [_correct(curve, bool(roles.format.typical), report) for curve in curves]
    read = "a column for each cell" if columns[0].name else columns[0].capacity.heading
    notes = (f"read: capacity from {read}, by {', '.join(f.heading for f in columns[0].axes.columns)}", *report.lines())
    return [replace(curve, columns=_without_lines(curve), notes=notes) for curve in curves]


def _no_capacities(columns: list[Column], options: ReadOptions) -> NoHeaderError:
    """Make the error for a sheet with only some of the headings, in the terms of what it seems to be."""
    roles, firsts = Roles(columns, options, OTHER), columns[0].values
    capacity, cycle, date = map(roles.first, ("capacity", "cycle", "date"))
    if roles.first("current", "voltage"):
        return NoHeaderError(missing_roles_message(columns, options), has_records=len(firsts) > EXAMPLE_ROWS / 2)
    if not (capacity or cycle):
        text = missing_roles_message(columns, options)
        is_series = firsts and all(first[:1].isdigit() for first in firsts)  # unlike a list of cells and their dates
        return NoHeaderError(text) if is_series else NotDataError(text, is_table=True)
    if not capacity:
        return NoHeaderError(
            f"no column of discharge capacity was found among {roles.list_headings()[:300]!r}. A capacity table needs "
            "a column capacity_ah, or another named with --column capacity=HEADING."
        )
    if not capacity.example:
        return NoHeaderError(f"its column {capacity.heading!r} begins with no capacities.")
    shown = f"{date.example!r} is not a date like 2024-05-31, and " if date else ""
    return NoHeaderError(f"{shown}no cycle, day or date can be read. Name one, as with --column cycle=HEADING.")


def _rows_by_cell(names: list[str], count: int) -> dict[str, Ints]:
    """Group the rows by name. A blank name, as under merged cells of a spreadsheet, is that of the row above."""
    if not any(names):
        return {"": np.arange(count)}
    rows: dict[str, list[int]] = {}
    latest = ""
    for row, name in enumerate(names):
        latest = name or latest
        rows.setdefault(latest, []).append(row)
    return {name: np.array(own) for name, own in rows.items()}


def _has_one_row_a_test(curve: CapacityCurve, has_samples: bool, is_one_cell: bool) -> bool:
    """Tell a true curve from records whose other headings are not understood, and from several cells' rows."""
    if curve.is_checkup is not None and not curve.is_checkup.all():
        curve = curve[~curve.is_checkup]  # A check-up may share its cycle with an ordinary row.
    days = curve.time_s / DAY_S if np.isfinite(curve.time_s).any() else curve.day
    gaps, cycles = np.diff(np.sort(days[np.isfinite(days)])), np.diff(curve.cycle[np.isfinite(curve.cycle)])
    if not is_one_cell and _begins_new(curve):
        return False
    if len(gaps) and (gaps >= _CHECKUP_GAP_DAYS).mean() > _MOST_GAPS:
        return not (np.isfinite(curve.time_s).all() and (cycles < 0).sum() > max(2, _FALLING_CYCLES * len(cycles)))
    if len(cycles):
        return bool((cycles == 0).sum() < max(2, _REPEATED_CYCLES * len(cycles)))
    turns = (np.diff(np.sign(np.diff(curve.capacity))) != 0).sum()
    is_ramp = curve.capacity.min() < _RAMP_LOW * curve.capacity.max() and turns < _RAMP_TURNS * len(curve)
    return not len(gaps) or bool((gaps >= _SHORTEST_CYCLE_DAYS).mean() > _MOST_GAPS and not (has_samples or is_ramp))


def _begins_new(curve: CapacityCurve) -> bool:
    """Tell whether the count begins again with a capacity nearer to the first than to the last, as another cell's."""
    for axis in (curve.cycle, curve.day):
        for row in np.flatnonzero(np.diff(axis) < 0) + 1:
            new, worn, next_one = (np.median(curve.capacity[max(n, 0) : n + 3]) for n in (0, row - 3, row))
            if abs(next_one - new) < abs(next_one - worn) and not np.isfinite(curve.time_s).all():
                return True
    return False


def _in_order(curve: CapacityCurve, report: ReadReport) -> CapacityCurve:
    days = np.diff(curve.day[np.argsort(curve.cycle, kind="stable")])
    has_cycles = np.isfinite(curve.cycle).all()
    if has_cycles and len(np.unique(curve.cycle)) == len(curve) and (days < 0).sum() > _FALLING_DAYS * len(days):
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
