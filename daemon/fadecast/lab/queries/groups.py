"""Comparing groups of replicates: whose life is longer, and which tests have already answered that."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Literal

import msgspec
from sqlalchemy import Connection

from fadecast.errors import NotFoundError
from fadecast.health import HealthCurve
from fadecast.model.general.groups import Member, compare, median_life
from fadecast.model.general.parameters import shipped
from fadecast.model.general.prognosis import EndAge
from fadecast.pipeline.cell_data import read_health
from fadecast.workspace import Lab, find_cell
from fadecast_storage.records import CellStatus
from fadecast_storage.views import queries
from fadecast_storage.views.groups import Replicate, read_replicates

Unit = Literal["days", "cycles"]

SETTLED = 0.9  # the probability at which a comparison counts as answered, to match the 90 % intervals
MOST_GROUPS = 200  # beyond this there are too many pairs to read, and none is compared
_CURVES_READ = 12  # of a group: only their median is used, and reading them is what takes the time


class Group(msgspec.Struct, frozen=True):
    """Sums up one group's cells and their median life."""

    name: str
    cells: list[CellStatus]
    running: int
    ended: int
    counted: int  # cells that are not excluded, and have an end or a forecast of one
    median_life: float | None  # None until most of its cells are counted, since the first to end are the weakest
    median_life_low: float | None
    median_life_high: float | None
    is_settled: bool  # against each of the others
    channel_days: float  # what its running cells have left, by their forecasts
    channel_cycles: float


class Pair(msgspec.Struct, frozen=True):
    """Says how likely one group is to outlive another."""

    longer: str
    shorter: str
    probability: float  # that the median life of `longer` is the longer
    is_settled: bool
    channel_days: float  # of both groups
    channel_cycles: float


class Comparison(msgspec.Struct, frozen=True):
    """Ranks groups by life, and says which tests could stop."""

    unit: Unit
    groups: list[Group]  # the longest life first
    pairs: list[Pair]
    can_stop: list[str]  # the running cells of settled groups
    channel_days: float  # what stopping those would free
    channel_cycles: float


def compare_groups(lab: Lab, names: Sequence[str] = (), unit: Unit | None = None) -> Comparison:
    """Compare the named groups, or all. The unit is days, unless more of the cells have an end in cycles."""
    with lab.db.read() as connection:
        statuses = _statuses_by_group(connection, names)
        replicates: dict[str, list[Replicate]] = {name: [] for name in statuses}
        for one in read_replicates(connection):
            replicates.get(one.group_name, []).append(one)
    everyone = [one for group in replicates.values() for one in group]
    if unit is None:
        in_cycles = sum(bool(one.end_cycle) - bool(one.end_day) for one in everyone) > 0
        unit = "cycles" if in_cycles else "days"
    is_compared = 1 < len(statuses) <= MOST_GROUPS
    members = {name: _members(lab, group, unit, is_compared) for name, group in replicates.items()}
    known = {name: found for name, found in members.items() if 2 * len(found) > len(replicates[name])}
    lives = {name: median_life(found) for name, found in known.items()}
    chances = compare(shipped(), known).outlives if is_compared else {}

    def is_settled(name: str) -> bool:
        against = [chances.get((name, other), 0.5) for other in statuses if other != name]
        return is_compared and all(max(chance, 1 - chance) >= SETTLED for chance in against)

    groups = [_group(name, statuses[name], len(members[name]), lives.get(name), is_settled(name)) for name in statuses]
    groups.sort(key=lambda group: (-(group.median_life or 0), group.name))
    both = combinations([group for group in groups if is_compared and group.name in known], 2)
    settled = [group for group in groups if group.is_settled]
    return Comparison(
        unit,
        groups,
        [_pair(a, b, chances[a.name, b.name]) for a, b in both],
        [cell.cell_id for group in settled for cell in _running(group.cells)],
        sum((group.channel_days for group in settled), 0.0),
        sum((group.channel_cycles for group in settled), 0.0),
    )


def _statuses_by_group(connection: Connection, names: Sequence[str]) -> dict[str, list[CellStatus]]:
    found: dict[str, list[CellStatus]] = {}
    for cell in queries.cell_status(connection):
        if cell.group_name is not None:
            found.setdefault(cell.group_name, []).append(cell)
    for name in names:
        if name not in found:
            raise NotFoundError(f"There is no group called {name!r}. `fadecast compare` lists them.")
    return {name: found[name] for name in names or found}


def _members(lab: Lab, group: list[Replicate], unit: Unit, with_curves: bool) -> list[Member]:
    ends = {one: EndAge(*end) for one in group if (end := one.end_day if unit == "days" else one.end_cycle)}
    curves = {}
    if with_curves and any(end.low < end.high for end in ends.values()):  # once all have ended, curves add nothing
        with lab.db.read() as connection:
            curves = {one: _curve(connection, one, unit) for one in evenly_spaced(list(ends), _CURVES_READ)}
    return [Member(end, curves.get(one)) for one, end in ends.items()]


def evenly_spaced(group: list[Replicate], most: int) -> list[Replicate]:
    """Take at most so many replicates, evenly through the list."""
    return group if len(group) <= most else [group[n * len(group) // most] for n in range(most)]


def _curve(connection: Connection, one: Replicate, unit: Unit) -> HealthCurve | None:
    health = read_health(connection, find_cell(connection, one.cell_id))
    return replace(health.curve, is_storage=unit == "days") if health and len(health.points) else None


def _running(statuses: list[CellStatus]) -> list[CellStatus]:
    return [cell for cell in statuses if cell.state not in ("end_of_life", "stopped")]


def _group(name: str, statuses: list[CellStatus], counted: int, life: EndAge | None, is_settled: bool) -> Group:
    running = _running(statuses)
    return Group(
        name=name,
        cells=statuses,
        running=len(running),
        ended=sum(cell.state == "end_of_life" for cell in statuses),
        counted=counted,
        median_life=life.likeliest if life else None,
        median_life_low=life.low if life else None,
        median_life_high=life.high if life else None,
        is_settled=is_settled,
        channel_days=sum((cell.remaining_days or 0.0 for cell in running), 0.0),
        channel_cycles=sum((cell.remaining_cycles or 0.0 for cell in running), 0.0),
    )


def _pair(a: Group, b: Group, chance: float) -> Pair:
    """Order two groups by the chance, since the curves can favour the one whose forecast life is a little shorter."""
    longer, shorter = (a, b) if chance >= 0.5 else (b, a)
    chance = max(chance, 1 - chance)
    left = a.channel_days + b.channel_days, a.channel_cycles + b.channel_cycles
    return Pair(longer.name, shorter.name, chance, chance >= SETTLED, *left)
