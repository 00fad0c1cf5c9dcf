"""`fadecast show`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from fadecast.cli.console import console, opened, table_of
from fadecast.cli.status import figure, interval, moment

if TYPE_CHECKING:
    from fadecast.model.results import Explanation
    from fadecast_storage.records import CellStatus


def show(context: typer.Context, cell: Annotated[str, typer.Argument(metavar="CELL")]) -> None:
    """Show one cell's forecast and what it rests on.

    Example: fadecast show ch07
    """
    from fadecast.lab.explaining import explain_cell, past_forecasts
    from fadecast.lab.listing import status_of

    with opened(context) as lab:
        explanation, past = explain_cell(lab, cell), past_forecasts(lab, cell, 6)
        with lab.db.read() as connection:
            row = status_of(lab, connection, cell)
    out = console()
    out.print(table_of(["Cell", cell], [(name, text) for name, text in _facts(row) if text], left=2, wrap=True))
    if explanation:
        _print_explanation(explanation)
    if past:
        out.print("\nHow the forecast has moved", style="bold")
        lines = [[figure(day), figure(one.soh_percent), figure(one.eol_day), interval(one)] for day, one in past]
        out.print(table_of(["On day", "Health %", "End day", "90 % interval"], lines, left=0))


def _facts(row: "CellStatus") -> Iterator[tuple[str, str | None]]:
    yield "Type", row.cell_type
    yield "State", row.state.replace("_", " ") + (", excluded from training" if row.excluded else "")
    yield "Note", row.note
    yield "Samples", f"{row.sample_count:,}, the last on day {figure(row.day)} ({moment(row.last_seen)} UTC)"
    if row.capacity_ah is not None:
        yield "Capacity", f"{row.capacity_ah:.4g} Ah, {row.soh_percent:.1f} % ({row.capacity_basis})"
    if row.eol_day is not None:
        yield "End of life", f"day {row.eol_day:.1f} ({moment(row.eol_at)} UTC), at {row.eol_percent:g} %"
    if row.basis in ("model", "trend") and row.eol_day_low is not None:
        yield "90 % interval", f"day {interval(row)} ({moment(row.eol_at_low)[:10]} to {moment(row.eol_at_high)[:10]})"
    if row.remaining_days is not None:
        yield "Left", f"{row.remaining_days:.1f} days, {figure(row.remaining_cycles, '.0f')} cycles"
    if row.knee_day is not None:
        yield "Knee", f"day {row.knee_day:.1f}"
    basis = {
        "model": f"model {row.model_id}",
        "trend": "this cell's own trend alone, so it is rough",
        "observed": "its measured discharges",
    }
    yield "Rests on", basis.get(row.basis)
    yield "Warning", row.warning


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
