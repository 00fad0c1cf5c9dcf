"""Keeping the worker process alive and moving, and finding the cell that it cannot get past."""

import logging
import threading
import time
from collections.abc import Callable

from fadecast.runtime.children import ChildProcess
from fadecast.settings import Settings

log = logging.getLogger(__name__)

INBOX, PROGRESS = "inbox", "progress"
STUCK_S = 60.0  # with no work finished, until the health check fails
HUNG_S = 900.0  # until the worker is killed
_DEATHS_TO_SET_ASIDE = 3  # in a row on one cell; fewer can be chance
_STOP_S = 10.0  # twice the time that a worker goes on for after it is asked to stop


class WorkerSupervisor:
    """Runs the worker process, and restarts it when it dies or hangs.

    The worker writes a line for each task that it begins: a cell's key, INBOX, or nothing when it is between tasks. It
    writes PROGRESS after each turn of its loop that did not fail. A new worker is given the keys of the cells to set
    aside.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._deaths: dict[str, int] = {}
        self._progress_s = time.monotonic()
        self._start()

    def problem(self) -> str | None:
        """Say why the worker is not getting on, if it is not."""
        if self._child.process.poll() is not None:
            return "The worker process is not running."
        if (still_s := time.monotonic() - self._progress_s) > STUCK_S:
            return f"The worker process has finished nothing for {still_s:.0f} s. See the daemon's log."
        return None

    def keep_running(self, note_death: Callable[[str], None]) -> None:
        """Restart a dead or hung worker. `note_death` is told of a death that no cell or message explains."""
        if time.monotonic() - max(self._progress_s, self._started_s) > HUNG_S:
            log.error("The worker process has finished nothing for %.0f s, so it is being killed.", HUNG_S)
            self._child.stop(0)
        if (status := self._child.process.poll()) is None:
            return
        self._reader.join(5)
        self._child.stop(0)
        text = f"The worker process exited with status {status}."
        if self._task:  # no reason to stop the daemon, since a cell or a message can be set aside
            self._deaths[self._task] = self._deaths.get(self._task, 0) + 1
            doing = "decoding messages" if self._task == INBOX else "working out a cell"
            log.error("%s It was %s. Starting it again.", text, doing)
        else:
            note_death(text)
        self._start()

    def stop(self) -> None:
        """Stop the worker, giving it time to finish what is waiting."""
        self._child.stop(_STOP_S)

    def _start(self) -> None:
        aside = [key for key, count in self._deaths.items() if count >= _DEATHS_TO_SET_ASIDE and key != INBOX]
        self._child = ChildProcess(self._settings, "worker", *aside, listen=True)
        self._task, self._started_s = "", time.monotonic()
        self._reader = threading.Thread(target=self._read, args=(self._child,), name="worker's progress", daemon=True)
        self._reader.start()

    def _read(self, child: ChildProcess) -> None:
        for line in child.lines():
            self._deaths.pop(self._task, None)
            self._task = line.decode().strip()
            if self._task == PROGRESS:
                self._task, self._progress_s = "", time.monotonic()
