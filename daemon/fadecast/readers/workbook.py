"""Spreadsheets: which sheets hold records, and of which channel."""

import re
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from functools import lru_cache, partial
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook

from fadecast.errors import FadecastError
from fadecast.readers.columns import temperature_columns
from fadecast.readers.recording import ReadOptions, Report, UnfinishedError
from fadecast.readers.table import EXAMPLE_ROWS, Block, Header, Row, Table, find_header, read_header
from fadecast.readers.units import split_heading

# Arbin and Neware go on in Channel_1-008_1, Detail_1_1_8_1 or record_1 when a sheet is full.
_CHANNEL = re.compile(r"channel[_ ]?\d+(-\d+)?|detail_\d+_\d+_\d+|record", re.I)
_SUMMARY = re.compile(r"statis|step|cycle|info|global", re.I)  # these repeat the headings of the records
_STAMP_KEYS = ("date", "realtime", "absolutetime", "datetime")


def workbook_tables(path: Path, options: ReadOptions) -> dict[str, Table]:
    """A table for each channel, by the name of its first sheet."""
    modified_ns = path.stat().st_mtime_ns
    headers: dict[str, Header] = {}
    errors = []
    sheets = _sheets(path, modified_ns)
    for name, rows in sorted(sheets.items(), key=lambda sheet: -len(sheet[1])):
        try:
            position, _ = find_header(([row] for row in rows), options)
            headers[name] = read_header(position, rows[position : position + EXAMPLE_ROWS], options)
        except UnfinishedError as error:
            errors.append(error)
    if not headers:
        raise errors[0] if errors else FadecastError("it has no sheets.")
    names = [name for name in sheets if name in headers]
    channels: dict[str, list[str]] = {}
    for name in [name for name in names if not _SUMMARY.match(name)] or names:
        match = _CHANNEL.match(name)
        channel = match[0] if match else name
        if channel in channels and headers[name].headings != headers[channels[channel][0]].headings:
            channel = name
        channels.setdefault(channel, []).append(name)

    def blocks(own: list[str], report: Report) -> Iterator[Block]:
        for done, name in enumerate(own, 1):
            report.share_done = done / len(own)
            report.say(f"read: sheet {name}")
            yield headers[name].block(_sheets(path, modified_ns)[name][headers[name].rows_above_data :], report)

    return {channel: Table(headers[own[0]].layout, partial(blocks, own)) for channel, own in channels.items()}


@lru_cache(maxsize=1)  # a folder of workbooks would not fit in memory
def _sheets(path: Path, _modified_ns: int) -> dict[str, list[Row]]:
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        cells = ((name, book.get_sheet_by_name(name).to_python()) for name in book.sheet_names)
        sheets = {name: [row for row in (list(map(_text, r)) for r in rows) if any(row)] for name, rows in cells}
    except CalamineError as error:
        raise FadecastError(f"it is damaged, or is not a workbook ({error}). Export it again.") from None
    _join_temperatures(sheets)
    return sheets


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, date) and not isinstance(value, datetime) and value.year <= 1904:
        return f"{value} {time()}"  # a duration of whole days
    return str(value)


def _join_temperatures(sheets: dict[str, list[Row]]) -> None:
    """Neware keeps its probes on a sheet of their own. Put the first beside the record of the same date."""
    heading = ""
    readings: dict[str, str] = {}
    for name, rows in sheets.items():
        for position, row in enumerate(rows[:3] if re.match("(aux|detail)temp", name, re.I) else []):
            if (stamp := _stamp_column(row)) is not None and (probes := temperature_columns(row)):
                heading = row[probes[0]]
                readings |= {record[stamp]: record[probes[0]] for record in rows[position + 1 :]}
    records = [rows for name, rows in sheets.items() if rows and _CHANNEL.match(name)]
    is_one_channel = len({match[0] for match in map(_CHANNEL.match, sheets) if match}) == 1
    for rows in records if readings and is_one_channel else []:
        if (stamp := _stamp_column(rows[0])) is not None:
            for row in rows:
                row.append(heading if row is rows[0] else readings.get(row[stamp], ""))


def _stamp_column(headings: Row) -> int | None:
    return next((index for index, name in enumerate(headings) if split_heading(name)[0] in _STAMP_KEYS), None)
