"""Finding a sheet's header among titles and settings, and telling its records from the other rows."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, zip_longest
from typing import TypeVar

from fadecast.errors import FadecastError
from fadecast.readers.columns.long_form import is_long_form
from fadecast.readers.columns.roles import Column, Roles, columns_of
from fadecast.readers.columns.sample_columns import missing_roles
from fadecast.readers.columns.sheet import filled_in
from fadecast.readers.columns.unit_names import split_heading, unit_named
from fadecast.readers.errors import NoHeaderError, NotDataError, OtherTableError, UnfinishedError
from fadecast.readers.recording import ReadOptions, ReadReport
from fadecast.readers.tables.attributes import id_column
from fadecast.readers.tables.conditions import NAMED_ATTRIBUTES, quantity_of
from fadecast.readers.tables.layout import AXES

HEADER_WITHIN_ROWS, MOST_COLUMNS = 2_000, 2_000  # these bound the search in a file that holds no sheet at all
_LONGEST_HEADING = 200  # a longer text is prose
_ROWS_ABOUT_CELLS = 6  # between the cells' names and the headings
_SURE_RECORDS = 50  # more than a table of settings has
# What headings may show: nothing, an age beside what might be cells, an age and a capacity, or all that samples need.
_UNKNOWN, _AXIS, _CAPACITIES, _SAMPLES = range(4)
_STARTS_AS_NUMBER = re.compile(r"\s*[-+−(]?[.,]?\d")
_NUMBER = re.compile(r"\s*[-+]?[\d.,]+(e[-+]?\d+)?\s*", re.I)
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
    kind: int

    @property
    def is_indented(self) -> bool:
        """Tell whether this is Neware's layout, which indents records under rows that sum up each cycle and step."""
        keys = {split_heading(heading)[0] for heading in self.headings}
        return not "".join(self.headings[:2]).strip() and not keys.isdisjoint(("datapoint", "recordid"))

    def begins_record(self, text: str) -> bool:
        """Tell whether a row that begins with this text is surely a record."""
        return text not in ("", *self.headings[:1], *self.units[:1]) and not _SUM_LABEL.fullmatch(text)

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
class HeaderRow:
    """A row that could be the header. Such rows compare by these fields in turn, and the greatest wins."""

    has_records: bool
    kind: int  # one of the kinds above
    records: int
    position: int
    split: int = field(compare=False)  # which way of splitting the row worked
    row: Fields = field(compare=False)
    above: Fields = field(compare=False)
    lists_cells: bool = field(compare=False)  # then its records need have no numbers


def find_header(rows: Iterable[Sequence[Fields]], options: ReadOptions) -> HeaderRow:
    """Find the row that names the columns. A title or a table of settings may name them too, but has fewer records.

    Each row comes split in several ways.
    """
    candidates: list[HeaderRow] = []
    latest: dict[tuple[int, bool], HeaderRow] = {}
    seen: list[Sequence[Fields]] = []
    for position, splits in enumerate(islice(rows, HEADER_WITHIN_ROWS)):
        counted = [one for one in latest.values() if _is_under(splits[one.split], one)]
        for one in counted:
            one.has_records, one.records = True, one.records + 1
        if any(one.kind == _SAMPLES and one.records >= _SURE_RECORDS for one in counted):
            break
        found = [
            HeaderRow(False, kind, 0, position, split, row, _names_above(seen, split), lists_cells)
            for split, row in enumerate(map(_without_side_note, splits))
            for kind, lists_cells in _kinds(row, options)
        ]
        best = max(found, key=lambda one: one.kind, default=None)
        is_repeat = best and any(one.has_records and one.row == best.row for one in latest.values())
        if best and not is_repeat and not (best.kind < _CAPACITIES and any(one.kind >= best.kind for one in counted)):
            candidates.append(best)
            latest[best.kind, best.lists_cells] = best
        seen.append(splits)
    if candidates and (max(candidates).has_records or max(candidates).kind):
        return max(candidates)
    text = (
        "it has no row of column headings. It needs two or more, like cycle,capacity_ah or time_s,current_a,voltage_v."
    )
    is_series = sum(any(is_record(row, 0) for row in splits) for splits in seen) > len(seen) / 2
    is_table = any(len({len(splits[one.split]) for splits in seen}) == 1 < len(seen) for one in candidates)
    raise (NoHeaderError if is_series else OtherTableError if is_table else NotDataError)(text)


