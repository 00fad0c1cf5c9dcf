"""Telling a cycler's summaries from its records, whose headings they often share."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fadecast.readers.columns.numbers import rough_numbers
from fadecast.readers.columns.roles import Field, first_named, format_of
from fadecast.readers.recording import ReadOptions
from fadecast.readers.tables.capacity_columns import cell_column
from fadecast.readers.time import dates

_SUMMARY_KEYS = {"vmaxoncycle", "ahout", "endvoltage", "onesetvolt"}  # speak for a table too short to show its kind
_ROWS_TO_TELL = 4


def has_a_row_a_cycle(fields: Sequence[Field], options: ReadOptions) -> bool:
    """Whether it has a capacity, and no two of a cell's first rows share a cycle or, failing that, a day."""
    form = format_of(fields)
    cycle, date, capacity = (first_named(role, fields, form, options) for role in ("cycle", "date", "capacity"))
    cell = cell_column(fields, options)
    if not (cycle and cycle.example) and date and dates.is_date(date.example):
        is_table = capacity and (rough_numbers(capacity.values) > 0).all() and not form.marks
        date = replace(date, values=tuple(dates.split_stamp(text)[0] for text in date.values))
        cycle = date if is_table else None
    if not (cycle and cycle.example and capacity):
        return False
    rows = [row for row in zip(cycle.values, (cell or cycle).values, strict=True) if row[0]]
    is_whole = cycle is date or not (rough_numbers(cycle.values) % 1 > 0).any()
    return is_whole and len(set(rows)) > 0.9 * len(rows) and _is_enough(len(rows), fields)


def has_a_row_a_step(fields: Sequence[Field], options: ReadOptions) -> bool:
    """Whether each of the first rows is of another step than the row above, and stands for all of it."""
    form = format_of(fields)
    step, cycle, step_time = (first_named(role, fields, form, options) for role in ("step", "cycle", "step_time"))
    if not (step and step.example and (cycle or step_time)) or has_a_row_a_cycle(fields, options):
        return False
    rows = list(zip(step.values, (cycle or step).values, strict=True))
    if any(a == b for a, b in pairwise(rows)) or not _is_enough(len(rows), fields):
        return False
    # A logger may call its count of rows a step. Then the steps neither come round again nor differ in length.
    lengths = rough_numbers(step_time.values) if step_time else np.zeros(1)
    is_varied = bool((np.diff(lengths) < -0.2 * lengths[:-1]).any())
    return is_varied or len(set(step.values)) < len(rows) or _is_enough(0, fields)


def _is_enough(rows: int, fields: Sequence[Field]) -> bool:
    return rows >= _ROWS_TO_TELL or any(field.key in _SUMMARY_KEYS for field in fields)
