"""One cell's life from all of its files."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from pathlib import Path

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.files import data_files, open_recordings
from fadecast.readers.recording import ReadOptions, Recording, Report
from fadecast.samples import DAY_S, Samples, join_samples

CHUNK_ROWS = 400_000
_REBOOTED_BEFORE_S = 631_152_000.0  # 1990: such a time is not where a cell's life began
_ROWS_COMPARED = 1_000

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
    """Group the files by cell, reading no more of each than it takes to understand it."""
    cells: dict[str, Cell] = {}
    files = data_files(paths)
    for file in files:
        try:
            for recording in open_recordings(file, options, files):
                cells.setdefault(recording.cell_id, Cell(recording.cell_id)).recordings.append(recording)
        except FadecastError as error:
            on_error(str(file), error)
    for cell in cells.values():
        if len(cell.recordings) > 1 and not all(part.is_dated for part in cell.recordings):
            cell.recordings = _place_undated(cell.recordings, options, on_error)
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


def first_time_s(recording: Recording) -> float:
    """When it begins. Rows may be in any order, so this reads it all."""
    first_s = inf
    try:
        for part in recording.read(Report()):
            first_s = min(first_s, part.time_s.min(where=part.time_s >= _REBOOTED_BEFORE_S, initial=inf))
    except FadecastError:
        pass  # the pass that uses the samples meets the same fault, and reports it
    return float(first_s)


def time_of_day_s(cell: Cell, day: float | None) -> float:
    """The Unix time `day` days after the cell's first sample; no day is the end of time."""
    return inf if day is None else min(map(first_time_s, cell.recordings)) + day * DAY_S


def contradicts(ours: Iterable[Samples], theirs: Iterable[Samples], from_s: float, to_s: float) -> bool:
    """Whether two records of the same span tell different stories, and so are not the same test."""
    a, b = (_first_rows(chunks, from_s, to_s) for chunks in (ours, theirs))
    if min(len(a), len(b)) < 2:
        return False
    a = a[a.time_s <= b.time_s[-1]]
    same = np.abs(np.interp(a.time_s, b.time_s, b.voltage_v) - a.voltage_v) < 2e-6
    return bool(same.sum() < len(a) * 0.75 and np.ptp(a.time_s) > 0)


def _first_rows(chunks: Iterable[Samples], from_s: float, to_s: float) -> Samples:
    rows = join_samples([])
    for chunk in chunks:
        rows = join_samples([rows, chunk[(chunk.time_s >= from_s) & (chunk.time_s <= to_s)]])
        if len(rows) >= _ROWS_COMPARED:
            break
    rows = rows[np.argsort(rows.time_s, kind="stable")[:_ROWS_COMPARED]]
    # Two values at one time stamp, as at a step edge, have no order that both sides would agree on.
    gaps_s = np.diff(rows.time_s, prepend=-inf, append=inf)
    return rows[(gaps_s[:-1] > 1e-5) & (gaps_s[1:] > 1e-5)]


def _place_undated(parts: list[Recording], options: ReadOptions, on_error: OnError) -> list[Recording]:
    """Files with only elapsed time share one start. That is right only if their clock runs on."""
    placed: list[tuple[Recording, Report]] = []
    dated = [part for part in parts if part.is_dated]
    for part in (part for part in parts if not part.is_dated):
        span = Report()
        try:
            if dated and options.start_s is None:
                raise FadecastError(
                    f"it has no dates, but {dated[0].source} of the same cell has. Say when it began with --start."
                )
            for _ in part.read(span):
                pass
        except FadecastError as error:
            on_error(part.source, error)
            continue
        if placed and options.end_to_end:
            delay_s = placed[-1][1].last_s + 1.0 - span.first_s
            part, span.last_s = _delayed(part, delay_s, placed[-1][0].source), span.last_s + delay_s
        placed.append((part, span))
    if not options.end_to_end and (clash := _first_clash(placed)):
        advice = "Add --end-to-end to join them in the order given, or import each with its own --start."
        for part, _ in placed:
            on_error(part.source, FadecastError(f"{clash} have no dates and cover the same hours. {advice}"))
        return dated
    return dated + [part for part, _ in placed]


def _first_clash(placed: list[tuple[Recording, Report]]) -> str | None:
    for index, (a, span_a) in enumerate(placed):
        for b, span_b in placed[:index]:
            from_s, to_s = max(span_a.first_s, span_b.first_s), min(span_a.last_s, span_b.last_s)
            if from_s < to_s and contradicts(a.read(Report()), b.read(Report()), from_s, to_s):
                return f"{b.source} and {a.source}"
    return None


def _delayed(part: Recording, delay_s: float, after: str) -> Recording:
    def read(report: Report) -> Iterator[Samples]:
        for chunk in part.read(report):
            yield replace(chunk, time_s=chunk.time_s + delay_s)
        report.first_s += delay_s
        report.last_s += delay_s
        report.say(f"corrected: moved to begin one second after {after}")

    return replace(part, read=read)
