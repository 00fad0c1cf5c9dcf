"""The paper's regions: four percentile bounds for each of six variables, and the 36 shares of time."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from fadecast.features.histograms import BIN_COUNT, CURRENT, POWER, TEMPERATURE, VOLTAGE, Grid, Histogram
from fadecast.samples import Floats

PERCENTILES = (1, 33, 67, 99)
VARIABLES = ("current", "voltage", "temperature", "power", "abs_current", "abs_power")
_GRIDS = (CURRENT, VOLTAGE, TEMPERATURE, POWER, CURRENT, POWER)
_LOWER, _UPPER = np.array(list(combinations(range(4), 2))).T
SHARE_NAMES = tuple(f"{v}_{a + 1}_{b + 1}" for v in VARIABLES for a, b in zip(_LOWER, _UPPER, strict=True))

_PLATEAU_SHARE = 0.01  # so much time within a bin or so of a bound lets calibration decide the side
_PLATEAU_REACH = 12  # bins that a bound may move


def total_seconds(histograms: Iterable[Histogram]) -> Floats:
    """Add histograms up into the seconds spent in every bin."""
    total = np.zeros(BIN_COUNT)
    for one in histograms:
        total[one.bins] += one.seconds
    return total


def _distribution(total_s: Floats, variable: int) -> tuple[Floats, Floats]:
    """Bin centres and each bin's share of time. An absolute value folds its grid about zero."""
    grid = _GRIDS[variable]
    centres, seconds = grid.centres, total_s[grid.offset : grid.offset + grid.size]
    if VARIABLES[variable].startswith("abs_"):
        zero = grid.size // 2
        centres, seconds = centres[zero:], seconds[zero:] + np.r_[0, seconds[:zero][::-1]]
    return centres, seconds / max(seconds.sum(), 1e-300)


def percentiles(total_s: Floats) -> Floats:
    """Give the paper's Table 1, with a row for each variable. One that was never measured has NaN."""
    table = np.full((len(VARIABLES), len(PERCENTILES)), np.nan)
    for variable in range(len(VARIABLES)):
        centres, share = _distribution(total_s, variable)
        if share.any():
            table[variable] = centres[np.searchsorted(np.cumsum(share), np.array(PERCENTILES) / 100)]
    return table.round(6)


def region_bounds(total_s: Floats) -> Floats:
    """Give the percentiles, each moved to the nearest bin edge that is clear of a plateau."""
    bounds = percentiles(total_s)
    for variable, grid in enumerate(_GRIDS):
        centres, share = _distribution(total_s, variable)
        if not share.any():
            continue
        # Edge e lies under bin e. Its crowding is the time in the bin on either side.
        padded = np.r_[0, share, 0]
        crowding, below = padded[:-1] + padded[1:], np.r_[0, np.cumsum(share)]
        for column, percentile in enumerate(PERCENTILES):
            at = round((bounds[variable, column] - centres[0]) / grid.step)
            edges = np.arange(max(at - _PLATEAU_REACH, 0), min(at + _PLATEAU_REACH, len(share)) + 1)
            allowed = max(_PLATEAU_SHARE, 2.5 * float(np.median(crowding[edges])))
            clear = edges[crowding[edges] <= allowed]
            miss = np.abs(below[clear] - percentile / 100) + 1e-4 * np.abs(clear - at - 0.5)
            bounds[variable, column] = centres[0] + (clear[np.argmin(miss)] - 0.5) * grid.step
    return np.sort(bounds, axis=1).round(6)


def _bins_below(grid: Grid, values: Floats) -> Floats:
    below: Floats = grid.offset + np.clip(np.ceil((values - grid.first) / grid.step - 1e-6), 0, grid.size)
    return below


@lru_cache(64)
def _cuts(bounds_as_bytes: bytes) -> NDArray[np.uint16]:
    """Give two bins for each variable and bound, such that the time under the bound is the time between them."""
    bounds = np.frombuffer(bounds_as_bytes).reshape(len(VARIABLES), -1)
    cuts = np.empty((len(VARIABLES), 2, 5), np.uint16)
    for variable, grid in enumerate(_GRIDS):
        upper = np.r_[np.nan_to_num(bounds[variable]), np.inf]
        folded = VARIABLES[variable].startswith("abs_")
        upper = np.maximum(upper, 0) if folded else upper
        cuts[variable] = _bins_below(grid, np.array([-upper if folded else np.full(5, -np.inf), upper]))
    return cuts


def shares(histograms: Sequence[Histogram], bounds: Floats) -> Floats:
    """Give each window's 36 shares of time, in the order of SHARE_NAMES, with NaN where nothing was measured."""
    cuts = _cuts(np.asarray(bounds, np.float64).tobytes())
    under_s = np.empty((len(histograms), len(VARIABLES), 5))
    for row, one in enumerate(histograms):
        running_s = np.concatenate(([0.0], np.cumsum(one.seconds, dtype=np.float64)))
        at_cuts_s = running_s[np.searchsorted(one.bins, cuts)]
        under_s[row] = at_cuts_s[:, 1] - at_cuts_s[:, 0]
    measured = (under_s[:, :, 4:] > 0) & ~np.isnan(bounds[:, :1])
    under = under_s / np.where(measured, under_s[:, :, 4:], np.nan)
    return (under[:, :, _UPPER] - under[:, :, _LOWER]).reshape(len(histograms), len(SHARE_NAMES))
