"""The batch files of Severson et al. (2019) and Attia et al. (2020), in MATLAB 7.3 form."""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.recording import LARGEST_VALUE, ReadOptions, ReadReport, Recording
from fadecast.samples import DEFAULT_START_S, Floats, Samples

NOMINAL_AH = 1.1  # current is written as a C-rate
BATCHES = {"2017-05-12": "b1", "2017-06-30": "b2", "2018-04-12": "b3", "2019-01-24": "b4"}  # by their first days
# Five cells of the first batch went on under new numbers in the second.
_CONTINUES = {"b2c7": 0, "b2c8": 1, "b2c9": 2, "b2c15": 3, "b2c16": 4}
_LEFT_OUT = {
    **dict.fromkeys(("b1c8", "b1c10", "b1c12", "b1c13", "b1c22"), "it never reaches 80 %"),
    **dict.fromkeys(("b3c2", "b3c23", "b3c32", "b3c37", "b3c42", "b3c43"), "Severson et al. leave it out"),
}


def batch_recordings(path: Path, options: ReadOptions, beside: Sequence[Path]) -> list[Recording]:
    """Make a recording for each cell, named like b1c0. Nothing of a cell is read until it is asked for."""
    with h5py.File(path) as file:
        if not isinstance(file.get("batch"), h5py.Group) or "cycles" not in file["batch"]:
            raise FadecastError("it has no batch.cycles, so it is not a Severson or Attia batch file.")
        count = file["batch"]["cycles"].size
    if options.cell_id and count > 1:
        raise FadecastError(f"it holds {count} cells, which --cell would merge. Leave --cell out.")
    day = _batch_date(path)
    prefix = BATCHES[day] if day in BATCHES else path.name.split(".")[0] + "-"
    start_s = _midnight_s(day) if day else DEFAULT_START_S
    others = [*beside, *sorted(path.parent.iterdir())] if prefix == "b2" else []
    first_batch = next((other for other in others if _is_first_batch(other)), None)
    recordings = []
    for index in range(count):
        cell_id = name = f"{prefix}c{index}"
        read = partial(_read_cell, path, index, start_s if options.start_s is None else options.start_s)
        if name in _CONTINUES and first_batch:
            cell_id = f"b1c{_CONTINUES[name]}"
            read = partial(_read_rest, path, index, first_batch, _CONTINUES[name], options.start_s)
        elif name in _CONTINUES and not options.all_cells:
            read = partial(_leave_out, f"it continues b1c{_CONTINUES[name]}, whose batch file is not beside this")
        elif name in _LEFT_OUT and not options.all_cells:
            read = partial(_leave_out, _LEFT_OUT[name])
        recordings.append(Recording(options.cell_id or cell_id, f"{path} [{name}]", read))
    return recordings


def _batch_date(path: Path) -> str | None:
    """Read the day from the file's batch_date variable, else from the name that it is published under."""
    with h5py.File(path) as file:
        written = file.get("batch_date")
        is_text = isinstance(written, h5py.Dataset) and written.dtype == np.uint16
        text = written[()].tobytes().decode("utf-16-le", errors="replace") if is_text else ""
    match = re.search(r"20\d\d-(0[1-9]|1[0-2])-[0-3]\d", f"{text} {path.name}")
    return match[0] if match else None


def _midnight_s(day: str) -> float:
    return datetime.fromisoformat(day).replace(tzinfo=UTC).timestamp()


def _is_first_batch(path: Path) -> bool:
    try:
        return path.suffix.lower() == ".mat" and _batch_date(path) == min(BATCHES)
    except OSError:
        return False


def _leave_out(reason: str, report: ReadReport) -> Iterator[Samples]:
    report.say(f"left out: {reason} (--all-cells)")
    yield from ()


def _read_rest(
    path: Path, index: int, first_batch: Path, first_index: int, start_s: float | None, report: ReadReport
) -> Iterator[Samples]:
    start_s = _midnight_s(min(BATCHES)) if start_s is None else start_s
    with h5py.File(first_batch) as file:
        for cycle in _cycles(file, first_index, "t", "V"):
            start_s += _length_s(cycle[0])
    report.say(f"corrected: joined to the end of b1c{first_index}, which it continues")
    yield from _read_cell(path, index, start_s, report)


def _read_cell(path: Path, index: int, start_s: float, report: ReadReport) -> Iterator[Samples]:
    report.format_name = "Severson and Attia batch"
    with h5py.File(path) as file:
        for minutes, voltage_v, c_rate, temperature_c in _cycles(file, index, "t", "V", "I", "T"):
            if len(temperature_c) != len(minutes):
                temperature_c = np.full(len(minutes), np.nan)
            if len(voltage_v) == len(c_rate) == len(minutes):
                temperature_c[~(np.abs(temperature_c) < LARGEST_VALUE)] = np.nan
                yield report.keep_usable(Samples(start_s + minutes * 60, c_rate * NOMINAL_AH, voltage_v, temperature_c))
            else:
                report.count("left out: a cycle whose columns differ in length", len(minutes))
            start_s += _length_s(minutes)  # The files have no clock, so each cycle follows the last at once.


def _cycles(file: h5py.File, index: int, *names: str) -> Iterator[list[Floats]]:
    """Read the named columns of each cycle that has data. The first two must be t and V."""
    cycles = file[file["batch"]["cycles"][()].ravel()[index]]
    if not isinstance(cycles, h5py.Group):  # MATLAB's empty array, for a channel that recorded nothing
        return
    for references in zip(*(cycles[name][()].ravel() for name in names), strict=True):
        stored = [file[reference] for reference in references]
        if not all(isinstance(column, h5py.Dataset) for column in stored):
            raise FadecastError("it is damaged: a cycle's column is not an array. Download it again.")
        columns = [np.asarray(column[()], dtype=np.float64).ravel() for column in stored]
        if "MATLAB_empty" not in stored[0].attrs and columns[1].any():
            yield columns


def _length_s(minutes: Floats) -> float:
    return float(minutes.max(where=np.isfinite(minutes), initial=0.0)) * 60
