"""Commands that list cells, alerts and refusals."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from fadecast.cli.console import console, opened, print_json, printable, table_of
from fadecast.errors import UsageError
from fadecast.lab.wording import BLANK, STATES, capacity_words, left_words, number
from fadecast.spreadsheet import csv_text
from fadecast_storage.choices import Show, Sort

if TYPE_CHECKING:
    from fadecast.workspace import Lab
    from fadecast_storage.records import AlertRow, ListedCell, RefusalRow, Selection

_MOST_WARNINGS, _MOST_NAMES = 20, 5  # under the table, which more of either would push off the screen
T = TypeVar("T")
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Limit = Annotated[int, typer.Option(min=1, max=1_000_000, help="How many to show, the newest first.")]


def figure(value: float | None, form: str = ".1f") -> str:
    """Write a number for a table, or a dash if there is none."""
    return "-" if value is None else format(value, form)


def to_minute(instant: str | None) -> str:
    """Write a view's ISO 8601 time to the minute, or a dash if there is none."""
    return "-" if instant is None else instant[:16].replace("T", " ")


def interval(low: float | None, high: float | None, form: str = ".1f") -> str:
    """Write an interval, which may have no upper end, or a dash if it has no width."""
    return "-" if low is None or low == high else f"{low:{form}}–{'' if high is None else format(high, form)}"


def _plain(words: str) -> str:
    return words.replace("\N{NO-BREAK SPACE}", " ").replace(BLANK, "-")


def _end_range(row: ListedCell) -> str:
    if row.eol_day is None and row.eol_cycle_low != row.eol_cycle_high:
        return "cycle " + interval(row.eol_cycle_low, row.eol_cycle_high, ".0f")
    return interval(row.eol_day_low, row.eol_day_high)


_COLUMNS: dict[str, Callable[[ListedCell], str]] = {
    "Cell": lambda row: row.cell_id + (" !" if row.warning else ""),
    "Channel": lambda row: row.channel or "-",
    "Group": lambda row: row.group_name or "-",
    "State": lambda row: STATES[row.condition],
    "Day": lambda row: figure(row.day),
    "Cycle": lambda row: figure(row.cycle, ".0f"),
    "Health %": lambda row: ("~" if row.capacity_basis == "estimated" else "") + figure(row.soh_percent),
    "Capacity": lambda row: _plain(capacity_words(row)),
    "End cycle": lambda row: figure(row.eol_cycle, ".0f"),
    "End day": lambda row: figure(row.eol_day),
    "90 % interval": _end_range,
    "Left": lambda row: _plain(left_words(row)),
    "End date": lambda row: to_minute(row.eol_at)[:10],
}
_TEXT_COLUMNS = ("Cell", "Channel", "Group", "State")
# A narrow terminal loses these in this order.
_SPARE_COLUMNS = ("Last seen (UTC)", "Day", "Capacity", "Cycle", "Group", "End cycle", "Left", "End date", "Channel")


def status_table(rows: Sequence[ListedCell], extra_columns: Mapping[str, Callable[[ListedCell], str]]) -> str:
    """Lay out cells to fit the terminal, with extra columns by their headings. A column of blanks is left out.

    It is plain text, since a rich table takes seconds to lay out thousands of rows.
    """
    from rich.cells import cell_len

    columns = {name: [printable(text(row)) for row in rows] for name, text in {**_COLUMNS, **extra_columns}.items()}
    filled = [name for name, texts in columns.items() if set(texts) != {"-"} or name == "Cell"]
    widths = {name: max(map(cell_len, (name, *columns[name]))) for name in filled}
    room = console().width
    all_have_days = all(row.eol_day is not None for row in rows if row.eol_cycle is not None)
    for name in _SPARE_COLUMNS:
        if sum(widths.values()) + 2 * len(widths) - 2 > room and (name != "End cycle" or all_have_days):
            widths.pop(name, None)

    def padded(name: str, text: str) -> str:
        gap = " " * (widths[name] - cell_len(text))
        return text + gap if name in _TEXT_COLUMNS else gap + text

    lines = zip(*([padded(name, text) for text in (name, *columns[name])] for name in widths), strict=True)
    heading, *body = ("  ".join(line).rstrip() for line in lines)
    return "\n".join([heading, "─" * min(len(heading), room), *body])


def _read(context: typer.Context, read: Callable[[Lab], list[T]]) -> list[T]:
    """Read a list from the lab. One with no database yet has nothing to list."""
    from fadecast.workspace import EmptyLabError

    try:
        with opened(context) as lab:
            return read(lab)
    except EmptyLabError as error:
        print(printable(str(error)), file=sys.stderr)
        return []


Search = Annotated[str, typer.Option(metavar="TEXT", help="Text in the id, type, group, note or an attribute.")]
Group = Annotated[str | None, typer.Option(metavar="NAME", help="One group of replicates.")]
Where = Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="An attribute. It may be repeated.")]


def _selection(search: str, group: str | None, where: list[str] | None) -> Selection:
    from fadecast.lab.attributes import parse_attributes
    from fadecast_storage.records import Selection

    # Bytes of another encoding reach here as characters that no database takes.
    words, name = (text.encode(errors="replace").decode() for text in (search, group or ""))
    return Selection(text=words, group_name=name or None, attributes=parse_attributes(where or ()))


