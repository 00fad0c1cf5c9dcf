"""From paths to recordings."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from fadecast.errors import FadecastError, UsageError
from fadecast.readers.recording import ReadOptions, Recording, Report
from fadecast.samples import Samples

_NAMES = (
    ("unix_time_second", "Unix Time / s"),
    ("current_ampere", "Current / A"),
    ("voltage_volt", "Voltage / V"),
    ("surface_temperature_celsius", "Surface Temperature / degC"),
)


def data_files(paths: Sequence[Path]) -> list[Path]:
    for path in paths:
        if not path.exists():
            raise UsageError(f"{path} does not exist.")
    inside = [
        [f for f in sorted(p.iterdir()) if f.suffix in (".csv", ".parquet")] if p.is_dir() else [p]
        for p in paths
    ]
    return [file for files in inside for file in files]


def open_recordings(path: Path, options: ReadOptions, beside: Sequence[Path] = ()) -> list[Recording]:
    def read(report: Report) -> Iterator[Samples]:
        from pyarrow import csv, parquet

        report.format_name = "Battery Data Format"
        table = parquet.read_table(path) if path.suffix == ".parquet" else csv.read_csv(path)
        found = [next((n for n in names if n in table.column_names), None) for names in _NAMES]
        if None in found[:3]:
            raise FadecastError("it needs Unix time, current and voltage columns")
        blank = np.full(len(table), np.nan)
        yield report.keep_usable(
            Samples(*(table[n].cast("float64").to_numpy() if n else blank for n in found))
        )

    return [Recording(options.cell_id or path.name.split(".")[0], str(path), read)]
