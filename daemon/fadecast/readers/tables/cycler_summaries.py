"""Telling a cycler's summaries by cycle or by step from its records, whose headings they often share."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fadecast.readers.columns.numbers import rough_numbers
from fadecast.readers.columns.roles import Column, Roles
from fadecast.readers.recording import ReadOptions
from fadecast.readers.tables.capacity_columns import cell_column
from fadecast.readers.time import dates

_ROWS_TO_TELL = 4  # fewer cannot show what kind of sheet it is, so then one of the headings below must
_SUMMARY_KEYS = {"vmaxoncycle", "ahout", "endvoltage", "onesetvolt"}
_DISTINCT_ROWS = 0.9  # a summary may repeat a cycle now and then, but records repeat it on most rows
_SHORTER_STEP = 0.2  # a step that is this much shorter than the one before is not a logger's steady tick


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
    rows = [row for row in zip(cycle.values, (cell_column(columns, options) or cycle).values, strict=True) if row[0]]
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
