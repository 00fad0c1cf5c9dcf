"""BioLogic's mpr files, through galvani."""

import re
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
from galvani import BioLogic  # type: ignore[import-untyped]

from fadecast.errors import FadecastError
from fadecast.readers.binary.isolation import BinaryFormat
from fadecast.readers.columns.sheet import Grid
from fadecast.readers.errors import UnfinishedError
from fadecast.readers.recording import ReadOptions
from fadecast.samples import Bools, Floats

_AT_REST = 3  # of EC-Lab's modes; 1 is a set current and 2 a set voltage


def _read(path: Path, _options: ReadOptions) -> list[Grid]:
    with path.open("rb") as file:
        try:
            mpr = BioLogic.MPRfile(file)
        except NotImplementedError as error:
            raise FadecastError(f"galvani does not know one of its columns ({error}). Export it as text.") from None
    if not len(mpr.data):
        raise UnfinishedError("it has no records.")
    columns = {name: _as_printed(mpr.data[name]) for name in mpr.data.dtype.names}
    notes = []
    if {"Ewe/V", "Ece/V"} <= columns.keys():  # With a reference electrode, the cell has their difference.
        columns.setdefault("Ewe-Ece/V", _as_printed(mpr.data["Ewe/V"] - mpr.data["Ece/V"]))
    if "time/s" in columns and not {"I/mA", "<I>/mA"} & columns.keys():
        mode = mpr.get_flag("mode") if "mode" in mpr.flags_dict else np.zeros(len(mpr.data))
        if (current_ma := _current_from_charge(columns, mode == _AT_REST)) is not None:
            columns["<I>/mA"] = current_ma
            notes.append("read: current from the charge passed between rows, as EC-Lab's export does")
    start = getattr(mpr, "timestamp", None) or _start_in_log(path.with_suffix(".mpl"), mpr.startdate)
    preamble = f"Acquisition started on : {start}" if start else ""
    return [Grid(list(columns), list(columns.values()), preamble=preamble, notes=notes)]


def _as_printed(values: Any) -> Floats:
    """Round single precision to EC-Lab's eight digits, so that a file and its text export give the same samples."""
    if values.dtype != np.float32:
        return np.asarray(values, float)
    scale = 10.0 ** (7 - np.floor(np.log10(np.abs(values).clip(1e-30).astype(float))))
    return np.asarray(np.round(values * scale) / scale)


def _start_in_log(log: Path, day: date) -> str | None:
    """Read the start from the log, which is a file of its own until the technique ends."""
    text = log.read_text("latin-1") if log.is_file() else ""
    found = re.search(r"Acquisition started on : \S+ (\d+:\d+:[\d.]+)", text)
    return f"{day} {found[1]}" if found else None


def _current_from_charge(columns: dict[str, Floats], at_rest: Bools) -> Floats | None:
    passed_mah = columns.get("dq/mA.h", columns.get("dQ/mA.h"))
    if passed_mah is None and "(Q-Qo)/mA.h" in columns:
        passed_mah = np.diff(columns["(Q-Qo)/mA.h"], prepend=np.nan)
    if passed_mah is None:
        return np.zeros(len(at_rest)) if at_rest.all() else None
    hours = np.diff(columns["time/s"], prepend=np.nan) / 3600
    return np.nan_to_num(passed_mah / np.where(hours > 0, hours, np.nan))


FORMAT = BinaryFormat("a BioLogic mpr file", _read)
