"""The commands `replay`, `convert`, `follow` and `download`."""

import os
import signal
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from fadecast.cli.console import console, printable, progress_bar, settings_of
from fadecast.cli.file_options import FileArguments, Paths, read_options, typed_again, with_file_options
from fadecast.errors import FadecastError, UsageError


@with_file_options()
def replay(
    context: typer.Context,
    paths: Paths,
    speed: Annotated[
        float | None, typer.Option(metavar="N", help="N times real time. Default: as fast as the broker takes it.")
    ] = None,
    *,
    given: FileArguments,
) -> None:
    """Publish recorded cells to the broker.

    Example: fadecast replay cells/ --speed 3600 --until-day 10
    """
    from fadecast.cli.file_progress import FileProgress
    from fadecast.feeds.replay import replay_cells
    from fadecast.ingest.publisher import Publisher

    if speed is not None and not speed > 0:
        raise UsageError("--speed must be above 0. Leave it out to send as fast as the broker takes it.")
    settings, options = settings_of(context), read_options(context, given)
    with progress_bar() as bar:
        progress = FileProgress(bar, "sent", command=typed_again(context))
        cells = progress.discover(paths, options, only_samples=True).cells
        streams = {one.cell_id: progress.chunks(one, given.until_day) for one in cells}
        with Publisher(settings.mqtt) as publisher:
            replay_cells(streams, publisher.send, speed)
            publisher.flush()
    progress.finish()


@with_file_options(without=("cell", "until_day", "end_to_end", "all_cells"))
def convert(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    cell: Annotated[str | None, typer.Option(metavar="ID", help="Which cell, if the file has several.")] = None,
    *,
    given: FileArguments,
) -> None:
    """Print any readable file as Battery Data Format CSV.

    Example: fadecast convert channel7.xlsx > channel7.bdf.csv
    """
    from fadecast.cli.file_progress import FileProgress
    from fadecast.readers.bdf import write_csv
    from fadecast.readers.discovery import discover, raise_error

    options = replace(read_options(context, replace(given, cell=cell)), cell_id=None, all_cells=True)
    cells = discover([file], options, raise_error, only_samples=True).cells
    chosen = [one for one in cells if len(cells) == 1 or one.cell_id == cell]
    if not chosen:
        names = ", ".join(one.cell_id for one in cells)
        raise UsageError(f"{file} holds {len(cells)} cells. Choose one with --cell: {names}.")
    with progress_bar() as bar:
        bar.stop()  # It would be drawn over the samples.
        progress = FileProgress(bar, "written", lines_to_stderr=True)
        try:
            write_csv(progress.chunks(chosen[0], None), sys.stdout)
            sys.stdout.flush()
        except BrokenPipeError:  # as after `| head`; Python would complain again on its way out
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except OSError as error:
            raise FadecastError(f"Cannot write the output: {error.strerror}.") from None
    progress.finish()


@with_file_options(without=("until_day", "end_to_end", "all_cells"))
def follow(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where the cycler writes its files.")],
    every: Annotated[float, typer.Option(metavar="SECONDS", help="How often to look.")] = 1.0,
    state: Annotated[
        Path | None, typer.Option(metavar="FILE", help="What has been sent. Default: FOLDER/.fadecast-follow.json.")
    ] = None,
    once: Annotated[bool, typer.Option("--once", help="Send what is new, as finished files, and exit.")] = False,
    *,
    given: FileArguments,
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
    mqtt, options, out = settings_of(context).mqtt, read_options(context, given), console(stderr=True)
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

    days = {name: day for day, name in BATCHES.items()}
    if data_set != "matr" or not set(batch or ()) <= set(days):
        raise UsageError(f"The one data set is matr, and its batches are {', '.join(days)}.")
    if not site.startswith(("http://", "https://")):
        raise UsageError("--site must begin with https:// or http://.")

    def show(done: int, total: int | None) -> None:
        bar.update(task, completed=done, total=total)

    for name in batch or days:
        if not (path := batch_path(to, days[name])).exists():
            with progress_bar() as bar:
                task = bar.add_task(path.name, total=None)
                download_batch(site, days[name], to, show)
        print(printable(f"{name}: {path}"))
    print(printable(f"Next: fadecast import {to}"))
