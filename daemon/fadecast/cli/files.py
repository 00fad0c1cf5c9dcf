"""Commands that read cycler files."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fadecast.cli import file_options as shared
from fadecast.cli.console import console, progress_bar, settings_of
from fadecast.errors import UsageError

if TYPE_CHECKING:
    from rich.progress import Progress

    from fadecast.cli.file_account import Account
    from fadecast.readers.cells import Cell
    from fadecast.samples import Samples

Paths = Annotated[list[Path], typer.Argument(metavar="PATH...", help="Files, or folders of them.")]


def import_files(
    context: typer.Context, paths: Paths, cell: shared.CellId = None, until_day: shared.UntilDay = None
) -> None:
    """Store cycler files and forecast from them, with no broker.

    Example: fadecast import exports/ --timezone Europe/Oslo
    """
    from fadecast.readers.cells import find_cells
    from fadecast.service.intake import store_samples
    from fadecast.service.lab import open_lab
    from fadecast.service.pipeline import catch_up

    settings, options = settings_of(context), shared.read_options(context)
    with progress_bar() as bar:
        account = _account(bar, "stored")
        cells = find_cells(paths, options, account.fail)
        with open_lab(settings) as lab:
            for one, chunks in _with_chunks(cells, until_day, account, bar):
                new = sum(store_samples(lab, one.cell_id, chunk) for chunk in chunks)
                catch_up(lab, one.cell_id)
                account.say(f"{one.cell_id}: {new:,} new samples stored")
    account.finish()


def replay(
    context: typer.Context,
    paths: Paths,
    speed: Annotated[
        float | None,
        typer.Option(metavar="N", help="N times real time. Default: as fast as the broker takes it."),
    ] = None,
    cell: shared.CellId = None,
    until_day: shared.UntilDay = None,
) -> None:
    """Publish recorded cells to the broker.

    Example: fadecast replay cells/ --speed 3600 --until-day 10
    """
    from fadecast.ingest.publisher import Publisher
    from fadecast.readers.cells import find_cells
    from fadecast.simulation.replay import replay_cells

    if speed is not None and not speed > 0:
        raise UsageError("--speed must be above 0. Leave it out to send as fast as the broker takes it.")
    settings, options = settings_of(context), shared.read_options(context)
    with progress_bar() as bar:
        account = _account(bar, "sent")
        cells = find_cells(paths, options, account.fail)
        streams = {one.cell_id: chunks for one, chunks in _with_chunks(cells, until_day, account, bar)}
        with Publisher(settings.mqtt) as publisher:
            replay_cells(streams, publisher.send, speed)
            publisher.flush()
    account.finish()


def convert(
    context: typer.Context, file: Annotated[Path, typer.Argument(metavar="FILE")], cell: shared.CellId = None
) -> None:
    """Print any readable file as Battery Data Format CSV.

    Example: fadecast convert channel7.xlsx > channel7.bdf.csv
    """
    from fadecast.cli.file_account import Account
    from fadecast.readers.bdf import write_csv
    from fadecast.readers.cells import find_cells, stop

    cells = find_cells([file], shared.read_options(context), stop)
    account = Account(console(stderr=True), console(stderr=True), "written")
    write_csv((chunk for part in cells[0].recordings for chunk in account.read(part)), sys.stdout)
    account.finish()


def _account(bar: "Progress", verb: str) -> "Account":
    from fadecast.cli.file_account import Account

    # On a terminal, lines go through the bar's console so that they land above it.
    return Account(bar.console if sys.stdout.isatty() else console(), bar.console, verb)


def _with_chunks(
    cells: "list[Cell]", until_day: float | None, account: "Account", bar: "Progress"
) -> "Iterator[tuple[Cell, Iterator[Samples]]]":
    from fadecast.readers.cells import time_of_day_s

    task = bar.add_task("Reading", total=sum(len(cell.recordings) for cell in cells))

    def chunks(cell: "Cell") -> "Iterator[Samples]":
        until_s = time_of_day_s(cell, until_day)
        for recording in cell.recordings:
            yield from account.read(recording, until_s)
            bar.advance(task)

    return ((cell, chunks(cell)) for cell in cells)
