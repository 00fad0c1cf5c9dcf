"""What every kind of file is opened as: columns under headings, whatever they turn out to hold."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.columns.numbers import Column
from fadecast.readers.columns.roles import Field, fields_of
from fadecast.readers.recording import ReadReport

EXAMPLE_ROWS = 100

Block = dict[int, Column]  # by the column's position


@dataclass(frozen=True, slots=True)
class Sheet:
    fields: list[Field]
    blocks: Callable[[Sequence[int], ReadReport], Iterator[Block]]  # streams the columns at these positions
    name: str = ""  # within its file
    preamble: str = ""  # the text above the header
    is_resaved: bool = False  # a spreadsheet has rewritten it, so the cycler's habits prove nothing
    modified_s: float = 0.0
    code_page: str | None = None  # the guess, for text that is not Unicode

    def whole(self, fields: Sequence[Field | None], report: ReadReport, most_rows: int) -> Block:
        """These columns from first row to last."""
        indexes = sorted({field.index for field in fields if field})
        blocks, rows = [], 0
        for block in self.blocks(indexes, report):
            blocks.append(block)
            if (rows := rows + len(block[indexes[0]])) > most_rows:
                raise FadecastError(f"it has over {most_rows:,} rows, the limit for such a table. Split it.")
        return {index: join_columns([block[index] for block in blocks]) for index in indexes}


@dataclass(frozen=True, slots=True)
class Grid:
    """A sheet held in memory, as the readers of binary files give it."""

    headings: list[str]
    columns: list[Column]
    name: str = ""
    units: Sequence[str] = ()
    preamble: str = ""
    notes: Sequence[str] = ()

    @property
    def fields(self) -> list[Field]:
        rows = list(zip(*(texts_of(column[:EXAMPLE_ROWS]) for column in self.columns), strict=True))
        return fields_of(self.headings, self.units, rows)


def sheet_of(load: Callable[[], Grid], modified_s: float) -> Sheet:
    """The grid is loaded for each pass, not kept: a folder of them would not fit in memory."""

    def blocks(indexes: Sequence[int], report: ReadReport) -> Iterator[Block]:
        grid, report.share_done = load(), 1.0
        for note in grid.notes:
            report.say(note)
        yield {index: grid.columns[index] for index in indexes}

    grid = load()
    return Sheet(grid.fields, blocks, grid.name, grid.preamble, modified_s=modified_s)


def texts_of(column: Column) -> list[str]:
    """Numbers as a spreadsheet shows them, so that cell 7 is not cell 7.0."""
    if isinstance(column, list):
        return column
    return ["" if value != value else repr(value).removesuffix(".0") for value in column.tolist()]


def join_columns(parts: Sequence[Column]) -> Column:
    if any(isinstance(part, list) for part in parts):
        return list(chain.from_iterable(map(texts_of, parts)))
    return np.concatenate(parts)
