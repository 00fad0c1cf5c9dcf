"""Finding a sheet's header among titles and settings, and telling its records from the other rows."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import TypeVar

from fadecast.errors import FadecastError
from fadecast.readers.columns.long_form import is_long_form
from fadecast.readers.columns.roles import Column, columns_of
from fadecast.readers.columns.sample_columns import missing_roles, missing_roles_message
from fadecast.readers.columns.unit_names import split_heading, unit_named
from fadecast.readers.errors import NoHeaderError, NotDataError, UnfinishedError
from fadecast.readers.recording import ReadOptions, ReadReport
from fadecast.readers.tables.attributes import id_column
from fadecast.readers.tables.capacity_columns import names_a_capacity

HEADER_WITHIN_ROWS, MOST_COLUMNS = 2_000, 2_000  # these bound the search in a file that holds no sheet at all
_LONGEST_HEADING = 200  # a longer text is prose
_SURE_RECORDS = 50  # more than a table of settings has
_STARTS_AS_NUMBER = re.compile(r"\s*[-+−(]?[.,]?\d")
_FRACTION = re.compile(r"\s*[-+]?\d*[.,]\d+(e[-+]?\d+)?\s*", re.I)
_SUM_LABEL = re.compile(
    r"\W*((grand |sub ?)?totals?|sum|summe|gesamt|average|avg|mean|median|mittelwert|min(imum)?|max(imum)?"
    r"|std ?(dev)?|stdev|合计|总计|平均值?)\W*",
    re.I,
)

Fields = list[str]  # the texts of one row
_Row = TypeVar("_Row", bound=Sequence[object])
Rows = dict[int, _Row]  # by their lines in the file


@dataclass(frozen=True, slots=True)
class Header:
    """A sheet's headings, with any row of units under them, and the columns that they describe."""

    headings: Fields
    units: Fields
    rows_above_data: int
    columns: list[Column]

    @property
    def is_indented(self) -> bool:
        """Tell whether this is Neware's layout, which indents records under rows that sum up each cycle and step."""
        keys = {split_heading(heading)[0] for heading in self.headings}
        return not "".join(self.headings[:2]).strip() and not keys.isdisjoint(("datapoint", "recordid"))

    def records(self, rows: Rows[_Row], report: ReadReport) -> Rows[_Row]:
        """Leave out the repeats of the header, and the rows that sum up others."""
        rows = {line: row for line, row in rows.items() if row != self.headings and row != self.units}
        if self.is_indented:
            return {line: row for line, row in rows.items() if not "".join(map(str, row[:2])).strip()}
        labels = ["", *map(_label, rows.values()), ""]
        # Row after row that begins with Max is a cell of that name.
        sums = [line for n, line in enumerate(rows, 1) if labels[n] not in ("", labels[n - 1], labels[n + 1])]
        report.name_lines("left out: a row of totals or means", sums)
        for line in sums:
            del rows[line]
        return rows


def _label(row: Sequence[object]) -> str:
    first = row[0] if row[0] != "" else next((value for value in row if value != ""), "")
    return first if isinstance(first, str) and _SUM_LABEL.fullmatch(first) else ""


@dataclass(order=True, slots=True)
class _Candidate:
    """A row that could be the header. Candidates compare by these fields in turn, and the greatest wins."""

    has_records: bool
    is_of_samples: bool
    is_complete: bool  # false if it is only an axis with other columns, which might be cells
    records: int
    position: int
    split: int = field(compare=False)
    row: Fields = field(compare=False)


def find_header(rows: Iterable[Sequence[Fields]], options: ReadOptions) -> tuple[int, int]:
    """Find the row that names the columns. A title or a table of settings may name them too, but has fewer records.

    Each row comes split in several ways. Returns the row's position, and the index of the split that worked.
    """
    candidates: list[_Candidate] = []
    latest: dict[tuple[bool, bool], _Candidate] = {}
    seen: list[Sequence[Fields]] = []
    for position, splits in enumerate(islice(rows, HEADER_WITHIN_ROWS)):
        seen.append(splits)
        counted = [one for one in latest.values() if is_record(splits[one.split], len(one.row))]
        for one in counted:
            one.has_records, one.records = True, one.records + 1
        if any(one.is_of_samples and one.records >= _SURE_RECORDS for one in counted):
            break
        found = filter(None, (_candidate(row, position, split, options) for split, row in enumerate(splits)))
        best = max(found, default=None)
        if best and not any(one.has_records and one.row == best.row for one in latest.values()):
            candidates.append(best)
            latest[best.is_of_samples, best.is_complete] = best
    if candidates and max(candidates).has_records:
        return max(candidates).position, max(candidates).split
    for position, splits in enumerate(seen[:-1]):  # A list of cells may have no numbers at all.
        for split, row in enumerate(splits):
            is_headed = _could_be_headings(row) and id_column(columns_of(row), options)
            if is_headed and all(len(below[split]) == len(row) for below in seen[position:]):
                return position, split
    if not candidates:
        raise _no_header(seen, options)
    return max(candidates).position, max(candidates).split


