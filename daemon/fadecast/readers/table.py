"""A table of any origin: finding its header, and taking columns from its rows."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from fadecast.errors import FadecastError
from fadecast.readers.columns import Layout, match_columns, missing_roles
from fadecast.readers.numbers import Column
from fadecast.readers.recording import ReadOptions, Report, UnfinishedError
from fadecast.readers.units import split_heading, unit_named

HEADER_WITHIN_ROWS = 2_000
EXAMPLE_ROWS = 20

Row = list[str]
Block = dict[int, Column]  # by the column's position


class NoHeaderError(UnfinishedError):
    pass


@dataclass(frozen=True, slots=True)
class Table:
    layout: Layout
    blocks: Callable[[Report], Iterator[Block]]
    preamble: str = ""  # the text above the header
    is_resaved: bool = False  # a spreadsheet has rewritten it, so the cycler's habits prove nothing


@dataclass(frozen=True, slots=True)
class Header:
    headings: Row
    rows_above_data: int
    layout: Layout

    def block(self, rows: list[Row], report: Report) -> Block:
        """The columns in use, from the rows that are records."""
        indexes, width = self.layout.indexes, len(self.headings)
        records = [row for row in _records(rows, self.headings) if row != self.headings]
        # With a field too many, nothing says which values have slipped into the wrong column.
        fitting = [row for row in records if len(row) <= width or not "".join(row[width:]).strip()]
        report.count("left out: more fields than the header has", len(records) - len(fitting))
        if any(len(row) <= indexes[-1] for row in fitting):
            fitting = [row + [""] * (width - len(row)) for row in fitting]
        return {index: [row[index] for row in fitting] for index in indexes}


def find_header(rows: Iterable[Sequence[Row]], options: ReadOptions) -> tuple[int, int]:
    """The row above the data that names a time, a current and a voltage. A title may name them too.

    Each row comes split in several ways. Returns the row's position, and which way of splitting it worked.
    """
    nearest: tuple[list[str], Row] | None = None
    found: tuple[int, int] | None = None
    width, has_numbers = 0, False
    for position, ways in enumerate(islice(rows, HEADER_WITHIN_ROWS)):
        if found and _is_record(ways[found[1]], width):
            break
        for way, row in enumerate(ways):
            has_numbers |= (is_numbers := _is_mostly_numbers(row))
            if not 2 <= len(row) <= 2_000 or max(map(len, row)) > 200 or is_numbers:
                continue
            missing = missing_roles(row, options)
            if not missing:
                found, width = (position, way), len(row)
                break
            if nearest is None or len(missing) < len(nearest[0]):
                nearest = missing, row
    if found:
        return found
    if nearest is None or (len(nearest[0]) == 3 and not has_numbers):
        raise NoHeaderError("it has no row of column headings, with time, current and voltage among them.")
    missing, row = nearest
    headings = ", ".join(filter(None, map(str.strip, row)))
    raise NoHeaderError(
        f"no {' or '.join(missing)} column was found among {headings[:300]!r}. If it is there, name it with "
        + " ".join(f"--column {role}=HEADING" for role in missing)
        + "."
    )


def read_header(position: int, rows: list[Row], options: ReadOptions) -> Header:
    """Make sense of the header at `position`, given it and the rows after it."""
    headings, rows = rows[0], rows[1:]
    has_units = bool(rows) and any(map(unit_named, rows[0])) and not any(map(_is_number, rows[0]))
    examples = _records(rows[has_units:], headings)
    if not examples:
        raise UnfinishedError("it has a header but no rows of data.")
    if all("".join(row[len(headings) :]).strip() for row in examples):
        raise FadecastError(
            f"its rows have {len(examples[0])} fields under {len(headings)} headings. If commas are both its "
            "separator and its decimal mark, export it again with semicolons or tabs."
        )
    layout = match_columns(headings, rows[0] if has_units else [], examples, options)
    return Header(headings, position + 1 + has_units, layout)


def _records(rows: list[Row], headings: Row) -> list[Row]:
    """Neware indents its records by two fields, under rows that sum up each cycle and step."""
    if "".join(headings[:2]).strip() or not any(split_heading(h)[0] in ("datapoint", "recordid") for h in headings):
        return rows
    return [row for row in rows if not "".join(row[:2]).strip()]


def _is_number(text: str) -> bool:
    return bool(re.match(r"\s*[-+]?\d", text))


def _is_record(row: Row, width: int) -> bool:
    return sum(map(_is_number, row)) >= 3 and (len(row) == width or _is_mostly_numbers(row))


def _is_mostly_numbers(row: Row) -> bool:
    return sum(map(_is_number, row)) > len(row) / 2
