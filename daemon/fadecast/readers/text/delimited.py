"""Delimited text in any encoding, read a block at a time from where the last read stopped."""

import csv
import gzip
import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE, BOM_UTF32_BE, BOM_UTF32_LE, getincrementaldecoder
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, repeat
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.columns.sample_columns import missing_roles
from fadecast.readers.columns.sheet import EXAMPLE_ROWS, LINE, Block, Sheet
from fadecast.readers.columns.unit_names import unit_named
from fadecast.readers.errors import NoHeaderError, UnfinishedError
from fadecast.readers.recording import ReadOptions, ReadReport
from fadecast.readers.text.header import Fields, Header, Rows, find_header, is_record, read_header
from fadecast.samples import Floats

BLOCK_BYTES = 1 << 20
_LONGEST_LINE = 8 * BLOCK_BYTES  # without a limit, a file with no line breaks would fill the memory
GZIP_MAGIC = b"\x1f\x8b"
_SEPARATORS = "\t;,| "
_BYTE_ORDER_MARKS = {"utf-32": (BOM_UTF32_LE, BOM_UTF32_BE), "utf-16": (BOM_UTF16_LE, BOM_UTF16_BE)}
_NOT_BLANK = re.compile(r"[^\s,;|\"`\x00\x1a]")
_OPEN_QUOTE = re.compile(r'(^|[\t;,|])"([^"]|"")*$')
_NO_NUMBER_FIRST = re.compile(r"^(?![ \t]*\d)", re.M)
_LINES_IN_A_FIELD = 4  # a quote that is not closed within this many lines is taken for an ordinary character
_UTF16_ZEROS = 0.4  # in UTF-16, nearly half of the bytes of Latin text are zero
_SPACES_OUTSIDE_STAMPS = re.compile(r"\s+(?!\d\d?:\d\d|[AP]M\b|\s)")
_SPACES_OUTSIDE_HEADINGS = re.compile(r"(?<![/\s])\s+(?![(\[/\s])")


@dataclass(frozen=True, slots=True)
class Dialect:
    """How a text file is written, and what stands above its records."""

    encoding: str
    separator: str
    header: Header
    preamble: str


