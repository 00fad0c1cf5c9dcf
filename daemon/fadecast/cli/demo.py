"""A simulated lab, end to end: real MQTT, the real daemon, and the truth to hold its forecasts against."""

import os
import shlex
import signal
import sys
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from fadecast.cli.console import console, progress_bar
from fadecast.cli.status import Row, status_table

if TYPE_CHECKING:
    from fadecast.ingest.publisher import Publisher
    from fadecast.service.lab import Lab
    from fadecast.simulation.demo import DemoCell
    from fadecast.simulation.demo_daemon import DemoDaemon

_LOGGING_EVERY_S = 10.0


def demo(context: typer.Context) -> None:
    """Run a dozen simulated cells through the real daemon, in a scratch folder.

    Example: fadecast demo
    """
    from fadecast.ingest.publisher import Publisher
    from fadecast.service.lab import open_lab
    from fadecast.simulation.demo import demo_cells
    from fadecast.simulation.demo_daemon import demo_daemon

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The lab's own secrets stay out: a simulated alert must not reach its real webhook.
    for name in [name for name in os.environ if name.startswith("FADECAST_")]:
        del os.environ[name]
    now_s = time.time()
    with demo_daemon(Path(tempfile.mkdtemp(prefix="fadecast-demo-"))) as daemon:
        cells = demo_cells(now_s)
        daemon.wait_until(lambda: bool(daemon.health()), "start")
        with open_lab(daemon.settings) as lab, Publisher(daemon.settings.mqtt) as publisher:
            _send_past(lab, daemon, publisher, cells, now_s)
            _report(lab, daemon, cells)
            if sys.stdout.isatty():
                _keep_logging(daemon, publisher, cells, now_s)


def _send_past(lab: "Lab", daemon: "DemoDaemon", publisher: "Publisher", cells: list["DemoCell"], now_s: float) -> None:
    from fadecast_storage import cells as stored

    pasts = {cell.cell_id: cell.between(0, now_s) for cell in cells}
    total = sum(map(len, pasts.values()))
    print(f"Sending {total:,} samples of {len(cells)} simulated LFP cells over MQTT to a fadecast daemon.", flush=True)
    with progress_bar() as bar:
        task = bar.add_task("Storing and forecasting", total=total)

        def is_all_stored() -> bool:
            with lab.db.read() as connection:
                count = stored.totals(connection)[1]
            bar.update(task, completed=count)
            return count == total

        for cell_id, samples in pasts.items():
            publisher.send(cell_id, samples)
            is_all_stored()
        daemon.wait_until(lambda: is_all_stored() and daemon.health().get("backlog") == 0, "finish its forecasts")
    with lab.db.write() as connection:
        keys = {row["cell_id"]: row["id"] for row in stored.all_cells(connection)}
        for cell in cells:
            stored.change(connection, keys[cell.cell_id], {"note": cell.note})


def _report(lab: "Lab", daemon: "DemoDaemon", cells: list["DemoCell"]) -> None:
    from fadecast_storage import queries

    with lab.db.read() as connection:
        rows = queries.read_view(connection, "cell_status", "remaining_days")
    lives = {cell.cell_id: cell.life_days for cell in cells}

    def miss(row: Row) -> str:
        return "-" if row["eol_day"] is None else f"{row['eol_day'] / lives[row['cell_id']] - 1:+.1%}"

    out = console()
    out.print("\nLive forecasts of simulated cells, beside each one's true simulated life", style="bold")
    truth = {"True life": lambda row: f"{lives[row['cell_id']]:.1f}", "Error": miss}
    out.print(status_table(rows, truth))
    for row in rows:
        if row["warning"]:
            out.print(f"! {row['cell_id']}: {row['warning']}", style="yellow")
    config = shlex.quote(str(daemon.config_file))
    print(f"\nThe database is {lab.db.name}")
    print(f"Look closer with: fadecast --config {config} show {rows[len(rows) // 2]['cell_id']}")


def _keep_logging(daemon: "DemoDaemon", publisher: "Publisher", cells: list["DemoCell"], sent_until_s: float) -> None:
    """The cells go on cycling in real time, so that the dashboard shows a lab at work."""
    try:
        print(f"\nThe dashboard is at http://127.0.0.1:{daemon.settings.web.port}/ (Ctrl-C stops it)", flush=True)
        while True:
            time.sleep(_LOGGING_EVERY_S)
            daemon.check_alive()
            now_s = time.time()
            for cell in cells:
                publisher.send(cell.cell_id, cell.between(sent_until_s, now_s))
            sent_until_s = now_s
    except KeyboardInterrupt:
        print("\nStopping the daemon.")
