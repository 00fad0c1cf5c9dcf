"""Finding a table's header among titles and settings, and telling its records from the other rows."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import TypeVar

from fadecast.errors import FadecastError
from fadecast.readers.columns.long_form import is_long_form
from fadecast.readers.columns.roles import Field, fields_of
from fadecast.readers.columns.sample_columns import missing_columns, missing_roles
from fadecast.readers.columns.unit_names import split_heading, unit_named
from fadecast.readers.errors import NoHeaderError, NotDataError, UnfinishedError
from fadecast.readers.recording import ReadOptions, ReadReport
from fadecast.readers.tables.capacity_columns import could_hold_capacities

HEADER_WITHIN_ROWS = 2_000
MOST_COLUMNS = 2_000
_SURE_RECORDS = 50  # more than a table of settings has
_STARTS_AS_NUMBER = re.compile(r"\s*[-+−(]?[.,]?\d")
_FRACTION = re.compile(r"\s*[-+]?\d*[.,]\d+(e[-+]?\d+)?\s*", re.I)
_SUM_LABEL = re.compile(
    r"\W*((grand |sub ?)?totals?|sum|summe|gesamt|average|avg|mean|median|mittelwert|min(imum)?|max(imum)?"
    r"|std ?(dev)?|stdev|合计|总计|平均值?)\W*",
    re.I,
)

Row = list[str]
AnyRow = TypeVar("AnyRow", bound=Sequence[object])


@dataclass(frozen=True, slots=True)
class Header:
    headings: Row
    units: Row
    rows_above_data: int
    fields: list[Field]

    @property
    def is_indented(self) -> bool:
        """Neware indents its records by two fields, under rows that sum up each cycle and step."""
        keys = {split_heading(heading)[0] for heading in self.headings}
        return not "".join(self.headings[:2]).strip() and not keys.isdisjoint(("datapoint", "recordid"))

    def records(self, rows: list[AnyRow], report: ReadReport | None = None) -> list[AnyRow]:
        """Without repeats of the header, and without rows that sum up others."""
        if self.is_indented:
            return [row for row in rows if not "".join(map(str, row[:2])).strip() and row != self.headings]
        rows = [row for row in rows if row != self.headings and row != self.units]
        labels = ["", *map(_label, rows), ""]
        # Row after row that begins with Max is a cell of that name.
        is_sum = [
            label and label not in (above, below)
            for above, label, below in zip(labels, labels[1:], labels[2:], strict=False)
        ]
        if report:
            report.count("left out: a row of totals or means", sum(map(bool, is_sum)))
        return [row for row, drop in zip(rows, is_sum, strict=True) if not drop]


def _label(row: Sequence[object]) -> str:
    first = row[0] if row[0] != "" else next((value for value in row if value != ""), "")
    return first if isinstance(first, str) and _SUM_LABEL.fullmatch(first) else ""


@dataclass(order=True, slots=True)
class _Candidate:
    """In order of merit."""

    has_records: bool
    is_of_samples: bool
    is_complete: bool  # false if it is only an axis with other columns, which might be cells
    records: int
    position: int
    way: int = field(compare=False)
    row: Row = field(compare=False)


def find_header(rows: Iterable[Sequence[Row]], options: ReadOptions) -> tuple[int, int]:
    """The row that names the data's columns. A title or a table of settings may name them too, but has fewer records.

    Each row comes split in several ways. Returns the row's position, and which way of splitting it worked.
    """
    candidates: list[_Candidate] = []
    latest: dict[tuple[bool, bool], _Candidate] = {}
    seen: list[Sequence[Row]] = []
    for position, ways in enumerate(islice(rows, HEADER_WITHIN_ROWS)):
        seen.append(ways)
        counted = [one for one in latest.values() if is_record(ways[one.way], len(one.row))]
        for one in counted:
            one.has_records, one.records = True, one.records + 1
        if any(one.is_of_samples and one.records >= _SURE_RECORDS for one in counted):
            break
        found = list(filter(None, (_candidate(row, position, way, options) for way, row in enumerate(ways))))
        best = max(found) if found else None
        if best and not any(one.has_records and one.row == best.row for one in latest.values()):
            candidates.append(best)
            latest[best.is_of_samples, best.is_complete] = best
    if not candidates:
        raise _no_header(seen, options)
    return max(candidates).position, max(candidates).way


def _candidate(row: Row, position: int, way: int, options: ReadOptions) -> _Candidate | None:
    if not _could_be_headings(row):
        return None
    fields = fields_of(row)
    if not _is_mostly_numbers(row) and not missing_roles(fields, options):
        return _Candidate(False, True, True, 0, position, way, row)
    is_complete = is_long_form(fields) or could_hold_capacities(fields, options)
    return None if is_complete is None else _Candidate(False, False, is_complete, 0, position, way, row)


def read_header(position: int, rows: list[Row]) -> Header:
    """Make sense of the header at `position`, given it and the rows after it."""
    headings, rows = rows[0], rows[1:]
    has_units = bool(rows) and any(map(unit_named, rows[0])) and not any(map(_STARTS_AS_NUMBER.match, rows[0]))
    bare = Header(headings, rows[0] if has_units else [], position + 1 + has_units, [])
    examples = bare.records(rows)
    if not examples:
        raise UnfinishedError("it has a header but no rows of data.")
    if all("".join(row[len(headings) :]).strip() for row in examples):
        raise FadecastError(
            f"its rows have {len(examples[0])} fields under {len(headings)} headings. If commas are both its "
            "separator and its decimal mark, export it again with semicolons or tabs."
        )
    return Header(headings, bare.units, bare.rows_above_data, fields_of(headings, bare.units, examples))


def _no_header(seen: list[Sequence[Row]], options: ReadOptions) -> NoHeaderError:
    """Quotes the row that came nearest: one directly above numbers, if there is one."""
    nearest, best = None, (False, -4, 0)
    for ways, following in zip(seen, [*seen[1:], None], strict=False):
        for way, row in enumerate(ways):
            if _could_be_headings(row) and not _is_mostly_numbers(row):
                heads_rows = following is not None and len(following[way]) == len(row)
                heads_numbers = following is not None and heads_rows and is_record(following[way], len(row))
                merit = heads_numbers, -len(missing_roles(fields_of(row), options)), int(heads_rows)
                if merit > best:
                    nearest, best = row, merit
    series = sum(any(_is_series_row(row) for row in ways) for ways in seen)
    missing = missing_roles(fields_of(nearest or []), options)
    if nearest and (best[0] or series or len(missing) < 3):
        text = str(missing_columns(fields_of(nearest), options))
    else:
        text = "it has no row of column headings, with time, current and voltage among them."
    error = NoHeaderError(text)
    error.has_records = best[0] and not {"current", "voltage"} <= set(missing)
    if error.has_records or series > len(seen) / 2:
        return error
    return NotDataError(text, is_table=bool(best[2]))


def is_record(row: Row, width: int) -> bool:
    numbers = sum(map(bool, map(_STARTS_AS_NUMBER.match, row)))
    return numbers >= 2 and (len(row) == width or numbers > len(row) / 2)


def _could_be_headings(row: Row) -> bool:
    if not 2 <= len(row) <= MOST_COLUMNS or any(map(_FRACTION.fullmatch, row)):
        return False
    return max(map(len, row)) <= 200 and not all(_STARTS_AS_NUMBER.match(text) for text in row if text)


def _is_mostly_numbers(row: Row) -> bool:
    return sum(map(bool, map(_STARTS_AS_NUMBER.match, row))) > len(row) / 2


def _is_series_row(row: Row) -> bool:
    """A list of cells or of settings begins each row with a name instead."""
    return len(row) >= 2 and bool(_STARTS_AS_NUMBER.match(row[0])) and _is_mostly_numbers(row)
