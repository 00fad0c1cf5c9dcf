"""A cell's closed windows as arrays: what forecasting and training read."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from fadecast.features.capacity import PROFILE_NAMES
from fadecast.features.discharges import Discharge
from fadecast.features.histograms import Histogram
from fadecast.features.spec import WINDOW_S, CellSpec
from fadecast.features.timeline import timeline
from fadecast.features.windows import Carry, Summary, Window, build_window
from fadecast.samples import DAY_S, Floats, Samples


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


def all_windows(samples: Samples, spec: CellSpec) -> list[Window]:
    """A whole cell's windows at once, the open one last. Samples are in time order."""
    indexes, starts, counts = np.unique(samples.time_s // WINDOW_S, return_index=True, return_counts=True)
    parts = {int(k): samples[a : a + n] for k, a, n in zip(indexes, starts, counts, strict=True)}
    real = timeline({k: len(part) for k, part in parts.items()})
    windows: list[Window] = []
    for index, after in zip(real, [*real[1:], None], strict=False):
        following = samples[:0] if after is None else parts[after][:1]
        windows.append(build_window(index, parts[index], following, windows[-1].carry if windows else Carry(), spec))
    return windows


def record_of(cell_id: str, samples: Samples, spec: CellSpec) -> CellRecord:
    """A cell's record straight from its samples, with no database."""
    windows = all_windows(samples, spec)
    first_s = float(samples.time_s[np.searchsorted(samples.time_s, windows[0].summary.index * WINDOW_S)])
    comparable: list[Discharge] = [d for w in windows for d in w.discharges if d.is_comparable]
    eol_s = windows[-1].carry.tracker.eol_s
    return CellRecord(
        cell_id=cell_id,
        history=to_history([w.summary for w in windows[:-1]], first_s, spec.nominal_ah),
        histograms=[w.histogram for w in windows[:-1]],
        discharge_day=(np.array([d.end_s for d in comparable]) - first_s) / DAY_S,
        discharge_soh_percent=100 * np.array([d.ah for d in comparable]) / spec.nominal_ah,
        eol_day=None if eol_s is None else (eol_s - first_s) / DAY_S,
    )
