"""The cycler's own cycle numbers, gathered from an import's samples as they pass."""

import numpy as np

from fadecast.samples import Samples


class CycleNumbers:
    """Holds the first time, the last time and the number of each cycle that the cycler numbered."""

    def __init__(self) -> None:
        self._spans: list[list[float]] = []

    def note(self, samples: Samples) -> Samples:
        """Take in the next samples, and pass them on."""
        if samples.cycle is not None and (known := np.isfinite(samples.cycle)).any():
            time_s, numbers = samples.time_s[known], samples.cycle[known]
            firsts = np.flatnonzero(np.diff(numbers, prepend=np.nan))
            spans = np.column_stack([time_s[firsts], time_s[np.append(firsts[1:], 0) - 1], numbers[firsts]]).tolist()
            if self._spans and self._spans[-1][2] == spans[0][2] and self._spans[-1][1] <= spans[0][0]:
                self._spans[-1][1] = spans.pop(0)[1]
            self._spans += spans
        return samples

    def worth_keeping(self) -> list[list[float]]:
        """Return the spans in order, unless they only count up from the start, as fadecast does by itself."""
        spans = sorted({span[0]: span for span in self._spans}.values())
        return spans if spans and np.diff([span[2] for span in spans], prepend=1).max() > 1 else []
