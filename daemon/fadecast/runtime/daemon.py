"""`fadecast run`: start every part, watch them, and stop them in order.

A child process that dies is started again. If that keeps happening, or a thread dies, the daemon exits
with the reason, so that it never sits there deaf.
"""

import hashlib
import json
import logging
import signal
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from sqlalchemy.exc import OperationalError

from fadecast.errors import FadecastError
from fadecast.ingest import broker
from fadecast.ingest.message import Message, pack_messages
from fadecast.ingest.subscriber import Session, Subscriber
from fadecast.ingest.topics import subscription
from fadecast.pipeline.recipes import adopt_settings
from fadecast.runtime import notifier
from fadecast.runtime.children import Child
from fadecast.runtime.scheduler import Retrainer
from fadecast.settings import Settings
from fadecast.workspace import Lab, open_lab
from fadecast_storage import database, inbox, schema

log = logging.getLogger(__name__)

_LOCK_WAIT_S = 2.0  # short, so that the subscriber goes back to answering the broker
_MAX_DEATHS, _DEATHS_WITHIN_S = 5, 60.0


def run_daemon(settings: Settings) -> None:
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    if settings.mqtt.embedded:
        broker.check_settings(settings.mqtt)
    with open_lab(settings, wait_s=_LOCK_WAIT_S) as lab, ExitStack() as stack:
        lock = f"daemon {lab.daemon}".strip()
        if not stack.enter_context(database.exclusive(lab.db, lock)):
            fix = "Stop it first." if lab.db.path else "Give each daemon its own mqtt.client_id and topics."
            raise FadecastError(f"Another fadecast daemon is already running on {lab.db.name}. {fix}")
        if _when_unlocked(lab, lambda: adopt_settings(lab), stop):
            Daemon(lab, stop, stack).watch()
    log.info("Stopped.")


def _when_unlocked(lab: Lab, write: Callable[[], None], stop: threading.Event) -> bool:
    while not stop.is_set():
        try:
            write()
            return True
        except OperationalError as error:
            if "lock" not in str(error.orig):
                raise
            log.warning("%s Waiting for it.", database.explain(lab.db, error))
    return False


def session_of(lab: Lab) -> Session:
    """The client id belongs to the database, so that two labs can share a broker."""
    with lab.db.read() as connection:
        identity = f"{schema.get_fact(connection, 'database_id')} {lab.daemon}"
        client_id = lab.settings.mqtt.client_id or f"fadecast{hashlib.sha256(identity.encode()).hexdigest()[:12]}"
        old_topics = json.loads(schema.get_fact(connection, f"topics {client_id}") or "[]")
    topics = list(dict.fromkeys(subscription(source) for source in lab.settings.mqtt.sources))
    return Session(client_id, topics, old_topics)


class Daemon:
    """Parts are stopped in the reverse of the order that they start in."""

    def __init__(self, lab: Lab, stop: threading.Event, stack: ExitStack) -> None:
        self.lab, self._stop, self._stack = lab, stop, stack
        self._failure: FadecastError | None = None
        self._deaths_s: deque[float] = deque(maxlen=_MAX_DEATHS)
        self._threads: dict[str, Callable[[], bool]] = {}
        settings, webhook = lab.settings, lab.settings.alerts.webhook()
        self._session = session_of(lab)
        self.subscriber = Subscriber(settings.mqtt, self._session, self._commit)
        self._broker: broker.Broker | None = None
        self._worker = Child(settings, "worker")
        stack.callback(lambda: self._worker.stop(10.0))
        if settings.web.enabled:
            self._start_web()
        if settings.mqtt.embedded:
            self._start_broker()
            stack.callback(lambda: self._broker.stop() if self._broker else None)
        self._start_thread("subscriber", lambda: self.subscriber.run(stop), 10.0)
        self._start_thread("publisher", lambda: notifier.publish_news(lab, stop), 2.0)
        self._start_thread("webhook", lambda: notifier.call_webhook(lab, webhook, stop), 0.5)
        if settings.training.automatic:
            retrainer = Retrainer(lab)
            self._threads["retraining"] = retrainer.is_alive
            stack.callback(retrainer.stop)
        stack.callback(stop.set)
        log.info("Storing in %s.", lab.db.name)

    def problems(self) -> list[str]:
        worker = None if self._worker.process.poll() is None else "The worker process is not running."
        return [p for p in (self.subscriber.broker_problem, self.subscriber.storage_problem, worker) if p]

    def watch(self) -> None:
        topics_noted = list(self._session.old_topics) == list(self._session.topics)
        while not self._stop.wait(0.2):
            for name, is_alive in self._threads.items():
                if not is_alive() and not self._stop.is_set():
                    raise self._failure or FadecastError(f"The {name} thread died. See the log above.")
            if (status := self._worker.process.poll()) is not None:
                self._note_death(f"The worker process exited with status {status}.")
                self._worker = Child(self.lab.settings, "worker")
            if self._broker and (problem := self._broker.problem()):
                self._note_death(f"The embedded broker failed: {problem}")
                self._broker.stop()
                self._start_broker()
            if self.subscriber.is_subscribed and not topics_noted:
                topics_noted = self._note_topics()

    def _note_death(self, text: str) -> None:
        self._deaths_s.append(time.monotonic())
        if len(self._deaths_s) == _MAX_DEATHS and self._deaths_s[-1] - self._deaths_s[0] < _DEATHS_WITHIN_S:
            raise FadecastError(f"{text} That keeps happening, so the daemon is stopping. See the log above.")
        log.error("%s Starting it again.", text)

    def _note_topics(self) -> bool:
        try:
            with self.lab.db.write() as connection:
                schema.set_fact(connection, f"topics {self._session.client_id}", json.dumps(self._session.topics))
        except OperationalError:
            return False
        return True

    def _commit(self, messages: list[Message]) -> str | None:
        try:
            with self.lab.db.write() as connection:
                inbox.add(connection, self.lab.daemon, len(messages), pack_messages(messages))
        except OperationalError as error:
            return database.explain(self.lab.db, error)
        return None

    def _start_thread(self, name: str, body: Callable[[], None], grace_s: float) -> None:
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
        self._stack.callback(thread.join, grace_s)

    def _start_web(self) -> None:
        # Late, so that a daemon with no web port does without these libraries.
        from fadecast.runtime.monitoring import operations_router
        from fadecast.web.server import start_web

        server = start_web(self.lab, operations_router(self.lab, self.subscriber, self.problems))
        self._threads["web"] = server.is_alive
        self._stack.callback(server.stop)
        log.info("The dashboard is at %s", server.address)

    def _start_broker(self) -> None:
        mqtt, path = self.lab.settings.mqtt, self.lab.db.path
        beside_database = f"{path}.broker" if path else f"fadecast-broker/{self._session.client_id}"
        folder = Path(mqtt.broker_folder or beside_database).resolve()
        if not (folder.exists() and list(self._session.old_topics) == list(self._session.topics)):
            # A broker drops what nobody has asked for. So ask first, on a port that no logger knows.
            private = mqtt.model_copy(update={"host": "127.0.0.1", "port": broker.free_ports(1)[0], "tls": False})
            first = broker.Broker(private, folder)
            try:
                Subscriber(private, self._session, self._commit).run(self._stop, until_subscribed=True)
            finally:
                first.stop()
            self._session = replace(self._session, old_topics=self._session.topics)
            self._note_topics()
        self._broker = broker.Broker(mqtt, folder)
