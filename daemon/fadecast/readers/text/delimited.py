"""Delimited text in any encoding, read a block at a time from where the last read stopped."""

import codecs
import csv
import gzip
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from pathlib import Path
from typing import BinaryIO

from fadecast.errors import FadecastError
from fadecast.readers.columns.sample_columns import missing_roles
from fadecast.readers.columns.sheet import EXAMPLE_ROWS, Block, Sheet
from fadecast.readers.columns.unit_names import unit_named
from fadecast.readers.errors import NoHeaderError, UnfinishedError
from fadecast.readers.recording import ReadOptions, ReadReport
from fadecast.readers.text.header import Header, Row, find_header, is_record, read_header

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
_NO_NUMBER_FIRST = re.compile(r"^(?![ \t]*\d)", re.M)
_LINES_IN_A_FIELD = 4
_SPACES_OUTSIDE_STAMPS = re.compile(r"\s+(?!\d\d?:\d\d|[AP]M\b|\s)")
_SPACES_OUTSIDE_HEADINGS = re.compile(r"(?<![/\s])\s+(?![(\[/\s])")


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
    indexes: Sequence[int]  # the columns in use
    lines_seen: int = 0
    held: str = ""
    last_row: Row = field(default_factory=list)
    decoder: codecs.IncrementalDecoder = field(init=False)

    def __post_init__(self) -> None:
        self.decoder = codecs.getincrementaldecoder(self.dialect.encoding)(errors="replace")

    def feed(self, data: bytes, report: ReadReport) -> Block:
        lines, self.held = _lines(self.held + self.decoder.decode(data))
        if len(self.held) > 8 * BLOCK_BYTES:
            raise FadecastError("it has a line of several megabytes, so it is damaged or is not a table.")
        above = max(0, self.dialect.header.rows_above_data - self.lines_seen)
        self.lines_seen += len(lines)
        if block := self._regular_block(lines[above:]):
            return block
        rows = self._split(lines[above:])
        self.last_row = rows[-1] if rows else self.last_row
        return self._block(rows, report)

    def held_row(self, report: ReadReport, surely_whole: bool = False) -> Block:
        """The last line of a file that does not end in a line break, unless it was cut short."""
        rows = self._split([self.held]) if _NOT_BLANK.search(self.held) else []
        header = self.dialect.header
        if rows:
            row, width = rows[0], min(len(self.last_row), len(header.headings)) or len(header.headings)
            # Only a value in the last field can be cut short without a field going missing.
            may_be_cut = len(row) - 1 in self.indexes and len(row[-1]) < len("".join(self.last_row[-1:]))
            if len(row) < width or (surely_whole and may_be_cut):
                report.count("left out: the last line is cut short", 1)
                rows = []
        return self._block(rows, report)

    def _regular_block(self, lines: list[str]) -> Block | None:
        """The quick way, for lines that are all plain records of one width: one split, and a slice a column."""
        separator, header = self.dialect.separator, self.dialect.header
        counts = set(map(str.count, lines, repeat(separator)))
        if separator == " " or header.is_indented or len(counts) != 1 or '"' in (text := separator.join(lines)):
            return None
        width, values = counts.pop() + 1, text.split(separator)
        spare = (values[index::width] for index in range(len(header.headings), width))
        if width <= max(self.indexes) or any(map(any, spare)) or _NO_NUMBER_FIRST.search("\n".join(values[::width])):
            return None
        self.last_row = values[-width:]
        return {index: values[index::width] for index in self.indexes}

    def _block(self, rows: list[Row], report: ReadReport) -> Block:
        records, width = self.dialect.header.records(rows, report), len(self.dialect.header.headings)
        # With a field too many, nothing says which values have slipped into the wrong column.
        fitting = [row for row in records if len(row) <= width or not "".join(row[width:]).strip()]
        report.count("left out: more fields than the header has", len(records) - len(fitting))
        if min(map(len, fitting), default=width) <= max(self.indexes):
            fitting = [row + [""] * (width - len(row)) for row in fitting]
        return {index: [row[index] for row in fitting] for index in self.indexes}

    def _split(self, lines: list[str]) -> list[Row]:
        separator, width = self.dialect.separator, len(self.dialect.header.headings)
        return [_split(line, separator, width) for line in lines]


