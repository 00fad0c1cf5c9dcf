"""Commands that list cells, alerts and refusals."""

import json
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from fadecast.cli.console import console, opened, printable, table_of
from fadecast.errors import UsageError

if TYPE_CHECKING:
    from rich.table import Table

    from fadecast.workspace import Lab
    from fadecast_storage.database import Row
    from fadecast_storage.records import CellStatus, Forecast

T = TypeVar("T")
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Limit = Annotated[int, typer.Option(min=1, max=1_000_000, help="How many to show, the newest first.")]


def figure(value: float | None, form: str = ".1f") -> str:
    return "-" if value is None else format(value, form)


def moment(instant: str | None) -> str:
    return "-" if instant is None else instant[:16].replace("T", " ")


def interval(row: "CellStatus | Forecast") -> str:
    if row.eol_day_low is None or row.basis == "observed":
        return "-"
    return f"{row.eol_day_low:.1f}–{figure(row.eol_day_high)}"


_COLUMNS: dict[str, Callable[["CellStatus"], str]] = {
    "Cell": lambda row: row.cell_id + (" !" if row.warning else ""),
    "State": lambda row: row.state.replace("_", " ") + (" (trend)" if row.basis == "trend" else ""),
    "Day": lambda row: figure(row.day),
    "Health %": lambda row: ("~" if row.capacity_basis == "estimated" else "") + figure(row.soh_percent),
    "End day": lambda row: figure(row.eol_day),
    "90 % interval": interval,
    "Days left": lambda row: figure(row.remaining_days),
    "End date": lambda row: moment(row.eol_at)[:10],
}
_SPARE_COLUMNS = ("Last seen (UTC)", "Day", "Days left", "End date")  # a narrow terminal loses them in this order


def status_table(rows: Sequence["CellStatus"], extra_columns: Mapping[str, Callable[["CellStatus"], str]]) -> "Table":
    """Rows of `cell_status`. Each extra column is a heading and a function from a row to its text."""
    columns = {heading: [text(row) for row in rows] for heading, text in {**_COLUMNS, **extra_columns}.items()}
    for heading in _SPARE_COLUMNS:
        if sum(2 + max(map(len, (name, *texts))) for name, texts in columns.items()) - 2 > console().width:
            columns.pop(heading, None)
    return table_of(list(columns), list(zip(*columns.values(), strict=True)), left=2)


def _read(context: typer.Context, read: Callable[["Lab"], list[T]]) -> list[T]:
    """A lab with no database yet has nothing to list."""
    from fadecast.workspace import EmptyLabError

    try:
        with opened(context) as lab:
            return read(lab)
    except EmptyLabError as error:
        print(printable(str(error)), file=sys.stderr)
        return []


def _view(context: typer.Context, view: str, order_by: str, newest: int | None = None) -> list["Row"]:
    from fadecast.lab.listing import view_rows

    return _read(context, lambda lab: view_rows(lab, view, order_by, newest))


def status(
    context: typer.Context,
    as_json: AsJson = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV that is safe to open in a spreadsheet.")] = False,
) -> None:
    """List every cell's health and end of life, the soonest first.

    Example: fadecast status --csv > lab.csv
    """
    from msgspec import to_builtins

    from fadecast.lab.listing import soonest_first, statuses

    if as_json and as_csv:
        raise UsageError("Choose one of --json and --csv.")
    rows = _read(context, statuses)
    if as_json:
        print(json.dumps(to_builtins(rows), indent=2))
    elif as_csv:
        from fadecast.spreadsheet import csv_text

        sys.stdout.buffer.write(csv_text(rows, rows[0].__struct_fields__).encode() if rows else b"")
    elif not rows:
        print("No cells yet. Publish a sample, or try `fadecast import` or `fadecast demo`.")
    else:
        rows = soonest_first(rows)
        out = console()
        out.print(status_table(rows, {"Last seen (UTC)": lambda row: moment(row.last_seen)}))
        warned: dict[str, list[str]] = {}
        for row in rows:
            if row.warning:
                warned.setdefault(row.warning, []).append(row.cell_id)
        for warning, names in warned.items():
            more = f" and {len(names) - 5} more" if len(names) > 5 else ""
            out.print(printable(f"! {', '.join(names[:5])}{more}: {warning}"), style="yellow")


def _print_log(rows: Sequence["Row"], as_json: bool, columns: Mapping[str, str], none: str) -> None:
    if as_json:
        print(json.dumps(rows, indent=2))
    elif rows:
        lines = [
            [moment(row[key]) if key.endswith("_at") else row[key] or "-" for key in columns.values()] for row in rows
        ]
        console().print(table_of(list(columns), lines, left=len(columns), wrap=True))
    else:
        print(none)


def alerts(context: typer.Context, limit: Limit = 30, as_json: AsJson = False) -> None:
    """List recent alerts.

    Example: fadecast alerts --limit 100
    """
    columns = {"When (UTC)": "happened_at", "Cell": "cell_id", "Kind": "kind", "Message": "message", "MQTT": "mqtt"}
    _print_log(_view(context, "alerts", "id", limit), as_json, columns, "No alerts.")


def refusals(
    context: typer.Context,
    limit: Limit = 20,
    as_json: AsJson = False,
    retry: Annotated[bool, typer.Option("--retry", help="Try the messages that were set aside again.")] = False,
) -> None:
    """List recent messages and samples that could not be read, with the reasons.

    Example: fadecast refusals --limit 5
    """
    if retry:
        from fadecast_storage import inbox

        with opened(context) as lab, lab.db.write() as connection:
            count = inbox.retry_set_aside(connection)
        print(f"Messages put back in the inbox for the daemon: {count:,}." if count else "No message is set aside.")
        return
    rows = _view(context, "refusals", "id", limit)
    columns = {
        "When (UTC)": "received_at",
        "Topic": "topic",
        "Reason": "reason",
        "Detail": "detail",
        "Payload": "payload",
    }
    _print_log(rows, as_json, columns, "Nothing has been refused.")
    if rows and not as_json:
        totals = _view(context, "refusal_counts", "reason")
        print("In all: " + ", ".join(f"{row['total']:,} {row['reason']}" for row in totals))
