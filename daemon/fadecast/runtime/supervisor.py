"""Keeping the worker process alive and moving, and finding the cell that it cannot get past."""

import logging
import threading
import time
from collections.abc import Callable

from fadecast.runtime.children import Child
from fadecast.settings import Settings

log = logging.getLogger(__name__)

STUCK_S = 60.0  # with no work finished, until the health check fails
HUNG_S = 900.0  # until the worker is killed
_STRIKES = 3  # deaths in a row on one cell; fewer can be chance


class Supervisor:
    """The worker writes a line with a cell's key when it starts on it, and an empty line when it has finished
    something. It is told the keys of the cells to set aside.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._strikes: dict[bytes, int] = {}
        self._moved_s = time.monotonic()
        self._start()

    def problem(self) -> str | None:
        if self._child.process.poll() is not None:
            return "The worker process is not running."
        if (still_s := time.monotonic() - self._moved_s) > STUCK_S:
            return f"The worker process has finished nothing for {still_s:.0f} s. See the daemon's log."
        return None

    def tend(self, note_death: Callable[[str], None]) -> None:
        if time.monotonic() - max(self._moved_s, self._started_s) > HUNG_S:
            log.error("The worker process has finished nothing for %.0f s, so it is being killed.", HUNG_S)
            self._child.stop(0)
        if (status := self._child.process.poll()) is None:
            return
        self._reader.join(5)
        self._child.stop(0)
        text = f"The worker process exited with status {status}."
        if self._cell:  # no reason to stop the daemon, since that cell can be set aside
            self._strikes[self._cell] = self._strikes.get(self._cell, 0) + 1
            log.error("%s It was working out a cell. Starting it again.", text)
        else:
            note_death(text)
        self._start()

    def stop(self) -> None:
        self._child.stop(10.0)

    def _start(self) -> None:
        aside = [key.decode() for key, count in self._strikes.items() if count >= _STRIKES]
        self._child = Child(self._settings, "worker", *aside, listen=True)
        self._cell, self._started_s = b"", time.monotonic()
        self._reader = threading.Thread(target=self._read, args=(self._child,), name="worker's progress", daemon=True)
        self._reader.start()

    def _read(self, child: Child) -> None:
        for line in child.lines():
            if not (line := line.strip()):
                self._strikes.pop(self._cell, None)
                self._moved_s = time.monotonic()
            self._cell = line
