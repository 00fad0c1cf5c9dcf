"""Delimited text in any encoding, read a block at a time from where the last read stopped."""

import codecs
import csv
import gzip
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from fadecast.errors import FadecastError
from fadecast.readers.recording import ReadOptions, Report, UnfinishedError
from fadecast.readers.table import (
    EXAMPLE_ROWS,
    Block,
    Header,
    NoHeaderError,
    Row,
    Table,
    find_header,
    read_header,
)

BLOCK_BYTES = 1 << 20
GZIP_MAGIC = b"\x1f\x8b"
_SEPARATORS = "\t;,| "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_BLANK = re.compile(r"[^\s,;|\"`\x00\x1a]")
_OPEN_QUOTE = re.compile(r'(^|[\t;,|])"([^"]|"")*$')
_LINES_IN_A_FIELD = 4
_SPACES_OUTSIDE_STAMPS = re.compile(r"\s+(?!\d\d?:\d\d|[AP]M\b|\s)")


@dataclass(frozen=True, slots=True)
class Dialect:
    encoding: str
    separator: str
    header: Header
    preamble: str


@dataclass(slots=True)
class Cursor:
    """A place in a text file. A line that has no end yet is held back."""

    dialect: Dialect
    lines_seen: int = 0
    held: str = ""
    last_row: Row = field(default_factory=list)
    decoder: codecs.IncrementalDecoder = field(init=False)

    def __post_init__(self) -> None:
        self.decoder = codecs.getincrementaldecoder(self.dialect.encoding)(errors="replace")

    def feed(self, data: bytes, report: Report) -> Block:
        lines, self.held = _lines(self.held + self.decoder.decode(data))
        if len(self.held) > 8 * BLOCK_BYTES:
            raise FadecastError("it has a line of several megabytes, so it is damaged or is not a table.")
        above = max(0, self.dialect.header.rows_above_data - self.lines_seen)
        self.lines_seen += len(lines)
        rows = [self._split(line) for line in lines[above:]]
        self.last_row = rows[-1] if rows else self.last_row
        return self.dialect.header.block(rows, report)

    def held_row(self, report: Report, surely_whole: bool = False) -> Block:
        """The last line of a file that does not end in a line break, unless it was cut short."""
        rows = [self._split(self.held)] if _NOT_BLANK.search(self.held) else []
        header = self.dialect.header
        if rows:
            row, width = rows[0], min(len(self.last_row), len(header.headings)) or len(header.headings)
            # Only a value in the last field can be cut short without a field going missing.
            may_be_cut = len(row) - 1 in header.layout.indexes and len(row[-1]) < len("".join(self.last_row[-1:]))
            if len(row) < width or (surely_whole and may_be_cut):
                report.count("left out: the last line is cut short", 1)
                rows = []
        return header.block(rows, report)

    def _split(self, line: str) -> Row:
        row = split_line(line, self.dialect.separator)
        if self.dialect.separator == " " and len(row) > len(self.dialect.header.headings):
            return _SPACES_OUTSIDE_STAMPS.split(line.strip())
        return row


def split_line(line: str, separator: str) -> Row:
    if '"' not in line:
        return line.split() if separator == " " else line.split(separator)
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
    is_quoted_whole = separator in row[0] and not any(row[1:])  # as Novonix does, and Excel to a pasted line
    return split_line(row[0], separator) if is_quoted_whole and len(row[0]) < len(line) else row


def read_dialect(head: bytes, is_whole: bool, options: ReadOptions) -> Dialect:
    """How the file is written, from its first bytes. `is_whole` says that nothing follows them."""
    if not head.strip():
        raise UnfinishedError("it is empty.")
    errors = []
    for encoding in _encodings(head):
        lines, held = _lines(head.decode(encoding, errors="replace"))
        lines += _lines(held + "\n")[0] if is_whole else []
        try:
            position, way = find_header(([split_line(line, s) for s in _SEPARATORS] for line in lines), options)
        except NoHeaderError as error:
            errors.append(error)
            continue
        rows = [split_line(line, _SEPARATORS[way]) for line in lines[position : position + EXAMPLE_ROWS]]
        if _SEPARATORS[way] == " ":
            stamped = (_SPACES_OUTSIDE_STAMPS.split(line.strip()) for line in lines[position:])
            rows = [row if len(row) <= len(rows[0]) else other for row, other in zip(rows, stamped, strict=False)]
        header = read_header(position, rows, options)
        return Dialect(encoding, _SEPARATORS[way], header, "\n".join(lines[:position]))
    if "\0" in head[:4096].decode(_encodings(head)[0], errors="replace"):
        raise FadecastError("it is a binary file of a kind that cannot be read. Export the test as text or xlsx.")
    raise errors[0]


def text_table(path: Path, options: ReadOptions, is_growing: bool = False) -> tuple[Table, Dialect]:
    with path.open("rb") as raw:
        head = _unzipped(raw).read(BLOCK_BYTES)
    dialect = read_dialect(head, len(head) < BLOCK_BYTES and not is_growing, options)

    def blocks(report: Report) -> Iterator[Block]:
        cursor, size = Cursor(dialect), max(1, path.stat().st_size)
        with path.open("rb") as raw:
            file = _unzipped(raw)
            while data := file.read(BLOCK_BYTES):
                report.share_done = min(1.0, raw.tell() / size)
                yield cursor.feed(data, report)
        if not is_growing:
            yield cursor.held_row(report)

    return Table(dialect.header.layout, blocks, dialect.preamble, dialect.separator == ";"), dialect


def _unzipped(raw: BinaryIO) -> BinaryIO | gzip.GzipFile:
    is_zipped = raw.read(2) == GZIP_MAGIC
    raw.seek(0)
    return gzip.GzipFile(fileobj=raw) if is_zipped else raw


def _lines(text: str) -> tuple[list[str], str]:
    """The finished lines that hold anything, and the unfinished rest."""
    *lines, rest = text.replace("\r", "\n").split("\n")
    lines = list(filter(_NOT_BLANK.search, lines))
    if '"' not in text:
        return lines, rest
    joined: list[str] = []
    start = 0
    while start < len(lines):
        end = start + 1
        if lines[start].count('"') % 2 and _OPEN_QUOTE.search(lines[start]):  # a line break inside a field
            ahead = lines[end : end + _LINES_IN_A_FIELD]
            closing = next((n for n, line in enumerate(ahead, 1) if line.count('"') % 2), 0)
            if not closing and len(ahead) < _LINES_IN_A_FIELD:
                return joined, "\n".join([*lines[start:], rest])
            end += closing
        joined.append(" ".join(lines[start:end]))
        start = end
    return joined, rest


def _encodings(head: bytes) -> list[str]:
    """Those worth trying. Only the headings depend on the choice: numbers are the same in every code page."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return [encoding]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start:400:2].count(0) > len(head[:400]) * 0.4:
            return [encoding]
    return ["utf-8-sig", "cp1252", "gb18030"]
