"""`fadecast show`: one cell's forecast and what it rests on."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from fadecast.cli.console import console, opened, printable, table_of
from fadecast.cli.status import figure, interval, to_minute
from fadecast.lab.wording import END_REASONS, STATES, capacity_words, correction_words, life_left

if TYPE_CHECKING:
    from fadecast.model.results import Explanation
    from fadecast_storage.records import ListedCell
    from fadecast_storage.views.queries import IssuedEnd


_HISTORY_ROWS = 7  # enough to see a drift, on one screen with the rest
_KINDS = "at the time", "as a backtest"


def show(context: typer.Context, cell: Annotated[str, typer.Argument(metavar="CELL")]) -> None:
    """Show one cell's forecast and what it rests on.

    Example: fadecast show ch07
    """
    from fadecast.lab.attributes import attributes_of
    from fadecast.lab.edits.corrections import list_corrections
    from fadecast.lab.queries.explanation import explain_cell, found_settings, peer_weights
    from fadecast.lab.queries.listing import status_of, thinned
    from fadecast_storage.views.queries import issued_ends

    with opened(context) as lab:
        explanation, others, entry = explain_cell(lab, cell), peer_weights(lab, cell), found_settings(lab, cell)
        with lab.db.read() as connection:
            row = status_of(lab, connection, cell)
            unit = "day" if issued_ends(connection, cell, "day") else "cycle"
            history = thinned(issued_ends(connection, cell, unit), _HISTORY_ROWS)
        facts = [(name, text) for name, text in _facts(row) if text]
        facts += [("Attribute", f"{name}={value}") for name, value in attributes_of(lab, cell).items()]
        for one in list_corrections(lab, cell):
            words = correction_words(one.kind, one.first_cycle, one.last_cycle)
            facts.append(("Correction", f"{words} (`cell {one.kind}`, {to_minute(one.made_at)} UTC)"))
    out = console()
    out.print(table_of(["Cell", cell], facts, left=2, wrap=True))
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


def _print_history(row: ListedCell, history: list[IssuedEnd], unit: str) -> None:
    out, form = console(), ".0f" if unit == "cycle" else ".1f"

    def line(age: str, soh: float | None, end: float | None, low: float | None, high: float | None) -> list[str]:
        return [age, figure(soh), figure(end, form), interval(low, high, form)]

    lines = [
        [*line(figure(one.age, form), one.soh_percent, one.end, one.end_low, one.end_high), _KINDS[one.is_backtest]]
        for one in history
    ]
    if row.basis in ("model", "trend"):  # it differs from the last one issued after a pause, or news of a replicate
        ends = (getattr(row, f"eol_{unit}{end}") for end in ("", "_low", "_high"))
        lines.append([*line("now", row.soh_percent, *ends), ""])
    out.print("\nHow the forecast has moved", style="bold")
    out.print(table_of([f"On {unit}", "Health %", f"End {unit}", "90 % interval", "Made"], lines, left=0))


def _age(day: float | None, cycle: float | None, at: str | None = None) -> str:
    parts = day is not None and f"day {day:.1f}", cycle and f"cycle {cycle:.0f}", at and f"{to_minute(at)} UTC"
    return ", ".join(part for part in parts if isinstance(part, str))


def outcome_words(row: ListedCell) -> str:
    """Sum up a cell's health and end of life in one line, to show what an edit changed."""
    facts = {name.lower(): text for name, text in _facts(row) if text}
    health = f"health {figure(row.soh_percent)} % ({capacity_words(row)})" if row.soh_percent else "no health"
    end = f"{'ended on' if row.basis == 'observed' else 'ends on'} {_age(row.eol_day, row.eol_cycle, row.eol_at)}"
    left = f"; {facts['left']} left" if "left" in facts else ""
    warning = f" Warning: {row.warning}" if row.warning else ""
    return f"{health}; {end if 'end of life' in facts else 'no end of life'}{left}.{warning}"


def _facts(row: ListedCell) -> Iterator[tuple[str, str | None]]:
    yield "Type", row.cell_type
    yield "Group", row.group_name
    state = f"{STATES[row.condition]} {END_REASONS.get(row.end_reason or '', '')}".strip()
    yield "State", state + (", excluded from training" if row.excluded else "")
    yield "Note", row.note
    yield "Samples", f"{row.sample_count:,}" if row.sample_count else "none; it is from a capacity table"
    yield "Last seen", _age(row.day, row.cycle, row.last_seen)
    if row.capacity is not None:
        yield "Capacity", f"{capacity_words(row)}, {figure(row.soh_percent)} % ({row.capacity_basis})"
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


def _print_explanation(why: Explanation) -> None:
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