def _candidate(row: Fields, position: int, split: int, options: ReadOptions) -> _Candidate | None:
    if not _could_be_headings(row):
        return None
    columns = columns_of(row)
    if not _is_mostly_numbers(row) and not missing_roles(columns, options):
        return _Candidate(False, True, True, 0, position, split, row)
    is_complete = is_long_form(columns) or names_a_capacity(columns, options)
    return None if is_complete is None else _Candidate(False, False, is_complete, 0, position, split, row)


def read_header(position: int, rows: list[Fields]) -> Header:
    """Make sense of the header at `position`, given it and the rows after it."""
    headings, rows = rows[0], rows[1:]
    has_units = bool(rows) and any(map(unit_named, rows[0])) and not any(map(_STARTS_AS_NUMBER.match, rows[0]))
    if has_units and (ids := id_column(columns_of(headings, rows=rows[:1]), ReadOptions())):
        has_units = not ids.values[0].strip("-[]()")  # A cell may be called A.
    bare = Header(headings, rows[0] if has_units else [], position + 1 + has_units, [])
    examples = list(bare.records(dict(enumerate(rows)), ReadReport()).values())
    if not examples:
        raise UnfinishedError("it has a header but no rows of data.")
    if all("".join(row[len(headings) :]).strip() for row in examples):
        raise FadecastError(
            f"its rows have {len(examples[0])} fields under {len(headings)} headings. If commas are both its "
            "separator and its decimal mark, export it again with semicolons or tabs."
        )
    return replace(bare, columns=columns_of(headings, bare.units, examples))


def _no_header(seen: list[Sequence[Fields]], options: ReadOptions) -> NoHeaderError:
    """Make the error, quoting the row that came nearest to a header: one directly above numbers, if there is one."""
    nearest, best = list[str](), (False, -4, False)  # Any row is nearer: it lacks three roles at most.
    for splits, following in zip(seen, [*seen[1:], None], strict=False):
        for split, row in enumerate(splits):
            if _could_be_headings(row) and not _is_mostly_numbers(row):
                heads_rows = following is not None and len(following[split]) == len(row)
                heads_numbers = following is not None and heads_rows and is_record(following[split], len(row))
                if (merit := (heads_numbers, -len(missing_roles(columns_of(row), options)), heads_rows)) > best:
                    nearest, best = row, merit
    (heads_numbers, _, heads_rows), missing = best, missing_roles(columns_of(nearest), options)
    series = sum(any(map(_is_series_row, splits)) for splits in seen)
    text = "it has no row of column headings, with time, current and voltage among them."
    if nearest and (heads_numbers or series or len(missing) < 3):
        text = missing_roles_message(columns_of(nearest), options)
    has_records = heads_numbers and not {"current", "voltage"} <= set(missing)
    if has_records or series > len(seen) / 2:
        return NoHeaderError(text, has_records)
    return NotDataError(text, is_table=heads_rows)


def is_record(row: Fields, width: int) -> bool:
    """Tell whether a row could be data under `width` headings."""
    numbers = sum(map(bool, map(_STARTS_AS_NUMBER.match, row)))
    return numbers >= 2 and (len(row) == width or numbers > len(row) / 2)


def _could_be_headings(row: Fields) -> bool:
    if not 2 <= len(row) <= MOST_COLUMNS or any(map(_FRACTION.fullmatch, row)):
        return False
    return max(map(len, row)) <= _LONGEST_HEADING and not all(_STARTS_AS_NUMBER.match(text) for text in row if text)


def _is_mostly_numbers(row: Fields) -> bool:
    return sum(map(bool, map(_STARTS_AS_NUMBER.match, row))) > len(row) / 2


def _is_series_row(row: Fields) -> bool:
    """Tell a row of measurements from one of a list of cells or settings, which begins with a name."""
    return len(row) >= 2 and bool(_STARTS_AS_NUMBER.match(row[0])) and _is_mostly_numbers(row)
