"""What every kind of file is opened as: columns under headings, whatever they turn out to hold."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.columns.numbers import Values
from fadecast.readers.columns.roles import Column, columns_of
from fadecast.readers.recording import ReadReport
from fadecast.samples import Floats

EXAMPLE_ROWS = 100  # a column's role and unit are judged by this many of its first values

Block = dict[int, Values]  # a run of rows, by the column's index
LINE = -1  # the index under which a block has each row's line in the file, or its row in the workbook's sheet


@dataclass(frozen=True, slots=True)
class Sheet:
    """The columns of a text file, or of one sheet or channel of a binary file, and a way to stream their values."""

    columns: list[Column]
    blocks: Callable[[Sequence[int], ReadReport], Iterator[Block]]  # streams the columns with these indexes
    name: str = ""  # within its file
    preamble: str = ""  # the text above the header
    has_semicolons: bool = False  # then a European spreadsheet may have rewritten the cycler's numbers and dates
    modified_s: float = 0.0
    code_page: str | None = None  # the guess, for text that is not Unicode
    problem: FadecastError | None = None  # why a workbook's sheet has no columns

    def read_whole(self, columns: Sequence[Column | None], report: ReadReport, most_rows: int) -> Block:
        """Read these columns and LINE from the first row to the last, or refuse if there are over `most_rows`."""
        indexes = sorted({LINE, *(column.index for column in columns if column)})
        blocks, rows = [], 0
        for block in self.blocks(indexes, report):
            blocks.append(block)
            if (rows := rows + len(block[indexes[0]])) > most_rows:
                raise FadecastError(f"it has over {most_rows:,} rows, the limit for such a table. Split it.")
        return {index: join_values([block[index] for block in blocks]) for index in indexes}


@dataclass(frozen=True, slots=True)
class Grid:
    """A sheet held in memory, as the readers of binary files give it."""

    headings: list[str]
    values: Sequence[Values]  # of each column
    name: str = ""
    units: Sequence[str] = ()
    preamble: str = ""
    notes: Sequence[str] = ()
    lines: Floats | None = None  # of each row, if they do not simply count from 1
    problem: FadecastError | None = None

    def columns(self) -> list[Column]:
        """Describe each column by its heading and first values."""
        rows = list(zip(*(texts_of(values[:EXAMPLE_ROWS]) for values in self.values), strict=True))
        return columns_of(self.headings, self.units, rows)


def sheet_of(load: Callable[[], Grid], modified_s: float) -> Sheet:
    """Make a sheet that loads its grid again for each pass, since a folder of grids would not fit in memory."""

    def blocks(indexes: Sequence[int], report: ReadReport) -> Iterator[Block]:
        grid, report.share_done = load(), 1.0
        report.say(*grid.notes)
        lines = np.arange(1, len(grid.values[0]) + 1, dtype=np.float64) if grid.lines is None else grid.lines
        yield {index: lines if index == LINE else grid.values[index] for index in indexes}

    grid = load()
    return Sheet(grid.columns(), blocks, grid.name, grid.preamble, modified_s=modified_s, problem=grid.problem)


def texts_of(values: Values) -> list[str]:
    """Write numbers as a spreadsheet shows them, so that cell 7 is not cell 7.0. NaN becomes blank."""
    if isinstance(values, list):
        return values
    return ["" if value != value else repr(value).removesuffix(".0") for value in values.tolist()]


def filled_in(texts: Iterable[str]) -> list[str]:
    """Give each blank the text before it, as a spreadsheet's merged cells mean it."""
    latest = ""
    return [latest := text.strip() or latest for text in texts]


def join_values(parts: Sequence[Values]) -> Values:
    """Join the parts of a column end to end, as text if any of them is text."""
    if any(isinstance(part, list) for part in parts):
        return list(chain.from_iterable(map(texts_of, parts)))
    return np.concatenate(parts)
