"""Reading a sheet with one row a cell, which describes cells and has no capacities of theirs by cycle or date."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from fadecast.errors import FadecastError
from fadecast.readers.cell_ids import tidy_name
from fadecast.readers.columns.formats import OTHER
from fadecast.readers.columns.roles import Column, Roles
from fadecast.readers.columns.sheet import LINE, Sheet, texts_of
from fadecast.readers.recording import ReadOptions, ReadReport
from fadecast.readers.tables.conditions import attribute_columns, constant_text
from fadecast.readers.time.dates import is_date

_MOST_ROWS = 100_000
_VAGUE_IDS = ("name", "id", "label", "channel", "module", "device")  # these also head lists of settings and instruments
_AN_AGE = re.compile(r"((cycle|cyc|day|week|month|rpt|cap|capacity)[ _]?)?\d[\d./-]*|cap.*\d ?(cycle|day|week|month).*")
_OF_A_WHOLE_TEST = re.compile("start|cycles|total|^end")  # such a date or count is not when a capacity was measured


@dataclass(frozen=True, slots=True)
class CellAttributes:
    """What one row of such a sheet says of its cell. Blank values are left out."""

    cell_id: str
    attributes: dict[str, str]
    group: str | None = None


def id_column(columns: Sequence[Column], options: ReadOptions) -> Column | None:
    """Find a column whose heading says beyond doubt that it names cells."""
    found = Roles(columns, options, OTHER).every("cell", "specimen")
    return next((one for one in found if "cell" in options.columns or one.key not in _VAGUE_IDS), None)


def lists_cells(columns: Sequence[Column], options: ReadOptions) -> bool:
    """Tell whether the first rows each name another cell, and none is a capacity at some cycle or date."""
    roles, ids = Roles(columns, options), id_column(columns, options)
    names = [name for name in ids.values if name] if ids else []
    if not ids or not names or len(set(names)) < len(names) or len(names) < len(ids.values) / 2:
        return False
    if ids.key == "sample" and all(map(str.isdigit, names)):  # A logger counts its rows so.
        return False
    ages = [one for one in roles.every("cycle", "day", "date", "row_date") if not _OF_A_WHOLE_TEST.search(one.key)]
    return not (ages and roles.first("capacity"))


def is_transposed(columns: Sequence[Column], options: ReadOptions) -> bool:
    """Tell whether the rows are cells, and the columns are their cycles or days."""
    names = [one for one in columns[0].values if re.match(r"(?!cycle|day|week|month)[a-z]", one, re.I)]
    are_names = len(set(names)) == len(columns[0].values) and not any(map(is_date, names))
    ages = sum(bool(_AN_AGE.fullmatch(column.heading.casefold())) for column in columns)
    return ages > 2 and (are_names or lists_cells(columns, options))


def read_cell_attributes(sheet: Sheet, options: ReadOptions) -> list[CellAttributes]:
    """Read a row for each cell, from a sheet of which `lists_cells` is true."""
    ids, group = id_column(sheet.columns, options), Roles(sheet.columns, options).first("group")
    assert ids
    block = sheet.read_whole(sheet.columns, ReadReport(), _MOST_ROWS)
    others = attribute_columns([one for one in sheet.columns if one not in (ids, group)], block, options.decimal)
    found: dict[str, CellAttributes] = {}
    for row, name in enumerate(map(tidy_name, texts_of(block[ids.index]))):
        if name in found:
            raise FadecastError(f"line {block[LINE][row]:.0f} names cell {name} again. Give each cell one row.")
        if name:
            attributes = {key: text for key, values in others.items() if (text := constant_text(values, [row]))}
            group_name = tidy_name(constant_text(block[group.index], [row]) or "") if group else ""
            found[name] = CellAttributes(name, attributes, group_name or None)
    return list(found.values())
