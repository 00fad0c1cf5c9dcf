"""`fadecast run`: start every part, watch them, and stop them in order.

A child process that dies is started again. If that keeps happening, or a thread dies, the daemon exits with the reason,
so that it never seems to run while it takes in nothing.
"""

import logging
import secrets
import signal
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar

from sqlalchemy.exc import OperationalError

from fadecast.errors import FadecastError
from fadecast.ingest import nats_server
from fadecast.ingest.message import Message, pack_messages
from fadecast.ingest.subscriber import Session, Subscriber
from fadecast.ingest.topics import subscriptions
from fadecast.lab import database_identity
from fadecast.pipeline.cell_config import adopt_settings
from fadecast.runtime import notifier
from fadecast.runtime.embedded_broker import EmbeddedBroker
from fadecast.runtime.scheduler import RetrainingScheduler
from fadecast.runtime.supervisor import WorkerSupervisor
from fadecast.runtime.wal_watch import WalWatch
from fadecast.runtime.webhook import webhook_of
from fadecast.settings import Settings
from fadecast.workspace import Lab, open_lab
from fadecast_storage import database, inbox

log = logging.getLogger(__name__)

_T = TypeVar("_T")
_LOCK_WAIT_S = 2.0  # short, so that the subscriber goes back to answering the broker
_MAX_DEATHS, _DEATHS_WITHIN_S = 5, 60.0  # children that die this often will not be cured by another start
_CHECK_CHILDREN_S, _CHECK_DATABASE_S = 0.1, 1.0
# How long a stop waits for each thread. The subscriber has a last commit to make; unsent alerts stay in the database.
_THREAD_GRACE_S = {"subscriber": 10.0, "publisher": 2.0, "webhook": 0.5}


