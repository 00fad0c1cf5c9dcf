"""A second process that works out cells while many are waiting, as when a large lab's windows close together.

It never talks to the worker. It takes cells from further down the same queue, and its result for a cell that has
changed meanwhile is dropped.
"""

import math
import os
import threading
import time
from contextlib import suppress

from sqlalchemy.exc import OperationalError

from fadecast.runtime.children import ChildProcess
from fadecast.runtime.pending_cells import SLICE_CELLS, CellUpdater
from fadecast.workspace import Lab
from fadecast_storage import cells
from fadecast_storage.tables import Pending

MANY_CELLS = 500  # fewer are done before another process has started
_SLICE_S = 0.3  # short, or too many of its cells get a new sample before it commits
_AGAIN_S = 60.0  # the least time between two starts, each of which costs its imports


class ExtraWorker:
    """The worker's handle on the extra process."""

    def __init__(self, lab: Lab) -> None:
        self._lab, self._started_s = lab, -math.inf
        self._child: ChildProcess | None = None

    def start_if_needed(self) -> None:
        """Start the process if many cells are waiting and the machine has a second core."""
        is_there = self._child is not None and self._child.process.poll() is None
        if is_there or (os.cpu_count() or 1) < 2 or time.monotonic() - self._started_s < _AGAIN_S:
            return
        with self._lab.db.read() as connection:
            are_many = cells.pending(connection, self._lab.daemon, Pending.WINDOWS, 1, skip=MANY_CELLS - 1)
        if are_many:
            self._child, self._started_s = ChildProcess(self._lab.settings, "extra-worker"), time.monotonic()

    def stop(self) -> None:
        """Kill the process if it is running. Its unfinished cells stay pending."""
        if self._child:
            self._child.stop(0)


def run_extra_worker(lab: Lab, stop: threading.Event) -> None:
    """Work out pending cells beyond the worker's next slice, until there are none."""
    updater = CellUpdater(lab, lambda _: None)
    with suppress(OperationalError):  # the worker reports it
        while not stop.is_set() and updater.update_slice(Pending.WINDOWS, _SLICE_S, skip=SLICE_CELLS):
            pass
