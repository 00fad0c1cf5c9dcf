"""The `fadecast` command: global options, the list of commands, and errors as plain messages."""

import atexit
import gc
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import typer

from fadecast.cli import cell, compare, demo, evaluate, files, importing, models, operations, report, show, status
from fadecast.cli.console import allow_any_text, printable
from fadecast.errors import FadecastError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(version("fadecast"))
        raise typer.Exit


@app.callback()
def options(
    context: typer.Context,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Settings. Default: ./config.toml, else built-in ones.")
    ] = None,
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Forecast each cell's capacity and end of life from a battery test lab's samples."""
    context.obj = config


# Commands, in the order that --help lists them.
for command in (
    demo.demo,
    operations.run,
    operations.serve,
    status.status,
    show.show,
    report.report,
    compare.compare,
    status.track_record,
    status.alerts,
    importing.import_files,
    files.replay,
    files.convert,
    files.follow,
    files.download,
    models.train,
    evaluate.evaluate,
    operations.check,
    status.refusals,
    operations.backup,
    operations.copy,
    operations.rebuild,
    operations.export,
):
    app.command(command.__name__.removesuffix("_files").replace("_", "-"))(command)
app.add_typer(models.app, name="models")
app.add_typer(importing.app, name="imports")
app.add_typer(cell.app, name="cell")


def main() -> None:
    """Run the command line, and turn a failure that the user can mend into a message and an exit status."""
    atexit.register(gc.freeze)  # collecting every module's objects at exit takes a third of a short command's time
    allow_any_text()
    try:
        app(prog_name="fadecast")
    except FadecastError as error:
        print(f"fadecast: {printable(str(error), keep_lines=True)}", file=sys.stderr)
        sys.exit(error.exit_status)
