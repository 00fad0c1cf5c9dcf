"""Commands that show forecasts, alerts and refusals."""

import json
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fadecast.cli.console import console, printable, settings_of, table_of
from fadecast.errors import UsageError

if TYPE_CHECKING:
    from rich.table import Table

    from fadecast.model.results import Explanation

Row = Mapping[str, Any]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Limit = Annotated[int, typer.Option(min=1, max=1_000_000, help="How many to show, the newest first.")]


def figure(value: float | None, form: str = ".1f") -> str:
    return "-" if value is None else format(value, form)


def moment(instant: str | None) -> str:
    return "-" if instant is None else instant[:16].replace("T", " ")


def _interval(row: Row) -> str:
    if row["eol_day_low"] is None or row["basis"] == "observed":
        return "-"
    return f"{row['eol_day_low']:.1f}–{figure(row['eol_day_high'])}"


_COLUMNS: dict[str, Callable[[Row], str]] = {
    "Cell": lambda row: row["cell_id"] + (" !" if row["warning"] else ""),
    "State": lambda row: row["state"].replace("_", " ") + (" (trend)" if row["basis"] == "trend" else ""),
    "Day": lambda row: figure(row["day"]),
    "Health %": lambda row: ("~" if row["capacity_basis"] == "estimated" else "") + figure(row["soh_percent"]),
    "End day": lambda row: figure(row["eol_day"]),
    "90 % interval": _interval,
    "Days left": lambda row: figure(row["remaining_days"]),
    "End date": lambda row: moment(row["eol_at"])[:10],
}
_SPARE_COLUMNS = ("Last seen (UTC)", "Day", "Days left", "End date")  # a narrow terminal loses them in this order


def status_table(rows: Sequence[Row], extra_columns: Mapping[str, Callable[[Row], str]]) -> "Table":
    """Rows of `cell_status`. Each extra column is a heading and a function from a row to its text."""
    columns = {heading: [text(row) for row in rows] for heading, text in {**_COLUMNS, **extra_columns}.items()}
    for heading in _SPARE_COLUMNS:
        if sum(2 + max(map(len, (name, *texts))) for name, texts in columns.items()) - 2 > console().width:
            columns.pop(heading, None)
    return table_of(list(columns), list(zip(*columns.values(), strict=True)), left=2)


def _view(context: typer.Context, view: str, order_by: str, newest: int | None = None) -> list[dict[str, Any]]:
    from fadecast.service.lab import EmptyLabError, open_lab
    from fadecast_storage import queries

    try:
        with open_lab(settings_of(context), read_only=True) as lab, lab.db.read() as connection:
            return queries.read_view(connection, view, order_by, newest)
    except EmptyLabError as error:
        print(printable(str(error)), file=sys.stderr)
        return []


def status(
    context: typer.Context,
    as_json: AsJson = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV that is safe to open in a spreadsheet.")] = False,
) -> None:
    """List every cell's health and end of life, the soonest first.

    Example: fadecast status --csv > lab.csv
    """
    if as_json and as_csv:
        raise UsageError("Choose one of --json and --csv.")
    rows = _view(context, "cell_status", "cell_id")
    if as_json:
        print(json.dumps(rows, indent=2))
    elif as_csv:
        from fadecast.spreadsheet import csv_text

        sys.stdout.buffer.write(csv_text(rows).encode() if rows else b"")
    elif not rows:
        print("No cells yet. Publish a sample, or try `fadecast import` or `fadecast demo`.")
    else:
        rows.sort(key=lambda row: (row["remaining_days"] is None, row["remaining_days"]))
        out = console()
        out.print(status_table(rows, {"Last seen (UTC)": lambda row: moment(row["last_seen"])}))
        warned: dict[str, list[str]] = {}
        for row in rows:
            if row["warning"]:
                warned.setdefault(row["warning"], []).append(row["cell_id"])
        for warning, names in warned.items():
            more = f" and {len(names) - 5} more" if len(names) > 5 else ""
            out.print(printable(f"! {', '.join(names[:5])}{more}: {warning}"), style="yellow")


