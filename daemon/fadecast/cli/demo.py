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
from fadecast.cli.importing import say
from fadecast.cli.status import status_table

if TYPE_CHECKING:
    from fadecast_storage.records import ListedCell


def demo(context: typer.Context) -> None:
    """Run a dozen simulated cells through the real daemon, in a scratch folder.

    Example: fadecast demo
    """
    from fadecast.ingest.publisher import Publisher
    from fadecast.lab.queries.listing import list_cells
    from fadecast.runtime.demo import demo_daemon, keep_logging, send_past
    from fadecast.simulation.demo_lab import demo_cells
    from fadecast.workspace import open_lab
    from fadecast_storage.records import Selection

    # A script's background job starts with SIGINT ignored, yet the daemon obeys it, and the two must stop together.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    # The lab's own secrets stay out: a simulated alert must not reach its real webhook.
    for name in [name for name in os.environ if name.startswith("FADECAST_")]:
        del os.environ[name]
    now_s = time.time()
    with demo_daemon(Path(tempfile.mkdtemp(prefix="fadecast-demo-"))) as daemon:
        cells = demo_cells(now_s)
        daemon.wait_until(lambda: bool(daemon.health()), "start")
        with open_lab(daemon.settings) as lab, Publisher(daemon.settings.mqtt) as publisher:
            total = sum(len(cell.between(0, now_s)) for cell in cells)
            say(f"Sending {total:,} samples of {len(cells)} simulated cells over MQTT to a fadecast daemon.")
            with progress_bar() as bar:
                task = bar.add_task("Storing and forecasting", total=total)
                send_past(lab, daemon, publisher, cells, now_s, lambda count: bar.update(task, completed=count))
            lives = {cell.cell_id: cell.life_days for cell in cells}
            _report(list_cells(lab, Selection()), lives, lab.db.name, daemon.config_file)
            if not sys.stdout.isatty():
                return
            try:
                port = daemon.settings.web.port
                print(f"\nThe dashboard is at http://127.0.0.1:{port}/ (Ctrl-C stops it)", flush=True)
                keep_logging(daemon, publisher, cells, now_s)
            except KeyboardInterrupt:
                print("\nStopping the daemon.")


def _report(rows: list["ListedCell"], lives: dict[str, float], database: str, config_file: Path) -> None:
    def miss(row: "ListedCell") -> str:
        return "-" if row.eol_day is None else f"{row.eol_day / lives[row.cell_id] - 1:+.1%}"

    out = console()
    out.print("\nLive forecasts of simulated cells, beside each one's true simulated life", style="bold")
    truth = {"True life": lambda row: f"{lives[row.cell_id]:.1f}", "Error": miss}
    out.print(status_table(rows, truth))
    for row in rows:
        if row.warning:
            out.print(f"! {row.cell_id}: {row.warning}", style="yellow")
    print("\nThe oxide cells have no settings or model of their own.")
    config = shlex.quote(str(config_file))
    print(f"The database is {database}")
    print(f"Look closer with: fadecast --config {config} show {rows[len(rows) // 2].cell_id}")
