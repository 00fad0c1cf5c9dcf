"""The embedded broker: nats-server with JetStream, which speaks MQTT 3.1.1 and keeps its queue on disk."""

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
from contextlib import suppress
from pathlib import Path

from fadecast.errors import FadecastError, UsageError
from fadecast.ingest.client import DEFAULT_USER, broker_name
from fadecast.logs import Throttle
from fadecast.settings import Mqtt, is_loopback

log = logging.getLogger(__name__)

_START_S = 120.0  # a long queue takes a while to read back
_PORT_WAIT_S = 5.0  # for the broker of a daemon that was killed a moment ago
# Below those that systems hand to outgoing connections, any of which could take one before it is listened on.
_SPARE_PORTS = range(30_000, 32_768)
# After one of these the broker stays up but stores nothing.
_CANNOT_STORE = re.compile(r"out of (space|resources)|critical write error|no space left|file too large", re.I)
# Linux can end a child with its parent, even a parent killed outright. Python asks, and then becomes the broker.
_END_WITH_PARENT = (
    "import ctypes, os, sys; ctypes.CDLL(None).prctl(1, 15); "
    "os.getppid() == int(sys.argv[1]) and os.execv(sys.argv[2], sys.argv[2:])"
)


def free_ports(count: int) -> list[int]:
    """Loopback ports for another process to listen on."""
    found: list[int] = []
    for port in random.sample(_SPARE_PORTS, len(_SPARE_PORTS)):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            found.append(port)
        if len(found) == count:
            return found
    raise FadecastError(f"No loopback port from {_SPARE_PORTS[0]} to {_SPARE_PORTS[-1]} is free. Free some.")


def check_settings(settings: Mqtt) -> None:
    if not is_loopback(settings.host) and not settings.password():
        raise UsageError(
            f"mqtt.host: the embedded broker needs a password to listen on {settings.host}. Set "
            "FADECAST_MQTT_PASSWORD or mqtt.password_file, or mqtt.embedded = false to use a broker there."
        )
    if settings.protocol == "5":
        raise UsageError('mqtt.protocol: the embedded broker speaks MQTT 3.1.1. Use "auto".')
    if settings.tls and not (settings.cert_file and settings.key_file):
        raise UsageError("mqtt.tls: the embedded broker needs mqtt.cert_file and mqtt.key_file.")


class Broker:
    """Start it from the main thread: it ends with the thread that started it."""

    def __init__(self, settings: Mqtt, folder: Path) -> None:
        _wait_for_port(settings)
        self._ready = threading.Event()
        self._cannot_store: str | None = None
        self._last_lines: deque[str] = deque(maxlen=3)
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            config = folder / "broker.conf"
            config.touch(mode=0o600)
            config.write_text(_config_text(settings, folder), encoding="utf-8")
        except OSError as error:
            raise FadecastError(
                f"The broker cannot write to {folder}: {error.strerror}. Check the disk and mqtt.broker_folder."
            ) from None
        command = [_executable(), "--config", str(config)]
        if sys.platform == "linux":
            command = [sys.executable, "-I", "-S", "-c", _END_WITH_PARENT, str(os.getpid()), *command]
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
            start_new_session=True,  # Ctrl-C is for the daemon, which stops the broker last
            restore_signals=False,  # a broken log pipe must not cut short its orderly stop
        )
        threading.Thread(target=self._relay_log, name="broker log", daemon=True).start()
        if not self._ready.wait(_START_S) or self.problem():
            problem = self.problem() or "it did not become ready"
            self.stop()
            raise FadecastError(f"The embedded broker failed to start: {problem}")

    def problem(self) -> str | None:
        if self._process.poll() is not None:
            return f"it exited with status {self._process.returncode}. {' '.join(self._last_lines)}"
        return self._cannot_store

    def stop(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(20)
        except subprocess.TimeoutExpired:
            self._process.kill()

    def _relay_log(self) -> None:
        throttle = Throttle(log)
        for line in self._process.stderr or ():
            level, text = re.sub(r"^\[\d+\] ", "", line.strip()).partition(" ")[::2]
            if "Server is ready" in text:
                self._ready.set()
            if _CANNOT_STORE.search(text):
                self._cannot_store = f"it cannot store messages: {text}. Free some disk space."
            if level in ("[ERR]", "[FTL]") or not level.startswith("["):
                self._last_lines.append(text)
                throttle.warning(level, f"Broker: {text}")
        self._process.wait()
        self._ready.set()


def _wait_for_port(settings: Mqtt) -> None:
    deadline_s = time.monotonic() + _PORT_WAIT_S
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
    beside_python = os.pathsep.join([sysconfig.get_path("scripts"), str(Path(sys.argv[0]).parent)])
    found = shutil.which("nats-server") or shutil.which("nats-server", path=beside_python)
    if found is None:
        raise FadecastError("nats-server was not found. Put it on PATH, or set mqtt.embedded = false.")
    return found


def _quoted(text: object) -> str:
    return '"' + "".join(f"\\x{ord(c):02x}" if c in '"\\$' or c < " " else c for c in str(text)) + '"'


def _config_text(settings: Mqtt, folder: Path) -> str:
    extra = ""
    if password := settings.password():
        user = _quoted(settings.username or DEFAULT_USER)
        extra += f"authorization {{ username: {user}, password: {_quoted(password)}, timeout: 10 }}\n"
    if settings.tls:
        cert, key = (_quoted(Path(str(file)).resolve()) for file in (settings.cert_file, settings.key_file))
        extra += f"tls {{ cert_file: {cert}, key_file: {key} }}\n"
    # The server's own protocol cannot be turned off. It gets a loopback port, and a password nobody knows.
    access = f'authorization {{ user: "none", password: "{os.urandom(16).hex()}" }}' if password else ""
    return f"""
        server_name: fadecast
        listen: "127.0.0.1:-1"
        logtime: false
        max_payload: 32MB
        max_pending: 1GB
        {access}
        jetstream {{ store_dir: {_quoted(folder)}, sync_interval: "1s" }}
        mqtt {{
            host: {_quoted(settings.host)}
            port: {settings.port}
            ack_wait: "5s"
            max_ack_pending: 2000
            {extra}
        }}
    """
