"""Commands that run the daemon or the dashboard, and look after the database."""

import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from fadecast.cli.console import console, opened, printable, progress_bar, settings_of
from fadecast.errors import FadecastError, UsageError
from fadecast.lab.wording import counted


def run(
    context: typer.Context,
    take_over: Annotated[
        bool, typer.Option("--take-over", help="This copy of a database replaces the original, and gets its queue.")
    ] = False,
) -> None:
    """Run the daemon until it is stopped.

    Example: fadecast --config /etc/fadecast/config.toml run
    """
    from fadecast.logs import start_logging
    from fadecast.runtime.daemon import run_daemon

    settings = settings_of(context)
    start_logging()
    run_daemon(settings, take_over)


def serve(context: typer.Context) -> None:
    """Serve the dashboard and its API over a database alone.

    Example: fadecast --config archive.toml serve
    """
    from fadecast.web.server import start_web

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with opened(context, as_stored=True) as lab, suppress(KeyboardInterrupt):
        server = start_web(lab, None)
        try:
            print(f"The dashboard is at {server.address} (Ctrl-C stops it)", flush=True)
            while server.is_alive():
                time.sleep(0.2)
            raise FadecastError("The web server stopped by itself. See the messages above.")
        finally:
            server.stop()


def check(
    context: typer.Context,
    seconds: Annotated[float, typer.Option(min=0, max=3600, help="How long to listen to the broker.")] = 10.0,
) -> None:
    """Tell why no data is arriving.

    Example: fadecast check --seconds 60
    """
    from fadecast.runtime.check import run_checks

    out, all_well = console(), True
    for result in run_checks(settings_of(context), seconds):
        line = f"{'ok' if result.is_ok else 'PROBLEM':8}{result.part}: {printable(result.text)}"
        out.print(line, style=None if result.is_ok else "red", soft_wrap=True)
        all_well &= result.is_ok
    raise typer.Exit(0 if all_well else 1)


def backup(context: typer.Context, file: Annotated[Path, typer.Argument(metavar="FILE")]) -> None:
    """Copy the SQLite database, while the daemon runs or not.

    Example: fadecast backup lab-2026-01-31.db
    """
    from sqlalchemy.exc import OperationalError

    from fadecast.lab import database_identity
    from fadecast_storage import maintenance

    if file.exists():
        raise UsageError(f"{file} already exists. Give a name for a new file.")
    with opened(context, as_stored=True) as lab:
        with suppress(OperationalError):  # whoever may only read can still take a backup
            database_identity.original_of(lab)  # so that the copy knows where it came from
        maintenance.backup(lab.db, file)
    print(printable(f"Wrote {file} ({file.stat().st_size / 1e6:,.1f} MB)."))


def copy(context: typer.Context, url: Annotated[str, typer.Argument(metavar="URL")]) -> None:
    """Copy the whole lab to an empty SQLite or PostgreSQL database, and check the result.

    Example: fadecast copy postgresql://fadecast@db.example/lab
    """
    from fadecast.lab.database_copy import copy_lab

    with opened(context, as_stored=True) as lab, progress_bar() as bar:
        task = bar.add_task("Copying", total=1.0)
        done = copy_lab(lab, url, lambda share: bar.update(task, completed=share))
    counts = f"{counted(done.cell_count, 'cell')} and {counted(done.sample_count, 'sample')}"
    print(printable(f"Copied {counts} to {done.target}, and checked all {done.row_count:,} rows."))
    if done.is_move:
        print("To use it, name it in storage.url. Run no daemon on the old database from then on.")
    else:
        print("It lacks whatever the lab takes in from now on. To move the lab, stop its daemon before copying.")


def rebuild(
    context: typer.Context,
    names: Annotated[list[str] | None, typer.Argument(metavar="[CELL]...", help="Default: all.")] = None,
) -> None:
    """Work out windows, cycles and the present forecast again from the stored samples.

    Example: fadecast rebuild ch07 ch08
    """
    from fadecast.lab.edits import cell_edits
    from fadecast.lab.queries.listing import cell_ids

    with opened(context) as lab, progress_bar() as bar:
        names = names or cell_ids(lab)
        partial = [name for name in bar.track(names, description="Rebuilding") if not cell_edits.rebuild(lab, name)]
    print(f"Rebuilt {counted(len(names), 'cell')}.")
    if partial:
        print(printable(f"Windows whose samples retention took stay as they were, in: {', '.join(partial)}."))


def export(
    context: typer.Context,
    cell: Annotated[str, typer.Argument(metavar="CELL")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Default: standard output.")
    ] = None,
    cycles: Annotated[bool, typer.Option("--cycles", help="Write each cycle with its role and health.")] = False,
) -> None:
    """Write a cell's samples or capacity table as CSV, or as Parquet if FILE ends in .parquet.

    Example: fadecast export ch07 -o ch07.bdf.csv
    """
    from fadecast.lab.queries import export

    with opened(context) as lab:
        export.export(lab, cell, output or sys.stdout, cycles)
