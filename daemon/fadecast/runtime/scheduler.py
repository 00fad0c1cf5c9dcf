"""Retraining on a schedule, each run in a process of its own."""

import logging
import subprocess
import threading
from datetime import UTC, datetime, timedelta

from apscheduler.schedulers.background import BackgroundScheduler
from sqlalchemy.exc import OperationalError

from fadecast.lab.models.retraining import is_due, record_no_model
from fadecast.runtime.children import ChildProcess
from fadecast.workspace import Lab
from fadecast_storage import database

log = logging.getLogger(__name__)

_MAX_RUN_S = 6 * 3600  # a run that takes longer has hung, and is killed
_FIRST_LOOK_S = 60.0  # soon after the start, so that frequent restarts cannot put retraining off for ever
_POLL_S = 0.25


class RetrainingScheduler:
    """Looks at intervals for cell types that have enough new data, and retrains each in a child process."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._stopping = threading.Event()
        self._scheduler = BackgroundScheduler(timezone=UTC)
        every_s = 60 * lab.settings.training.check_every_minutes
        self._scheduler.add_job(
            self._look,
            "interval",
            seconds=every_s,
            next_run_time=datetime.now(UTC) + timedelta(seconds=min(every_s, _FIRST_LOOK_S)),
            coalesce=True,
            misfire_grace_time=None,  # the default drops a job that is one second late
        )
        self._scheduler.start()

    def is_alive(self) -> bool:
        """Say whether the schedule is still running."""
        return bool(self._scheduler.running)

    def stop(self) -> None:
        """End the schedule, and kill any training run that is under way."""
        self._stopping.set()
        self._scheduler.shutdown()

    def _look(self) -> None:
        try:
            for type_name in self._lab.settings.cell_types:
                with self._lab.db.read() as connection:
                    due = is_due(connection, type_name)
                if due and not self._stopping.is_set():
                    self._run(type_name)
        except OperationalError as error:
            log.warning("%s Retraining waits until then.", database.describe_error(self._lab.db, error))

    def _run(self, type_name: str) -> None:
        log.info("Retraining %s.", type_name)
        child = ChildProcess(self._lab.settings, "train", type_name)
        for _ in range(round(_MAX_RUN_S / _POLL_S)):
            try:
                child.process.wait(_POLL_S)
                break
            except subprocess.TimeoutExpired:
                if self._stopping.is_set():
                    return child.stop(0)
        child.stop(0)
        if status := child.process.returncode:
            cause = f"was killed by signal {-status}" if status < 0 else "crashed; see the daemon's log"
            record_no_model(self._lab, type_name, "failed", f"The training process {cause}.")
