"""The demo's daemon, with a folder and ports of its own, and the simulated loggers that feed it."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from fadecast.errors import FadecastError
from fadecast.ingest.nats_server import free_ports
from fadecast.ingest.publisher import Publisher
from fadecast.lab.edits.cell_edits import set_group, set_note
from fadecast.runtime.health import Health, fetch_health
from fadecast.settings import Settings, load_settings
from fadecast.simulation.cycling import SimulatedCell
from fadecast.simulation.demo_lab import DemoCell
from fadecast.workspace import Lab
from fadecast_storage.cells import totals

_PATIENCE_S = 180.0  # for each stage of the demo, on a slow machine
_STOP_S = 20.0  # for the daemon to stop in order, before it is killed
_LOGGING_EVERY_S = 10.0
_CONFIG = """\
[storage]
url = {url}

[mqtt]
port = {mqtt_port}

[web]
port = {web_port}

[cell_types.simulated-lfp]
cells = ["sim-lfp-*"]
nominal_capacity_ah = {cell.nominal_ah}
min_voltage = {cell.min_v}
max_voltage = {cell.max_v}
eol_fraction = {cell.eol_fraction}
pretrained = "matr"
"""


@dataclass(frozen=True, slots=True)
class DemoDaemon:
    """The daemon that the demo has started, with its files."""

    config_file: Path
    log_file: Path
    settings: Settings
    process: subprocess.Popen[bytes]

    def check_alive(self) -> None:
        """Raise an error with the end of the daemon's log if it has stopped."""
        if self.process.poll() is not None:
            last_lines = self.log_file.read_text(errors="replace").strip().splitlines()[-5:]
            raise FadecastError("\n".join([f"The demo's daemon stopped. {self.log_file} ends:", *last_lines]))

    def wait_until(self, is_done: Callable[[], bool], what: str) -> None:
        """Wait for a condition. `what` is what the daemon did not do, for the error if time runs out."""
        deadline = time.monotonic() + _PATIENCE_S
        while not is_done():
            self.check_alive()
            if time.monotonic() > deadline:
                raise FadecastError(f"The demo's daemon did not {what} in time. See {self.log_file}.")
            time.sleep(0.1)

    def health(self) -> Health | None:
        """Return the daemon's health, or None while it is not ready."""
        health = fetch_health(self.settings.web)
        return health if health and health.status == "ok" else None


@contextmanager
def demo_daemon(folder: Path) -> Iterator[DemoDaemon]:
    """Start a daemon in this folder, and stop it however the block ends. It is ready once `health` is not None."""
    config_file, log_file = folder / "config.toml", folder / "daemon.log"
    url = json.dumps(f"sqlite:///{folder / 'fadecast.db'}", ensure_ascii=False)
    ports = dict(zip(("mqtt_port", "web_port"), free_ports(2), strict=True))
    config_file.write_text(_CONFIG.format(url=url, cell=SimulatedCell(), **ports), encoding="utf-8")
    settings = load_settings(config_file)
    command = [sys.executable, "-m", "fadecast", "--config", str(config_file), "run"]
    with log_file.open("wb") as log:
        process = subprocess.Popen(command, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    try:
        yield DemoDaemon(config_file, log_file, settings, process)
    finally:
        process.terminate()
        try:
            process.wait(_STOP_S)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def send_past(
    lab: Lab, daemon: DemoDaemon, publisher: Publisher, cells: list[DemoCell], now_s: float, show: Callable[[int], None]
) -> None:
    """Send the samples up to `now_s`, and wait until they are forecast. `show` is told how many are stored so far."""
    pasts = {cell.cell_id: cell.between(0, now_s) for cell in cells}

    def is_all_stored() -> bool:
        with lab.db.read() as connection:
            count = totals(connection)[1]
        show(count)
        return count == sum(map(len, pasts.values()))

    def is_all_forecast() -> bool:
        return is_all_stored() and (health := daemon.health()) is not None and health.backlog == 0

    for cell_id, samples in pasts.items():
        publisher.send(cell_id, samples)
        is_all_stored()
    daemon.wait_until(is_all_forecast, "finish its forecasts")
    for cell in cells:
        set_note(lab, cell.cell_id, cell.note)
    for group in sorted({cell.group for cell in cells if cell.group}):
        set_group(lab, [cell.cell_id for cell in cells if cell.group == group], group)


def keep_logging(daemon: DemoDaemon, publisher: Publisher, cells: list[DemoCell], sent_until_s: float) -> None:
    """Go on sending the cells' samples in real time, so that the dashboard shows a lab at work."""
    while True:
        time.sleep(_LOGGING_EVERY_S)
        daemon.check_alive()
        now_s = time.time()
        for cell in cells:
            publisher.send(cell.cell_id, cell.between(sent_until_s, now_s))
        sent_until_s = now_s
