"""Arbin's res files, which are Access databases, through access-parser."""

from pathlib import Path
from typing import Any

import numpy as np
from access_parser import AccessParser  # type: ignore[import-untyped]

from fadecast.errors import FadecastError
from fadecast.readers.binary.isolation import BinaryFormat
from fadecast.readers.columns.sheet import Grid
from fadecast.readers.errors import UnfinishedError
from fadecast.readers.recording import ReadOptions
from fadecast.samples import Floats

_RECORDS = "Channel_Normal_Table"
_HEADINGS = {
    "Data_Point": "Data_Point",
    "Test_Time": "Test_Time(s)",
    "DateTime": "DateTime",
    "Cycle_Index": "Cycle_Index",
    "Current": "Current(A)",
    "Voltage": "Voltage(V)",
}
_TEMPERATURE = 1  # among the types of auxiliary data
_LEAST_RECORDS = 0.99  # of the stated count, which may be a little out while the test runs


def _read(path: Path, _options: ReadOptions) -> list[Grid]:
    """Read a grid for each channel. A test that was resumed has several ids on one channel."""
    database = AccessParser(str(path))
    if _RECORDS not in database.catalog:
        raise FadecastError(f"it is an Access database, but has no {_RECORDS}, so it is not Arbin's.")
    records = _table(database, _RECORDS, "Test_ID", *_HEADINGS)
    notes = _check_whole(database, len(records["Test_ID"]))
    if not len(records["Test_ID"]):
        raise UnfinishedError("it has no records.")
    tests = _table(database, "Global_Table", "Test_ID", "Channel_Index")
    channel_of = dict(zip(tests["Test_ID"].tolist(), tests["Channel_Index"].tolist(), strict=True))
    channels = np.array([channel_of.get(test, test) for test in records["Test_ID"].tolist()])
    columns = {heading: records[name] for name, heading in _HEADINGS.items()} | _probes(database, records)
    order, grids = np.lexsort((records["Data_Point"], records["Test_ID"])), []
    for channel in np.unique(channels):
        own = order[channels[order] == channel]
        grids.append(Grid(list(columns), [c[own] for c in columns.values()], f"Channel_{channel:.0f}", notes=notes))
    return grids


def _table(database: Any, name: str, *headings: str) -> dict[str, Floats]:
    table = database.get_table(name)
    if table is None:
        return {heading: np.empty(0) for heading in headings}
    # The library spends its time value by value, so it is given only the columns in use.
    table.columns = {place: column for place, column in table.columns.items() if column.col_name_str in headings}
    parsed = table.parse()
    return {heading: np.array(parsed[heading] or [], float) for heading in headings}


def _check_whole(database: Any, found: int) -> list[str]:
    """Refuse or warn of missing records, since the library passes over missing pages in silence."""
    stated = database.get_table(_RECORDS).table_header.number_of_rows
    if found < _LEAST_RECORDS * stated:
        raise FadecastError(f"it is damaged or cut short: it has {found:,} of its {stated:,} records. Copy it again.")
    return [f"warning: {stated - found:,} of its {stated:,} records are missing"] * (found < stated)


def _probes(database: Any, records: dict[str, Floats]) -> dict[str, Floats]:
    readings = _table(database, "Auxiliary_Table", "Test_ID", "Data_Point", "Auxiliary_Index", "Data_Type", "X")
    is_probe, probes = readings["Data_Type"] == _TEMPERATURE, {}
    for index in np.unique(readings["Auxiliary_Index"][is_probe]):
        own = is_probe & (readings["Auxiliary_Index"] == index)
        tests, points, values = (readings[name][own].tolist() for name in ("Test_ID", "Data_Point", "X"))
        at = dict(zip(zip(tests, points, strict=True), values, strict=True))
        rows = zip(records["Test_ID"].tolist(), records["Data_Point"].tolist(), strict=True)
        probes[f"Aux_Temperature_{index + 1:.0f}(C)"] = np.array([at.get(row, np.nan) for row in rows])
    return probes


FORMAT = BinaryFormat("an Arbin res file", _read)
