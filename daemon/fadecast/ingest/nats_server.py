"""The process behind the embedded broker: nats-server, which speaks MQTT 3.1.1 and keeps its queue on disk."""

import logging
import os
import random
import re
import shutil
import socket
import subprocess
import sys
import sysconfig
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from fadecast.errors import FadecastError, UsageError
from fadecast.ingest.client import DEFAULT_USER, broker_name
from fadecast.logs import Throttle
from fadecast.settings import Mqtt, is_loopback

log = logging.getLogger(__name__)

_START_S = 120.0  # a long queue takes a while to read back
_STOP_S = 20.0  # to write out its queue
_PORT_WAIT_S = 5.0
# The broker of a daemon that was killed a moment ago holds the port until it has stopped in good order.
_ORPHAN_WAIT_S = 60.0
# These lie below the ports of outgoing connections, one of which could take a port before it is listened on.
_SPARE_PORTS = range(30_000, 32_768)
# After one of these lines in its log, the broker stays up but stores nothing.
_CANNOT_STORE = re.compile(
    r"out of (space|resources)|critical write error|no space left|not enough space|quota exceeded|file too large", re.I
)
# Linux can end a child with its parent, even a parent killed outright. This asks for it, then runs the broker.
CAN_END_WITH_PARENT = sys.platform == "linux"
_END_WITH_PARENT = (
    "import ctypes, os, sys; ctypes.CDLL(None).prctl(1, 15); "
    "os.getppid() == int(sys.argv[1]) and os.execv(sys.argv[2], sys.argv[2:])"
)
# Elsewhere a second process waits for the daemon's end of a pipe to close, and then stops the broker.
_GUARD = "import os, signal, sys; sys.stdin.read(); os.kill(int(sys.argv[1]), signal.SIGTERM)"
# Ctrl-C must reach only the daemon, which stops the broker last. That takes a new session, or on Windows a new group.
_NEW_GROUP: int = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)
# Unacknowledged messages for each subscription, and the server's own limit for a whole session.
_IN_FLIGHT, _IN_FLIGHT_FOR_ALL_TOPICS = 2000, 65_535


def free_ports(count: int) -> list[int]:
    """Find loopback ports for another process to listen on."""
    found: list[int] = []
    for port in random.sample(_SPARE_PORTS, len(_SPARE_PORTS)):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            found.append(port)
        if len(found) == count:
            return found
    raise FadecastError(f"No loopback port from {_SPARE_PORTS[0]} to {_SPARE_PORTS[-1]} is free. Free some.")


def check_settings(settings: Mqtt) -> None:
    """Refuse MQTT settings that the embedded broker cannot work with, or that would leave it open to others."""
    if not is_loopback(settings.host) and not settings.password():
        raise UsageError(
            f"mqtt.host: the embedded broker needs a password to listen on {settings.host}. Set "
            "FADECAST_MQTT_PASSWORD or mqtt.password_file, or mqtt.embedded = false to use a broker there."
        )
    if re.search(r"[\s.*>]", settings.client_id or ""):
        raise UsageError("mqtt.client_id: the embedded broker refuses an id with a space, a dot, * or >.")
    if settings.protocol == "5":
        raise UsageError('mqtt.protocol: the embedded broker speaks MQTT 3.1.1. Use "auto".')
    if settings.tls and not (settings.cert_file and settings.key_file):
        raise UsageError("mqtt.tls: the embedded broker needs mqtt.cert_file and mqtt.key_file.")


class KilledError(FadecastError):
    """A signal ended the broker as it started, which says nothing against its settings."""


class CannotStoreError(FadecastError):
    """The broker's folder cannot be written to, as when its disk is full."""

    def __init__(self, folder: Path, cause: OSError | str) -> None:
        text = cause.strerror if isinstance(cause, OSError) else cause
        super().__init__(f"The broker cannot write to {folder}: {text}. Check the disk and mqtt.broker_folder.")


