"""Why a sheet cannot be read, in the terms of what it most likely is, with the options that would read it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.columns.date_column import holds_dates
from fadecast.readers.columns.numbers import rough_numbers
from fadecast.readers.columns.roles import Column, Roles
from fadecast.readers.columns.sample_columns import missing_roles
from fadecast.readers.columns.sheet import Sheet
from fadecast.readers.columns.unit_names import KEPT_AS, SCALES, unit_question
from fadecast.readers.errors import NoHeaderError, OtherTableError, Question, UnnamedSamplesError, combine_errors
from fadecast.readers.recording import ReadOptions
from fadecast.readers.tables.capacity_table import read_table
from fadecast.readers.tables.layout import AXES, counts_up, is_other_quantity, is_steady, is_titled_otherwise

_STEMS = {"current": "cur|amp(?!h)|^i", "voltage": "vol|^[uv]", "time": "time|sec|^t$"}
_TABLE_NEEDS = "A capacity table needs a column capacity_ah and one of cycle, day or date."


def refusal(sheet: Sheet, options: ReadOptions) -> FadecastError:
    """Make the error for a sheet that could be read neither as samples nor as capacities."""
    roles = Roles(sheet.columns, options)
    roles.check_chosen()
    listed, guesses = (
        f"Its columns are {roles.list_headings()}.",
        {} if is_titled_otherwise(sheet) else _guess_table(roles),
    )
    endings = [column.heading.rpartition(" ")[2] for column in sheet.columns]
    if len(set(endings)) == len(guesses) == 2 < len(endings):  # Each cell has such a pair, as digitised plots do.
        guesses = {role: label.rpartition(" ")[2] for role, label in guesses.items()}
    labels = tuple(column.label for column in sheet.columns if column.example)
    if guesses and (table := read_table(sheet, replace(options, columns={**options.columns, **guesses}))):
        wanted = " and ".join(f"the {role} may be {label!r} (--column {role}=)" for role, label in guesses.items())
        text = f"it looks like a capacity table, but its headings leave doubt: {wanted}. {listed}"
        if len(labels) > 2 and not re.search("cap", guesses.get("capacity", "cap"), re.I) and not roles.first("cell"):
            text += " If each column is a cell, give only --unit capacity=UNIT."
        questions = (Question("--column", role, labels, label) for role, label in guesses.items())
        return combine_errors([NoHeaderError(text, *questions), *table.errors], NoHeaderError)
    missing, is_electric = missing_roles(sheet.columns, options), roles.first("current", "voltage")
    if not is_electric and (roles.first("capacity", "cycle", "day") or any(one.unit == "Wh" for one in sheet.columns)):
        return NoHeaderError(f"{_what_a_table_lacks(roles)} {_TABLE_NEEDS} {listed}")
    text = f"no {' or '.join(missing)} column was found. {listed} If it holds samples, give "
    text += " ".join(f"--column {role}=HEADING" for role in missing) + "."
    found = {role: roles.first(role) or _guess_sample_column(role, sheet.columns) for role in _STEMS}
    errors = [
        NoHeaderError(text, *(Question("--column", r, labels, c.label if (c := found[r]) else None) for r in missing))
    ]
    for role, column in found.items():
        is_needed = role == "current" or (role == "time" and not roles.first("date"))
        if is_needed and not (column and column.unit) and role not in {**options.units, **roles.format.units}:
            errors.append(NoHeaderError(*unit_question(role, column.label if column else role)))
    if is_electric:
        return combine_errors(errors, UnnamedSamplesError)
    error = combine_errors(errors)
    is_series = all(text[:1].isdigit() for text in sheet.columns[0].values)  # unlike a list of names or settings
    return (NoHeaderError if is_series else OtherTableError)(f"{error} {_TABLE_NEEDS}", *error.questions)


def _what_a_table_lacks(roles: Roles) -> str:
    if any(column.unit == "Wh" or re.search("loss|fade", column.key) for column in roles.columns):
        return (
            "an energy or a loss is not read as capacity. Add a column SOH (%), with what is left of the first value."
        )
    if (date := roles.first("date")) and date.example and not holds_dates(date, True, roles.options):
        return f"{date.example!r} under {date.label!r} is not a date that can be read. Write it like 2024-05-31."
    return (
        "it has no one capacity for each cycle, day or date. Name them with --column capacity=HEADING or "
        "cycle=HEADING; or, for several cells or half cycles, cell=HEADING or state=HEADING."
    )


def _guess_table(roles: Roles) -> dict[str, str]:
    """Guess by their values the columns of a capacity table that no heading gives: a count, and a capacity."""
    guesses, axes = {}, roles.every(*AXES)
    found = [role for role in _STEMS if roles.first(role) or _guess_sample_column(role, roles.columns)]
    if len(found) > 1 and not roles.first("cycle"):
        return {}
    if not any(column.example for column in axes):
        axes = sorted(filter(counts_up, roles.columns), key=lambda one: ("cyc" not in one.key, not one.key))
        dated = [column for column in roles.columns if holds_dates(column, False, roles.options)]
        guesses = {"date": dated[0].label} if dated else {"cycle": axes[0].label} if axes else {}
    merits = {}
    for column in (
        one for one in roles.columns if one not in axes[: 1 if guesses else None] and one.unit in (None, *KEPT_AS)
    ):
        values = np.abs(rough_numbers(column.values))
        is_headed = bool(re.search("cap|^q|ah$|soh|health", column.key)) and not re.search("loss|fade", column.key)
        is_other = is_other_quantity(column.heading)
        values = values[values > 0]
        if len(set(values)) > 1 and is_steady(values) and (is_headed or not (is_other or counts_up(column))):
            merits[column.label] = (is_headed, not is_other, -np.corrcoef(values, range(len(values)))[0, 1])
    best = max(merits, key=merits.__getitem__, default=None)
    if best and "cycle" in guesses and "cyc" not in axes[0].key:  # As in x1, y1, x2, y2, its count is just before it.
        pairs = {after.label: one.label for one, after in pairwise(roles.columns) if one in axes and one.key}
        guesses["cycle"] = pairs.get(best, guesses["cycle"])
    is_known = guesses and roles.first("capacity")
    return guesses if is_known else {**guesses, "capacity": best} if best and (axes or guesses) else {}


def _guess_sample_column(role: str, columns: Sequence[Column]) -> Column | None:
    by_unit = [column for column in columns if column.unit in SCALES[role] and column.example]
    by_stem = [column for column in columns if re.search(_STEMS[role], column.key) and column.example]
    return next(iter(by_unit + by_stem), None)
