"""`fadecast show`: one cell's forecast and what it rests on."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from fadecast.cli.console import console, opened, printable, table_of
from fadecast.cli.status import figure, interval, to_minute
from fadecast.lab.wording import END_REASONS, STATES, life_left
from fadecast_storage.records import ListedCell

if TYPE_CHECKING:
    from fadecast.model.results import Explanation
    from fadecast_storage.views.queries import IssuedEnd


_HISTORY_ROWS = 7  # enough to see a drift, on one screen with the rest


def show(context: typer.Context, cell: Annotated[str, typer.Argument(metavar="CELL")]) -> None:
    """Show one cell's forecast and what it rests on.

    Example: fadecast show ch07
    """
    from fadecast.lab.queries.explanation import explain_cell, found_settings, peer_weights
    from fadecast.lab.queries.listing import status_of, thinned
    from fadecast_storage.views.queries import issued_ends

    with opened(context) as lab:
        explanation, others, entry = explain_cell(lab, cell), peer_weights(lab, cell), found_settings(lab, cell)
        with lab.db.read() as connection:
            row = status_of(lab, connection, cell)
            unit = "cycle" if row.day is None else "day"
            history = thinned(issued_ends(connection, cell, unit), _HISTORY_ROWS)
    out = console()
    out.print(table_of(["Cell", cell], [(name, text) for name, text in _facts(row) if text], left=2, wrap=True))
    if others:
        out.print("\nThe lab's cells that it leans on", style="bold")
        out.print(table_of(["Cell", "Weight"], [[other, f"{share:.0%}"] for other, share in others]))
    if explanation:
        _print_explanation(explanation)
    if history:
        _print_history(row, history, unit)
    if entry:
        print("\nIts capacity and limits were found from its first cycles. To change them, put this in config.toml:\n")
        print(printable(entry, keep_lines=True))


def _print_history(row: ListedCell, history: list["IssuedEnd"], unit: str) -> None:
    out, form = console(), ".0f" if unit == "cycle" else ".1f"

    def line(age: str, soh: float | None, end: float | None, low: float | None, high: float | None) -> list[str]:
        return [age, figure(soh), figure(end, form), interval(low, high, form)]

    lines = [line(figure(one.age, form), one.soh_percent, one.end, one.end_low, one.end_high) for one in history]
    if row.basis in ("model", "trend"):  # it differs from the last one issued after a pause, or news of a replicate
        lines.append(line("now", row.soh_percent, *(getattr(row, f"eol_{unit}{end}") for end in ("", "_low", "_high"))))
    out.print("\nHow the forecast has moved, as it was issued", style="bold")
    out.print(table_of([f"On {unit}", "Health %", f"End {unit}", "90 % interval"], lines, left=0))


def _age(day: float | None, cycle: float | None, at: str | None = None) -> str:
    parts = day is not None and f"day {day:.1f}", cycle and f"cycle {cycle:.0f}", at and f"{to_minute(at)} UTC"
    return ", ".join(part for part in parts if isinstance(part, str))


def _facts(row: ListedCell) -> Iterator[tuple[str, str | None]]:
    yield "Type", row.cell_type
    yield "Group", row.group_name
    state = f"{STATES[row.condition]} {END_REASONS.get(row.end_reason or '', '')}".strip()
    yield "State", state + (", excluded from training" if row.excluded else "")
    yield "Note", row.note
    yield "Samples", f"{row.sample_count:,}" if row.sample_count else "none; it is from a capacity table"
    yield "Last seen", _age(row.day, row.cycle, row.last_seen)
    if row.capacity_ah is not None:
        yield "Capacity", f"{row.capacity_ah:.4g} Ah, {figure(row.soh_percent)} % ({row.capacity_basis})"
    if end := _age(row.eol_day, row.eol_cycle, row.eol_at):
        yield "End of life", f"{end}, at {figure(row.eol_percent, 'g')} %"
    ranges = {
        "day {}": interval(row.eol_day_low, row.eol_day_high),
        "cycle {}": interval(row.eol_cycle_low, row.eol_cycle_high, ".0f"),
    }
    if row.eol_at_low and row.eol_at_low != row.eol_at_high:
        ranges["{}"] = f"{row.eol_at_low[:10]} " + (f"to {row.eol_at_high[:10]}" if row.eol_at_high else "or later")
    name = "Ended between" if row.basis == "observed" else "90 % interval"
    yield name, ", ".join(form.format(text) for form, text in ranges.items() if text != "-")
    amounts = zip(life_left(row), ("{:.1f} days", "{:.0f} cycles"), strict=True)
    yield "Left", ", ".join(form.format(amount) for amount, form in amounts if amount is not None)
    yield "Knee", _age(row.knee_day, None)
    basis = {
        "model": f"model {row.model_id}",
        "trend": "its capacity curve, read by the general model",
        "observed": "its measured capacity",
    }
    yield "Rests on", basis.get(row.basis)
    yield "Warning", row.warning


def _print_explanation(why: "Explanation") -> None:
    out = console()
    bounds = ("over", why.split_low), ("under", why.split_high)
    span = " and ".join(f"{word} {bound:.3f}" for word, bound in bounds if bound is not None)
    condition = f", for {why.split_feature} {span}" if span else ""
    out.print(f"\nPresent fade: {why.percent_per_day:+.3f} % of nominal capacity a day", style="bold")
    out.print(f"Sub-model {why.submodel} of {why.submodel_count}{condition}")
    parts = [[part.name, f"{part.value:.3f}", f"{part.percent_per_day:+.3f}"] for part in why.features]
    out.print(table_of(["Feature", "Value", "% a day"], [*parts, ["base", "", f"{why.base_percent_per_day:+.3f}"]]))
    out.print("\nThe most similar past cells", style="bold")
    similar = [
        [one.cell_id, f"{one.weight:.0%}", f"{one.life_days:.1f}" + ("" if one.finished else " (forecast)")]
        for one in why.similar_cells
    ]
    out.print(table_of(["Cell", "Weight", "Life, days on test"], similar))