def _without_side_note(row: Fields) -> Fields:
    """Blank a note such as `Mass (mg), 12.5` that stands beside the headings, after an empty column."""
    gap = next((n for n in range(2, len(row)) if not row[n] and row[n - 1] and row[n - 2]), len(row))
    is_note = any(map(_FRACTION.fullmatch, row[gap:])) and not any(map(_STARTS_AS_NUMBER.match, row[:gap]))
    return row[:gap] + [""] * (len(row) - gap) if is_note else row


def _names_above(seen: list[Sequence[Fields]], split: int) -> Fields:
    """Find the nearest row above that could name cells, past any such as `Mass (mg), 12.1, 12.5` that describe them."""
    rows = (splits[split] for splits in seen[: -_ROWS_ABOUT_CELLS - 1 : -1])
    return next((row for row in rows if not (row and quantity_of(columns_of(row[:1])[0]) in NAMED_ATTRIBUTES)), [])


def _kinds(row: Fields, options: ReadOptions) -> Iterator[tuple[int, bool]]:
    """Say what a row could be the header of, if anything, and whether it heads a column of cells."""
    if not _could_be_headings(row):
        return
    roles, has_numbers = Roles(columns := columns_of(row), options), any(map(_NUMBER.fullmatch, row))
    lists_cells = not (has_numbers and len(row) < 3) and id_column(columns, options) is not None
    if not _is_mostly_numbers(row) and not missing_roles(columns, options):
        yield _SAMPLES, False
    elif (axis := roles.first(*AXES)) and (roles.first("capacity") or is_long_form(columns)):
        yield _CAPACITIES, False
    elif axis and (len(row) > 2 or not has_numbers):
        yield _AXIS, lists_cells
    elif lists_cells or not (has_numbers or _is_mostly_numbers(row) or _is_units(row, len(row) // 3)):
        yield _UNKNOWN, lists_cells


def _is_under(row: Fields, header: HeaderRow) -> bool:
    if header.lists_cells:
        return len(row) == len(header.row) and sum(map(bool, row)) <= sum(map(bool, header.row)) + 1
    return is_record(row, len(header.row))


def _is_units(row: Fields, more_than: int = 0) -> bool:
    """Tell a row of units from a row of names such as A, B and C, of which some are units too."""
    is_names = bool({"B", "E"} & set(row))
    return (
        sum(map(bool, map(unit_named, row))) > more_than and not is_names and not any(map(_STARTS_AS_NUMBER.match, row))
    )


def read_header(found: HeaderRow, rows: list[Fields]) -> Header:
    """Make sense of a header, given it and the rows after it. A table may have a second row of headings."""
    headings, rows, units, above_data = found.row, rows[1:], Fields(), found.position + 1
    if rows and _is_units(rows[0]) and not (found.lists_cells and rows[0][0].strip("-[]() ")):
        units, rows, above_data = rows[0], rows[1:], above_data + 1
    filled = [text for text in headings if text.strip()]
    is_partial = len(set(filled)) < len(filled) or (len(rows) > 1 and len(filled) < sum(map(bool, rows[1])))
    if found.kind < _SAMPLES and is_partial and len(rows) > 1 and _is_second_row(rows[0]):
        headings, rows, above_data = _stacked(headings, rows[0]), rows[1:], above_data + 1
    elif found.kind < _SAMPLES and is_partial and sum(map(bool, found.above)) > 1:
        headings = _stacked(found.above, headings)
    bare = Header(headings, units, above_data, [], found.kind)
    examples = list(bare.records(dict(enumerate(rows)), ReadReport()).values())
    if not examples:
        raise UnfinishedError("it has a header but no rows of data.")
    if all("".join(row[len(headings) :]).strip() for row in examples):
        raise FadecastError(
            f"its rows have {len(examples[0])} fields under {len(headings)} headings. If commas are both its "
            "separator and its decimal mark, export it again with semicolons or tabs."
        )
    return replace(bare, columns=columns_of(headings, units, examples))


def _is_second_row(row: Fields) -> bool:
    """Tell more headings from a first record. They may be numbers, such as cells 1 and 2, if the first is blank."""
    return sum(map(bool, row)) > 1 and not any(map(_FRACTION.fullmatch if not row[0] else _NUMBER.fullmatch, row))


def _stacked(upper: Fields, lower: Fields) -> Fields:
    """Join two rows of headings. One in the upper row also heads the columns after it, as in merged cells."""
    pairs = zip_longest(upper, filled_in(upper + [""] * (len(lower) - len(upper))), lower, fillvalue="")
    return [f"{over} {under}".strip() if under.strip() else own for own, over, under in pairs]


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
