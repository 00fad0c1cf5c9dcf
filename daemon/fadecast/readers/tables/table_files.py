"""Reading a file that has no samples: which of its sheets hold the cells' capacities, and what the cells are called."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from fadecast.errors import FadecastError
from fadecast.readers.cell_ids import checked_cell_id, table_name
from fadecast.readers.columns.roles import Roles, columns_of
from fadecast.readers.columns.sheet import EXAMPLE_ROWS, Sheet, texts_of
from fadecast.readers.errors import NoSamplesError, NotDataError, ReadError, combine_errors
from fadecast.readers.recording import ReadOptions, ReadReport, Recording
from fadecast.readers.tables.attributes import CellAttributes, is_transposed, lists_cells, read_cell_attributes
from fadecast.readers.tables.capacity_table import Table, read_table
from fadecast.readers.tables.curves import CapacityCurve
from fadecast.readers.tables.refusal import refusal
from fadecast.readers.tables.row_kinds import is_summary_by_step

_BY_STEP = "it is a cycler's summary with a row for each step, so it holds no samples. Use the test's records."
_TRANSPOSED = (
    "it has a row for each cell and a column for each cycle or day. Transpose it, so that each cell has a column and "
    "the first column is headed cycle, day, week or date."
)
_DERIVED_SHEET = re.compile(
    r"^(charge|chg|model)(\W*cap.*)?$|\b(average|mean|fit)\b|data ?sheet|supplier\W*data|predict|compar", re.I
)


@dataclass(frozen=True, slots=True)
class FileContents:
    """What one file holds: each cell's samples or, only if it has none, each cell's capacities and attributes."""

    recordings: list[Recording] = field(default_factory=list)
    curves: list[CapacityCurve] = field(default_factory=list)
    names_its_cells: bool = False
    attributes: list[CellAttributes] = field(default_factory=list)  # from a sheet with one row a cell
    skipped: dict[str, str] = field(default_factory=dict)  # a workbook's other sheets, each with the reason


def read_tables(path: Path, sheets: Sequence[Sheet], options: ReadOptions) -> FileContents:
    """Read the sheets that hold capacities or list cells. If there is none, explain the one that comes nearest."""
    tables, listed, errors = dict[str, Table](), list[CellAttributes](), dict[str, FadecastError]()
    for sheet in sheets:
        try:
            if sheet.problem or is_summary_by_step(sheet.columns, options):
                raise sheet.problem or NoSamplesError(_BY_STEP)
            if is_transposed(sheet.columns, options):
                raise ReadError(_TRANSPOSED)
            if lists_cells(sheet.columns, options):
                listed += read_cell_attributes(sheet, options)
            elif table := read_table(sheet := _with_late_values(sheet, options), options):
                tables[sheet.name] = table
            else:
                raise refusal(sheet, options)
        except FadecastError as error:
            errors[sheet.name] = error
    for name, nearest in sorted(errors.items(), key=lambda item: -_nearness(item[1])):
        if options.sheets or not (tables or (listed and not _nearness(nearest))):
            nearest.args = (f"sheet {name}: " * (len(sheets) > 1) + str(nearest),)
            raise nearest
    skipped = {name: str(error).partition(". ")[0] + " (--sheet)" for name, error in errors.items() if _nearness(error)}
    skipped = dict.fromkeys(errors, "it holds no samples or capacities.") | skipped
    skipped |= {} if options.sheets else _lesser_tables(tables)
    tables = {name: table for name, table in tables.items() if name not in skipped}
    if questions := [error for table in tables.values() for error in table.errors]:
        raise combine_errors(questions)
    return replace(_name_cells(path, tables, listed, options), skipped=skipped)


def _with_late_values(sheet: Sheet, options: ReadOptions) -> Sheet:
    """Describe a column that is blank in the first rows by its later values, as those of a cell that began late."""
    roles, columns = Roles(sheet.columns, options), list(sheet.columns)
    blank = [one.index for one in columns if one.heading and not any(one.values)]
    is_table = roles.first("capacity") or not roles.first("voltage")  # Samples could take minutes to go through.
    for block in sheet.blocks(blank, ReadReport()) if blank and is_table else ():
        for one in (columns[index] for index in blank if not any(columns[index].values)):
            texts = [[text] for text in texts_of(block[one.index]) if text.strip()][:EXAMPLE_ROWS]
            (late,) = columns_of([one.heading], rows=texts)
            columns[one.index] = replace(late, index=one.index, unit=one.unit or late.unit) if texts else one
    return replace(sheet, columns=columns)


def _nearness(error: FadecastError) -> int:
    has_guess = isinstance(error, ReadError) and all(one.guess for one in error.questions) and bool(error.questions)
    return 0 if isinstance(error, NotDataError) else 1 + has_guess


def _lesser_tables(tables: dict[str, Table]) -> dict[str, str]:
    """Find the sheets that seem to sum up others, or to compare them with other figures, each with the reason."""
    rows, lesser, units = Counter[str](), {}, dict[str, str]()
    for table in tables.values():
        rows[table.layout] += sum(map(len, table.curves))
    for name in sorted(tables, key=lambda name: any(one.capacity_unit == "%" for one in tables[name].curves)):
        named = {one.cell_id: one.capacity_unit for one in tables[name].curves if one.cell_id}
        if (layout := tables[name].layout) != (main := max(rows, key=rows.__getitem__)):
            lesser[name] = f"it has {layout}, and most capacities are in sheets with {main} (--sheet)"
        elif _DERIVED_SHEET.search(name) and not all(map(_DERIVED_SHEET.search, tables)):
            lesser[name] = "by its name, it is no cell's own discharge capacity (--sheet)"
        elif any(units.setdefault(cell_id, unit) != unit for cell_id, unit in named.items()):
            lesser[name] = "it has the cells of another sheet in another unit (--sheet)"
    return lesser


def _name_cells(
    path: Path, tables: dict[str, Table], listed: list[CellAttributes], options: ReadOptions
) -> FileContents:
    curves, is_named, ids = [], False, {}
    for name, table in tables.items():
        stem, source = table_name(path), str(path)
        if len(tables) > 1 or (name and options.sheets):
            stem, source = f"{stem}-{name}", f"{path} [{name}]"
        for curve in table.curves:
            has_name = not re.fullmatch(r"(\0\d+)?", curve.cell_id)
            is_named |= has_name
            cell_id = checked_cell_id(curve.cell_id if has_name else stem + curve.cell_id.replace("\0", "-"), options)
            curves.append(replace(curve, cell_id=cell_id, source=source))
            ids[curve.cell_id or name] = cell_id
    if options.cell_id and len(ids) > 1 and not (options.end_to_end and len(curves) == len(tables)):
        raise FadecastError(f"it holds {len(ids)} cells, which --cell would merge. Leave --cell out.")
    if curves:  # A row may name a cell by its sheet. One for no cell of the tables is a cycler's own heading.
        listed = [replace(row, cell_id=ids[row.cell_id]) for row in listed if row.cell_id in ids]
    return FileContents([], curves, is_named, listed)
