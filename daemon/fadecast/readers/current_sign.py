"""Whether current has the right sign, judged by voltage: charge raises it and discharge lowers it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.recording import ReadReport
from fadecast.samples import Floats, Samples, join_samples

SIGN_WARNING = "voltage falls when current rises; if the sign is reversed, {} --discharge-positive"
_HELD_ROWS = 1_000_000
_AT_REST = 0.005  # of the largest current
_TURN = 0.25  # of the range of voltage: more than it drops when a fast charge slows down
_CLEAR_MOVE = 0.03  # of the voltage itself
_CLEAR_ROWS = 10

Sweep = tuple[slice, int, bool]  # rows under load, whether voltage rose (1) or fell (-1), and whether plainly so


def with_signs(chunks: Iterator[Samples], report: ReadReport) -> Iterator[Samples]:
    """The same samples, but with discharges made negative if the file writes only the size of its current.

    Rows are held back until a negative current shows that there is nothing to do, which is usually at once.
    """
    held: list[Samples] = []
    is_unsigned = False
    try:
        for chunk in chunks:
            held.append(chunk)
            if not is_unsigned and has_negative(np.concatenate([part.current_a for part in held])):
                break
            if sum(map(len, held)) >= _HELD_ROWS:
                batch, held = join_samples(held), []
                is_unsigned = is_unsigned or looks_unsigned(batch)
                yield _signed(batch, report) if is_unsigned else batch
        else:
            batch = join_samples(held)
            held = [_signed(batch, report) if is_unsigned or looks_unsigned(batch) else batch]
    except FadecastError:
        yield from held  # the rows above a fault are still good
        raise
    yield from held
    yield from chunks


def looks_unsigned(samples: Samples) -> bool:
    """Current is never negative, yet there are plain charges and plain discharges."""
    return not has_negative(samples.current_a) and _plain_moves(samples.current_a, samples.voltage_v) == {-1, 1}


def looks_reversed(current: Floats, voltage: Floats) -> bool:
    """Voltage moves against the current. The units do not matter."""
    known = np.isfinite(current) & np.isfinite(voltage)
    current, voltage = current[known], voltage[known]
    if len(current) < 2:
        return False
    steps = np.diff(current)
    rows = np.flatnonzero(np.abs(steps) > 0.2 * np.abs(current).max())
    together = steps[rows] * (voltage[rows + 1] - voltage[rows])
    if len(rows) > 2 or has_negative(current):  # resistance shows at each large step of current
        return bool((together < 0).sum() > max(1, 3 * (together > 0).sum()))
    return _plain_moves(current, voltage) == {-1}


def has_negative(current: Floats) -> bool:
    """More than a sensor's offset at rest."""
    return bool(current.min(initial=0) < -0.02 * current.max(initial=0))


def _plain_moves(current: Floats, voltage: Floats) -> set[int]:
    return {direction for _, direction, is_plain in _sweeps(current, voltage) if is_plain}


def _signed(samples: Samples, report: ReadReport) -> Samples:
    current_a = samples.current_a.copy()
    for rows, direction, _ in _sweeps(samples.current_a, samples.voltage_v):
        current_a[rows] *= direction
    report.count(
        "corrected: current has no sign, so it was made negative where voltage falls (--column state= keeps it)",
        (current_a != samples.current_a).sum(),
    )
    return replace(samples, current_a=current_a)


def _sweeps(current: Floats, voltage: Floats) -> Iterator[Sweep]:
    """Each stretch under load, cut where the voltage turns round."""
    loaded = current > _AT_REST * current.max(initial=0)
    if not loaded.any():
        return
    low, high = np.percentile(voltage[loaded], [1, 99])
    edges = np.flatnonzero(np.diff(loaded, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2).tolist():
        turns = _turns(voltage[start:stop], _TURN * (high - low)) if stop - start > _CLEAR_ROWS else []
        for first, end in pairwise([start, *(start + turn for turn in turns), stop]):
            steps = np.sign(np.diff(voltage[first:end]))
            moved = voltage[end - 1] - voltage[first]
            is_steady = abs(steps.sum()) >= max(_CLEAR_ROWS, 0.2 * np.abs(steps).sum()) and steps.sum() * moved > 0
            is_plain = is_steady and abs(moved) > _CLEAR_MOVE * max(abs(low), abs(high))
            if not is_plain:  # a pulse or a hold is told by its jump from the row before
                moved = voltage[end - 1] - voltage[max(first - 1, 0)]
            yield slice(first, end), -1 if moved < 0 else 1, bool(is_plain)


def _turns(voltage: Floats, swing: float) -> list[int]:
    """The first row after each peak or trough that the voltage then leaves by more than `swing`."""
    if np.ptp(voltage) <= swing:
        return []
    turns: list[int] = []
    values, direction, last_near = voltage.tolist(), 0, 0
    extreme = values[0]
    for row, value in enumerate(values):
        beyond = (value - extreme) * direction
        if not direction:
            if abs(value - extreme) > swing:
                direction, extreme, last_near = 1 if value > extreme else -1, value, row
        elif beyond > -0.02 * swing:  # a voltage hold belongs to the sweep that led to it
            extreme, last_near = value if beyond > 0 else extreme, row
        elif beyond < -swing:
            turns.append(last_near + 1)
            direction, extreme, last_near = -direction, value, row
    return turns