def show(context: typer.Context, cell: Annotated[str, typer.Argument(metavar="CELL")]) -> None:
    """Show one cell's forecast and what it rests on.

    Example: fadecast show ch07
    """
    from fadecast.service.inspection import explain_cell
    from fadecast.service.lab import open_lab
    from fadecast_storage import queries

    with open_lab(settings_of(context), read_only=True) as lab:
        explanation = explain_cell(lab, cell)
        with lab.db.read() as connection:
            [row] = queries.cell_status(connection, cell_id=cell)
            history = queries.read_view(connection, "forecast_history", "day", cell_id=cell)
    out = console()
    out.print(table_of(["Cell", cell], [(name, text) for name, text in _facts(row) if text], left=2, wrap=True))
    if explanation:
        _print_explanation(explanation)
    if dated := [past for past in history if past["eol_day"] is not None and past["basis"] != "observed"]:
        out.print("\nHow the forecast has moved", style="bold")
        shown = dated[:: -max(len(dated) // 6, 1)][::-1]
        lines = [[figure(p["day"]), figure(p["soh_percent"]), figure(p["eol_day"]), _interval(p)] for p in shown]
        out.print(table_of(["On day", "Health %", "End day", "90 % interval"], lines, left=0))


def _facts(row: Row) -> list[tuple[str, str | None]]:
    def if_known(name: str, text: Callable[[Any], str]) -> str | None:
        return None if row[name] is None else text(row[name])

    basis = {
        "model": f"model {row['model_id']}",
        "trend": "this cell's own trend alone, so it is rough",
        "observed": "its measured discharges",
    }
    forecast = row["basis"] in ("model", "trend")
    dates = f"{moment(row['eol_at_low'])[:10]} to {moment(row['eol_at_high'])[:10]}"
    return [
        ("Type", row["cell_type"]),
        ("State", row["state"].replace("_", " ") + (", excluded from training" if row["excluded"] else "")),
        ("Note", row["note"]),
        ("Samples", f"{row['sample_count']:,}, the last on day {figure(row['day'])} ({moment(row['last_seen'])} UTC)"),
        (
            "Capacity",
            if_known("capacity_ah", lambda ah: f"{ah:.4g} Ah, {row['soh_percent']:.1f} % ({row['capacity_basis']})"),
        ),
        (
            "End of life",
            if_known("eol_day", lambda d: f"day {d:.1f} ({moment(row['eol_at'])} UTC), at {row['eol_percent']:g} %"),
        ),
        ("90 % interval", f"day {_interval(row)} ({dates})" if forecast and row["eol_day_low"] is not None else None),
        (
            "Left",
            if_known("remaining_days", lambda d: f"{d:.1f} days, {figure(row['remaining_cycles'], '.0f')} cycles"),
        ),
        ("Knee", if_known("knee_day", lambda day: f"day {day:.1f}")),
        ("Rests on", basis.get(row["basis"])),
        ("Warning", row["warning"]),
    ]


def _print_explanation(why: "Explanation") -> None:
    out = console()
    span = " and ".join(
        f"{word} {bound:.3f}"
        for word, bound in (("over", why.split_low), ("under", why.split_high))
        if bound is not None
    )
    out.print(f"\nPresent fade: {why.percent_per_day:+.3f} % of nominal capacity a day", style="bold")
    out.print(
        f"Sub-model {why.submodel} of {why.submodel_count}" + (f", for {why.split_feature} {span}" if span else "")
    )
    parts = [[part.name, f"{part.value:.3f}", f"{part.percent_per_day:+.3f}"] for part in why.features]
    out.print(table_of(["Feature", "Value", "% a day"], [*parts, ["base", "", f"{why.base_percent_per_day:+.3f}"]]))
    out.print("\nThe most similar past cells", style="bold")
    similar = [
        [one.cell_id, f"{one.weight:.0%}", f"{one.life_days:.1f}" + ("" if one.finished else " (forecast)")]
        for one in why.similar_cells
    ]
    out.print(table_of(["Cell", "Weight", "Life, days"], similar))


def _print_log(rows: Sequence[Row], as_json: bool, columns: Mapping[str, str], none: str) -> None:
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


def refusals(context: typer.Context, limit: Limit = 20, as_json: AsJson = False) -> None:
    """List recent messages and samples that could not be read, with the reasons.

    Example: fadecast refusals --limit 5
    """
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
