"""MATLAB files before version 7.3, through SciPy: structs of columns, and the layout of NASA's ageing data."""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from fadecast.errors import FadecastError
from fadecast.readers.binary.isolation import BinaryFormat
from fadecast.readers.columns.numbers import Values
from fadecast.readers.columns.sheet import Grid
from fadecast.readers.recording import ReadOptions

_DEEPEST = 4  # levels of structs within structs that are searched for columns
_NASA_COLUMNS = {
    "Current_measured": "Current_measured (A)",
    "Voltage_measured": "Voltage_measured (V)",
    "Temperature_measured": "Temperature_measured (C)",
}


def _read(path: Path, _options: ReadOptions) -> list[Grid]:
    with path.open("rb") as file:
        variables = {name: v for name, v in loadmat(file, simplify_cells=True).items() if not name.startswith("__")}
    if grids := list(_grids(variables, ())):
        return grids
    raise FadecastError(
        f"it has no columns of equal length among its variables ({', '.join(variables)[:200]}). Save time, current "
        "and voltage as vectors or as fields of a struct; a MATLAB table can be saved with writetable."
    )


def _grids(struct: dict[str, Any], names: tuple[str, ...]) -> Iterator[Grid]:
    runs = struct.get("cycle")
    if isinstance(runs, list) and all(isinstance(run, dict) and {"time", "data"} <= run.keys() for run in runs):
        yield _nasa_grid(runs, "-".join(names))
        return
    vectors = {name: v for name, v in struct.items() if isinstance(v, np.ndarray) and v.ndim == 1 and len(v)}
    for length, count in Counter(map(len, vectors.values())).most_common(1):
        if count > 1:
            columns = {name: _column(values) for name, values in vectors.items() if len(values) == length}
            yield Grid(list(columns), list(columns.values()), "-".join(names))
    for name, value in struct.items():
        if isinstance(value, dict) and len(names) < _DEEPEST:
            yield from _grids(value, (*names, name))


def _column(values: Any) -> Values:
    return values.astype(float) if values.dtype.kind in "fiub" else [str(v) if np.size(v) else "" for v in values]


def _nasa_grid(runs: list[dict[str, Any]], name: str) -> Grid:
    """Join the charges and discharges, which each count seconds from their own start. Impedance has no time."""
    dates: list[str] = []
    parts = []
    for run in runs:
        if isinstance(data := run["data"], dict) and {"Time", *_NASA_COLUMNS} <= data.keys():
            year, month, day, hour, minute, second = np.asarray(run["time"], float).tolist()
            start = datetime(int(year), int(month), int(day)) + timedelta(0, hour * 3600 + minute * 60 + second)  # noqa: DTZ001
            part = np.array([np.atleast_1d(data[key]).real for key in ("Time", *_NASA_COLUMNS)], float)
            part = part[:, np.isfinite(part[0])]
            dates += ((start + timedelta(0, s)).isoformat(timespec="microseconds") for s in part[0].tolist())
            parts.append(part[1:])
    if not dates:
        raise FadecastError("it has NASA's layout, but no charge or discharge.")
    return Grid(["Date", *_NASA_COLUMNS.values()], [dates, *np.hstack(parts)], name, notes=["read: NASA's layout"])


FORMAT = BinaryFormat("a MATLAB file", _read, "Copy or save it again.")
