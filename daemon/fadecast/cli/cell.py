"""`fadecast cell`: notes, attributes, groups, corrections of health, and mending what was stored."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from fadecast.cli.console import opened
from fadecast.cli.importing import DryRun, say
from fadecast.cli.show import outcome_words
from fadecast.errors import UsageError

if TYPE_CHECKING:
    from fadecast.workspace import Lab

app = typer.Typer(no_args_is_help=True, help="Annotate or mend a stored cell.\n\nExample: fadecast cell exclude ch07")

Cell = Annotated[str, typer.Argument(metavar="CELL")]
Cells = Annotated[list[str], typer.Argument(metavar="CELL...")]
Cycles = Annotated[list[str], typer.Argument(metavar="CYCLES...", help="Such as 12 or 12-15.")]
Undo = Annotated[bool, typer.Option("--undo", help="Take it back.")]
Time = Annotated[str | None, typer.Option(metavar="TIME", help="ISO 8601; UTC unless it has a zone.")]


def _seconds(text: str, option: str) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise UsageError(f"{option}: {text!r} is not a time. Write it like 2026-01-31T14:00Z.") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _set_flag(context: typer.Context, cell: str, flag: Literal["excluded", "stopped"], value: bool, done: str) -> None:
    from fadecast.lab.edits.cell_edits import set_excluded, set_stopped

    with opened(context) as lab:
        (set_excluded if flag == "excluded" else set_stopped)(lab, cell, value)
    say(f"{cell} {done}.")


@contextmanager
def _showing_change(context: typer.Context, cell: str) -> Iterator["Lab"]:
    """Open the lab for an edit, and then print the cell's health and end of life as they were and as they are."""
    from fadecast.lab.queries.listing import status_of

    def outcome(lab: "Lab") -> str:
        with lab.db.read() as connection:
            return outcome_words(status_of(lab, connection, cell))

    with opened(context) as lab:
        before = outcome(lab)
        yield lab
        after = outcome(lab)
    for line in [f"Unchanged: {after}"] if after == before else [f"Before: {before}", f"After:  {after}"]:
        say(line)


@app.command()
def ignore(context: typer.Context, cell: Cell, cycles: Cycles) -> None:
    """Leave cycles out of a cell's health. They stay stored.

    Example: fadecast cell ignore ch07 12 40-43
    """
    from fadecast.lab.edits import corrections

    with _showing_change(context, cell) as lab:
        corrections.ignore(lab, cell, cycles)
        say(f"Ignored in {cell}: {', '.join(cycles)}. `fadecast cell unignore` takes that back.")


@app.command()
def unignore(context: typer.Context, cell: Cell, cycles: Cycles) -> None:
    """Undo `ignore` for these cycles.

    Example: fadecast cell unignore ch07 40-43
    """
    from fadecast.lab.edits import corrections

    with _showing_change(context, cell) as lab:
        corrections.unignore(lab, cell, cycles)
        say(f"Not ignored in {cell}: {', '.join(cycles)}.")


@app.command()
def baseline(
    context: typer.Context,
    cell: Cell,
    cycle: Annotated[int | None, typer.Argument(metavar="CYCLE")] = None,
    undo: Undo = False,
) -> None:
    """Make a cycle 100 %, and let the cycles like it measure health.

    Example: fadecast cell baseline ch07 5
    """
    from fadecast.lab.edits import corrections

    if cycle is None and not undo:
        raise UsageError("Name the cycle that is 100 %, or add --undo to let fadecast choose it again.")
    with _showing_change(context, cell) as lab:
        corrections.set_baseline(lab, cell, None if undo else cycle)
        say(
            f"fadecast chooses 100 % for {cell}."
            if undo
            else f"Cycle {cycle} of {cell} is 100 %. --undo takes that back."
        )


@app.command()
def same(context: typer.Context, cell: Cell, undo: Undo = False) -> None:
    """Say that the steps in a cell's capacity so far are real, and that no new cell took its channel.

    Example: fadecast cell same ch07
    """
    from fadecast.lab.edits import corrections

    with _showing_change(context, cell) as lab:
        corrections.set_same(lab, cell, not undo)
        say(f"fadecast judges the steps of {cell}." if undo else f"{cell} is one cell so far. --undo takes that back.")


@app.command("set")
def set_attributes(
    context: typer.Context, cell: Cell, values: Annotated[list[str], typer.Argument(metavar="NAME=VALUE...")]
) -> None:
    """Give a cell attributes, such as its mass or its channel. An empty value removes one.

    Example: fadecast cell set ch07 mass_g=0.012 channel=A3 supplier=B
    """
    from fadecast.lab.attributes import attributes_of, parse_attributes
    from fadecast.lab.edits import attribute_edits

    given = parse_attributes(values)
    with _showing_change(context, cell) as lab:
        was = attributes_of(lab, cell)
        attribute_edits.set_attributes(lab, cell, given)
        for name, value in given.items():
            say(f"{name} of {cell} is {value or 'not set'}. It was {was.get(name, 'not set')}.")


@app.command()
def note(context: typer.Context, cell: Cell, text: Annotated[str, typer.Argument(metavar="TEXT")]) -> None:
    """Attach a note to a cell. Empty text removes it.

    Example: fadecast cell note ch07 "supplier B, lot 4"
    """
    from fadecast.lab.edits import cell_edits

    with opened(context) as lab:
        cell_edits.set_note(lab, cell, text)
    say(f"{cell} has {'its' if text else 'no'} note.")


