"""Keeping the embedded broker running, and keeping one session in it for the daemon."""

import logging
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import msgspec
from filelock import FileLock, Timeout

from fadecast.errors import FadecastError
from fadecast.ingest.nats_server import CannotStoreError, KilledError, NatsServer, free_ports
from fadecast.ingest.subscriber import Session
from fadecast.logs import Throttle
from fadecast.settings import Mqtt

log = logging.getLogger(__name__)

_ROOM_BYTES = 8 * 2**20  # the free disk space that a restart needs: one block of the broker's queue
_RETRY_S = 2.0  # between looks at a full disk


class EmbeddedBroker:
    """Runs nats-server in a folder, which also records the daemon's MQTT session.

    The daemon goes on with that session whatever its database or mqtt.client_id, since the broker would keep every
    later message for a session that was left behind.
    """

    def __init__(self, settings: Mqtt, folder: Path, wanted: Session) -> None:
        self.folder, self.session = folder, wanted
        self.problem: str | None = None  # why it is being kept down
        self._settings, self._record = settings, folder / "session.json"
        self._broker: NatsServer | None = None
        self._retry_s, self._throttle = 0.0, Throttle(log)
        is_new = not (folder / "jetstream").exists()
        self._lock = FileLock(folder / "lock", blocking=False)
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock.acquire()
        except Timeout:
            raise FadecastError(f"Another daemon's broker uses {folder}. Change mqtt.broker_folder.") from None
        except OSError as error:
            raise CannotStoreError(folder, error) from None
        if is_new:
            self.session = replace(wanted, old_topics=())
        else:
            with suppress(OSError, msgspec.DecodeError):
                known = msgspec.json.decode(self._record.read_bytes(), type=Session)
                self.session = Session(known.client_id, wanted.topics, known.topics)

    def start(self, subscribe: Callable[[Mqtt, Session], bool]) -> None:
        """Start the broker. `subscribe` connects to it once, and says whether it got as far as subscribing."""
        session = self.session
        is_changed = list(session.old_topics) != list(session.topics)
        if is_changed:
            # A broker drops messages that nobody has subscribed to. So subscribe first, on a port that no logger knows.
            private = self._settings.model_copy(update={"host": "127.0.0.1", "port": free_ports(1)[0], "tls": False})
            first = NatsServer(private, self.folder, session.topics)
            try:
                self._remember(replace(session, topics=session.old_topics))
                if not subscribe(private, session):
                    return
            finally:
                first.stop()
            self.session = replace(session, old_topics=session.topics)
        if is_changed or not self._record.exists():
            self._remember(self.session)
        with suppress(KilledError):  # `keep_running` tries again
            self._broker = NatsServer(self._settings, self.folder, session.topics)

    def keep_running(self, note_death: Callable[[str], None]) -> None:
        """Restart the broker if it has died. On a full disk it stays down, so that loggers keep their samples."""
        if self._broker and (problem := self._broker.problem()):
            cannot_store = self._broker.cannot_store
            self._broker.stop()
            self._broker = None
            if cannot_store:
                self._wait(problem)
            else:
                note_death(f"The embedded broker failed: {problem}")
        if self._broker is None and time.monotonic() >= self._retry_s:
            if shutil.disk_usage(self.folder).free < _ROOM_BYTES:
                return self._wait(f"the disk of {self.folder} is full. Free some disk space.")
            try:
                self._broker = NatsServer(self._settings, self.folder, self.session.topics)
            except CannotStoreError as error:
                return self._wait(str(error))
            except FadecastError as error:
                return note_death(str(error))
            if self.problem:
                log.info("The embedded broker takes messages again.")
            self.problem = None

    def stop(self) -> None:
        """Stop the broker, and free its folder for another daemon."""
        if self._broker:
            self._broker.stop()
        self._lock.release()

    def _wait(self, cause: str) -> None:
        self.problem, self._retry_s = f"The embedded broker is stopped for now: {cause}", time.monotonic() + _RETRY_S
        self._throttle.warning("full", self.problem)

    def _remember(self, session: Session) -> None:
        partial = self._record.with_suffix(".partial")
        try:
            partial.write_bytes(msgspec.json.encode(session))
            partial.replace(self._record)
        except OSError as error:
            raise CannotStoreError(self.folder, error) from None
