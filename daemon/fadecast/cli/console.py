"""What commands share: their settings, and terminal output in which users' text stays text."""

import codecs
import io
import json
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress
    from rich.table import Table

    from fadecast.settings import Settings
    from fadecast.workspace import Lab

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def allow_any_text() -> None:
    """Write UTF-8 to a file or pipe, which on Windows would get a code page that lacks most characters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
            stream.reconfigure(encoding=stream.encoding if stream.isatty() else "utf-8", errors="backslashreplace")


def settings_of(context: typer.Context) -> "Settings":
    """Load the settings that --config names, or the default ones."""
    from fadecast.settings import load_settings

    return load_settings(context.obj)


@contextmanager
def opened(context: typer.Context, create: bool = False, as_stored: bool = False) -> Iterator["Lab"]:
    """Open the lab that the settings name, with results that follow them unless they are wanted `as_stored`."""
    from fadecast.lab.settings_check import follow_settings
    from fadecast.settings import DEFAULT_FILE
    from fadecast.workspace import open_lab

    with open_lab(settings_of(context), read_only=not create) as lab:
        # With no settings file, the lab's own may merely not have been found.
        if not as_stored and (context.obj is not None or DEFAULT_FILE.exists()):
            follow_settings(lab)
        yield lab


def printable(text: str, keep_lines: bool = False) -> str:
    """Spell out control characters, which a terminal would obey."""
    return _CONTROL.sub(lambda m: m[0] if keep_lines and m[0] == "\n" else ascii(m[0])[1:-1], text)


def print_json(document: object) -> None:
    """Print records, or lists and dicts of them, for programs to read."""
    import msgspec

    print(json.dumps(msgspec.to_builtins(document), indent=2))


def console(stderr: bool = False) -> "Console":
    """Return a console that reads no markup in strings, and does not wrap tables for a pipe."""
    from rich.console import Console

    plain = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not plain.is_terminal:
        plain.width = 200
    return plain


def progress_bar() -> "Progress":
    """Return a bar on standard error that leaves nothing behind, and is silent off a terminal."""
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    out = console(stderr=True)
    label = TextColumn("{task.description}", markup=False)
    columns = label, BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    return Progress(*columns, console=out, transient=True, disable=not out.is_terminal)


def table_of(headings: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1, wrap: bool = False) -> "Table":
    """Lay out rows as a table, in which the first `left` columns are text and the others figures."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for position, heading in enumerate(headings):
        is_text = position < left
        table.add_column(
            Text(printable(heading)),
            justify="left" if is_text else "right",
            overflow="fold",
            min_width=None if wrap or is_text else max((len(row[position]) for row in rows), default=0),
        )
    for row in rows:
        table.add_row(*(Text(printable(text)) for text in row))
    return table