@app.command()
def exclude(context: typer.Context, cell: Cell) -> None:
    """Keep a cell out of training and evaluation. It still gets forecasts.

    Example: fadecast cell exclude ch07
    """
    _set_flag(context, cell, "excluded", True, "is left out of training from now on")


@app.command()
def include(context: typer.Context, cell: Cell) -> None:
    """Undo `exclude`.

    Example: fadecast cell include ch07
    """
    _set_flag(context, cell, "excluded", False, "counts for training again")


@app.command()
def group(
    context: typer.Context,
    words: Annotated[list[str], typer.Argument(metavar="NAME CELL...")],
    by: Annotated[bool, typer.Option("--by", help="The words name attributes. Group all cells by those.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list the groups.")] = False,
) -> None:
    """Put cells in a group of replicates, or with --by make groups from attributes. A cell is in at most one.

    Example: fadecast cell group "supplier B" ch07 ch08 ch09

    Example: fadecast cell group --by temperature_c charge_c
    """
    from fadecast.lab.edits import attribute_edits, cell_edits

    if not by and len(words) < 2:
        raise UsageError("Name a group and then its cells, or add --by to make groups from attributes.")
    with opened(context) as lab:
        groups = attribute_edits.groups_by(lab, words) if by else {words[0]: words[1:]}
        if not dry_run:
            cell_edits.set_groups(lab, {cell: name for name, cells in groups.items() for cell in cells})
    for name, cells in groups.items():
        say(f"{'Would be in' if dry_run else 'In'} group {name}: {', '.join(cells)}.")


@app.command()
def ungroup(
    context: typer.Context,
    cells: Cells,
    by_pattern: Annotated[bool, typer.Option("--by-pattern", help="Let the settings choose their groups.")] = False,
) -> None:
    """Take cells out of their groups.

    Example: fadecast cell ungroup ch07
    """
    from fadecast.lab.edits import cell_edits

    with opened(context) as lab:
        cell_edits.set_group(lab, cells, None, by_pattern)
    say(f"{'Grouped by the settings' if by_pattern else 'In no group'}: {', '.join(cells)}.")


@app.command()
def stop(context: typer.Context, cell: Cell) -> None:
    """Record that a test was ended before the cell was. Nothing is removed.

    Example: fadecast cell stop ch07
    """
    _set_flag(context, cell, "stopped", True, "is marked as stopped. Its data is kept")


@app.command()
def resume(context: typer.Context, cell: Cell) -> None:
    """Undo `stop`.

    Example: fadecast cell resume ch07
    """
    _set_flag(context, cell, "stopped", False, "is no longer marked as stopped")


@app.command()
def rename(
    context: typer.Context,
    old: Annotated[str, typer.Argument(metavar="OLD")],
    new: Annotated[str, typer.Argument(metavar="NEW")],
) -> None:
    """Give a cell another id. It keeps its data, forecasts and alerts.

    Example: fadecast cell rename ch07 lot4-01
    """
    from fadecast.lab.edits import cell_edits

    with opened(context) as lab:
        was = cell_edits.rename(lab, old, new)
    say(f"{old} is now {new}.")
    if (type_name := lab.settings.type_of(new)) != was.cell_type:
        say(f"By the settings, that id has {f'the type {type_name}' if type_name else 'no type'}.")
    if was.daemon is not None:
        say(f"Samples that still come as {old} start a new cell.")


@app.command()
def merge(
    context: typer.Context,
    source: Annotated[str, typer.Argument(metavar="FROM")],
    target: Annotated[str, typer.Argument(metavar="INTO")],
    dry_run: DryRun = False,
    force: Annotated[bool, typer.Option("--force", help="Merge even if their samples conflict.")] = False,
) -> None:
    """Join two parts of one test that were stored under different ids.

    Example: fadecast cell merge ch07-restart ch07
    """
    from fadecast.lab.edits import merge

    with opened(context) as lab:
        merge.merge(lab, source, target, say, dry_run, force)
    say("Nothing was changed." if dry_run else f"Merged {source} into {target}.")


@app.command()
def delete(
    context: typer.Context,
    cell: Cell,
    yes: Annotated[bool, typer.Option("--yes", help="Without this, it only says what would be removed.")] = False,
) -> None:
    """Remove a cell and all its data for good.

    Example: fadecast cell delete ch07 --yes
    """
    from fadecast.lab.edits import cell_edits

    with opened(context) as lab:
        cell_edits.delete(lab, cell, say, dry_run=not yes)
    if not yes:
        raise UsageError("Nothing was removed. This cannot be undone, so add --yes if you mean it.")
    say(f"Deleted {cell}.")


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
    from fadecast.lab.edits import cell_edits

    with opened(context) as lab:
        moved = cell_edits.split(lab, cell, name, _seconds(at, "--at") if at else None)
    say(f"Moved {moved:,} samples from {cell} to {name}.")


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
    from fadecast.lab.edits import cell_edits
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
        changed = cell_edits.correct(lab, cell, sent_as, span_s)
    say(f"Converted {changed:,} samples of {cell}.")
