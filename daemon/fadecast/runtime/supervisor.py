"""Keeping the worker process alive and moving, and finding the cell that it cannot get past."""

import logging
import threading
import time
from collections.abc import Callable

from fadecast.runtime.children import Child
from fadecast.settings import Settings

log = logging.getLogger(__name__)

INBOX, MOVED = "inbox", "moved"
STUCK_S = 60.0  # with no work finished, until the health check fails
HUNG_S = 900.0  # until the worker is killed
_STRIKES = 3  # deaths in a row on one cell; fewer can be chance


class Supervisor:
    """The worker writes a line for what it is on: a cell's key, INBOX, or nothing. It writes MOVED each time round its
    loop, unless that failed. It is told the keys of the cells to set aside.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._strikes: dict[str, int] = {}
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
        if self._task:  # no reason to stop the daemon, since a cell or a message can be set aside
            self._strikes[self._task] = self._strikes.get(self._task, 0) + 1
            doing = "decoding messages" if self._task == INBOX else "working out a cell"
            log.error("%s It was %s. Starting it again.", text, doing)
        else:
            note_death(text)
        self._start()

    def stop(self) -> None:
        self._child.stop(10.0)

    def _start(self) -> None:
        aside = [key for key, count in self._strikes.items() if count >= _STRIKES and key != INBOX]
        self._child = Child(self._settings, "worker", *aside, listen=True)
        self._task, self._started_s = "", time.monotonic()
        self._reader = threading.Thread(target=self._read, args=(self._child,), name="worker's progress", daemon=True)
        self._reader.start()

    def _read(self, child: Child) -> None:
        for line in child.lines():
            self._strikes.pop(self._task, None)
            self._task = line.decode().strip()
            if self._task == MOVED:
                self._task, self._moved_s = "", time.monotonic()
