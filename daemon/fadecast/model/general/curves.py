"""A cell's capacity curve: its first capacity, its glitches, where it ends and where it bends."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fadecast.samples import Floats

_MEDIAN_CYCLES = 11
_MOST_POINTS = 600  # a longer curve is thinned to this, so that cost does not grow with it
_KNEE_BOW = 0.12  # of the whole loss: a curve that bows less than this has no knee


@dataclass(frozen=True, eq=False)
class FadeCurve:
    """Capacity as measured, glitches included: a point for each cycle, or for each check-up."""

    age: Floats  # from the test's start, in any one unit: days, cycles or Ah
    health_percent: Floats  # of first capacity
    checkups: bool = False

    def until(self, age: float) -> "FadeCurve":
        shown = self.age <= age
        return FadeCurve(self.age[shown], self.health_percent[shown], self.checkups)


def first_capacity(values: Floats, checkups: bool = False) -> float:
    """The first check-up, or the median of the first five cycles."""
    return float(np.median(values[np.isfinite(values)][: 1 if checkups else 5]))


def usable(curve: FadeCurve) -> FadeCurve:
    """The finite points in order of age, with the last value for an age that repeats."""
    age, health = np.asarray(curve.age, np.float64), np.asarray(curve.health_percent, np.float64)
    good = np.isfinite(age) & np.isfinite(health) & (age >= 0)
    age, health = age[good], np.clip(health[good], 0, 200)
    if (age[1:] <= age[:-1]).any():
        age, last = np.unique(age[::-1], return_index=True)
        health = health[::-1][last]
    return FadeCurve(age, health, curve.checkups)


def without_glitches(curve: FadeCurve) -> tuple[Floats, Floats]:
    """The ages and running median of a usable curve of three points or more."""
    age, health = curve.age, curve.health_percent
    if (size := -(-len(age) // _MOST_POINTS)) > 1:
        size |= 1  # an odd block has a middle
        # The ends stay as they are, so that the start does not shift and the newest cycles count at once.
        blocks = slice(_MEDIAN_CYCLES, len(age) - _MEDIAN_CYCLES - (len(age) - 2 * _MEDIAN_CYCLES) % size)
        head, tail = slice(blocks.start), slice(blocks.stop, None)
        age = np.concatenate([age[head], age[blocks][size // 2 :: size], age[tail]])
        health = np.concatenate([health[head], _middle(health[blocks].reshape(-1, size)), health[tail]])
    if curve.checkups:
        # Only a dip that the next check-up undoes is known to be a glitch.
        floor = np.minimum(health[:-2], health[2:]) - 1
        return age, np.concatenate([health[:1], np.maximum(health[1:-1], floor), health[-1:]])
    half = min(_MEDIAN_CYCLES // 2, len(age) // 3)
    # Each end is continued along its own slope, or the median would flatten the newest and most telling part.
    before, after = _continued(health[::-1], half)[::-1], _continued(health, half)
    return age, _middle(sliding_window_view(np.concatenate([before, health, after]), 2 * half + 1))


def _middle(rows: Floats) -> Floats:
    return np.sort(rows)[..., rows.shape[-1] // 2]


def _continued(health: Floats, count: int) -> Floats:
    last = health[-(2 * count + 1) :]
    steps = np.arange(1.0 - len(last), 1)
    lag = steps[:, None] - steps
    slope = _middle((last[:, None] - last)[lag > 0] / lag[lag > 0])
    return np.asarray(_middle(last - slope * steps) + slope * np.arange(1, count + 1))


def crossings(age: Floats, health: Floats, levels: Floats) -> Floats:
    """The age at which a line first falls to each level, or infinity."""
    after = np.searchsorted(-np.minimum.accumulate(health), -levels)
    late = np.minimum(after, len(age) - 1)
    early = np.maximum(late - 1, 0)
    share = (health[early] - levels) / np.maximum(health[early] - health[late], 1e-12)
    return np.where(after < len(age), age[early] + share * (age[late] - age[early]), np.inf)


def observed_end(curve: FadeCurve, threshold_percent: float) -> float | None:
    """Where the check-ups, or a median of 11 cycles, first cross the threshold."""
    curve = usable(curve)
    health = curve.health_percent
    if not len(health):
        return None
    if not curve.checkups:
        half = _MEDIAN_CYCLES // 2
        windows = np.sort(sliding_window_view(np.pad(health, half, constant_values=np.inf), _MEDIAN_CYCLES))
        count, rows = np.isfinite(windows).sum(axis=1), np.arange(len(health))
        health = (windows[rows, (count - 1) // 2] + windows[rows, count // 2]) / 2
    end = float(crossings(curve.age, health, np.array([threshold_percent]))[0])
    return end if np.isfinite(end) else None


def knee(age: Floats, health: Floats) -> float | None:
    """The age at which a whole life's curve lies farthest above the line from its start to its end."""
    grid = np.linspace(age[0], age[-1], 129)
    bow = np.interp(grid, age, health) - np.linspace(health[0], health[-1], len(grid))
    if not bow.max() > _KNEE_BOW * (health[0] - health[-1]) > 0:
        return None
    # The top is flat, so its middle is steadier than its highest point.
    top = np.maximum(bow - 0.95 * bow.max(), 0)
    return float(top @ grid / top.sum())
