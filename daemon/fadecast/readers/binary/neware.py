"""Neware's nda and ndax files, through NewareNDA."""

import shutil
import tempfile
from pathlib import Path

import NewareNDA

from fadecast.errors import FadecastError
from fadecast.readers.binary.isolation import BinaryFormat
from fadecast.readers.columns.numbers import Values
from fadecast.readers.columns.sheet import Grid
from fadecast.readers.recording import ReadOptions


def _read(path: Path, _options: ReadOptions) -> list[Grid]:
    with path.open("rb") as file:
        suffix = ".ndax" if file.read(2) == b"PK" else ".nda"
    with tempfile.TemporaryDirectory() as folder:
        # The library goes by the file's extension, in lower case.
        named = path if path.suffix == suffix else shutil.copy(path, Path(folder, f"test{suffix}"))
        frame = NewareNDA.read(str(named), software_cycle_number=False, log_level="ERROR")
    if frame.empty:
        raise FadecastError("it has no records.")
    # Older files hold the local clock's reading, and newer ones an instant.
    columns: dict[str, Values] = {
        "Date": [stamp.isoformat() for stamp in frame["Timestamp"]],
        "Relative Time(s)": frame["Time"].to_numpy(float).round(3),
        "Cycle": frame["Cycle"].to_numpy(float),
        "Current(mA)": frame["Current(mA)"].to_numpy(float),
        "Voltage(V)": frame["Voltage"].to_numpy(float),
    }
    columns |= {f"{name}(C)": frame[name].to_numpy(float) for name in frame.filter(regex=r"^T\d+$")}
    return [Grid(list(columns), list(columns.values()))]


FORMAT = BinaryFormat("a Neware file", _read)
