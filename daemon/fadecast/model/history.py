"""A cell's windows and cycles as the arrays that forecasting and training read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fadecast.features.discharges import CYCLE_FIGURES, Flaw
from fadecast.features.histograms import Histogram
from fadecast.features.spec import WINDOW_S, CellSpec
from fadecast.features.typical_cycle import PROFILE_NAMES
from fadecast.features.windows import Summary
from fadecast.health import CycleTable, Health, assess
from fadecast.samples import DAY_S, Floats, Ints

_NEARLY_ALL = 0.98  # of the discharge before: noise and fade take less from one cycle to the next
_BY_WINDOW = "day", "covered_days", "active_days", "rest_days", "cycles", "soh_percent", "temperature_c", "profile"


@dataclass(frozen=True, slots=True, eq=False)
class ChannelPast:
    """All that a channel's windows hold, before any of it is judged. Days count from its first sample."""

    table: CycleTable
    spec: CellSpec
    cycle_counts: Ints  # the table's rows by the end of each window
    day: Floats  # of each window's end
    covered_days: Floats
    active_days: Floats  # in which the cell aged
    rest_days: Floats
    temperature_c: Floats
    profile: Floats  # the typical cycle, with a column for each of PROFILE_NAMES


@dataclass(frozen=True, slots=True, eq=False)
class History:
    """One cell's past, with a row for each of its windows. NaN stands for not measured."""

    channel: ChannelPast
    health: Health  # as of the last window
    start: int  # the channel's windows before the first that is wholly this cell's
    day: Floats
    covered_days: Floats
    active_days: Floats
    rest_days: Floats
    cycles: Floats
    soh_percent: Floats
    temperature_c: Floats
    profile: Floats

    def __len__(self) -> int:
        return len(self.day)

    @property
    def age_days(self) -> Floats:
        """The days on test at the end of each window."""
        return np.cumsum(self.active_days)

    @property
    def cycle(self) -> float:
        """The number of the last cycle, counted over all the channel's cells."""
        return float(self.health.table.cycle[-1]) if len(self.health.table) else 0.0

    def measured(self) -> tuple[Floats, Floats]:
        """Return the age and the health at each window that measured a capacity."""
        known = ~np.isnan(self.soh_percent)
        return self.age_days[known], self.soh_percent[known]

    def first(self, count: int) -> "History":
        """Return the history as it stood after so many of its windows, judged by no later cycle."""
        return history_of(self.channel, self.start + count, self)

    def is_start_of(self, later: "History") -> bool:
        """Say whether this is a view of a longer history, so that work on that one serves for this too."""
        return np.may_share_memory(self.soh_percent, later.soh_percent)


@dataclass(frozen=True, slots=True)
class CellRecord:
    """All that training and scoring know of a cell, finished or running."""

    cell_id: str
    history: History  # its closed windows
    histograms: list[Histogram]  # one for each of those
    health: Health  # from the open window's cycles too


def channel_past(summaries: Sequence[Summary], first_s: float, last_s: float, spec: CellSpec) -> ChannelPast:
    """Gather a channel's windows, whose samples run between these times, and make the table of their cycles."""
    scalars = [(s.index, s.covered_s, s.active_s, s.rest_s, s.mean_temperature_c, len(s.cycles)) for s in summaries]
    index, covered_s, active_s, rest_s, celsius, sizes = np.array(scalars, dtype=float).reshape(-1, 6).T
    rows = np.frombuffer(b"".join(one.cycles for one in summaries), "<f8").reshape(-1, len(CYCLE_FIGURES))
    figures = dict(zip(CYCLE_FIGURES, rows.T.copy(), strict=True))
    end_s, busy_s, was_empty = figures.pop("end_s"), figures.pop("busy_s"), np.zeros(len(rows) + 1)
    if len(rows) > 1 and last_s - 1 < end_s[-1] < end_s[-2] + DAY_S:
        # The samples end in this discharge, at the cut-off. If it has given less than the last, its hold is not over.
        figures["flaw"][-1] = figures["flaw"][-1] or Flaw.DISCHARGE_CUT_SHORT * bool(
            figures["capacity"][-1] < _NEARLY_ALL * figures["capacity"][-2]
        )
    # All cycles that reach the lower limit are alike in that, wherever the logger last caught them.
    figures["end_v"] = np.where(figures["flaw"] == 0, np.minimum(figures["end_v"], spec.min_v), figures["end_v"])
    was_empty[np.searchsorted(end_s, [one.channel.empty_s for one in summaries if one.channel.empty_s])] = 1
    table = CycleTable.of(
        **figures,
        cycle=np.arange(1.0, len(rows) + 1),
        day=(end_s - first_s) / DAY_S,
        idle_days=(np.diff(end_s, prepend=first_s) - busy_s) / DAY_S,
        was_empty=was_empty[:-1],
    )
    blank = [np.nan] * len(PROFILE_NAMES)
    return ChannelPast(
        table,
        spec,
        np.cumsum(sizes).astype(np.int64) // (8 * len(CYCLE_FIGURES)),
        ((index + 1) * WINDOW_S - first_s) / DAY_S,
        covered_s / DAY_S,
        active_s / DAY_S,
        rest_s / DAY_S,
        celsius,
        np.array([one.profile or blank for one in summaries]).reshape(-1, len(blank)),
    )


def history_of(channel: ChannelPast, windows: int, later: History | None = None) -> History:
    """Return the history of the cell that was on a channel after so many windows. A later one can save work."""
    counts = channel.cycle_counts[:windows]
    cycle_count = int(counts[-1]) if windows else 0
    is_same = later is not None and len(later.health.roles) == cycle_count
    health = later.health if later is not None and is_same else assess(channel.table[:cycle_count], channel.spec)
    if later is not None and later.health.extends(health) and health.curve.is_storage == later.health.curve.is_storage:
        kept = max(windows - later.start, 0)
        return replace(later, health=health, **{name: getattr(later, name)[:kept] for name in _BY_WINDOW})
    start = int(np.searchsorted(counts, health.earlier_cycles, "right")) + 1 if health.earlier_cycles else 0
    own, day, soh = slice(start, windows), channel.day[:windows], np.full(windows, np.nan)
    measured = np.searchsorted(health.points.row + health.earlier_cycles, counts)
    if len(rows := np.flatnonzero(np.diff(measured, prepend=0))):
        soh[rows] = 100 * health.capacities_at(measured[rows] - 1, day[rows]) / health.full
    active = channel.active_days[:windows]
    if health.curve.is_storage:  # such a cell ages by the calendar, whether its storage is logged or not
        active = np.diff(day, prepend=day[:1] - active[:1])
    return History(
        *(channel, health, start, day[own], channel.covered_days[own], active[own], channel.rest_days[own]),
        cycles=np.diff(np.append(0.0, channel.table.cycle)[counts], prepend=0)[own],
        soh_percent=soh[own],
        temperature_c=channel.temperature_c[own],
        profile=np.where(np.isnan(soh[own, None]), np.nan, channel.profile[own]),
    )


def to_record(cell_id: str, channel: ChannelPast, histograms: list[Histogram]) -> CellRecord:
    """Gather a cell for training. There is a histogram for each of its closed windows."""
    history = history_of(channel, len(histograms))
    return CellRecord(cell_id, history, histograms[history.start :], assess(channel.table, channel.spec))
