"""Whether current has the right sign, judged by voltage: charge raises it and discharge lowers it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fadecast.errors import FadecastError
from fadecast.readers.recording import ReadOptions, ReadReport
from fadecast.samples import Floats, Samples, join_samples

SIGN_WARNING = "voltage falls when current rises; if the sign is reversed, {} --discharge-positive"
_HELD_ROWS = 1_000_000  # bounds the memory that is spent in waiting for a negative current
# These four are shares of the largest current.
_AT_REST = 0.005  # less is no load
_SENSOR_OFFSET = 0.02  # a smaller negative current may be a sensor's error at rest
_SENSOR_NOISE = 0.1  # or its noise, if such rows add up to next to nothing
_LARGE_STEP = 0.2  # such a step of current shows the cell's resistance in its voltage
_OUTVOTES = 3  # the steps at which voltage opposes current must outnumber the rest by this factor
_TURN = 0.25  # of the range of voltage: more than it drops when a fast charge slows down
_HOLD = 0.02  # of a turn: a voltage that stays this near its peak is being held there
# A clear charge or discharge moves voltage by a share of itself, over a net number and a net share of its rows.
_CLEAR_MOVE, _CLEAR_ROWS, _CLEAR_ROW_SHARE = 0.03, 10, 0.2
_MEANS = 30  # a long sweep is judged by at least this many means


def may_add_signs(options: ReadOptions) -> bool:
    """Tell whether the user has left the sign of current for the readers to judge."""
    return not options.discharge_positive and options.columns.get("state") != ""


def with_signs(chunks: Iterator[Samples], report: ReadReport) -> Iterator[Samples]:
    """Pass the samples on, with discharges made negative if the file writes only the size of its current.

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
        yield from held  # The rows above a fault are still good.
        raise
    yield from held
    yield from chunks


def looks_unsigned(samples: Samples) -> bool:
    """Tell whether current is never negative, although there are clear charges and clear discharges."""
    return not has_negative(samples.current_a) and _clear_directions(samples.current_a, samples.voltage_v) == {-1, 1}


def looks_reversed(current: Floats, voltage: Floats) -> bool:
    """Tell whether voltage moves against the current. Their units do not matter."""
    known = np.isfinite(current) & np.isfinite(voltage)
    current, voltage = current[known], voltage[known]
    if len(current) < 2:
        return False
    steps = np.diff(current)
    rows = np.flatnonzero(np.abs(steps) > _LARGE_STEP * np.abs(current).max())
    together = steps[rows] * (voltage[rows + 1] - voltage[rows])
    if not has_negative(current) and _clear_directions(current, voltage) == {-1}:
        return True
    return bool((together < 0).sum() > max(1, _OUTVOTES * (together > 0).sum()))


def has_negative(current: Floats) -> bool:
    """Tell whether any current is negative by more than a sensor's offset or noise."""
    is_slight = -current[current < 0].sum() < _SENSOR_OFFSET * current[current > 0].sum()
    return bool(current.min(initial=0) < -(_SENSOR_NOISE if is_slight else _SENSOR_OFFSET) * current.max(initial=0))


def _clear_directions(current: Floats, voltage: Floats) -> set[int]:
    return {direction for _, direction, is_clear in _sweeps(current, voltage) if is_clear}


def _signed(samples: Samples, report: ReadReport) -> Samples:
    current_a = samples.current_a.copy()
    for rows, direction, _ in _sweeps(samples.current_a, samples.voltage_v):
        current_a[rows] *= direction
    report.count(
        "corrected: current has no sign, so it was made negative where voltage falls (--column state= keeps it)",
        (current_a != samples.current_a).sum(),
    )
    return replace(samples, current_a=current_a)


def _sweeps(current: Floats, voltage: Floats) -> Iterator[tuple[slice, int, bool]]:
    """Cut the rows under load where voltage turns. Say if each part rises (1) or falls (-1), and if clearly."""
    loaded = current > max(_AT_REST * current.max(initial=0), -current.min(initial=0))
    if not loaded.any():
        return
    low, high = np.percentile(voltage[loaded], [1, 99])
    edges = np.flatnonzero(np.diff(loaded, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2).tolist():
        turns = _turns(voltage[start:stop], _TURN * (high - low)) if stop - start > _CLEAR_ROWS else []
        for first, end in pairwise([start, *(start + turn for turn in turns), stop]):
            # Means of several rows keep noise from hiding a slow sweep.
            size = max(1, (end - first) // _MEANS)
            steps = np.sign(np.diff(voltage[first : end - (end - first) % size].reshape(-1, size).sum(axis=1)))
            moved = voltage[end - 1] - voltage[first]
            is_steady = abs(steps.sum()) >= max(_CLEAR_ROWS, _CLEAR_ROW_SHARE * np.abs(steps).sum())
            is_clear = is_steady and steps.sum() * moved > 0 and abs(moved) > _CLEAR_MOVE * max(abs(low), abs(high))
            if not is_clear:  # A pulse or a hold is judged by its jump from the row before.
                moved = voltage[end - 1] - voltage[max(first - 1, 0)]
            yield slice(first, end), -1 if moved < 0 else 1, bool(is_clear)


def _turns(voltage: Floats, swing: float) -> list[int]:
    """Find the first row after each peak or trough that the voltage then leaves by more than `swing`."""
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
        elif beyond > -_HOLD * swing:  # A voltage hold belongs to the sweep that led to it.
            extreme, last_near = value if beyond > 0 else extreme, row
        elif beyond < -swing:
            turns.append(last_near + 1)
            direction, extreme, last_near = -direction, value, row
    return turns
