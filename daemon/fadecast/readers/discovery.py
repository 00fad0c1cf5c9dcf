"""One cell's life from all of its files."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from math import inf
from pathlib import Path

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.files import data_files, open_recordings
from fadecast.readers.recording import ReadOptions, Recording, Report
from fadecast.samples import DAY_S, Samples, join_samples

CHUNK_ROWS = 400_000
REBOOTED_BEFORE_S = 631_152_000.0  # 1990: such a time is not where a cell's life began
_ROWS_COMPARED = 20_000
_SAME_CELL_V = 0.02  # dates vouch for an overlap, so only another cell's voltage is refused
_SAME_TEST_V = 1e-4  # without dates, the next test of the same cell would pass that
_CLASH_FIXES = {
    True: "If they are two cells, import each with its own --cell. If the clocks changed, give --timezone.",
    False: "Without dates both begin together: add --end-to-end, or import each with its own --start.",
}

OnError = Callable[[str, FadecastError], None]  # given the file's name and its fault


def stop(source: str, error: FadecastError) -> None:
    raise FadecastError(f"{source}: {error}") from None


@dataclass(slots=True)
class Cell:
    cell_id: str
    recordings: list[Recording] = field(default_factory=list)


def read_cells(path: Path, options: ReadOptions | None = None) -> Iterator[tuple[str, Iterator[Samples]]]:
    """Each cell in a file or folder, with its samples in chunks. The first bad file raises FadecastError.

    >>> for cell_id, chunks in read_cells(Path("exports")):  # doctest: +SKIP
    ...     print(cell_id, sum(map(len, chunks)))
    """
    for cell in find_cells([path], options or ReadOptions(), stop):
        yield cell.cell_id, (chunk for part in cell.recordings for chunk in read_chunks(part, Report()))


def find_cells(paths: Sequence[Path], options: ReadOptions, on_error: OnError) -> list[Cell]:
    """Group the files by cell. Those that cannot be understood, or cannot be one cell, go to `on_error`."""
    cells: dict[str, Cell] = {}
    files = data_files(paths)
    for file in files:
        try:
            for recording in open_recordings(file, options, files):
                cells.setdefault(recording.cell_id, Cell(recording.cell_id)).recordings.append(recording)
        except FadecastError as error:
            on_error(str(file), error)
    for cell in cells.values():
        if len(cell.recordings) > 1:
            cell.recordings = _join(cell.recordings, options, on_error)
    return [cell for cell in cells.values() if cell.recordings]


def read_chunks(recording: Recording, report: Report, until_s: float = inf) -> Iterator[Samples]:
    """The recording in chunks large enough that most files are stored whole or not at all."""
    held: list[Samples] = []
    for part in recording.read(report):
        if until_s < inf:
            report.count("left out: after --until-day", (part.time_s > until_s).sum())
            part = part[part.time_s <= until_s]
        if len(part):
            held.append(part)
        if sum(map(len, held)) >= CHUNK_ROWS:
            yield join_samples(held)
            held = []
    if held:
        yield join_samples(held)


def _first_time_s(recording: Recording) -> float:
    """When it begins. Rows may be in any order, so this reads it all."""
    first_s = inf
    try:
        for part in recording.read(Report()):
            first_s = min(first_s, part.time_s.min(where=part.time_s >= REBOOTED_BEFORE_S, initial=inf))
    except FadecastError:
        pass  # the pass that uses the samples meets the same fault, and reports it
    return float(first_s)


def time_of_day_s(cell: Cell, day: float | None) -> float:
    """The Unix time `day` days after the cell's first sample; no day is the end of time."""
    return inf if day is None else min(map(_first_time_s, cell.recordings), default=inf) + day * DAY_S


def clashes_with(part: Recording, stored: Iterable[Samples]) -> bool:
    """Whether an undated file would land on top of another that an earlier import placed."""
    if part.is_dated:
        return False
    try:
        span = _span(part)
    except FadecastError:
        return False  # the pass that uses the samples reports it
    return _differ(part.read(Report()), stored, span, _SAME_TEST_V)


def _span(part: Recording) -> Report:
    report = Report()
    deque(part.read(report), maxlen=0)
    return report


def _join(parts: list[Recording], options: ReadOptions, on_error: OnError) -> list[Recording]:
    """Files may overlap, but only if they agree there: interleaving two tests would ruin both."""
    dated = next((part for part in parts if part.is_dated), None)
    placed: list[tuple[Recording, Report]] = []
    for part in parts:
        try:
            if dated and not part.is_dated and options.start_s is None:
                raise FadecastError(f"it has no dates, but {dated.source} has. Say when it began with --start.")
            span = _span(part)
        except FadecastError as error:
            on_error(part.source, error)
            continue
        before = next((entry for entry in reversed(placed) if not entry[0].is_dated), None)
        if options.end_to_end and before and not part.is_dated:
            delay_s = before[1].last_s + 1.0 - span.first_s
            part = _delayed(part, delay_s, before[0].source)
            span.first_s, span.last_s = span.first_s + delay_s, span.last_s + delay_s
        placed.append((part, span))
    clashes: dict[str, str] = {}
    for (a, span_a), (b, span_b) in combinations(placed, 2):
        both = Report(first_s=max(span_a.first_s, span_b.first_s), last_s=min(span_a.last_s, span_b.last_s))
        tolerance_v = _SAME_CELL_V if a.is_dated and b.is_dated else _SAME_TEST_V
        if both.last_s - both.first_s > 2 and _differ(a.read(Report()), b.read(Report()), both, tolerance_v):
            clashes |= {a.source: b.source, b.source: a.source}
    for part, _ in placed:
        if other := clashes.get(part.source):
            fix = _CLASH_FIXES[part.is_dated]
            on_error(
                part.source,
                FadecastError(f"{other} has other values for cell {part.cell_id} at the same times. {fix}"),
            )
    return [part for part, _ in placed if part.source not in clashes]


def _differ(ours: Iterable[Samples], theirs: Iterable[Samples], span: Report, tolerance_v: float) -> bool:
    """Whether two records of the same span tell different stories."""
    a, b = (_first_rows(chunks, span.first_s, span.last_s) for chunks in (ours, theirs))
    if min(len(a), len(b)) < 2:
        return False
    from_s, to_s = max(a.time_s[0], b.time_s[0]), min(a.time_s[-1], b.time_s[-1])
    # Compare at the rows of the sparser one, which may be the other thinned out.
    sparse, dense = sorted((s[(s.time_s >= from_s) & (s.time_s <= to_s)] for s in (a, b)), key=len)
    if len(sparse) < 2:
        return False
    apart_v = np.abs(np.interp(sparse.time_s, dense.time_s, dense.voltage_v) - sparse.voltage_v)
    return bool((apart_v > tolerance_v).mean() > 0.5)


def _first_rows(chunks: Iterable[Samples], from_s: float, to_s: float) -> Samples:
    rows = join_samples([])
    for chunk in chunks:
        rows = join_samples([rows, chunk[(chunk.time_s >= from_s) & (chunk.time_s <= to_s)]])
        if len(rows) >= _ROWS_COMPARED:
            break
    return rows[np.lexsort((rows.voltage_v, rows.time_s))[:_ROWS_COMPARED]]


def _delayed(part: Recording, delay_s: float, after: str) -> Recording:
    def read(report: Report) -> Iterator[Samples]:
        for chunk in part.read(report):
            yield replace(chunk, time_s=chunk.time_s + delay_s)
        report.first_s += delay_s
        report.last_s += delay_s
        report.say(f"corrected: moved to begin one second after {after}")

    return replace(part, read=read)
