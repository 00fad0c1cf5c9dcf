"""Spreadsheets: a grid for each sheet that has a header, with the sheets of one channel joined."""

import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from itertools import islice
from pathlib import Path

import numpy as np
from python_calamine import CalamineWorkbook

from fadecast.errors import FadecastError
from fadecast.readers.binary.isolation import MB, BinaryFormat
from fadecast.readers.columns.numbers import Values
from fadecast.readers.columns.roles import Roles, columns_of
from fadecast.readers.columns.sheet import EXAMPLE_ROWS, Grid, join_values, texts_of
from fadecast.readers.errors import NotDataError, UnfinishedError
from fadecast.readers.recording import ReadOptions, ReadReport
from fadecast.readers.text.header import HEADER_WITHIN_ROWS, MOST_COLUMNS, find_header, read_header
from fadecast.readers.time.dates import LAST_EPOCH_YEAR

# Arbin and Neware go on in Channel_1-008_1, Detail_1_1_8_1 or record_1 when a sheet is full.
_CHANNEL = re.compile(r"channel[_ ]?\d+(-\d+)?|detail_\d+_\d+_\d+|record", re.I)
_PROBES = re.compile("(aux|detail)temp", re.I)
_UNPACKS_BY = 100  # measurements pack about ten to one
_DATE_KEYS = ("date", "realtime", "absolutetime", "datetime")

_SheetRows = Sequence[Sequence[object]]  # texts, numbers, dates and durations, as the library gives them


def _read(path: Path, options: ReadOptions) -> list[Grid]:
    _check_unpacked_size(path)
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    grids: dict[str, Grid] = {}
    probe, readings = "", dict[str, str]()
    for name in book.sheet_names:
        sheet = book.get_sheet_by_name(name)
        filled = {
            n: row for n, row in enumerate(sheet.iter_rows() if sheet.height else (), 1) if row.count("") < len(row)
        }
        rows = list(filled.values())
        if sheet.width > MOST_COLUMNS:  # One value far to the right must not hide the table.
            kept = [column for column in zip(*rows, strict=True) if column.count("") < len(column) - 1]
            rows = list(map(list, zip(*kept, strict=True)))
        if _PROBES.match(name):
            probe = _read_probe(rows, readings) or probe
            continue
        try:
            grid = _grid(name, rows, list(filled), options)
        except UnfinishedError as error:
            grids |= {name: Grid([], [], name, problem=error)} if rows else {}
            continue
        channel = match[0] if (match := _CHANNEL.match(name)) else name
        if (before := grids.get(channel)) and before.headings == grid.headings:
            columns = [join_values(pair) for pair in zip(before.values, grid.values, strict=True)]
            grids[channel] = replace(before, values=columns, notes=[*before.notes, *grid.notes], lines=None)
        else:
            channel = name if before else channel
            grids[channel] = replace(grid, name=channel)
    if not grids:
        raise NotDataError("it is empty.")
    if readings and len(channels := list(filter(_CHANNEL.match, grids))) == 1:
        grids[channels[0]] = _with_probe(grids[channels[0]], probe, readings)
    return list(grids.values())


def _check_unpacked_size(path: Path) -> None:
    """Refuse at once what the limit on memory would refuse in the end."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        if unpacked > _UNPACKS_BY * (MB + path.stat().st_size):
            raise FadecastError(
                f"it unpacks to {unpacked / MB:,.0f} MB, past the limit of {_UNPACKS_BY} MB and {_UNPACKS_BY} times "
                "its size. Save the sheet as CSV."
            )


def _grid(name: str, rows: _SheetRows, lines: list[int], options: ReadOptions) -> Grid:
    found = find_header(([list(map(_text, row))] for row in islice(rows, HEADER_WITHIN_ROWS)), options)
    header = read_header(found, [list(map(_text, row)) for row in rows[found.position : found.position + EXAMPLE_ROWS]])
    report = ReadReport()
    records = header.records(dict(islice(zip(lines, rows, strict=True), header.rows_above_data, None)), report)
    columns = list(map(_column, zip(*records.values(), strict=True)))
    preamble = "\n".join("\t".join(map(_text, row)) for row in rows[: found.position])
    return Grid(header.headings, columns, name, header.units, preamble, report.lines(), np.array(list(records), float))


def _column(values: tuple[object, ...]) -> Values:
    kinds = set(map(type, values))
    if kinds <= {float, int}:
        return np.array(values, float)
    if kinds <= {float, int, str} and not any(value for value in values if isinstance(value, str)):
        return np.array([np.nan if value == "" else value for value in values], float)
    return list(map(_text, values))


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, date) and not isinstance(value, datetime) and value.year <= LAST_EPOCH_YEAR:
        return f"{value} {time()}"  # a duration of whole days
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _read_probe(rows: _SheetRows, readings: dict[str, str]) -> str | None:
    """Add the first probe on Neware's sheet of probes to `readings`, by date, and return its heading."""
    for position, row in enumerate(rows[:3]):
        columns = columns_of(list(map(_text, row)))
        stamp = next((column for column in columns if column.key in _DATE_KEYS), None)
        if stamp and (probe := Roles(columns, ReadOptions()).first("own_probe", "temperature")):
            readings |= {_text(record[stamp.index]): _text(record[probe.index]) for record in rows[position + 1 :]}
            return probe.heading
    return None


def _with_probe(grid: Grid, heading: str, readings: dict[str, str]) -> Grid:
    if not (stamp := next((column for column in columns_of(grid.headings) if column.key in _DATE_KEYS), None)):
        return grid
    column = [readings.get(text, "") for text in texts_of(grid.values[stamp.index])]
    return replace(grid, headings=[*grid.headings, heading], values=[*grid.values, column])


FORMAT = BinaryFormat(
    "a workbook", _read, "Look for a stray value far from the table (Ctrl-End finds it), or save the sheet as CSV."
)
