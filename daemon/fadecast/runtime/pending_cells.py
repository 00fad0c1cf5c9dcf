"""Working out pending cells a slice at a time, so that no one cell's trouble stops the lab."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from sqlalchemy import Connection
from sqlalchemy.exc import OperationalError

from fadecast.pipeline import update
from fadecast.pipeline.plans import Depth, Update
from fadecast.pipeline.refresh import stale_by_peers
from fadecast.workspace import Lab
from fadecast_storage import cells
from fadecast_storage.records import Cell
from fadecast_storage.tables import Pending

log = logging.getLogger(__name__)

Report = Callable[[str], None]  # takes a line for the supervisor

SLICE_CELLS = 100  # the most in one commit
# Looking for cells whose peers have changed takes a while in a large lab, so the looks are far apart there.
_LOOK_S, _REST_PER_LOOK = 1.0, 30
_RETRY_S = 3600.0  # the hour that `_SET_ASIDE` promises
_SET_ASIDE = "Its samples are stored, but working them out failed. It is tried again each hour. See the daemon's log."


class CellUpdater:
    """Works out pending cells, and sets aside for an hour any that fails or whose key is in `crashing_keys`."""

    def __init__(self, lab: Lab, report: Report, crashing_keys: Sequence[int] = ()) -> None:
        self._lab, self._report = lab, report
        self._aside_until_s = dict.fromkeys(crashing_keys, time.monotonic() + _RETRY_S)
        self._unannounced = set(crashing_keys)
        self._stale, self._next_look_s = list[str](), 0.0

    def update_slice(self, level: Pending, seconds: float, skip: int = 0) -> bool:
        """Work out one slice of pending cells after the first `skip`, in one commit. Returns whether there were any."""
        return self._update(lambda read: cells.pending(read, self._lab.daemon, level, SLICE_CELLS, skip), seconds)

    def update_stale(self, seconds: float, look_now: bool = False) -> bool:
        """Work out one slice of the cells whose peers have changed. Returns whether there were any."""
        if not self._stale and ((began_s := time.monotonic()) > self._next_look_s or look_now):
            with self._lab.db.read() as connection:
                self._stale = stale_by_peers(connection, self._lab.daemon)
            self._next_look_s = time.monotonic() + max(_LOOK_S, _REST_PER_LOOK * (time.monotonic() - began_s))

        def each(connection: Connection) -> Iterator[Cell]:
            while self._stale:
                if cell := cells.get(connection, self._stale.pop()):
                    yield update.with_new_peers(cell)

        return bool(self._stale) and self._update(each, seconds, Depth.ALL)

    def _update(
        self, chosen: Callable[[Connection], Iterable[Cell]], seconds: float, depth: Depth = Depth.PRESENT
    ) -> bool:
        lab, updates, failed = self._lab, [], []
        until_s = time.monotonic() + seconds
        with lab.db.read() as connection:
            for cell in chosen(connection):
                if cell.id in self._aside_until_s:
                    failed.append(cell)
                    continue
                self._report(str(cell.id))
                try:
                    updates.append(update.plan_update(lab, connection, cell, depth))
                except OperationalError:
                    raise
                except Exception:
                    log.exception("Working out %s failed.", cell.cell_id)
                    failed.append(cell)
                finally:
                    self._report("")
                if time.monotonic() > until_s:
                    break
        for cell in failed + self._commit(updates):
            self._set_aside(cell)
        return bool(updates or failed)

    def retry_due(self) -> None:
        """Mark as pending the cells whose time aside is over."""
        if due := [key for key, until_s in self._aside_until_s.items() if until_s < time.monotonic()]:
            with self._lab.db.write() as connection:
                cells.mark_pending(connection, due)
            for key in due:
                del self._aside_until_s[key]

    def _commit(self, updates: list[Update]) -> list[Cell]:
        """Store the results, and return the cells whose results the database will not take."""
        try:
            if updates:
                update.commit_updates(self._lab, updates)
        except OperationalError:
            raise
        except Exception:
            if len(updates) > 1:
                return [cell for one in updates for cell in self._commit([one])]
            log.exception("Storing the results of %s failed.", updates[0].cell.cell_id)
            return [updates[0].cell]
        return []

    def _set_aside(self, cell: Cell) -> None:
        self._aside_until_s.setdefault(cell.id, time.monotonic() + _RETRY_S)
        if cell.id in self._unannounced:
            self._unannounced.remove(cell.id)
            log.error("The worker process keeps dying on %s, so that cell is set aside for an hour.", cell.cell_id)
        update.set_aside(self._lab, cell, _SET_ASIDE)