class LineReader:
    """Turns a text file's bytes into blocks of the columns at `indexes`. A line that has no end yet is held back."""

    def __init__(self, dialect: Dialect, indexes: Sequence[int]) -> None:
        self.header, self.separator, self.indexes = dialect.header, dialect.separator, set(indexes) - {LINE}
        self.width = len(dialect.header.headings)
        self.decoder = getincrementaldecoder(dialect.encoding)(errors="replace")
        self.lines_seen, self.held, self.last_row = 0, "", Fields()
        self.held_line, self.ends_in_return = 1, False

    def feed(self, data: bytes, report: ReadReport) -> Block:
        """Take the file's next bytes, and return the records that they complete."""
        text = self.decoder.decode(data)
        text, self.ends_in_return = text.removeprefix("\n" * self.ends_in_return), text.endswith("\r")
        lines, numbers, self.held = _lines(self.held + text, self.held_line)
        if len(self.held) > _LONGEST_LINE:
            raise FadecastError("it has a line of several megabytes, so it is damaged or is not a table.")
        above, self.held_line = max(0, self.header.rows_above_data - self.lines_seen), int(numbers[-1])
        self.lines_seen += len(lines)
        if block := self._regular_block(lines[above:]):
            return block | {LINE: numbers[above:-1]}
        split = [_split_record(line, self.separator, self.width) for line in lines[above:]]
        self.last_row = split[-1] if split else self.last_row
        return self._block(dict(zip(map(int, numbers[above:-1]), split, strict=True)), report)

    def read_unended_line(self, report: ReadReport, may_still_grow: bool = False) -> Block:
        """Read the last line of a file that does not end in a line break, unless that line was cut short."""
        if not _NOT_BLANK.search(self.held):
            return self._block({}, report)
        row = _split_record(self.held, self.separator, self.width)
        # Only a value in the last field can be cut short without a field going missing.
        may_be_cut = len(row) - 1 in self.indexes and len(row[-1]) < len("".join(self.last_row[-1:]))
        is_cut = len(row) < (min(len(self.last_row), self.width) or self.width) or (may_still_grow and may_be_cut)
        report.name_lines("left out: the last line is cut short", [self.held_line] * is_cut)
        return self._block({} if is_cut else {self.held_line: row}, report)

    def _regular_block(self, lines: list[str]) -> Block | None:
        """Read quickly, with one split for all the lines, if they are all plain records of one width."""
        separator, header = self.separator, self.header
        counts = set(map(str.count, lines, repeat(separator)))
        if separator == " " or header.is_indented or len(counts) != 1 or '"' in (text := separator.join(lines)):
            return None
        width, values = counts.pop() + 1, text.split(separator)
        spare = (values[index::width] for index in range(self.width, width))
        if width <= max(self.indexes) or any(map(any, spare)):
            return None
        if _NO_NUMBER_FIRST.search("\n".join(values[::width])) and not all(
            map(header.begins_record, set(values[::width]))
        ):
            return None
        self.last_row = values[-width:]
        return {index: values[index::width] for index in self.indexes}

    def _block(self, rows: Rows[Fields], report: ReadReport) -> Block:
        records, width = self.header.records(rows, report), self.width
        # With a field too many, nothing says which values have slipped into the wrong column.
        wide = [number for number, row in records.items() if len(row) > width and "".join(row[width:]).strip()]
        report.name_lines("left out: more fields than the header has", wide)
        for number in wide:
            del records[number]
        fitting = list(records.values())
        if min(map(len, fitting), default=width) <= max(self.indexes):
            fitting = [row + [""] * (width - len(row)) for row in fitting]
        return {LINE: np.fromiter(records, float)} | {index: [row[index] for row in fitting] for index in self.indexes}


def _split_line(line: str, separator: str) -> Fields:
    if '"' not in line:
        return line.split(separator) if separator != " " else line.split() or [""]
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
    is_quoted_whole = separator in row[0] and not any(row[1:])  # as Novonix does, and Excel to a pasted line
    return _split_line(row[0], separator) if is_quoted_whole and len(row[0]) < len(line) else row


def _read_dialect(head: bytes, is_whole: bool, options: ReadOptions) -> Dialect:
    """Find how the file is written, from its first bytes. `is_whole` says that nothing follows them."""
    if not head.strip():
        raise UnfinishedError("it is empty.")
    dialects, errors = [], []
    for encoding in [options.encoding] if options.encoding else _encodings(head):
        text = head.decode(encoding, errors="replace")
        lines, _, held = _lines(text)
        lines += _lines(held + "\n")[0] if is_whole else []
        is_clean = "\ufffd" not in text[:-1]  # A table may name its cells, so their letters must come out right.
        try:
            dialect = _dialect_of(lines, encoding, options)
            if not missing_roles(dialect.header.columns, options):
                return dialect
            dialects.append(((dialect.header.kind, is_clean), dialect))
        except NoHeaderError as error:
            errors.append(error)
        if is_clean and encoding.startswith("utf"):
            break
    is_known = any(kind for (kind, _), _ in dialects)
    if not is_known and "\0" in head[:4096].decode(_encodings(head)[0], errors="replace"):
        raise FadecastError("it is a binary file of a kind that cannot be read. Export the test as text or xlsx.")
    if not dialects:
        raise errors[0]
    return max(dialects, key=lambda entry: entry[0])[1]


def _dialect_of(lines: list[str], encoding: str, options: ReadOptions) -> Dialect:
    splits = (
        [*(_split_line(line, separator) for separator in _SEPARATORS[:-1]), _at_spaces(lines, position)]
        for position, line in enumerate(lines)
    )
    found = find_header(splits, options)
    separator, below = _SEPARATORS[found.split], lines[found.position + 1 : found.position + EXAMPLE_ROWS]
    header = read_header(found, [found.row, *(_split_record(line, separator, len(found.row)) for line in below)])
    return Dialect(encoding, separator, header, "\n".join(lines[: found.position]))


