"""`fadecast compare`: how groups of replicates stand against each other."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from fadecast.cli.console import console, opened, print_json, printable, table_of

if TYPE_CHECKING:
    from fadecast.lab.queries.groups import Comparison, Group, Pair

_ALL_PAIRS = 15  # with more, only neighbours in the ranking are printed


def compare(
    context: typer.Context,
    names: Annotated[list[str] | None, typer.Argument(metavar="[GROUP]...", help="Default: all.")] = None,
    unit: Annotated[
        Literal["days", "cycles"] | None, typer.Option(help="Of life. Default: days, if the cells have them.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="For programs.")] = False,
) -> None:
    """Compare the lives of groups, and say which comparisons are settled.

    Example: fadecast compare "supplier A" "supplier B" --unit cycles
    """
    from msgspec.structs import asdict

    from fadecast.lab.queries.groups import compare_groups

    with opened(context) as lab:
        comparison = compare_groups(lab, names or (), unit)
    if as_json:
        groups = [asdict(group) | {"cells": [cell.cell_id for cell in group.cells]} for group in comparison.groups]
        print_json(asdict(comparison) | {"groups": groups})
    elif comparison.groups:
        _print(comparison)
    else:
        print("No cell is in a group yet. `fadecast cell group NAME CELL...` makes one.")


def _print(comparison: "Comparison") -> None:
    out = console()
    headings = ("Group", "Cells", "Running", "Ended", f"Median life ({comparison.unit})", "90 % interval")
    out.print(table_of(headings, [_group_row(group) for group in comparison.groups]))
    pairs, place = comparison.pairs, {group.name: n for n, group in enumerate(comparison.groups)}
    if len(pairs) > _ALL_PAIRS:
        pairs = [pair for pair in pairs if abs(place[pair.longer] - place[pair.shorter]) == 1]
    if pairs:
        out.print()
        columns = ("Group", "Outlives", "Probability", "Verdict", "Left to run")
        out.print(table_of(columns, [_pair_row(pair) for pair in pairs], left=2))
    out.print()
    if len(pairs) < len(comparison.pairs):
        out.print("Only neighbours in the ranking are shown. Name fewer groups, or use --json, for every pair.")
    out.print(printable(_verdict(comparison)), soft_wrap=True)


def _group_row(group: "Group") -> tuple[str, ...]:
    life = "too early", ""
    if group.median_life is not None:
        digits = int(group.median_life < 100)
        ages = (f"{age:,.{digits}f}" for age in (group.median_life, group.median_life_low, group.median_life_high))
        life = next(ages), " to ".join(ages)
    return group.name, str(len(group.cells)), str(group.running), str(group.ended), *life


def _pair_row(pair: "Pair") -> tuple[str, ...]:
    # Rounded down, so that an open comparison never reads 90 %, and none reads as certain.
    percent = f"{min(int(100 * pair.probability), 99)} %"
    return pair.longer, pair.shorter, percent, "settled" if pair.is_settled else "open", _left(pair)


def _left(what: "Pair | Comparison") -> str:
    if what.channel_days:
        return f"{what.channel_days:,.{int(what.channel_days < 10)}f} channel-days"
    return f"{what.channel_cycles:,.0f} cycles" if what.channel_cycles else ""


def _verdict(comparison: "Comparison") -> str:
    from fadecast.lab.queries.groups import MOST_GROUPS

    if len(comparison.groups) > MOST_GROUPS:
        return f"Name at most {MOST_GROUPS} groups to compare them."
    if not comparison.pairs:
        return "A comparison needs two groups in which most cells have an end of life or a forecast of it."
    count = sum(pair.is_settled for pair in comparison.pairs)
    text = f"Settled at 90 %: {count:,} of {len(comparison.pairs):,}."
    if comparison.can_stop and _left(comparison):
        names = ", ".join(group.name for group in comparison.groups if group.is_settled and group.running)
        text += f" Settled against every other group: {names}. Stopping their running tests frees {_left(comparison)}."
    return text
