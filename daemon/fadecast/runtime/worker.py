"""The worker process: empties the inbox, works out pending cells, and does the housekeeping.

It is a process of its own so that no amount of arithmetic can hold up the subscriber's commits.
"""

import logging
import math
import threading
import time
from collections.abc import Sequence

from sqlalchemy.exc import OperationalError

from fadecast.features.spec import WINDOW_S
from fadecast.ingest.decoder import Decoder
from fadecast.logs import Throttle
from fadecast.runtime.extra_worker import ExtraWorker
from fadecast.runtime.inbox_decoder import drain_inbox
from fadecast.runtime.pending_cells import CellUpdater, Report
from fadecast.runtime.silence import ListeningPeriod, check_silence
from fadecast.runtime.supervisor import INBOX, PROGRESS
from fadecast.samples import DAY_S
from fadecast.workspace import Lab
from fadecast_storage import database, maintenance, samples
from fadecast_storage.tables import Pending

log = logging.getLogger(__name__)

_SLICE_S = 0.25  # of work on cells, between looks at the inbox
_IDLE_S, _DATABASE_RETRY_S = 0.1, 1.0
_STARVED_S = 2.0  # a full inbox comes before the cells, but for no longer than this
# Each pass over the inbox touches every busy cell. So cells get several times as long as it took, up to a limit.
_CELL_TIME_PER_PASS, _MAX_CELL_TIME_S = 3, 2.0
# Refreshing open windows could go on for ever in a large lab. It gets this share of the time, and may
# save up so many seconds of it for when little is arriving.
_REFRESH_SHARE, _REFRESH_SAVINGS_S = 0.15, 20.0
_HEAVY_PASS_S = 0.02  # a pass over the inbox that takes longer means that much is arriving
_HOUSEKEEPING_S = 5.0
_LAST_WORK_S = 5.0  # at a stop; what is left waits in the database


def work(lab: Lab, stop: threading.Event, report: Report, crashing_keys: Sequence[int]) -> None:
    """Run the worker until `stop` is set. `crashing_keys` are the cells that earlier workers kept dying on."""
    worker, throttle = _Worker(lab, report, crashing_keys), Throttle(log)
    while not stop.is_set():
        try:
            rest_s = worker.step()
            report(PROGRESS)
            stop.wait(rest_s)
        except OperationalError as error:
            throttle.warning("storage", f"{database.describe_error(lab.db, error)} Forecasts wait until then.")
            stop.wait(_DATABASE_RETRY_S)
    worker.finish()


class _Worker:
    def __init__(self, lab: Lab, report: Report, crashing_keys: Sequence[int]) -> None:
        self._lab, self._decoder = lab, Decoder(lab.settings.mqtt.sources)
        self._report, self._updater = report, CellUpdater(lab, report, crashing_keys)
        self._listening, self._extra_worker = ListeningPeriod(), ExtraWorker(lab)
        self._updated_s = self._tidied_s = self._earned_s = self._refreshed_s = time.monotonic()
        self._savings_s = _REFRESH_SAVINGS_S

    def step(self) -> float:
        """Do a little of what is most urgent, and return how long to rest."""
        began_s = time.monotonic()
        self._report(INBOX)
        try:
            behind = drain_inbox(self._lab, self._decoder)
        finally:
            self._report("")
        draining_s = time.monotonic() - began_s
        if behind and began_s - self._updated_s < _STARVED_S:
            return 0.0
        cell_time_s = _SLICE_S if behind else min(max(_CELL_TIME_PER_PASS * draining_s, _SLICE_S), _MAX_CELL_TIME_S)
        until_s = time.monotonic() + cell_time_s
        busy = True
        while busy and time.monotonic() < until_s:
            busy = self._update(Pending.WINDOWS) or (not behind and self._refresh(draining_s > _HEAVY_PASS_S))
        self._updated_s = time.monotonic()
        if self._updated_s - self._tidied_s > _HOUSEKEEPING_S:
            self._tidy(quiet=not busy, behind=behind)
        return 0.0 if busy or behind else max(_IDLE_S, until_s - _SLICE_S - time.monotonic())

    def finish(self) -> None:
        """Spend a last few seconds on what is waiting."""
        self._extra_worker.stop()
        until_s = time.monotonic() + _LAST_WORK_S
        while time.monotonic() < until_s and (
            drain_inbox(self._lab, self._decoder)
            or self._update(Pending.WINDOWS)
            or self._update(Pending.OPEN_WINDOW)
            or self._updater.update_stale(_SLICE_S, look_now=True)
        ):
            pass
        while time.monotonic() < until_s and maintenance.return_free_space(self._lab.db):
            pass

    def _refresh(self, under_load: bool) -> bool:
        """Update some open windows, and cells whose peers have changed, if their share of the time allows."""
        now_s = time.monotonic()
        if under_load and now_s - self._refreshed_s < _SLICE_S / _REFRESH_SHARE:
            return False
        self._savings_s = min(self._savings_s + _REFRESH_SHARE * (now_s - self._earned_s), _REFRESH_SAVINGS_S)
        self._earned_s = now_s
        # Both kinds get a turn, since open windows never run out in a large lab.
        if self._savings_s <= 0 or not (self._update(Pending.OPEN_WINDOW) | self._updater.update_stale(_SLICE_S)):
            return False
        self._refreshed_s = time.monotonic()
        self._savings_s -= self._refreshed_s - now_s
        return True

    def _update(self, level: Pending) -> bool:
        return self._updater.update_slice(level, _SLICE_S)

    def _tidy(self, quiet: bool, behind: bool) -> None:
        lab, now_s = self._lab, time.time()
        self._tidied_s = time.monotonic()
        listening_since_s = self._listening.since_s(now_s)
        if not behind:  # or a cell's latest samples could still be in the inbox
            check_silence(lab, listening_since_s, now_s)
        if quiet:
            maintenance.return_free_space(lab.db)
        else:
            self._extra_worker.start_if_needed()
        self._updater.retry_due()
        if days := lab.settings.storage.keep_samples_days:
            with lab.db.write() as connection:
                samples.prune(connection, math.ceil(days * (DAY_S / WINDOW_S)), now_s)
