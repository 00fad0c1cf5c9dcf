"""Real daemons, brokers and database servers, on free loopback ports."""

import atexit
import getpass
import io
import itertools
import json
import os
import random
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from contextlib import chdir, closing, suppress
from functools import cache
from pathlib import Path
from unittest import mock

import psutil
import pytest
from paho.mqtt import publish as paho

from fadecast.cli.main import main
from fadecast.ingest.publisher import Publisher
from fadecast.settings import load_settings
from support.data import PROJECT
from support.forked import Forked

PATIENCE_S = 180  # for anything that is sure to happen; only a failing test waits this long
# Below the ports that the daemon picks for itself, and those that the system hands to outgoing connections.
_PORT_BLOCKS = range(10_000, 30_000, 400)
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@cache
def _own_ports():
    """Claim a block of ports for this process, by listening on the block's first port for as long as it runs.

    A port stays unused between its choice and a daemon's start, so no other test process may choose from the block.
    """
    for first in random.Random().sample(_PORT_BLOCKS, len(_PORT_BLOCKS)):
        with suppress(OSError):
            claim = socket.create_server(("127.0.0.1", first))
            atexit.register(claim.close)
            return itertools.cycle(range(first + 1, first + _PORT_BLOCKS.step))
    raise RuntimeError("no free block of ports")


def free_port():
    for port in itertools.islice(_own_ports(), _PORT_BLOCKS.step):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise RuntimeError("no free port")


def wait_for(condition, what="the condition", timeout_s=PATIENCE_S, max_pause_s=0.5):
    """The condition's first true value. `what` may be a function that describes the state at the end."""
    began_s = time.monotonic()
    while not (value := condition()):
        waited_s = time.monotonic() - began_s
        assert waited_s < timeout_s, f"timed out waiting for {what() if callable(what) else what}"
        time.sleep(min(0.03 + waited_s / 10, max_pause_s))  # asking often slows what is being waited for
    return value


def is_listening(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
        return True
    return False


def program(name, *more_folders):
    found = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin", *map(str, more_folders)]))
    return found or pytest.skip(f"{name} is not installed")


def toml_text(table, prefix=""):
    nested = {k: v for k, v in table.items() if isinstance(v, dict) or (k == "sources" and v)}
    text = "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items() if key not in nested)
    for key, value in nested.items():
        for item in [value] if isinstance(value, dict) else value:
            text += (f"[{prefix}{key}]\n" if item is value else f"[[{prefix}{key}]]\n") + toml_text(
                item, f"{prefix}{key}."
            )
    return text


class Site:
    """A folder with a config.toml, in which commands and a daemon run as a user would run them.

    Keyword arguments are sections of the settings, laid over ones with free ports and no retraining.
    """

    def __init__(self, folder, **sections):
        self.folder, self.process, self.env = Path(folder), None, dict(os.environ)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.config, self.database = self.folder / "config.toml", self.folder / "fadecast.db"
        self._sections = {
            "storage": {"url": f"sqlite:///{self.database}"},
            "mqtt": {"port": free_port()},
            "web": {"port": free_port()},
            "training": {"automatic": False},
        }
        self.configure(**sections)

    def configure(self, **sections):
        for name, values in sections.items():
            self._sections[name] = self._sections.get(name, {}) | values
        self.config.write_text(toml_text(self._sections))
        self.url = f"http://127.0.0.1:{self._sections['web']['port']}"

    @property
    def settings(self):
        return load_settings(self.config)

    def command(self, *arguments):
        return [sys.executable, "-m", "fadecast", "--config", str(self.config), *map(str, arguments)]

    def run(self, *arguments, status=0):
        """In this process, which saves the imports. Commands that take over signals get one of their own.

        A `status` of None takes any.
        """
        if arguments[0] == "run":
            (log := self.folder / "refused.log").write_text("")
            process = Forked(self.command(*arguments)[3:], self.folder, self.env, log, spare_count=1)
            try:
                done = subprocess.CompletedProcess(arguments, process.wait(280), "", log.read_text())
            finally:
                process.kill()
        elif arguments[0] in ("serve", "follow", "demo"):
            command = self.command(*arguments)
            done = subprocess.run(command, cwd=self.folder, env=self.env, capture_output=True, text=True, timeout=280)
        else:
            done = self._call(arguments)
        assert status in (None, done.returncode) and "Traceback" not in done.stderr, done.stdout + done.stderr
        return done

    def _call(self, arguments):
        out, errors = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
        with (
            chdir(self.folder),
            mock.patch.dict(os.environ, self.env),
            mock.patch.multiple(sys, argv=["fadecast", *self.command(*arguments)[3:]], stdout=out, stderr=errors),
            pytest.raises(SystemExit) as end,
        ):
            main()
        texts = (stream.buffer.getvalue().decode() for stream in (out, errors))
        return subprocess.CompletedProcess(arguments, end.value.code or 0, *texts)

    def start(self, wait=True, options=(), **how):
        """`how` is for `Forked`."""
        self.process = Forked(
            self.command("run", *options)[3:], self.folder, self.env, self.folder / "daemon.log", **how
        )
        if wait:
            wait_for(lambda: self.health().get("status") == "ok" or self.process.poll() is not None, self.log)
            assert self.process.poll() is None, self.log()
        return self

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE_S) == 0, self.log()

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def child(self, word):
        """The daemon's child process that has this word as its name or in its command line, if it has one now."""
        for child in psutil.Process(self.process.pid).children():
            with suppress(psutil.Error):
                if any(part.rpartition("/")[2] == word for part in (child.name(), *child.cmdline())):
                    return child
        return None

    def wait_for_child(self, word):
        """A child takes its name a moment after it starts, and the daemon may be healthy before that."""
        return wait_for(lambda: self.child(word), lambda: f"the child {word}\n{self.log()}")

    def log(self):
        return (self.folder / "daemon.log").read_text()

    def get(self, path):
        try:
            return _DIRECT.open(self.url + path, timeout=60).read().decode()
        except urllib.error.HTTPError as error:
            return error.read().decode()

    def health(self):
        with suppress(OSError):
            return json.loads(self.get("/healthz"))
        return {}

    def sql(self, query, *values):
        with closing(sqlite3.connect(self.database, timeout=30)) as connection:
            connection.row_factory = sqlite3.Row
            return [dict(row) for row in connection.execute(query, values)]

    def publisher(self):
        """One that waits for the broker, and is back as soon as that is."""
        publisher = Publisher(self.settings.mqtt, wait_for_broker=True)
        publisher._client.reconnect_delay_set(0.05, 0.05)
        return publisher

    def send(self, cells):
        """Publish {cell id: Samples}, until the broker has accepted all."""
        with Publisher(self.settings.mqtt) as publisher:
            for cell_id, samples in cells.items():
                publisher.send(cell_id, samples)
            publisher.flush()

    def publish(self, topic, *payloads, retain=False):
        messages = [(topic, p if isinstance(p, str | bytes) else json.dumps(p), 1, retain) for p in payloads]
        paho.multiple(messages, port=self.settings.mqtt.port, hostname="127.0.0.1")

    def sample_count(self):
        return self.sql("SELECT coalesce(sum(sample_count), 0) AS n FROM cell_status")[0]["n"]

    def settle(self, sample_count):
        """Wait until the lab has so many samples, and all that follows from them."""
        wait_for(
            lambda: self.sample_count() >= sample_count and self.health().get("backlog") == 0,
            lambda: f"{sample_count} samples; there are {self.sample_count()}, {self.health()}\n{self.log()}",
        )


