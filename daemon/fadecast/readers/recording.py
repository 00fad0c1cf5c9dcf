"""What every reader takes and gives: the user's options, a cell's part of a file, and a report on it."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from math import inf
from pathlib import Path, PurePath
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from fadecast.readers.errors import plain_errors
from fadecast.samples import Samples

LARGEST_VALUE = 1e6  # in A, V, Ah or °C: what storage can hold
EARLIEST_TIME_S = 631_152_000.0  # 1990-01-01: an earlier date is from a clock that was reset
LATEST_TIME_S = 7_258_118_400.0  # 2200-01-01: a later one is no date at all
_RANGES_NAMED = 10  # of lines in one note


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """What a user can say where a file does not. docs/files.md explains each.

    The positions that `follow` saves depend on this class's repr: if it changes, every followed file is sent again.
    """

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
    sheets: Sequence[str] = field(default=(), repr=False)
    whole_names: bool = field(default=False, repr=False)

    def for_file(self, path: Path) -> "ReadOptions":
        """Fill these options in from each pattern that the file matches. The first to give a value wins."""
        merged, lower = replace(self, by_pattern=()), PurePath(str(path.absolute()).lower())
        for kept in (options for pattern, options in self.by_pattern if lower.match(pattern.lower())):
            first = ReadOptions(**{f.name: getattr(merged, f.name) or getattr(kept, f.name) for f in fields(merged)})
            merged = replace(first, columns={**kept.columns, **merged.columns}, units={**kept.units, **merged.units})
        return merged


class ColumnUse(NamedTuple):
    """What a column was taken for."""

    role: str
    heading: str
    unit: str | None = None


def describe_columns(uses: Iterable[ColumnUse]) -> str:
    """Write the note that says what each column was taken for."""
    return "read: " + ", ".join(f"{role} from {heading!r}" + f" in {unit}" * bool(unit) for role, heading, unit in uses)


@dataclass(slots=True)
class ReadReport:
    """What one pass over a recording read, assumed, corrected and left out."""

    format_name: str = ""
    share_done: float = 0.0
    samples: int = 0
    first_s: float = inf
    last_s: float = -inf
    notes: Counter[str] = field(default_factory=Counter)  # text: the rows it concerns, or 0 for the file
    places: dict[str, list[int]] = field(default_factory=dict)  # by note: the lines of those rows, where known

    def say(self, *notes: str) -> None:
        """Add notes on the file as a whole. Each is kept once."""
        self.notes.update(dict.fromkeys(notes, 0))

    def count(self, note: str, rows: int | np.integer) -> None:
        """Add to the number of rows that a note concerns. A note on no rows is left out."""
        if rows:
            self.notes[note] += int(rows)

    def name_lines(self, note: str, lines: Iterable[float]) -> None:
        """Count the rows on these lines of the file under a note, and keep the lines so that it can name them."""
        if numbers := list(map(int, lines)):
            self.count(note, len(numbers))
            self.places.setdefault(note, []).extend(numbers)

    def lines(self) -> list[str]:
        """Write the notes for the user, each with its number of rows and the first of their lines."""
        return [
            f"{note} ({n:,} row{'s' * (n > 1)}{_list_lines(self.places.get(note, []))})" if n else note
            for note, n in self.notes.items()
        ]

    def keep_usable(self, samples: Samples) -> Samples:
        """Keep the rows that have a time, a current and a voltage, and count both them and the others."""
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


def _list_lines(lines: list[int]) -> str:
    """Write `: lines 4, 7-9`, or nothing for no lines."""
    if not len(known := np.unique(lines)):
        return ""
    runs = np.split(known, np.flatnonzero(np.diff(known) > 1)[:_RANGES_NAMED] + 1)
    ranges = [f"{run[0]}" + f"-{run[-1]}" * (len(run) > 1) for run in runs[:_RANGES_NAMED]]
    return f": line{'s' * (len(known) > 1)} {', '.join(ranges)}" + " and more" * (len(runs) > _RANGES_NAMED)


@dataclass(frozen=True, slots=True)
class Recording:
    """One cell's part of one file."""

    cell_id: str
    source: str
    stream: Callable[[ReadReport], Iterator[Samples]]
    is_dated: bool = True  # false: its times count from an assumed or given start
    uses: tuple[ColumnUse, ...] = ()

    def read(self, report: ReadReport) -> Iterator[Samples]:
        """Stream the samples from the start, as often as it is called, and fill in `report` on the way."""
        with plain_errors():
            yield from self.stream(report)
