"""`fadecast import`, and `fadecast imports`, which lists and undoes them."""

from typing import TYPE_CHECKING, Annotated

import typer

from fadecast.cli.console import console, opened, print_json, printable, progress_bar, settings_of, table_of
from fadecast.cli.file_options import FileArguments, Paths, read_options, typed_again, with_file_options
from fadecast.errors import FadecastError

if TYPE_CHECKING:
    from fadecast_storage.imports import LoggedImport

app = typer.Typer()

DryRun = Annotated[bool, typer.Option("--dry-run", help="Only say what would be removed.")]


def say(line: str) -> None:
    """Print a line at once, with the control characters of users' text spelt out."""
    print(printable(line), flush=True)


@with_file_options()
def import_files(
    context: typer.Context,
    paths: Paths,
    given: FileArguments,
    force: Annotated[bool, typer.Option("--force", help="Store samples even if they conflict with others.")] = False,
    replace: Annotated[
        bool, typer.Option("--replace", help="Capacity tables take the place of the stored rows.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what the files hold.")] = False,
) -> None:
    """Store cycler files and capacity tables, and forecast from them, with no broker.

    Example: fadecast import exports/ --timezone Europe/Oslo
    """
    from fadecast.cli.file_preview import show_preview
    from fadecast.cli.file_progress import FileProgress
    from fadecast.lab.imports.importer import Importer, RefusedError
    from fadecast.runtime.children import catching_up, collect_seldom
    from fadecast.workspace import open_lab

    if dry_run:
        return show_preview(paths, read_options(context, given), given.until_day, typed_again(context))
    collect_seldom()
    settings, options, refused = settings_of(context), read_options(context, given), 0
    with progress_bar() as bar:
        progress = FileProgress(bar, "stored", command=typed_again(context))
        found = progress.discover(paths, options)

        def refuse(source: str, error: RefusedError) -> None:
            nonlocal refused
            refused += 1
            bar.console.print(printable(f"fadecast: {source}: {error}"), soft_wrap=True)

        with open_lab(settings) as lab, catching_up(lab) as catch_up:
            importer = Importer(lab, paths, force, replace, given.end_to_end)
            for one in found.cells:
                is_dated = any(part.is_dated for part in one.recordings)
                try:
                    count = importer.add_samples(one.cell_id, progress.chunks(one, given.until_day), is_dated)
                except RefusedError as error:
                    refuse(", ".join(part.source for part in one.recordings), error)
                    continue
                if count is not None:
                    catch_up(one.cell_id)
                    progress.say(f"{one.cell_id}: {count:,} new samples stored")
            for cell_id, outcome in importer.add_tables(found.curves, given.until_day).items():
                if isinstance(outcome, RefusedError):
                    refuse(", ".join(part.source for part in found.curves if part.cell_id == cell_id), outcome)
                else:
                    catch_up(cell_id)
                    progress.say(f"{cell_id}: {outcome:,} new capacities stored")
            for source, rows in found.attributes.items():
                outcomes = importer.add_attributes(rows).values()
                for refusal in (outcome for outcome in outcomes if isinstance(outcome, RefusedError)):
                    refuse(source, refusal)
                described = sum(isinstance(outcome, int) and outcome > 0 for outcome in outcomes)
                progress.say(f"{source}: new attributes stored for {described:,} of {len(rows):,} cells")
            if importer.import_id is not None:
                progress.say(f"`fadecast imports undo {importer.import_id}` undoes this import.")
    progress.finish()
    if refused:
        raise FadecastError(f"{refused} cell{'s were' if refused > 1 else ' was'} refused; see above.")


@app.callback(invoke_without_command=True)
def imports(
    context: typer.Context,
    limit: Annotated[int, typer.Option(min=1, max=1_000_000, help="How many to list.")] = 50,
    as_json: Annotated[bool, typer.Option("--json", help="For programs.")] = False,
) -> None:
    """List the imports that stored something, the newest first.

    Example: fadecast imports --limit 5
    """
    if context.invoked_subcommand is not None:
        return
    from fadecast.lab.queries.listing import list_imports
    from fadecast.workspace import EmptyLabError

    try:
        with opened(context) as lab:
            found = list_imports(lab, limit)
    except EmptyLabError:
        found = []
    if as_json:
        print_json(found)
    elif found:
        headings = ("ID", "When (UTC)", "Files", "Cells", "Stored")
        console().print(table_of(headings, [_row(one) for one in found], left=4))
    else:
        print("Nothing has been imported yet.")


def _row(one: "LoggedImport") -> tuple[str, ...]:
    names = ", ".join(one.cells[:3]) + f" and {len(one.cells) - 3:,} more" * (len(one.cells) > 3)
    counts = [f"{n:,} {noun}" for n, noun in ((one.sample_count, "samples"), (one.capacity_count, "capacities")) if n]
    stored = "undone" if one.undone_at else ", ".join(counts) or "nothing left"
    paths = one.paths if len(one.paths) <= 100 else f"…{one.paths[-99:]}"
    return str(one.id), one.imported_at[:16].replace("T", " "), paths, names, stored


@app.command()
def undo(context: typer.Context, number: Annotated[int, typer.Argument(metavar="ID")], dry_run: DryRun = False) -> None:
    """Remove what an import stored. Samples that also came live, or in another import, stay.

    Example: fadecast imports undo 3
    """
    from fadecast.lab.imports.undo import undo_import

    with opened(context) as lab:
        undo_import(lab, number, say, dry_run)
    say("Nothing was changed." if dry_run else f"Import {number} is undone.")
