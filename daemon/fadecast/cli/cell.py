"""`fadecast cell`: notes, exclusion from training, and mending what was stored."""

import math
from datetime import UTC, datetime
from typing import Annotated, Literal

import typer

from fadecast.cli.console import opened, printable
from fadecast.errors import UsageError

app = typer.Typer(no_args_is_help=True, help="Annotate or mend a stored cell.\n\nExample: fadecast cell exclude ch07")

Cell = Annotated[str, typer.Argument(metavar="CELL")]
Time = Annotated[str | None, typer.Option(metavar="TIME", help="ISO 8601; UTC unless it has a zone.")]


def _seconds(text: str, option: str) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise UsageError(f"{option}: {text!r} is not a time. Write it like 2026-01-31T14:00Z.") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _set_excluded(context: typer.Context, cell: str, excluded: bool, done: str) -> None:
    from fadecast.lab import edits

    with opened(context) as lab:
        edits.annotate(lab, cell, excluded=excluded)
    print(printable(f"{cell} {done}."))


@app.command()
def note(context: typer.Context, cell: Cell, text: Annotated[str, typer.Argument(metavar="TEXT")]) -> None:
    """Attach a note to a cell. Empty text removes it.

    Example: fadecast cell note ch07 "supplier B, lot 4"
    """
    from fadecast.lab import edits

    with opened(context) as lab:
        edits.set_note(lab, cell, text)
    print(printable(f"{cell} has {'its' if text else 'no'} note."))


@app.command()
def exclude(context: typer.Context, cell: Cell) -> None:
    """Keep a cell out of training and evaluation. It still gets forecasts.

    Example: fadecast cell exclude ch07
    """
    _set_excluded(context, cell, True, "is left out of training from now on")


@app.command()
def include(context: typer.Context, cell: Cell) -> None:
    """Undo `exclude`.

    Example: fadecast cell include ch07
    """
    _set_excluded(context, cell, False, "counts for training again")


@app.command()
def split(
    context: typer.Context,
    cell: Cell,
    name: Annotated[str, typer.Argument(metavar="NAME", help="The id for the old cell.")],
    at: Time = None,
) -> None:
    """Give the old cell on a reused channel its own id.

    Samples before --at move to NAME. The default is where the change was seen.

    Example: fadecast cell split ch07 ch07-first
    """
    from fadecast.lab import edits

    with opened(context) as lab:
        moved = edits.split(lab, cell, name, _seconds(at, "--at") if at else None)
    print(printable(f"Moved {moved:,} samples from {cell} to {name}."))


@app.command()
def correct(
    context: typer.Context,
    cell: Cell,
    current_unit: Annotated[Literal["A", "mA", "uA"], typer.Option(help="What was really sent.")] = "A",
    voltage_unit: Annotated[Literal["V", "mV"], typer.Option(help="What was really sent.")] = "V",
    temperature_unit: Annotated[Literal["C", "K", "F"], typer.Option(help="What was really sent.")] = "C",
    reverse_sign: Annotated[bool, typer.Option("--reverse-sign", help="Discharge was positive.")] = False,
    since: Time = None,
    until: Time = None,
) -> None:
    """Convert stored samples that were sent in other units or with the other sign.

    Each run converts again, so run it once, with --until set to when the setting was mended.

    Example: fadecast cell correct ch07 --current-unit mA --until 2026-01-31T14:00Z
    """
    from fadecast.lab import edits
    from fadecast.settings import Source

    sent_as = Source(
        current_unit=current_unit,
        voltage_unit=voltage_unit,
        temperature_unit=temperature_unit,
        current_sign="discharge-positive" if reverse_sign else "charge-positive",
    )
    if sent_as.model_dump() == Source().model_dump():
        raise UsageError("Say what was wrong: --current-unit, --voltage-unit, --temperature-unit or --reverse-sign.")
    span_s = (_seconds(since, "--since") if since else -math.inf, _seconds(until, "--until") if until else math.inf)
    with opened(context) as lab:
        changed = edits.correct(lab, cell, sent_as, span_s)
    print(printable(f"Converted {changed:,} samples of {cell}."))