class NatsServer:
    """One run of nats-server, for a daemon that subscribes to `topics`.

    Start it from the main thread, because it ends with the thread that started it.
    """

    def __init__(self, settings: Mqtt, folder: Path, topics: Sequence[str]) -> None:
        self._unstopped = folder / "unstopped"  # outlasts a daemon that is killed
        _wait_for_port(settings, _ORPHAN_WAIT_S if self._unstopped.exists() else _PORT_WAIT_S)
        self.cannot_store: str | None = None
        self._ready = threading.Event()
        self._last_lines: deque[str] = deque(maxlen=3)
        self._guard: subprocess.Popen[bytes] | None = None
        try:
            config = folder / "broker.conf"
            config.touch(mode=0o600)
            config.write_text(_config_text(settings, folder, topics), encoding="utf-8")
            self._unstopped.touch()
        except OSError as error:
            raise CannotStoreError(folder, error) from None
        command, python = [_executable(), "--config", str(config)], [sys.executable, "-I", "-S", "-c"]
        self._process = subprocess.Popen(
            [*python, _END_WITH_PARENT, str(os.getpid()), *command] if CAN_END_WITH_PARENT else command,
            stdin=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            restore_signals=False,  # a broken log pipe must not cut short its orderly stop
            start_new_session=True,
            creationflags=_NEW_GROUP,
        )
        if not CAN_END_WITH_PARENT:
            guard = [*python, _GUARD, str(self._process.pid)]
            self._guard = subprocess.Popen(
                guard, stdin=subprocess.PIPE, start_new_session=True, creationflags=_NEW_GROUP
            )
        threading.Thread(target=self._relay_log, name="broker log", daemon=True).start()
        if not self._ready.wait(_START_S) or self.problem():
            problem, was_killed = self.problem() or "it did not become ready", (self._process.poll() or 0) < 0
            self.stop()
            if self.cannot_store:
                raise CannotStoreError(folder, self.cannot_store)
            raise (KilledError if was_killed else FadecastError)(f"The embedded broker failed to start: {problem}")

    def problem(self) -> str | None:
        """Say why the server is not taking messages, if it is not."""
        if self.cannot_store:
            return f"it cannot store messages: {self.cannot_store}. Free some disk space."
        if self._process.poll() is not None:
            return f"it exited with status {self._process.returncode}. {' '.join(self._last_lines)}"
        return None

    def stop(self) -> None:
        """Stop the server in order, or kill it if that takes too long."""
        self._process.terminate()
        try:
            self._process.wait(_STOP_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        if self._guard:
            self._guard.kill()
            self._guard.communicate()
        with suppress(OSError):
            self._unstopped.unlink()

    def _relay_log(self) -> None:
        throttle = Throttle(log)
        for line in self._process.stderr or ():
            level, text = re.sub(r"^\[\d+\] ", "", line.strip()).partition(" ")[::2]
            if "Server is ready" in text:
                self._ready.set()
            if _CANNOT_STORE.search(text):
                self.cannot_store = text
            if level in ("[ERR]", "[FTL]") or not level.startswith("["):
                self._last_lines.append(text)
                throttle.warning(level, f"Broker: {text}")
        self._process.wait()
        self._ready.set()


def _wait_for_port(settings: Mqtt, patience_s: float) -> None:
    deadline_s = time.monotonic() + patience_s
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    while True:
        try:
            return socket.create_server((settings.host, settings.port), family=family).close()
        except OSError as error:
            if time.monotonic() > deadline_s:
                raise FadecastError(
                    f"The embedded broker cannot listen on {broker_name(settings)}: {os.strerror(error.errno or 0)}. "
                    "Change mqtt.port, or set mqtt.embedded = false to use a broker that is already there."
                ) from None
            time.sleep(0.05)


def _executable() -> str:
    """Find nats-server. The packaged one comes first, since a system's own may be too old for these settings."""
    schemes = sysconfig.get_default_scheme(), sysconfig.get_preferred_scheme("user")
    packaged = [*(sysconfig.get_path("scripts", scheme) for scheme in schemes), str(Path(sys.argv[0]).parent)]
    found = shutil.which("nats-server", path=os.pathsep.join(packaged)) or shutil.which("nats-server")
    if found is None:
        raise FadecastError("nats-server was not found. Put it on PATH, or set mqtt.embedded = false.")
    return found


def _quoted(text: object) -> str:
    return '"' + "".join(f"\\x{ord(c):02x}" if c in '"\\$' or c < " " else c for c in str(text)) + '"'


def _config_text(settings: Mqtt, folder: Path, topics: Sequence[str]) -> str:
    # Each subscription gets a share of the limit, and one that ends in # gets two.
    in_flight = min(_IN_FLIGHT, _IN_FLIGHT_FOR_ALL_TOPICS // sum(1 + topic.endswith("#") for topic in topics))
    extra = ""
    if password := settings.password():
        user = _quoted(settings.username or DEFAULT_USER)
        extra += f"authorization {{ username: {user}, password: {_quoted(password)}, timeout: 10 }}\n"
    if settings.tls:
        cert, key = (_quoted(Path(str(file)).resolve()) for file in (settings.cert_file, settings.key_file))
        extra += f"tls {{ cert_file: {cert}, key_file: {key} }}\n"
    # The server's own protocol cannot be turned off. It gets a loopback port, and a password nobody knows.
    access = f'authorization {{ user: "none", password: "{os.urandom(16).hex()}" }}' if password else ""
    # Left to itself, it would limit its queue to a share of the disk space that was free when it started. It would
    # also keep every message for ever for a client that subscribed once and never came back.
    return f"""
        server_name: fadecast
        listen: "127.0.0.1:-1"
        logtime: false
        max_payload: 32MB
        max_pending: 1GB
        {access}
        jetstream {{ store_dir: {_quoted(folder)}, sync_interval: "1s", max_file_store: 1000TB }}
        mqtt {{
            host: {_quoted(settings.host)}
            port: {settings.port}
            ack_wait: "5s"
            max_ack_pending: {max(in_flight, 1)}
            consumer_inactive_threshold: "720h"
            {extra}
        }}
    """
