"""Reading a capacity table: a row for each cycle or check-up, of one cell or many."""

import re
from dataclasses import replace
from math import nan

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.columns.formats import OTHER
from fadecast.readers.columns.roles import Field, check_chosen, first_named, format_of
from fadecast.readers.columns.sample_columns import missing_columns
from fadecast.readers.columns.sheet import EXAMPLE_ROWS, Sheet, texts_of
from fadecast.readers.errors import NoHeaderError, NotDataError, ask_all
from fadecast.readers.recording import LARGEST_VALUE, ReadOptions, ReadReport
from fadecast.readers.tables.capacity_columns import capacity_columns, cell_column
from fadecast.readers.tables.capacity_values import CapacityValues
from fadecast.readers.tables.curves import CapacityCurve, in_order
from fadecast.samples import DAY_S, Ints

MOST_ROWS = 2_000_000
_YES = {"true", "t", "yes", "y", "1", "1.0", "x", "wahr", "vrai", "ja", "oui", "checkup", "rpt"}
_SHORTEST_CYCLE_DAYS = 0.01  # a quarter of an hour


def read_curves(sheet: Sheet, options: ReadOptions) -> list[CapacityCurve]:
    """A curve for each cell. Where the table does not name it, its id is empty, or NUL and its place among several."""
    fields, form, report = sheet.fields, format_of(sheet.fields), ReadReport()
    above = re.split(r"[\t;,|]", sheet.preamble.rpartition("\n")[2].replace('"', ""))
    has_samples = any(first_named(role, fields, form, options) for role in ("current", "voltage"))
    if not (columns := capacity_columns(fields, above, options)):
        raise _no_capacities(fields, options)
    check_chosen(fields, options)
    labels = [
        cell_column(fields, options),
        *(first_named(role, fields, form, options) for role in ("group", "checkup")),
    ]
    used = [part for column in columns for part in (column.capacity, *column.axes.fields)]
    values = CapacityValues(sheet, options, sheet.whole([*used, *labels], report, MOST_ROWS), report)
    values.learn_mark(used)
    cells, groups, checkups = map(values.names, labels)
    is_checkup = np.array([text.casefold().rstrip(".") in _YES for text in checkups]) if any(checkups) else None
    curves = []
    for column in columns:
        whole = replace(values.curve(column), is_checkup=is_checkup)
        usable = np.isfinite(whole.axes).any(axis=0) & (whole.capacity_ah > 0) & (whole.capacity_ah < LARGEST_VALUE)
        is_written = np.array(texts_of(values.block[column.capacity.index]), bool) if column.name else True
        report.count("left out: no capacity above zero, or no cycle, day or date", (~usable & is_written).sum())
        own_name = column.name if column.name.startswith("\0") else values.name(column.name)
        for name, rows in _rows_by_cell(cells, len(whole)).items():
            if len(own := rows[usable[rows]]):
                group = next((groups[row] for row in rows if groups and groups[row]), None)
                curves.append(replace(whole[own], cell_id=own_name or name, group=group))
    if curves and sum(_is_a_row_a_test(curve, has_samples) for curve in curves) < len(curves) / 2:
        error = missing_columns(fields, options)
        if not has_samples:
            error = NoHeaderError(
                "it has too many rows for each cycle or day to be a capacity table. If they are of several cells, "
                f"name their column with --column cell=HEADING. If they are samples, {error}"
            )
        error.has_records = has_samples
        raise error
    if values.questions:
        raise ask_all(values.questions)
    if not curves:
        raise FadecastError("no row has a capacity above zero, with a cycle, day or date that can be read.")
    curves = [_tidy(curve, bool(form.marks), report) for curve in curves]
    read = "a column for each cell" if columns[0].name else columns[0].capacity.heading
    notes = (f"read: capacity from {read}, by {', '.join(f.heading for f in columns[0].axes.fields)}", *report.lines())
    return [replace(curve, notes=notes) for curve in curves]