def _at_spaces(lines: list[str], position: int) -> Fields:
    """Split a line at spaces. Words are taken for headings only if numbers follow that are set apart likewise."""
    line = lines[position]
    row = _split_line(line, " ")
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
    return row if is_record(_split_line(below[0], " "), 0) and not is_delimited else [line]


def _split_record(line: str, separator: str, width: int) -> Fields:
    row = _split_line(line, separator)
    return _SPACES_OUTSIDE_STAMPS.split(line.strip()) if separator == " " and len(row) > width else row


def text_sheet(path: Path, options: ReadOptions, is_growing: bool = False) -> tuple[Sheet, Dialect]:
    """Open a text file, which may be gzipped. If it `is_growing`, a last line with no line break is left unread."""
    with path.open("rb") as raw:
        head = _unzipped(raw).read(BLOCK_BYTES)
    dialect = _read_dialect(head, len(head) < BLOCK_BYTES and not is_growing, options)

    def blocks(indexes: Sequence[int], report: ReadReport) -> Iterator[Block]:
        reader, size = LineReader(dialect, indexes), max(1, path.stat().st_size)
        with path.open("rb") as raw:
            file = _unzipped(raw)
            while data := file.read(BLOCK_BYTES):
                report.share_done = min(1.0, raw.tell() / size)
                yield reader.feed(data, report)
        if not is_growing:
            yield reader.read_unended_line(report)

    has_semicolons, modified_s = dialect.separator == ";", path.stat().st_mtime
    code_page = None if options.encoding or dialect.encoding.startswith("utf") else dialect.encoding
    return Sheet(dialect.header.columns, blocks, "", dialect.preamble, has_semicolons, modified_s, code_page), dialect


def _unzipped(raw: BinaryIO) -> BinaryIO | gzip.GzipFile:
    is_zipped = raw.read(2) == GZIP_MAGIC
    raw.seek(0)
    return gzip.GzipFile(fileobj=raw) if is_zipped else raw


def _lines(text: str, first: int = 1) -> tuple[list[str], Floats, str]:
    """Split text into the finished lines that hold anything, their numbers and then the rest's, and that rest."""
    *every, rest = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    lines, numbers = list(filter(_NOT_BLANK.search, every)), np.arange(first, first + len(every) + 1, dtype=np.float64)
    if len(lines) < len(every):
        numbers = numbers[[*map(bool, map(_NOT_BLANK.search, every)), True]]
    if '"' not in text:
        return lines, numbers, rest
    starts = [0]
    while (start := starts[-1]) < len(lines):
        closing = 0
        if lines[start].count('"') % 2 and _OPEN_QUOTE.search(lines[start]):  # a line break inside a field
            ahead = lines[start + 1 : start + 1 + _LINES_IN_A_FIELD]
            closing = next((n for n, line in enumerate(ahead, 1) if line.count('"') % 2), 0)
            if not closing and len(ahead) < _LINES_IN_A_FIELD:
                rest = "\n".join([*every[int(numbers[start]) - first :], rest])
                break
        starts.append(start + 1 + closing)
    return [" ".join(lines[start:end]) for start, end in pairwise(starts)], numbers[starts], rest


def _encodings(head: bytes) -> list[str]:
    """List the encodings that are worth trying. Numbers are the same in every code page, so only words differ."""
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if head.startswith(marks):
            return [encoding]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start:400:2].count(0) > len(head[:400]) * _UTF16_ZEROS:
            return [encoding]
    text = head.decode(errors="replace")
    is_damaged_utf8 = len(re.findall(r"[\xa0-\xff]", text)) > 2 * text.count("\ufffd")
    return ["utf-8-sig"] if is_damaged_utf8 else ["utf-8-sig", "cp1252", "gb18030"]