def split_line(line: str, separator: str) -> Row:
    if '"' not in line:
        return line.split(separator) if separator != " " else line.split() or [""]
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
    dialects, errors = [], []
    for encoding in [options.encoding] if options.encoding else _encodings(head):
        text = head.decode(encoding, errors="replace")
        lines, held = _lines(text)
        lines += _lines(held + "\n")[0] if is_whole else []
        try:
            dialects.append(dialect := _dialect_of(lines, encoding, options))
        except NoHeaderError as error:
            errors.append(error)
            dialect = None
        if dialect and not missing_roles(dialect.header.fields, options):
            return dialect
        if "\ufffd" not in text[:-1]:  # a table may name its cells, so their letters must come out right
            if dialect:
                return dialect
            if encoding.startswith("utf"):
                break
    if dialects:
        return dialects[-1]
    if "\0" in head[:4096].decode(_encodings(head)[0], errors="replace"):
        raise FadecastError("it is a binary file of a kind that cannot be read. Export the test as text or xlsx.")
    raise errors[0]


def _dialect_of(lines: list[str], encoding: str, options: ReadOptions) -> Dialect:
    ways = (
        [*(split_line(line, separator) for separator in _SEPARATORS[:-1]), _at_spaces(lines, position)]
        for position, line in enumerate(lines)
    )
    position, way = find_header(ways, options)
    below = lines[position + 1 : position + EXAMPLE_ROWS]
    headings = _at_spaces(lines, position) if _SEPARATORS[way] == " " else split_line(lines[position], _SEPARATORS[way])
    header = read_header(position, [headings, *(_split(line, _SEPARATORS[way], len(headings)) for line in below)])
    return Dialect(encoding, _SEPARATORS[way], header, "\n".join(lines[:position]))


def _at_spaces(lines: list[str], position: int) -> Row:
    """A line split at spaces. Words are taken for headings only if numbers follow that are set apart the same way."""
    line = lines[position]
    row = split_line(line, " ")
    if is_record(row, 0):
        return row
    if '"' not in line:
        row = _SPACES_OUTSIDE_HEADINGS.split(line.strip())
    below = lines[position + 1 : position + 3]
    if len(below) > 1 and any(map(unit_named, below[0].split())) and not re.search(r"\d", below[0]):
        below = below[1:]
    if not below:
        return row if not re.search("[\t;,]", line) else [line]
    is_delimited = any(0 < line.count(mark) == below[0].count(mark) for mark in "\t;")
    return row if is_record(split_line(below[0], " "), 0) and not is_delimited else [line]


def _split(line: str, separator: str, width: int) -> Row:
    row = split_line(line, separator)
    return _SPACES_OUTSIDE_STAMPS.split(line.strip()) if separator == " " and len(row) > width else row


def text_sheet(path: Path, options: ReadOptions, is_growing: bool = False) -> tuple[Sheet, Dialect]:
    with path.open("rb") as raw:
        head = _unzipped(raw).read(BLOCK_BYTES)
    dialect = read_dialect(head, len(head) < BLOCK_BYTES and not is_growing, options)

    def blocks(indexes: Sequence[int], report: ReadReport) -> Iterator[Block]:
        cursor, size = Cursor(dialect, indexes), max(1, path.stat().st_size)
        with path.open("rb") as raw:
            file = _unzipped(raw)
            while data := file.read(BLOCK_BYTES):
                report.share_done = min(1.0, raw.tell() / size)
                yield cursor.feed(data, report)
        if not is_growing:
            yield cursor.held_row(report)

    is_resaved, modified_s = dialect.separator == ";", path.stat().st_mtime
    code_page = None if options.encoding or dialect.encoding.startswith("utf") else dialect.encoding
    return Sheet(dialect.header.fields, blocks, "", dialect.preamble, is_resaved, modified_s, code_page), dialect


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
    text = head.decode(errors="replace")
    is_damaged_utf8 = len(re.findall(r"[\xa0-\xff]", text)) > 2 * text.count("\ufffd")
    return ["utf-8-sig"] if is_damaged_utf8 else ["utf-8-sig", "cp1252", "gb18030"]
