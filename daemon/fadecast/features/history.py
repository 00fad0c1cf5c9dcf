"""A cell's closed windows as arrays: what forecasting and training read."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from fadecast.features.capacity import PROFILE_NAMES
from fadecast.features.histograms import Histogram
from fadecast.features.spec import WINDOW_S
from fadecast.features.windows import Summary
from fadecast.samples import DAY_S, Floats


@dataclass(frozen=True, slots=True)
class History:
    """A row for each closed window that has samples. NaN stands for not measured."""

    day: Floats  # of the window's end, from the cell's first sample
    covered_days: Floats
    active_days: Floats
    rest_days: Floats
    cycles: Floats
    soh_percent: Floats
    temperature_c: Floats
    profile: Floats  # columns: capacity.PROFILE_NAMES

    def __len__(self) -> int:
        return len(self.day)

    def __getitem__(self, rows: slice) -> "History":
        return History(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True, slots=True)
class CellRecord:
    """All that training and scoring know of a cell, finished or running."""

    cell_id: str
    history: History
    histograms: list[Histogram]  # one for each row of the history
    discharge_day: Floats  # comparable full discharges, the open window's too
    discharge_soh_percent: Floats
    eol_day: float | None  # if observed


def to_history(summaries: Sequence[Summary], first_s: float, nominal_ah: float) -> History:
    scalars = [
        (s.index, s.covered_s, s.active_s, s.rest_s, s.cycles, s.capacity_ah, s.mean_temperature_c) for s in summaries
    ]
    index, covered_s, active_s, rest_s, cycles, ah, celsius = np.array(scalars, dtype=float).reshape(-1, 7).T
    blank = [np.nan] * len(PROFILE_NAMES)
    return History(
        day=((index + 1) * WINDOW_S - first_s) / DAY_S,
        covered_days=covered_s / DAY_S,
        active_days=active_s / DAY_S,
        rest_days=rest_s / DAY_S,
        cycles=cycles,
        soh_percent=100 * ah / nominal_ah,
        temperature_c=celsius,
        profile=np.array([s.profile or blank for s in summaries]).reshape(-1, len(blank)),
    )
