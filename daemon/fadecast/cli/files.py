"""Commands that read cycler files. Their shared options reach the readers through the context."""

import os
import signal
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fadecast.cli import file_options as shared
from fadecast.cli.console import console, printable, progress_bar, settings_of
from fadecast.errors import FadecastError, UsageError

if TYPE_CHECKING:
    from rich.progress import TaskID


def replay(
    context: typer.Context,
    paths: shared.Paths,
    speed: Annotated[
        float | None,
        typer.Option(metavar="N", help="N times real time. Default: as fast as the broker takes it."),
    ] = None,
    cell: shared.CellId = None,
    until_day: shared.UntilDay = None,
    timezone: shared.Timezone = None,
    start: shared.Start = None,
    date_order: shared.DateOrder = None,
    column: shared.Columns = None,
    unit: shared.Units = None,
    decimal: shared.Decimal = None,
    encoding: shared.Encoding = None,
    discharge_positive: shared.DischargePositive = False,
    end_to_end: shared.EndToEnd = False,
    all_cells: shared.AllCells = False,
) -> None:
    """Publish recorded cells to the broker.

    Example: fadecast replay cells/ --speed 3600 --until-day 10
    """
    from fadecast.cli.file_progress import Account
    from fadecast.feeds.replay import replay_cells
    from fadecast.ingest.publisher import Publisher

    if speed is not None and not speed > 0:
        raise UsageError("--speed must be above 0. Leave it out to send as fast as the broker takes it.")
    settings, options = settings_of(context), shared.read_options(context)
    with progress_bar() as bar:
        account = Account(bar, "sent")
        streams = {one.cell_id: account.chunks(one, until_day) for one in account.find(paths, options)}
        with Publisher(settings.mqtt) as publisher:
            replay_cells(streams, publisher.send, speed)
            publisher.flush()
    account.finish()


def convert(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    cell: Annotated[str | None, typer.Option(metavar="ID", help="Which cell, if the file has several.")] = None,
    timezone: shared.Timezone = None,
    start: shared.Start = None,
    date_order: shared.DateOrder = None,
    column: shared.Columns = None,
    unit: shared.Units = None,
    decimal: shared.Decimal = None,
    encoding: shared.Encoding = None,
    discharge_positive: shared.DischargePositive = False,
) -> None:
    """Print any readable file as Battery Data Format CSV.

    Example: fadecast convert channel7.xlsx > channel7.bdf.csv
    """
    from dataclasses import replace

    from fadecast.cli.file_progress import Account
    from fadecast.readers.bdf import write_csv
    from fadecast.readers.discovery import discover, stop

    options = replace(shared.read_options(context), cell_id=None, all_cells=True)
    cells = discover([file], options, stop, only_samples=True).cells
    chosen = [one for one in cells if len(cells) == 1 or one.cell_id == cell]
    if not chosen:
        names = ", ".join(one.cell_id for one in cells)
        raise UsageError(f"{file} holds {len(cells)} cells. Choose one with --cell: {names}.")
    with progress_bar() as bar:
        bar.stop()  # it would be drawn over the samples
        account = Account(bar, "written", lines_to_stderr=True)
        try:
            write_csv(account.chunks(chosen[0], None), sys.stdout)
            sys.stdout.flush()
        except BrokenPipeError:  # as after `| head`; Python would complain again on its way out
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except OSError as error:
            raise FadecastError(f"Cannot write the output: {error.strerror}.") from None
    account.finish()


def follow(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where the cycler writes its files.")],
    every: Annotated[float, typer.Option(metavar="SECONDS", help="How often to look.")] = 1.0,
    state: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="What has been sent. Default: FOLDER/.fadecast-follow.json."),
    ] = None,
    once: Annotated[bool, typer.Option("--once", help="Send what is new, as finished files, and exit.")] = False,
    cell: shared.CellId = None,
    timezone: shared.Timezone = None,
    start: shared.Start = None,
    date_order: shared.DateOrder = None,
    column: shared.Columns = None,
    unit: shared.Units = None,
    decimal: shared.Decimal = None,
    encoding: shared.Encoding = None,
    discharge_positive: shared.DischargePositive = False,
) -> None:
    """Publish the new rows of a folder's files as they grow.

    Example: fadecast follow D:/exports --timezone Europe/Oslo
    """
    from fadecast.feeds.follow import Follower
    from fadecast.ingest.publisher import Publisher

    if not folder.is_dir():
        raise UsageError(f"{folder} is not a folder. Name the one that the cycler writes its exports to.")
    if not 0 < every <= 86_400:
        raise UsageError("--every must be above 0 seconds, and at most a day.")
    mqtt, options, out = settings_of(context).mqtt, shared.read_options(context), console(stderr=True)
    broker, state = f"{mqtt.host}:{mqtt.port}", state or folder / ".fadecast-follow.json"

    def say(line: str) -> None:
        out.print(printable(line), soft_wrap=True)

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    say(f"Following {folder} for the broker at {broker}. Ctrl-C stops.")
    with suppress(KeyboardInterrupt), Publisher(mqtt, wait_for_broker=not once) as publisher:
        follower = Follower(folder, options, publisher, broker, state, say)
        while (has_more := follower.poll(is_final=once)) or not once:
            time.sleep(0 if has_more else every)
        if follower.problems:
            raise FadecastError(f"{follower.problems} of the files could not be read; see above.")


def download(
    context: typer.Context,
    data_set: Annotated[str, typer.Argument(metavar="matr", help="The Severson and Attia cells, about 10 GB.")],
    to: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to put the files.")] = Path("matr"),
    batch: Annotated[list[str] | None, typer.Option(metavar="b1|b2|b3|b4", help="Only this batch. Repeatable.")] = None,
    site: Annotated[str, typer.Option(metavar="URL", help="The site, or a mirror.")] = "https://data.matr.io",
) -> None:
    """Fetch the original Severson and Attia data set. It resumes if interrupted.

    Example: fadecast download matr --to matr/
    """
    from fadecast.readers.binary.matr import BATCHES
    from fadecast.readers.binary.matr_download import batch_path, download_batch

    days = {known.name: day for day, known in BATCHES.items()}
    if data_set != "matr" or not set(batch or ()) <= set(days):
        raise UsageError(f"The one data set is matr, and its batches are {', '.join(days)}.")
    if not site.startswith(("http://", "https://")):
        raise UsageError("--site must begin with https:// or http://.")

    def show(task: "TaskID", done: int, total: int | None) -> None:
        bar.update(task, completed=done, total=total)

    for name in batch or days:
        if not (path := batch_path(to, days[name])).exists():
            with progress_bar() as bar:
                download_batch(site, days[name], to, partial(show, bar.add_task(path.name, total=None)))
        print(printable(f"{name}: {path}"))
    print(printable(f"Next: fadecast import {to}"))
