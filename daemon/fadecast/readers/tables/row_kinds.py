"""Telling what a sheet's rows stand for by what they hold: samples, steps, cycles, or several cells' cycles."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fadecast.readers.columns.numbers import rough_numbers
from fadecast.readers.columns.roles import Column, Roles
from fadecast.readers.columns.sample_columns import state_column
from fadecast.readers.recording import ReadOptions
from fadecast.readers.tables.curves import CapacityCurve
from fadecast.readers.tables.layout import cell_column
from fadecast.readers.time import dates
from fadecast.samples import DAY_S

_ROWS_TO_TELL = 4  # fewer cannot show what kind of sheet it is, so then one of the headings below must
_SUMMARY_KEYS = {"vmaxoncycle", "ahout", "endvoltage", "onesetvolt"}
_DISTINCT_ROWS = 0.9  # a summary may repeat a cycle now and then, but records repeat it on most rows
_SHORTER_STEP = 0.2  # a step that is this much shorter than the one before is not a logger's steady tick
# These tell a row for each test from records, or from the rows of several cells.
_CHECKUP_GAP_DAYS, _SHORTEST_CYCLE_DAYS = 0.5, 0.01  # half a day, and a quarter of an hour
_MOST_GAPS = 0.6  # this share of the gaps between rows must be that long
_REPEATED_CYCLES, _FALLING_CYCLES = 0.4, 0.2  # on more of the rows, the cycle repeats or falls too often for one cell
_RAMP_LOW, _RAMP_TURNS = 0.4, 0.2  # a running count of charge dips below this share of its peak, and seldom turns
_RESTART_STEP, _FORMATION_ROWS = 0.05, 10  # a restart moves capacity less, unless it follows a short formation


def is_summary_by_cycle(columns: Sequence[Column], options: ReadOptions) -> bool:
    """Tell whether it has a capacity, and a cell's first rows each have a cycle or, failing that, a day to itself."""
    roles = Roles(columns, options)
    cycle, date, capacity = map(roles.first, ("cycle", "date", "capacity"))
    if not (cycle and cycle.example) and date and dates.is_date(date.example):
        is_table = capacity and (rough_numbers(capacity.values) > 0).all() and not roles.format.typical
        date = replace(date, values=tuple(dates.split_date(text)[0] for text in date.values))
        cycle = date if is_table else None
    if not (cycle and cycle.example and capacity):
        return False
    state, cell = state_column(columns, options), cell_column(columns, options) or cycle
    half = state if state and len(set(state.values)) == 2 else cycle  # A row may be half of a cycle.
    rows = [row for row in zip(cycle.values, cell.values, half.values, strict=True) if row[0]]
    is_whole = cycle is date or not (rough_numbers(cycle.values) % 1 > 0).any()
    is_enough = len(rows) >= _ROWS_TO_TELL or _has_summary_heading(columns)
    return is_whole and is_enough and len(set(rows)) > _DISTINCT_ROWS * len(rows)


def is_summary_by_step(columns: Sequence[Column], options: ReadOptions) -> bool:
    """Tell whether each of the first rows is of another step than the row above, and stands for all of that step."""
    step, cycle, step_time = map(Roles(columns, options).first, ("step", "cycle", "step_time"))
    if not (step and step.example and (cycle or step_time)) or is_summary_by_cycle(columns, options):
        return False
    if any(a == b for a, b in pairwise(zip(step.values, (cycle or step).values, strict=True))):
        return False
    # A logger may call its count of rows a step. Then the steps neither come round again nor differ in length.
    lengths = rough_numbers(step_time.values) if step_time else np.zeros(1)
    are_steps = (np.diff(lengths) < -_SHORTER_STEP * lengths[:-1]).any() or len(set(step.values)) < len(step.values)
    return _has_summary_heading(columns) or (bool(are_steps) and len(step.values) >= _ROWS_TO_TELL)


def _has_summary_heading(columns: Sequence[Column]) -> bool:
    return any(column.key in _SUMMARY_KEYS for column in columns)


def has_one_row_a_test(curve: CapacityCurve, has_samples: bool) -> bool:
    """Tell a true curve from records whose other headings are not understood, and from several cells' rows."""
    if curve.is_checkup is not None and not curve.is_checkup.all():
        curve = curve[~curve.is_checkup]  # A check-up may share its cycle with an ordinary row.
    days = curve.time_s / DAY_S if np.isfinite(curve.time_s).any() else curve.day
    gaps, cycles = np.diff(np.sort(days[np.isfinite(days)])), np.diff(curve.cycle[np.isfinite(curve.cycle)])
    if len(gaps) and (gaps >= _CHECKUP_GAP_DAYS).mean() > _MOST_GAPS:
        return not (np.isfinite(curve.time_s).all() and (cycles < 0).sum() > max(2, _FALLING_CYCLES * len(cycles)))
    if len(cycles):
        return bool(np.isin(cycles, (0, 0.5)).sum() < max(2, _REPEATED_CYCLES * len(cycles)))
    turns = (np.diff(np.sign(np.diff(curve.capacity))) != 0).sum()
    is_ramp = curve.capacity.min() < _RAMP_LOW * curve.capacity.max() and turns < _RAMP_TURNS * len(curve)
    return not len(gaps) or bool((gaps >= _SHORTEST_CYCLE_DAYS).mean() > _MOST_GAPS and not (has_samples or is_ramp))


def runs_into_another_cell(curve: CapacityCurve) -> bool:
    """Tell whether an undated count begins again at a capacity that does not follow on from the rows before."""
    for axis in () if np.isfinite(curve.time_s).all() else (curve.cycle, curve.day):
        for row in np.flatnonzero(np.diff(axis) < 0) + 1:
            new, worn, later = (np.median(curve.capacity[max(n, 0) : n + 3]) for n in (0, row - 3, row))
            is_formation = row <= _FORMATION_ROWS and row < len(curve) / 4 and (np.diff(axis) < 0).sum() == 1
            if not is_formation and abs(later - worn) > min(abs(later - new), _RESTART_STEP * worn):
                return True
    return False
