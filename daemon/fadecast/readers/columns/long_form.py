"""Sheets with one reading a row, as Home Assistant and InfluxDB export them, turned into a column a quantity."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.columns.date_column import DateReader, holds_dates
from fadecast.readers.columns.formats import OTHER
from fadecast.readers.columns.numbers import NumberReader, Values, rough_numbers, unit_beside
from fadecast.readers.columns.roles import Column, Roles
from fadecast.readers.columns.sheet import Block, Grid, Sheet, sheet_of, texts_of
from fadecast.readers.columns.unit_names import SECONDS, split_heading
from fadecast.readers.errors import UnfinishedError
from fadecast.readers.recording import ReadOptions, ReadReport
from fadecast.samples import Floats, Ints

_MOST_ROWS = 5_000_000  # all of them are held in memory
_NAMES = ("entityid", "entity", "field", "quantity", "variable", "parameter", "metric", "sensor", "topic", "name")
_VALUES = ("state", "value", "reading", "payload")
_UNITS = ("unit", "units", "unitofmeasurement")
_QUANTITY = re.compile(r"(?<![a-z])(current|voltage|temperature|temp)(?![a-z])", re.I)
_WHOLE_CELL = ("bus", "total", "pack", "battery", "terminal")
_POLL_S, _POLLS_APART = 1.0, 3  # one poll's readings are moments apart, and the next poll is several times further

RowsByHeading = dict[str, Ints]  # the rows of each quantity, by its heading


def is_long_form(columns: Sequence[Column]) -> bool:
    """Tell whether each row names a quantity, and gives its value and time."""
    return all(_name_value_time(columns))


def pivot_to_sheets(sheet: Sheet, options: ReadOptions) -> list[Sheet]:
    """Make a sheet for each cell. A quantity keeps its value until its next row, as such loggers write only changes."""
    name, value, when = _name_value_time(sheet.columns)
    assert name and value and when
    unit = _keyed(sheet.columns, _UNITS)
    cell = Roles(sheet.columns, options, OTHER).first("cell") or _keyed(sheet.columns, ["device"])
    block = sheet.read_whole([name, value, when, unit, cell], ReadReport(), _MOST_ROWS)
    names, values = texts_of(block[name.index]), texts_of(block[value.index])
    rows_of: dict[tuple[str, str], list[int]] = {}
    for row, source in enumerate(zip(texts_of(block[cell.index]) if cell else [""] * len(names), names, strict=True)):
        rows_of.setdefault(source, []).append(row)
    units = texts_of(block[unit.index]) if unit else None
    cells: dict[str, RowsByHeading] = {}
    for (owner, text), rows in rows_of.items():
        if found := _quantity(text.strip(), options):
            stated = split_heading(text)[1] or (units and units[rows[0]].strip()) or unit_beside(values[rows[0]])
            heading = found[0] + (f" ({stated})" if stated else "")
            cells.setdefault("-".join(filter(None, (owner.strip(), found[1]))), {})[heading] = np.array(rows)
    if not (whole := _whole_cells(cells)):
        known = ", ".join(dict.fromkeys(text for _, text in rows_of))
        raise UnfinishedError(
            f"it has one reading a row, but no current and voltage of one cell among {known[:300]!r}. "
            "Name them with --column current=NAME --column voltage=NAME."
        )
    time_s = _times_s(sheet, when, block, options)
    grids = [_grid(tag, series, time_s, when.heading, block[when.index], values) for tag, series in whole.items()]
    return [sheet_of(partial(replace, grid), sheet.modified_s) for grid in grids]


def _whole_cells(cells: dict[str, RowsByHeading]) -> dict[str, RowsByHeading]:
    """Keep the cells that have a current and a voltage, and give them the readings that go under other names."""
    whole = {tag: series for tag, series in cells.items() if {"current", "voltage"} <= _roles(series)}
    for tag, series in cells.items():  # bms_current goes with bms_total_voltage
        voltages = (cells.get(f"{tag}_{word}".lstrip("_"), {}) for word in _WHOLE_CELL)
        if _roles(series) & {"current", "voltage"} == {"current"} and (more := next(filter(None, voltages), None)):
            whole[tag] = more | series
    whole = {tag: series for tag, series in whole.items() if "voltage" in _roles(series)}
    probes = {tag: series for tag, series in cells.items() if _roles(series) == {"temperature"}}
    for tag, series in whole.items():  # a probe often has a longer name, or is a device of its own
        own = [probe for name, probe in probes.items() if name.startswith(f"{tag}_") or len(whole) == len(probes) == 1]
        if own and "temperature" not in _roles(series):
            series |= own[0]
    return whole


def _quantity(text: str, options: ReadOptions) -> tuple[str, str] | None:
    """Split a name such as `sensor.cell_1_voltage` into its role and its cell's tag."""
    for role in ("current", "voltage", "temperature"):
        if options.columns.get(role, "\0").strip().casefold() == text.casefold():
            return role, ""
    if not (found := list(_QUANTITY.finditer(text))):
        return None
    role = "temperature" if found[-1][0].lower() == "temp" else found[-1][0].lower()
    if role in options.columns:
        return None
    before, after = text[: found[-1].start()].removeprefix("sensor."), text[found[-1].end() :]
    after = "" if split_heading(text)[1] else after
    is_chosen = "current" in options.columns or "voltage" in options.columns
    return role, "" if is_chosen else "_".join(re.findall(r"[^\W_]+", f"{before} {after}"))