def _no_capacities(fields: list[Field], options: ReadOptions) -> NoHeaderError:
    """The error for a table with some of the headings, put in the terms of what it seems to be."""
    capacity, cycle, date, current, voltage = (
        first_named(role, fields, OTHER, options) for role in ("capacity", "cycle", "date", "current", "voltage")
    )
    if current or voltage or not (capacity or cycle):
        error = missing_columns(fields, options)
        error.has_records = bool(current or voltage) and len(fields[0].values) > EXAMPLE_ROWS / 2
        if current or voltage or (fields[0].values and all(text[:1].isdigit() for text in fields[0].values)):
            return error
        return NotDataError(str(error), is_table=True)  # such as a list of cells with the date on which each began
    if not capacity:
        headings = ", ".join(field.heading for field in fields if field.heading)
        return NoHeaderError(
            f"no column of discharge capacity was found among {headings[:300]!r}. A capacity table needs a column "
            "capacity_ah, or another named with --column capacity=HEADING."
        )
    if not capacity.example:
        return NoHeaderError(f"its column {capacity.heading!r} begins with no capacities.")
    shown = f"{date.example!r} is not a date like 2024-05-31, and " if date else ""
    return NoHeaderError(f"{shown}no cycle, day or date can be read. Name one, as with --column cycle=HEADING.")


def _rows_by_cell(names: list[str], count: int) -> dict[str, Ints]:
    """A blank name, as under merged cells of a spreadsheet, is that of the row above."""
    if not any(names):
        return {"": np.arange(count)}
    rows: dict[str, list[int]] = {}
    latest = ""
    for row, name in enumerate(names):
        latest = name or latest
        rows.setdefault(latest, []).append(row)
    return {name: np.array(own) for name, own in rows.items()}


def _is_a_row_a_test(curve: CapacityCurve, has_samples: bool) -> bool:
    """Records whose other headings are not understood look much like one curve, and so do several cells' rows."""
    curve = in_order(curve)
    if curve.is_checkup is not None and not curve.is_checkup.all():
        curve = curve[~curve.is_checkup]  # a check-up may share its cycle with an ordinary row
    days = curve.time_s / DAY_S if np.isfinite(curve.time_s).any() else curve.day
    gaps, cycles = np.diff(np.sort(days[np.isfinite(days)])), np.diff(curve.cycle[np.isfinite(curve.cycle)])
    if len(gaps) and (gaps >= 0.5).mean() > 0.6:
        return not (np.isfinite(curve.time_s).all() and (cycles < 0).sum() > max(2, len(cycles) / 5))
    if len(cycles):
        return bool((cycles == 0).sum() < max(2, 0.4 * len(cycles)))
    # A running count of charge sweeps a wide range, and seldom turns.
    turns = (np.diff(np.sign(np.diff(curve.capacity_ah))) != 0).sum()
    is_ramp = curve.capacity_ah.min() < 0.4 * curve.capacity_ah.max() and turns < len(curve) / 5
    return not len(gaps) or bool((gaps >= _SHORTEST_CYCLE_DAYS).mean() > 0.6 and not (has_samples or is_ramp))


def _tidy(curve: CapacityCurve, is_cyclers: bool, report: ReadReport) -> CapacityCurve:
    days = np.diff(curve.day[np.argsort(curve.cycle, kind="stable")])
    if (
        np.isfinite(curve.cycle).all()
        and len(np.unique(curve.cycle)) == len(curve)
        and (days < 0).sum() > len(days) / 4
    ):
        report.say("ignored: elapsed time, which does not grow with the cycles")
        curve = replace(curve, day=np.full(len(curve), nan))
    curve = in_order(curve)
    if not np.isfinite(curve.day).any() and np.isfinite(curve.time_s).any():
        curve = replace(curve, day=(curve.time_s - np.nanmin(curve.time_s)) / DAY_S)
    if (restarts := np.diff(curve.cycle, prepend=-np.inf) < 0).any():
        report.say("corrected: the count of cycles begins again, and was carried on")
        carried = np.where(restarts, np.roll(curve.cycle, 1) - curve.cycle + 1, 0)
        curve = replace(curve, cycle=curve.cycle + np.cumsum(carried))
    gains = np.diff(curve.capacity_ah, prepend=0)
    is_steady = len(gains) > 2 and (np.abs(gains - np.median(gains)) < 0.5 * np.median(gains)).mean() > 0.7
    if (
        is_steady
        and np.isfinite(curve.cycle).all()
        and (gains >= 0).all()
        and curve.capacity_ah[0] < 3 * np.median(gains)
    ):
        report.say("corrected: capacity adds up over the cycles, so each cycle's own was taken")
        curve = replace(curve, capacity_ah=gains)[gains > 0]
    if is_cyclers and len(curve) > 2 and curve.capacity_ah[-1] < 0.9 * curve.capacity_ah[-3:-1].min():
        report.count("left out: the last cycle, which looks unfinished", 1)
        curve = curve[:-1]
    return curve
