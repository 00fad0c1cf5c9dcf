"""Windows and records straight from samples, with no database."""

import numpy as np

from fadecast.features.history import CellRecord, to_history
from fadecast.features.spec import WINDOW_S
from fadecast.features.timeline import timeline
from fadecast.features.windows import Carry, build_window
from fadecast.samples import DAY_S


def all_windows(samples, spec):
    """A whole cell's windows at once, the open one last. Samples are in time order."""
    indexes, starts, counts = np.unique(samples.time_s // WINDOW_S, return_index=True, return_counts=True)
    parts = {int(k): samples[a : a + n] for k, a, n in zip(indexes, starts, counts, strict=True)}
    real = timeline({k: len(part) for k, part in parts.items()})
    windows = []
    for index, after in zip(real, [*real[1:], None], strict=False):
        following = samples[:0] if after is None else parts[after][:1]
        windows.append(build_window(index, parts[index], following, windows[-1].carry if windows else Carry(), spec))
    return windows


def record_of(cell_id, samples, spec):
    windows = all_windows(samples, spec)
    first_s = float(samples.time_s[np.searchsorted(samples.time_s, windows[0].summary.index * WINDOW_S)])
    comparable = [d for w in windows for d in w.discharges if d.is_comparable]
    eol_s = windows[-1].carry.tracker.eol_s
    return CellRecord(
        cell_id=cell_id,
        history=to_history([w.summary for w in windows[:-1]], first_s, spec.nominal_ah),
        histograms=[w.histogram for w in windows[:-1]],
        discharge_day=(np.array([d.end_s for d in comparable]) - first_s) / DAY_S,
        discharge_soh_percent=100 * np.array([d.ah for d in comparable]) / spec.nominal_ah,
        eol_day=None if eol_s is None else (eol_s - first_s) / DAY_S,
    )
