"""Windows and records straight from samples, with no database."""

import numpy as np

from fadecast.features.spec import WINDOW_S
from fadecast.features.timeline import timeline
from fadecast.features.windows import Carry, build_window
from fadecast.model.history import channel_past, to_record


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
    channel = channel_past([window.summary for window in windows], first_s, samples.time_s[-1], spec)
    return to_record(cell_id, channel, [window.histogram for window in windows[:-1]])
