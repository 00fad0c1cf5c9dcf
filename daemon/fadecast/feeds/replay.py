"""Sending recorded cells as if they were on test now."""

import heapq
import time
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from fadecast.samples import Samples

TICK_S = 0.1  # a paced cell sends at most one message in this much real time


def replay_cells(
    cells: Mapping[str, Iterator[Samples]],
    send: Callable[[str, Samples], object],
    speed: float | None = None,
    now_s: Callable[[], float] = time.monotonic,
    sleep: Callable[[float], None] = time.sleep,
) -> None:
    """Send every sample with its own time stamp.

    With no speed, the cells go one after another as fast as `send` takes them. With one, they all begin
    together and each runs `speed` times faster than it was recorded.
    """
    if speed is None:
        for cell_id, chunks in cells.items():
            for chunk in chunks:
                send(cell_id, chunk)
        return
    schedules = [_schedule(cell_id, chunks, speed) for cell_id, chunks in cells.items()]
    began_s = None
    for due_s, cell_id, batch in heapq.merge(*schedules, key=lambda entry: entry[0]):
        began_s = now_s() if began_s is None else began_s
        sleep(max(0.0, began_s + due_s - now_s()))
        send(cell_id, batch)


def _schedule(cell_id: str, chunks: Iterator[Samples], speed: float) -> Iterator[tuple[float, str, Samples]]:
    """Batches, each with the real seconds after the start at which its last sample is due."""
    first_s, latest_s = None, -np.inf
    for chunk in filter(len, chunks):
        first_s = chunk.time_s[0] if first_s is None else first_s
        reached_s = np.maximum.accumulate(np.maximum(chunk.time_s, latest_s))  # a late row goes at once
        latest_s = reached_s[-1]
        due_s = (reached_s - first_s) / speed
        start = 0
        while start < len(chunk):
            end = int(np.searchsorted(due_s, due_s[start] + TICK_S, side="right"))
            yield float(due_s[end - 1]), cell_id, chunk[start:end]
            start = end
