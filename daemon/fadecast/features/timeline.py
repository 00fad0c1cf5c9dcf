"""Which of a cell's samples lie on its real timeline, and which come from a wrong clock.

The rule reads only how many samples each window holds, so the order of arrival cannot matter.
Strays stay in storage, but open no window, close none, and do not move the cell's day count.
"""

from collections.abc import Mapping

from fadecast.features.spec import WINDOW_S
from fadecast.samples import DAY_S, DEFAULT_START_S

ENOUGH_SAMPLES = 5  # in a window and its two neighbours; fewer are strays
_THIN_SPAN = 60  # windows: a month, which holds five weekly readings
_ERA_GAP = 540  # windows: nine months, which is longer than between check-ups and shorter than a wrong year
_ERA_WINDOWS = 4  # a shorter run of windows, far from all others, comes from a wrong clock
_EARLIEST = 631_152_000 // WINDOW_S  # 1990: a clock that reads less was never set


def timeline(counts: Mapping[int, int]) -> list[int]:
    """List the real windows in order, given the number of samples in each occupied one."""
    crowded = {k for k in counts if counts.get(k - 1, 0) + counts[k] + counts.get(k + 1, 0) >= ENOUGH_SAMPLES}
    # A cell in storage may be read only once a day or so, but then it is read again and again.
    thin = sorted(counts.keys() - crowded)
    runs = (thin[at : at + ENOUGH_SAMPLES] for at in range(len(thin) - ENOUGH_SAMPLES + 1))
    believed = crowded.union(*(run for run in runs if run[-1] - run[0] <= _THIN_SPAN))
    eras: list[list[int]] = []
    for index in sorted(believed or counts):
        if not eras or index - eras[-1][-1] > _ERA_GAP:
            eras.append([])
        eras[-1].append(index)
    lasting = [index for era in eras if len(era) >= _ERA_WINDOWS and era[0] >= _EARLIEST for index in era]
    return lasting or max(eras, key=lambda era: (era[0] >= _EARLIEST, sum(counts[k] for k in era)), default=[])


def clock_was_set(index: int) -> bool:
    """Tell whether a window's date is late enough to come from a clock that had been set."""
    return index >= _EARLIEST


def is_dated(first_s: float | None) -> bool:
    """Tell whether a cell's first time is a real date, and not an unset clock or the start that undated files get."""
    return first_s is not None and first_s >= DEFAULT_START_S + DAY_S
