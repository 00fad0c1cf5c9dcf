"""What every reader takes and gives: the user's options, a cell's part of a file, and an account of it."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from math import inf
from pathlib import Path, PurePath
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from fadecast.samples import Samples

DEFAULT_START_S = 946_684_800.0  # 2000-01-01 00:00 UTC, for a file with no date anywhere
LARGEST_VALUE = 1e6  # in A or V: what storage can hold
LATEST_TIME_S = 7_258_118_400.0  # 2200-01-01


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """What a user can say where a file does not. docs/files.md explains each."""

    cell_id: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)  # role: the column's name
    units: Mapping[str, str] = field(default_factory=dict)  # role: its unit
    discharge_positive: bool = False
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None  # dmy, mdy or ymd
    zone: ZoneInfo | None = None
    start_s: float | None = None
    end_to_end: bool = False
    all_cells: bool = False
    by_pattern: Sequence[tuple[str, "ReadOptions"]] = ()  # from the settings

    def for_file(self, path: Path) -> "ReadOptions":
        """These options, filled in from each pattern that the file matches. The first to give a value wins."""
        merged, lower = replace(self, by_pattern=()), PurePath(str(path.absolute()).lower())
        for kept in (options for pattern, options in self.by_pattern if lower.match(pattern.lower())):
            given: dict[str, Any] = {f.name: value for f in fields(merged) if (value := getattr(merged, f.name))}
            both: dict[str, Any] = {
                "columns": {**kept.columns, **merged.columns},
                "units": {**kept.units, **merged.units},
            }
            merged = replace(kept, **(given | both))
        return merged


@dataclass(slots=True)
class ReadReport:
    """What one pass over a recording read, assumed, corrected and left out."""

    format_name: str = ""
    share_done: float = 0.0
    samples: int = 0
    first_s: float = inf
    last_s: float = -inf
    notes: Counter[str] = field(default_factory=Counter)  # text: the rows it concerns, or 0 for the file

    def say(self, note: str) -> None:
        self.notes[note] += 0

    def count(self, note: str, rows: int | np.integer) -> None:
        if rows:
            self.notes[note] += int(rows)

    def lines(self) -> list[str]:
        return [f"{note} ({n:,} row{'s' * (n > 1)})" if n else note for note, n in self.notes.items()]

    def keep_usable(self, samples: Samples) -> Samples:
        """The rows that have a time, a current and a voltage, all of them accounted for."""
        usable = (
            (np.abs(samples.time_s) < LATEST_TIME_S)
            & (np.abs(samples.current_a) <= LARGEST_VALUE)
            & (np.abs(samples.voltage_v) <= LARGEST_VALUE)
        )
        if not usable.all():
            self.count("left out: no readable time, current or voltage", (~usable).sum())
            samples = samples[usable]
        if len(samples):
            self.samples += len(samples)
            self.first_s = min(self.first_s, samples.time_s.min())
            self.last_s = max(self.last_s, samples.time_s.max())
        return samples


@dataclass(frozen=True, slots=True)
class Recording:
    """One cell's part of one file. `read` streams it from the start, as often as it is called."""

    cell_id: str
    source: str
    read: Callable[[ReadReport], Iterator[Samples]]
    is_dated: bool = True  # false: its times count from an assumed or given start
