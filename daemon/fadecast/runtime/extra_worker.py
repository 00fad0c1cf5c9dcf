"""A second process that works out cells while many are waiting, as when a large lab's windows close together.

It needs no word with the worker: it takes cells from further down the same queue, and a result for a cell that has
changed meanwhile is dropped.
"""

import math
import os
import threading
import time
from contextlib import suppress

from sqlalchemy.exc import OperationalError

from fadecast.runtime.children import Child
from fadecast.runtime.pending_cells import SLICE_CELLS, Deriver
from fadecast.workspace import Lab
from fadecast_storage import cells
from fadecast_storage.tables import Pending

MANY_CELLS = 500  # fewer are done before another process has started
_SLICE_S = 0.3  # short, or too many of its cells get a new sample before it commits
_AGAIN_S = 60.0


class Assistant:
    def __init__(self, lab: Lab) -> None:
        self._lab, self._called_s = lab, -math.inf
        self._child: Child | None = None

    def call_if_needed(self) -> None:
        is_there = self._child is not None and self._child.process.poll() is None
        if is_there or (os.cpu_count() or 1) < 2 or time.monotonic() - self._called_s < _AGAIN_S:
            return
        with self._lab.db.read() as connection:
            are_many = cells.pending(connection, self._lab.daemon, Pending.WINDOWS, 1, skip=MANY_CELLS - 1)
        if are_many:
            self._child, self._called_s = Child(self._lab.settings, "assistant"), time.monotonic()

    def stop(self) -> None:
        if self._child:
            self._child.stop(0)


def assist(lab: Lab, stop: threading.Event) -> None:
    """Ends when the worker can reach all that is left."""
    deriver = Deriver(lab, lambda _: None)
    with suppress(OperationalError):  # the worker tells of it
        while not stop.is_set() and deriver.derive(Pending.WINDOWS, _SLICE_S, skip=SLICE_CELLS):
            pass
