"""Tables with one reading a row, as Home Assistant and InfluxDB export them, turned into a column a quantity."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.columns.date_column import Stamps, holds_dates
from fadecast.readers.columns.formats import OTHER
from fadecast.readers.columns.numbers import Column, Numbers, rough_numbers, unit_beside
from fadecast.readers.columns.roles import Field, first_named
from fadecast.readers.columns.sheet import Block, Grid, Sheet, sheet_of, texts_of
from fadecast.readers.columns.unit_names import SECONDS, split_heading
from fadecast.readers.errors import UnfinishedError
from fadecast.readers.recording import ReadOptions, ReadReport
from fadecast.samples import Floats, Ints

MOST_ROWS = 5_000_000
_NAMES = ("entityid", "entity", "field", "quantity", "variable", "parameter", "metric", "sensor", "topic", "name")
_VALUES = ("state", "value", "reading", "payload")
_UNITS = ("unit", "units", "unitofmeasurement")
_QUANTITY = re.compile(r"(?<![a-z])(current|voltage|temperature|temp)(?![a-z])", re.I)
_WHOLE_CELL = ("bus", "total", "pack", "battery", "terminal")
_TOGETHER_S = 1.0  # one poll's readings are stamped moments apart

Series = dict[str, Ints]  # the rows of each quantity, by its heading


def is_long_form(fields: Sequence[Field]) -> bool:
    return all(_keyed(fields, keys) for keys in ((*_NAMES, "measurement"), _VALUES)) and bool(_when(fields))


def pivot(sheet: Sheet, options: ReadOptions) -> list[Sheet]:
    """A sheet for each cell. A quantity keeps its value until its next row, as such loggers write only changes."""
    fields, report = sheet.fields, ReadReport()
    name, value, when = _keyed(fields, (*_NAMES, "measurement")), _keyed(fields, _VALUES), _when(fields)
    assert name and value and when
    unit, cell = _keyed(fields, _UNITS), first_named("cell", fields, OTHER, options) or _keyed(fields, ("device",))
    block = sheet.whole([name, value, when, unit, cell], report, MOST_ROWS)
    names, values = texts_of(block[name.index]), texts_of(block[value.index])
    rows_of: dict[tuple[str, str], list[int]] = {}
    for row, source in enumerate(zip(texts_of(block[cell.index]) if cell else [""] * len(names), names, strict=True)):
        rows_of.setdefault(source, []).append(row)
    units = texts_of(block[unit.index]) if unit else None
    cells: dict[str, Series] = {}
    for (owner, text), rows in rows_of.items():
        if found := _quantity(text.strip(), options):
            stated = split_heading(text)[1] or (units and units[rows[0]].strip()) or unit_beside(values[rows[0]])
            heading = found[0] + (f" ({stated})" if stated else "")
            cells.setdefault("-".join(filter(None, (owner.strip(), found[1]))), {})[heading] = np.array(rows)
    whole = {tag: series for tag, series in cells.items() if {"current", "voltage"} <= _roles(series)}
    for tag, series in cells.items():  # bms_current goes with bms_total_voltage
        voltages = (cells.get(f"{tag}_{word}".lstrip("_"), {}) for word in _WHOLE_CELL)
        if _roles(series) & {"current", "voltage"} == {"current"} and (more := next(filter(None, voltages), None)):
            whole[tag] = more | series
    whole = {tag: series for tag, series in whole.items() if "voltage" in _roles(series)}
    if not whole:
        known = ", ".join(dict.fromkeys(text for _, text in rows_of))
        raise UnfinishedError(
            f"it has one reading a row, but no current and voltage of one cell among {known[:300]!r}. "
            "Name them with --column current=NAME --column voltage=NAME."
        )
    probes = {tag: series for tag, series in cells.items() if _roles(series) == {"temperature"}}
    for tag, series in whole.items():  # a probe often has a longer name, or is a device of its own
        own = [probe for name, probe in probes.items() if name.startswith(f"{tag}_") or len(whole) == len(probes) == 1]
        if own and "temperature" not in _roles(series):
            series |= own[0]
    time_s = _times_s(sheet, when, block, options)
    grids = [_grid(tag, series, time_s, when.heading, block[when.index], values) for tag, series in whole.items()]
    return [sheet_of(partial(replace, grid), sheet.modified_s) for grid in grids]


def _quantity(text: str, options: ReadOptions) -> tuple[str, str] | None:
    """What `sensor.cell_1_voltage` measures, and of what."""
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


def _roles(series: Series) -> set[str]:
    return {heading.split()[0] for heading in series}


def _times_s(sheet: Sheet, when: Field, block: Block, options: ReadOptions) -> Floats:
    """Only to put the rows in order: the result's time column is read like any other."""
    if not holds_dates(when, first_named("date", [when], OTHER, options) is not None, options):
        return rough_numbers(texts_of(block[when.index])) * SECONDS.get(when.unit or "s", 1.0)
    stamps = Stamps(when, None, options)
    stamps.settle(sheet)
    return stamps.read(block, Numbers(options.decimal))


def _grid(tag: str, series: Series, time_s: Floats, time_heading: str, times: Column, values: list[str]) -> Grid:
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
    together_s = min(_TOGETHER_S, np.median(gaps_s) / 3)
    # A sample is made at the last reading of each poll, once both quantities have been heard.
    ends = rows[np.diff(time_s[rows], append=np.inf) > together_s]
    ends = ends[time_s[ends] >= max(time_s[own[0]] for own in electric)]
    texts = texts_of(times)
    columns: list[Column] = [[texts[row] for row in ends]]
    for heading, own in ordered.items():
        until_s = time_s[ends] + together_s * heading.startswith("temperature")
        columns.append([values[own[n - 1]] if n else "" for n in np.searchsorted(time_s[own], until_s, "right")])
    notes = [f"read: one reading a row, of {tag or 'one cell'}; each value holds until the next"]
    return Grid([time_heading, *ordered], columns, tag, notes=notes)


def _keyed(fields: Sequence[Field], keys: Sequence[str]) -> Field | None:
    return next((field for key in keys for field in fields if field.key == key), None)


def _when(fields: Sequence[Field]) -> Field | None:
    return first_named("date", fields, OTHER, ReadOptions()) or first_named("time", fields, OTHER, ReadOptions())