def status(
    context: typer.Context,
    show: Annotated[Show, typer.Option(help="Which cells, as on the dashboard.")] = "all",
    search: Search = "",
    group: Group = None,
    where: Where = None,
    sort: Annotated[Sort | None, typer.Option(help="Default: eol_at, or cell_id for JSON and CSV.")] = None,
    descending: Annotated[bool, typer.Option("--descending", help="Sort the other way.")] = False,
    limit: Annotated[int | None, typer.Option(min=1, max=10**9, metavar="N", help="Only the first N.")] = None,
    as_json: AsJson = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV that is safe to open in a spreadsheet.")] = False,
) -> None:
    """List each cell's health and end of life. Cells on test come first, the soonest to end at the top.

    Example: fadecast status --show ending
    """
    from msgspec.structs import replace

    from fadecast.lab.queries.listing import list_cells
    from fadecast.lab.settings_check import settings_notes
    from fadecast_storage.records import CellStatus

    if as_json and as_csv:
        raise UsageError("Choose one of --json and --csv.")
    order = sort or ("cell_id" if as_json or as_csv else "eol_at")
    selection = replace(_selection(search, group, where), show=show, sort=order, descending=descending, limit=limit)

    def read(lab: Lab) -> list[ListedCell]:
        for note in settings_notes(lab):
            print(printable(note), file=sys.stderr)
        return list_cells(lab, selection)

    rows = _read(context, read)
    fields = CellStatus.__struct_fields__
    if as_json:
        print_json([{field: getattr(row, field) for field in fields} for row in rows])
    elif as_csv:
        sys.stdout.buffer.write(csv_text(rows, fields).encode() if rows else b"")
    elif rows:
        print(status_table(rows, {"Last seen (UTC)": lambda row: to_minute(row.last_seen)}))
        _print_warnings(rows)
    elif show != "all" or search or group or where:
        print("No cell matches.")
    else:
        print("No cells yet. Publish a sample, or try `fadecast import` or `fadecast demo`.")


def _print_warnings(rows: Sequence[ListedCell]) -> None:
    warned: dict[str, list[str]] = {}
    for row in rows:
        if row.warning:
            warned.setdefault(row.warning, []).append(row.cell_id)
    out = console()
    for warning, names in list(warned.items())[:_MOST_WARNINGS]:
        more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
        out.print(printable(f"! {', '.join(names[:_MOST_NAMES])}{more}: {warning}"), style="yellow", soft_wrap=True)
    if len(warned) > _MOST_WARNINGS:
        out.print(f"! {len(warned) - _MOST_WARNINGS} more warnings. `fadecast show CELL` gives each.", style="yellow")


def track_record(
    context: typer.Context, search: Search = "", group: Group = None, where: Where = None, as_json: AsJson = False
) -> None:
    """Score past forecasts against the cells that have ended. Backtests are scored apart.

    Example: fadecast track-record --group "supplier B"
    """
    from fadecast.lab.queries.track_record import track_record

    with opened(context) as lab:
        record = track_record(lab, _selection(search, group, where))
    if as_json:
        return print_json({"issued": record.issued.stages, "backtests": record.backtests.stages})
    headings = "Life gone", "Cells", "Median error", "Bias", "Interval held"
    for title, card in (("Forecasts issued at the time", record.issued), ("Backtests", record.backtests)):
        console().print(title, style="bold")
        shares = ((one, (one.median_error_percent, one.bias_percent, one.held_percent)) for one in card.stages)
        rows = [
            [f"{one.life_percent} %", str(one.cell_count), *(number(x, 1, "%") for x in own)] for one, own in shares
        ]
        console().print(table_of(headings, rows, left=0) if card.cells else "There are none to score.", "")
    print("Errors are in % of life, and a positive bias is too late. A backtest was worked out afterwards.")


def _print_log(rows: Sequence[AlertRow | RefusalRow], as_json: bool, fields: Mapping[str, str], none: str) -> None:
    """Print the rows' fields under these headings. The first field is a time."""
    if as_json:
        print_json(rows)
    elif rows:
        values = ([getattr(row, name) or "-" for name in fields.values()] for row in rows)
        lines = [[to_minute(at), *rest] for at, *rest in values]
        console().print(table_of(list(fields), lines, left=len(fields), wrap=True))
    else:
        print(none)


def alerts(context: typer.Context, limit: Limit = 30, as_json: AsJson = False) -> None:
    """List recent alerts.

    Example: fadecast alerts --limit 100
    """
    from fadecast.lab.queries.listing import latest_alerts

    columns = {"When (UTC)": "happened_at", "Cell": "cell_id", "Kind": "kind", "Message": "message", "MQTT": "mqtt"}
    _print_log(_read(context, lambda lab: latest_alerts(lab, limit)), as_json, columns, "No alerts.")


def refusals(
    context: typer.Context,
    limit: Limit = 20,
    as_json: AsJson = False,
    retry: Annotated[bool, typer.Option("--retry", help="Try the messages that were set aside again.")] = False,
) -> None:
    """List recent messages and samples that could not be read, with the reasons.

    Example: fadecast refusals --limit 5
    """
    from fadecast.lab.queries.listing import view_records
    from fadecast_storage import inbox
    from fadecast_storage.records import RefusalRow
    from fadecast_storage.views.queries import refusal_counts

    if retry:
        with opened(context) as lab, lab.db.write() as connection:
            count = inbox.retry_set_aside(connection)
        print(f"Messages put back in the inbox for the daemon: {count:,}." if count else "No message is set aside.")
        return
    rows = _read(context, lambda lab: view_records(lab, RefusalRow, "id", newest=limit))
    columns = {"When (UTC)": "received_at"} | {name.title(): name for name in ("topic", "reason", "detail", "payload")}
    _print_log(rows, as_json, columns, "Nothing has been refused.")
    if rows and not as_json:
        with opened(context) as lab, lab.db.read() as connection:
            print("In all: " + ", ".join(f"{total:,} {reason}" for reason, total in refusal_counts(connection).items()))