def run_daemon(settings: Settings, take_over: bool = False) -> None:
    """Run the daemon until a signal stops it. With `take_over`, a copy of a database replaces the original."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    if settings.mqtt.embedded:
        nats_server.check_settings(settings.mqtt)
    # Another process may be making or upgrading the schema. So open once with the usual, longer wait for a lock.
    with open_lab(settings):
        pass
    with open_lab(settings, wait_s=_LOCK_WAIT_S) as lab, ExitStack() as stack:
        with lab.db.read() as connection:
            database.check_encoding(lab.db, connection)
        original = _when_unlocked(lab, lambda: database_identity.original_of(lab, take_over), stop)
        lock = database_identity.daemon_lock(lab)
        stack.callback(lock.release)
        _hold(lab, lock)
        _when_unlocked(lab, lambda: adopt_settings(lab), stop)
        if not stop.is_set():
            Daemon(lab, original, stop, stack).watch(lock)
    log.info("Stopped.")


def _hold(lab: Lab, lock: database.Lock) -> None:
    if not lock.hold():
        fix = "Stop it first." if lab.db.path else "Give each daemon its own mqtt.client_id and topics."
        raise FadecastError(f"Another fadecast daemon is already running on {lab.db.name}. {fix}")


def _when_unlocked(lab: Lab, write: Callable[[], _T], stop: threading.Event) -> _T | None:
    while not stop.is_set():
        try:
            return write()
        except OperationalError as error:
            if "lock" not in str(error.orig):
                raise
            log.warning("%s Waiting for it.", database.describe_error(lab.db, error))
    return None


def _session_of(lab: Lab, is_copy: bool) -> Session:
    topics = subscriptions(lab.settings.mqtt.sources)
    if is_copy:
        return Session(f"fadecastcopy{secrets.token_hex(5)}", topics, is_lasting=lab.settings.mqtt.embedded)
    with lab.db.read() as connection:
        client_id = database_identity.client_id_of(lab, connection)
        return Session(client_id, topics, database_identity.subscribed_topics(connection, client_id))


class Daemon:
    """Starts the daemon's threads and child processes, and leaves them on `stack` to be stopped in reverse order."""

    def __init__(
        self, lab: Lab, original: database_identity.Location | None, stop: threading.Event, stack: ExitStack
    ) -> None:
        self.lab, self._stop, self._stack = lab, stop, stack
        self._failure: FadecastError | None = None
        self._deaths_s: deque[float] = deque(maxlen=_MAX_DEATHS)
        self._threads: dict[str, Callable[[], bool]] = {}
        self._wal_watch = WalWatch(lab.db)
        settings, webhook = lab.settings, webhook_of(lab.settings.alerts)
        # A copied database whose embedded broker has its own folder cannot take the original's messages.
        has_own_queue = settings.mqtt.embedded and lab.db.path and not settings.mqtt.broker_folder
        self.original = None if has_own_queue else original
        self._session = _session_of(lab, self.original is not None)
        self._broker = self._embedded_broker() if settings.mqtt.embedded else None
        self._worker = WorkerSupervisor(settings)
        stack.callback(self._worker.stop)
        if self._broker:
            stack.callback(self._broker.stop)
            self._broker.start(lambda mqtt, session: Subscriber(mqtt, session, self._commit).subscribe_once(stop))
            self._session = self._broker.session
        self.subscriber = Subscriber(settings.mqtt, self._session, self._commit)
        if settings.web.enabled:
            self._start_web()
        self._start_thread("subscriber", lambda: self.subscriber.run(stop))
        if self.original:
            log.warning("%s", self.warnings()[0])
        else:
            self._start_thread("publisher", lambda: notifier.publish_over_mqtt(lab, stop))
            self._start_thread("webhook", lambda: notifier.post_to_webhook(lab, webhook, stop))
        if settings.training.automatic:
            retrainer = RetrainingScheduler(lab)
            self._threads["retraining"] = retrainer.is_alive
            stack.callback(retrainer.stop)
        stack.callback(stop.set)
        log.info("Storing in %s.", lab.db.name)

    def problems(self) -> list[str]:
        """List the reasons why samples are not being taken in or worked out."""
        from_broker = (self._broker and self._broker.problem) or self.subscriber.broker_problem
        return [p for p in (from_broker, self.subscriber.storage_problem, self._worker.problem()) if p]

    def warnings(self) -> list[str]:
        """List what needs a person's attention, although the work goes on."""
        as_copy = self.original and (
            f"This database is a copy of {self.original}, so the daemon leaves that lab's queue at the broker alone "
            "and sends no alerts or forecasts. If it replaces that database, use `fadecast run --take-over` once."
        )
        return [text for text in (as_copy, self._wal_watch.warning) if text]

    def watch(self, lock: database.Lock) -> None:
        """Keep the child processes running and the database's lock held until the daemon is stopped."""
        topics_noted, checked_s = self.original is not None, time.monotonic()
        while not self._stop.wait(_CHECK_CHILDREN_S):
            for name, is_alive in self._threads.items():
                if not is_alive() and not self._stop.is_set():
                    raise self._failure or FadecastError(f"The {name} thread died. See the log above.")
            self._worker.keep_running(self._note_death)
            if self._broker:
                self._broker.keep_running(self._note_death)
            with suppress(OperationalError):  # the subscriber and the health check report it
                if self.subscriber.is_subscribed and not topics_noted:
                    self._note_topics()
                    topics_noted = True
                if time.monotonic() - checked_s > _CHECK_DATABASE_S:
                    checked_s = time.monotonic()
                    _hold(self.lab, lock)
                    self._wal_watch.check()

    def _note_death(self, text: str) -> None:
        self._deaths_s.append(time.monotonic())
        if len(self._deaths_s) == _MAX_DEATHS and self._deaths_s[-1] - self._deaths_s[0] < _DEATHS_WITHIN_S:
            raise FadecastError(f"{text} That keeps happening, so the daemon is stopping. See the log above.")
        log.error("%s Starting it again.", text)

    def _note_topics(self) -> None:
        client_id, topics = self._session.client_id, list(self._session.topics)
        with self.lab.db.read() as connection:
            if database_identity.subscribed_topics(connection, client_id) == topics:
                return
        with self.lab.db.write() as connection:
            database_identity.record_topics(connection, client_id, topics)

    def _commit(self, messages: list[Message]) -> str | None:
        try:
            with self.lab.db.write() as connection:
                inbox.add(connection, self.lab.daemon, len(messages), pack_messages(messages))
        except OperationalError as error:
            return database.describe_error(self.lab.db, error)
        return None

    def _start_thread(self, name: str, body: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                body()
            except FadecastError as error:
                self._failure = error
            except Exception:
                log.exception("The %s thread failed.", name)

        thread = threading.Thread(target=guarded, name=name, daemon=True)
        thread.start()
        self._threads[name] = thread.is_alive
        self._stack.callback(thread.join, _THREAD_GRACE_S[name])

    def _start_web(self) -> None:
        # These are imported late, so that a daemon with no web port does without their libraries.
        from fadecast.runtime.monitoring import operations_router
        from fadecast.web.server import start_web

        server = start_web(self.lab, operations_router(self))
        self._threads["web"] = server.is_alive
        self._stack.callback(server.stop)
        log.info("The dashboard is at %s", server.address)

    def _embedded_broker(self) -> EmbeddedBroker:
        mqtt, path = self.lab.settings.mqtt, self.lab.db.path
        with self.lab.db.read() as connection:
            client_id = database_identity.client_id_of(self.lab, connection)
        usual = f"{path}.broker" if path else f"fadecast-broker/{client_id}"
        folder = f"{mqtt.broker_folder or usual}".rstrip("/\\") + (".copy" if self.original else "")
        return EmbeddedBroker(mqtt, Path(folder).resolve(), self._session)
