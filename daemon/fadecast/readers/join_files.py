"""Joining the files of one cell, and refusing those that cannot be of one cell."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.cell_ids import whole_name
from fadecast.readers.errors import Question, ReadError
from fadecast.readers.recording import ReadOptions, ReadReport, Recording
from fadecast.samples import Samples, join_samples

_ROWS_COMPARED = 20_000  # the start of an overlap is enough to tell two cells apart
_SHORTEST_OVERLAP_S = 2  # files that only meet end to end may seem to overlap by a tick of the clock
_SAME_CELL_V = 0.02  # dates vouch for an overlap, so only another cell's voltage is refused
_SAME_TEST_V = 1e-4  # without dates, the next test of the same cell would pass that
_CLASH_FIXES = {
    True: "If they are two cells, import each with its own --cell. If the clocks changed, give --timezone.",
    False: "Without dates both begin together: add --end-to-end, or import each with its own --start.",
}
_CUT_NAMES = "They share that id because a name is cut at its first dot, and --whole-names keeps them apart. "
_WHOLE_NAMES = Question("--whole-names", "", ("",), "")

OnError = Callable[[str, FadecastError], None]  # given the file's name and its fault


def _read_through(part: Recording) -> ReadReport:
    report = ReadReport()
    deque(part.read(report), maxlen=0)
    return report


def join_recordings(parts: list[Recording], options: ReadOptions, on_error: OnError) -> list[Recording]:
    """Keep those of a cell's recordings that agree where they overlap, since interleaving two tests would ruin both."""
    dated = next((part for part in parts if part.is_dated), None)
    placed: list[tuple[Recording, ReadReport]] = []
    for part in parts:
        try:
            if dated and not part.is_dated and options.start_s is None:
                raise FadecastError(f"it has no dates, but {dated.source} has. Say when it began with --start.")
            span = _read_through(part)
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
        from_s, to_s = max(span_a.first_s, span_b.first_s), min(span_a.last_s, span_b.last_s)
        if to_s - from_s > _SHORTEST_OVERLAP_S and _differ(a, b, from_s, to_s):
            clashes |= {a.source: b.source, b.source: a.source}
    for part, _ in placed:
        if other := clashes.get(part.source):
            clash = f"{other} has other values for cell {part.cell_id} at the same times."
            is_cut = whole_name(Path(other)) != whole_name(Path(part.source))
            asked = [_WHOLE_NAMES] * (is_cut and not (options.cell_id or options.whole_names))
            on_error(part.source, ReadError(f"{clash} {_CUT_NAMES * len(asked)}{_CLASH_FIXES[part.is_dated]}", *asked))
    return [part for part, _ in placed if part.source not in clashes]


def _differ(ours: Recording, theirs: Recording, from_s: float, to_s: float) -> bool:
    """Tell whether two recordings have different voltages at most of the times that they share."""
    a, b = _first_rows(ours, from_s, to_s), _first_rows(theirs, from_s, to_s)
    if min(len(a), len(b)) < 2:
        return False
    from_s, to_s = max(a.time_s[0], b.time_s[0]), min(a.time_s[-1], b.time_s[-1])
    # Compare at the rows of the sparser one, which may be the other thinned out.
    sparse, dense = sorted((s[(s.time_s >= from_s) & (s.time_s <= to_s)] for s in (a, b)), key=len)
    if len(sparse) < 2:
        return False
    apart_v = np.abs(np.interp(sparse.time_s, dense.time_s, dense.voltage_v) - sparse.voltage_v)
    return bool((apart_v > (_SAME_CELL_V if ours.is_dated and theirs.is_dated else _SAME_TEST_V)).mean() > 0.5)


def _first_rows(part: Recording, from_s: float, to_s: float) -> Samples:
    rows = join_samples([])
    for chunk in part.read(ReadReport()):
        rows = join_samples([rows, chunk[(chunk.time_s >= from_s) & (chunk.time_s <= to_s)]])
        if len(rows) >= _ROWS_COMPARED:
            break
    return rows[np.lexsort((rows.voltage_v, rows.time_s))[:_ROWS_COMPARED]]


def _delayed(part: Recording, delay_s: float, after: str) -> Recording:
    def read(report: ReadReport) -> Iterator[Samples]:
        for chunk in part.read(report):
            yield replace(chunk, time_s=chunk.time_s + delay_s)
        report.first_s += delay_s
        report.last_s += delay_s
        report.say(f"corrected: moved to begin one second after {after}")

    return replace(part, stream=read)
