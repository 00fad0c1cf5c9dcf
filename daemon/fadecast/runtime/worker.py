"""The worker process: empties the inbox, derives what is pending, and does the housekeeping.

It is a process of its own so that no amount of arithmetic can hold up the subscriber's commits.
"""

import logging
import math
import threading
import time
from collections.abc import Sequence

from sqlalchemy.exc import OperationalError

from fadecast.ingest.decoder import Decoder
from fadecast.logs import Throttle
from fadecast.runtime.extra_worker import Assistant
from fadecast.runtime.inbox_decoder import drain_inbox
from fadecast.runtime.pending_cells import Deriver, Report
from fadecast.runtime.silence import Listening, check_silence
from fadecast.runtime.supervisor import INBOX, MOVED
from fadecast.workspace import Lab
from fadecast_storage import database, maintenance, samples
from fadecast_storage.tables import Pending

log = logging.getLogger(__name__)

_SLICE_S = 0.25  # of derived work, between looks at the inbox
_IDLE_S = 0.1
_STARVED_S = 2.0  # a full inbox comes first, but for no longer than this
# Refreshing open windows could go on for ever in a large lab. It earns this share of the time, and may
# save up so many seconds of it for when little is arriving.
_REFRESH_SHARE, _REFRESH_SAVINGS_S = 0.15, 20.0
_HEAVY_PASS_S = 0.02  # a pass over the inbox that takes longer means that much is arriving
_HOUSEKEEPING_S = 5.0
_LAST_WORK_S = 5.0  # at a stop; what is left waits in the database


def work(lab: Lab, stop: threading.Event, report: Report, deadly: Sequence[int]) -> None:
    """`deadly` are the keys of cells that earlier workers kept dying on."""
    worker, throttle = _Worker(lab, report, deadly), Throttle(log)
    while not stop.is_set():
        try:
            rest_s = worker.step()
            report(MOVED)
            stop.wait(rest_s)
        except OperationalError as error:
            throttle.warning("storage", f"{database.describe_error(lab.db, error)} Forecasts wait until then.")
            stop.wait(1.0)
    worker.finish()


class _Worker:
    def __init__(self, lab: Lab, report: Report, deadly: Sequence[int]) -> None:
        self._lab, self._decoder = lab, Decoder(lab.settings.mqtt.sources)
        self._report, self._deriver = report, Deriver(lab, report, deadly)
        self._listening, self._assistant = Listening(), Assistant(lab)
        self._derived_s = self._tidied_s = self._earned_s = self._refreshed_s = time.monotonic()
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
        if behind and began_s - self._derived_s < _STARVED_S:
            return 0.0
        # Each pass over the inbox touches every busy cell, so passes should not follow hard on each other.
        until_s = time.monotonic() + (_SLICE_S if behind else min(max(3 * draining_s, _SLICE_S), 2.0))
        busy = True
        while busy and time.monotonic() < until_s:
            busy = self._derive(Pending.WINDOWS) or (not behind and self._refresh(draining_s > _HEAVY_PASS_S))
        self._derived_s = time.monotonic()
        if self._derived_s - self._tidied_s > _HOUSEKEEPING_S:
            self._tidy(quiet=not busy, behind=behind)
        return 0.0 if busy or behind else max(_IDLE_S, until_s - _SLICE_S - time.monotonic())

    def finish(self) -> None:
        self._assistant.stop()
        until_s = time.monotonic() + _LAST_WORK_S
        while time.monotonic() < until_s and (
            drain_inbox(self._lab, self._decoder) or self._derive(Pending.WINDOWS) or self._derive(Pending.OPEN_WINDOW)
        ):
            pass
        while time.monotonic() < until_s and maintenance.return_free_space(self._lab.db):
            pass

    def _refresh(self, under_load: bool) -> bool:
        now_s = time.monotonic()
        if under_load and now_s - self._refreshed_s < _SLICE_S / _REFRESH_SHARE:
            return False
        self._savings_s = min(self._savings_s + _REFRESH_SHARE * (now_s - self._earned_s), _REFRESH_SAVINGS_S)
        self._earned_s = now_s
        if self._savings_s <= 0 or not self._derive(Pending.OPEN_WINDOW):
            return False
        self._refreshed_s = time.monotonic()
        self._savings_s -= self._refreshed_s - now_s
        return True

    def _derive(self, level: Pending) -> bool:
        return self._deriver.derive(level, _SLICE_S)

    def _tidy(self, quiet: bool, behind: bool) -> None:
        lab, now_s = self._lab, time.time()
        self._tidied_s = time.monotonic()
        listening_since_s = self._listening.since_s(now_s)
        if not behind:  # or a cell's latest samples could still be in the inbox
            check_silence(lab, listening_since_s, now_s)
        if quiet:
            maintenance.return_free_space(lab.db)
        else:
            self._assistant.call_if_needed()
        self._deriver.retry_due()
        if days := lab.settings.storage.keep_samples_days:
            with lab.db.write() as connection:
                samples.prune(connection, math.ceil(2 * days))
