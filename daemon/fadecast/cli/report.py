"""`fadecast report`: the lab's week as one HTML file."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from fadecast.cli.console import opened, printable
from fadecast.errors import FadecastError, UsageError


def report(
    context: typer.Context,
    output: Annotated[Path, typer.Option(metavar="FILE", help="The HTML file to write.")] = Path("fadecast-week.html"),
    days: Annotated[int, typer.Option(min=1, max=3650, help="How far to look back and ahead.")] = 7,
) -> None:
    """Write one page on the lab's week, to read offline or to send.

    Example: fadecast report --output week.html
    """
    from fadecast.lab.queries.weekly_report import week_of
    from fadecast.web.rendering import html

    with opened(context) as lab:
        week = week_of(lab, days)
    now = datetime.now(UTC)
    page = html("week", week=week, today=f"{now.day} {now:%B %Y}")
    try:
        if output.is_file() and not _is_page_or_empty(output):
            raise UsageError(f"{output} exists and is not an HTML page. Name another file with --output.")
        output.write_text(page, encoding="utf-8")
    except OSError as error:
        raise FadecastError(f"{output} cannot be written: {error.strerror}. Check its folder.") from None
    counts = f"{len(week.ended)} ended, {len(week.ending)} coming free, {len(week.attention)} needing attention"
    print(printable(f"Wrote {output}: {counts}."))


def _is_page_or_empty(file: Path) -> bool:
    """Tell whether a file may be replaced. Last week's report may, but a mistyped name must not cost the database."""
    with file.open("rb") as opened_file:
        start = opened_file.read(100).strip()
    return not start or start.startswith(b"<") or file.suffix.lower() in (".html", ".htm")