class Mosquitto:
    """With the settings that the project recommends."""

    def __init__(self, folder, extra="allow_anonymous true"):
        self.port, self.folder, self.process = free_port(), Path(folder), None
        self.folder.mkdir(parents=True, exist_ok=True)
        local = f"user {getpass.getuser()}\npersistence_location {self.folder}/\n"
        local += f"listener {self.port} 127.0.0.1\n{extra}\n"
        (self.folder / "mosquitto.conf").write_text((PROJECT / "deploy/mosquitto.conf").read_text() + local)
        self.settings = {"port": self.port, "embedded": False}

    def start(self):
        with (self.folder / "mosquitto.log").open("ab") as log:
            self.process = subprocess.Popen([program("mosquitto"), "-c", self.folder / "mosquitto.conf"], stderr=log)
        wait_for(lambda: is_listening(self.port), (self.folder / "mosquitto.log").read_text)
        return self

    def stop(self):
        if self.process:
            self.process.terminate()
            self.process.wait(PATIENCE_S)


@pytest.fixture
def make_site(tmp_path):
    """Makes `Site`s, and kills whatever daemon is left running in them."""
    sites = []

    def make(**sections):
        sites.append(Site(tmp_path / f"site{len(sites)}", **sections))
        return sites[-1]

    yield make
    for site in sites:
        site.kill()


@pytest.fixture
def mosquitto(tmp_path):
    """Not yet started."""
    broker = Mosquitto(tmp_path / "mosquitto")
    yield broker
    broker.stop()


@pytest.fixture(scope="session")
def postgres_server():
    tools = Path(program("initdb", *sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True))).resolve().parent
    user = "postgres" if os.geteuid() == 0 else None  # it will not run as root
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        quietly = {"user": user, "cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        subprocess.run(
            [tools / "initdb", "-D", "data", "-U", "lab", "-A", "trust", "-E", "UTF8", "-N"], check=True, **quietly
        )
        port = free_port()
        server = subprocess.Popen(
            [tools / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", str(port), "-k", ""], **quietly
        )
        ready = [tools / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(port), "-U", "lab"]
        try:
            wait_for(lambda: subprocess.run(ready).returncode == 0, "PostgreSQL")
            yield f"postgresql://lab@127.0.0.1:{port}"
        finally:
            server.send_signal(signal.SIGQUIT)
            server.wait()


def new_database(server, options=""):
    import psycopg

    name = f"lab_{os.urandom(4).hex()}"
    with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name} {options}")
    return f"{server}/{name}"


@pytest.fixture
def postgres_url(postgres_server):
    return new_database(postgres_server)