def _roles(series: RowsByHeading) -> set[str]:
    return {heading.split()[0] for heading in series}


def _times_s(sheet: Sheet, when: Column, block: Block, options: ReadOptions) -> Floats:
    """Read the times only to put the rows in order. The new sheet's time column is read like any other."""
    if not holds_dates(when, bool(Roles([when], options, OTHER).first("date")), options):
        return rough_numbers(texts_of(block[when.index])) * SECONDS.get(when.unit or "s", 1.0)
    dates = DateReader(when, None, options)
    dates.find_order(sheet)
    return dates.read(block, NumberReader(options.decimal))


def _grid(tag: str, series: RowsByHeading, time_s: Floats, time_heading: str, times: Values, values: list[str]) -> Grid:
    ordered = {}
    for heading, rows in series.items():
        rows = rows[np.isfinite(time_s[rows])]
        ordered[heading] = rows[np.argsort(time_s[rows], kind="stable")]
    electric = [rows for heading, rows in ordered.items() if not heading.startswith("temperature")]
    if not all(map(len, electric)):
        raise FadecastError(f"no row has a readable time under {time_heading!r}.")
    rows = np.concatenate(electric)
    rows = rows[np.argsort(time_s[rows], kind="stable")]
    gaps_s = np.concatenate([[np.inf], *(np.diff(time_s[own]) for own in electric)])
    together_s = min(_POLL_S, np.median(gaps_s) / _POLLS_APART)
    # A sample is made at the last reading of each poll, once both quantities have been heard.
    ends = rows[np.diff(time_s[rows], append=np.inf) > together_s]
    ends = ends[time_s[ends] >= max(time_s[own[0]] for own in electric)]
    texts = texts_of(times)
    columns: list[Values] = [[texts[row] for row in ends]]
    for heading, own in ordered.items():
        until_s = time_s[ends] + together_s * heading.startswith("temperature")
        columns.append([values[own[n - 1]] if n else "" for n in np.searchsorted(time_s[own], until_s, "right")])
    notes = [f"read: one reading a row, of {tag or 'one cell'}; each value holds until the next"]
    return Grid([time_heading, *ordered], columns, tag, notes=notes)


def _keyed(columns: Sequence[Column], keys: Sequence[str]) -> Column | None:
    return next((column for key in keys for column in columns if column.key == key), None)


def _name_value_time(columns: Sequence[Column]) -> tuple[Column | None, Column | None, Column | None]:
    when = Roles(columns, ReadOptions(), OTHER).first("date", "time")
    return _keyed(columns, (*_NAMES, "measurement")), _keyed(columns, _VALUES), when
