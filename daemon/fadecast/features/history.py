"""A cell's closed windows as arrays: what forecasting and training read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fadecast.features.histograms import Histogram
from fadecast.features.spec import WINDOW_S
from fadecast.features.typical_cycle import PROFILE_NAMES
from fadecast.features.windows import FullDischarge, Summary
from fadecast.samples import DAY_S, Floats

_STORAGE_DUTY = 0.2  # a cell with check-ups that is cycled for less of the time is ageing on the shelf
_BY_WINDOW = "day", "covered_days", "active_days", "rest_days", "cycles", "soh_percent", "temperature_c", "profile"


@dataclass(frozen=True, slots=True)
class HealthDefinition:
    """How health and age are defined. A later window can change this for the whole of a cell's past."""

    anchor: int  # the reference series: see `series.py`
    from_checkups: bool
    is_storage: bool  # if so, age is calendar time, logged or not
    full_ah: float  # the capacity that is 100 % health
    first_ah: float


@dataclass(frozen=True, slots=True)
class ReferenceCycles:
    """The cycles that measure health, with a value for each in every column."""

    row: Floats  # of its window
    day: Floats
    age_days: Floats
    cycle: Floats  # of this cell, on a channel that has held others
    soh_percent: Floats


@dataclass(frozen=True, slots=True)
class History:
    """A cell's past, with a row for each closed window that has samples. NaN stands for not measured."""

    day: Floats  # of the window's end, from the cell's first sample
    covered_days: Floats
    active_days: Floats  # in which the cell aged
    rest_days: Floats
    cycles: Floats
    soh_percent: Floats
    temperature_c: Floats
    profile: Floats  # the typical cycle, with a column for each of PROFILE_NAMES
    measures: ReferenceCycles
    definition: HealthDefinition
    cycles_before: float = 0.0  # by other cells on the channel

    def __len__(self) -> int:
        return len(self.day)

    @property
    def age_days(self) -> Floats:
        """The days on test at the end of each window."""
        return np.cumsum(self.active_days)

    def measured(self) -> tuple[Floats, Floats]:
        """Return the age and the health at each window that measured a capacity."""
        known = ~np.isnan(self.soh_percent)
        return self.age_days[known], self.soh_percent[known]

    def first(self, count: int) -> "History":
        """Return the history as it stood after so many windows."""
        m, until = self.measures, int(np.searchsorted(self.measures.row, count))
        measures = ReferenceCycles(*(column[:until] for column in (m.row, m.day, m.age_days, m.cycle, m.soh_percent)))
        return replace(self, measures=measures, **{name: getattr(self, name)[:count] for name in _BY_WINDOW})


@dataclass(frozen=True, slots=True)
class CellRecord:
    """All that training and scoring know of a cell, finished or running."""

    cell_id: str
    history: History
    histograms: list[Histogram]  # one for each row of the history
    discharge_day: Floats  # of the cycles that measure health, the open window's too
    discharge_soh_percent: Floats
    eol_day: float | None  # if observed


def definitions_of(summaries: Sequence[Summary], nominal_ah: float) -> list[HealthDefinition]:
    """Give the definition of health as it stood at each of one cell's windows."""
    definitions, active_s = [], 0.0
    for one in summaries:
        active_s += one.active_s
        is_storage = one.from_checkups and active_s < _STORAGE_DUTY * (one.index - summaries[0].index) * WINDOW_S
        full_ah = one.full_ah or nominal_ah
        first_ah = one.first_ah or full_ah
        definitions.append(HealthDefinition(one.anchor, one.from_checkups, is_storage, full_ah, first_ah))
    return definitions


def to_history(summaries: Sequence[Summary], first_s: float, definition: HealthDefinition) -> History:
    """Turn a cell's window summaries into arrays, with all of its past measured by this one definition."""
    chosen, full_ah = [_measures_of(summary, definition) for summary in summaries], definition.full_ah
    scalars = [
        (s.index, s.covered_s, s.active_s, s.rest_s, s.cycles, _capacity_ah(s, own, definition), s.mean_temperature_c)
        for s, own in zip(summaries, chosen, strict=True)
    ]
    index, covered_s, active_s, rest_s, cycles, ah, celsius = np.array(scalars, dtype=float).reshape(-1, 7).T
    day, blank = ((index + 1) * WINDOW_S - first_s) / DAY_S, [np.nan] * len(PROFILE_NAMES)
    active = np.diff(day, prepend=day[:1] - active_s[:1] / DAY_S) if definition.is_storage else active_s / DAY_S
    before = (summaries[0].last_cycle or summaries[0].cycles) - summaries[0].cycles if summaries else 0
    points = [(row, m.end_s, m.cycle, m.ah) for row, own in enumerate(chosen) for m in own]
    row, end_s, cycle, measured_ah = np.array(points, dtype=float).reshape(-1, 4).T
    at, end_day, done = row.astype(np.intp), (end_s - first_s) / DAY_S, np.cumsum(cycles)
    cycle = np.where(cycle > 0, cycle - before, done[at])
    # Within a window, the cycles are taken to share its time on test evenly.
    to_come = day[at] - end_day if definition.is_storage else active[at] * (done[at] - cycle) / cycles[at].clip(1)
    return History(
        day=day,
        covered_days=covered_s / DAY_S,
        active_days=active,
        rest_days=rest_s / DAY_S,
        cycles=cycles,
        soh_percent=100 * ah / full_ah,
        temperature_c=celsius,
        profile=np.array([s.profile or blank for s in summaries]).reshape(-1, len(blank)),
        measures=ReferenceCycles(row, end_day, np.cumsum(active)[at] - to_come, cycle, 100 * measured_ah / full_ah),
        definition=definition,
        cycles_before=before,
    )


def _measures_of(summary: Summary, definition: HealthDefinition) -> list[FullDischarge]:
    if summary.last_cycle is None and summary.capacity_ah and summary.anchor == definition.anchor:
        # Retention had emptied this window before single cycles were kept in it.
        return [FullDischarge(definition.anchor, False, 0, (summary.index + 1.0) * WINDOW_S, summary.capacity_ah)]
    own = (one for one in summary.measures if one.series == definition.anchor)
    return [one for one in own if not (one.is_carried and definition.from_checkups)]


def _capacity_ah(summary: Summary, own: list[FullDischarge], definition: HealthDefinition) -> float | None:
    is_as_then = summary.anchor == definition.anchor and summary.from_checkups == definition.from_checkups
    return summary.capacity_ah if is_as_then else own[-1].ah if own else None


def to_record(
    cell_id: str,
    summaries: Sequence[Summary],
    histograms: list[Histogram],
    first_s: float,
    eol_s: float | None,
    nominal_ah: float,
) -> CellRecord:
    """Gather a cell for training. `summaries` end with the open window's, and `histograms` are the closed ones'."""
    whole = to_history(summaries, first_s, definitions_of(summaries, nominal_ah)[-1])
    eol_day = None if eol_s is None else (eol_s - first_s) / DAY_S
    closed = whole.first(len(summaries) - 1)
    return CellRecord(cell_id, closed, histograms, whole.measures.day, whole.measures.soh_percent, eol_day)
