"""A cell's capacity curve: its first capacity, its glitches, and where it crosses a level."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fadecast.samples import Floats

_MEDIAN_CYCLES = 11  # a running median this long outlasts a glitch of five cycles
_MOST_POINTS = 600  # a longer curve is thinned to this, so that cost does not grow with it


@dataclass(frozen=True, eq=False)
class FadeCurve:
    """Capacity as it was measured, glitches included, with a point for each cycle or for each check-up."""

    age: Floats  # from the test's start, in any one unit: days, cycles or Ah
    health_percent: Floats  # of first capacity
    checkups: bool = False

    def until(self, age: float) -> "FadeCurve":
        """Return the curve as it stood at that age."""
        shown = self.age <= age
        return FadeCurve(self.age[shown], self.health_percent[shown], self.checkups)


def first_capacity(values: Floats, checkups: bool = False) -> float:
    """Give the capacity that counts as 100 %: the first check-up, or the median of the first five cycles."""
    return float(np.median(values[np.isfinite(values)][: 1 if checkups else 5]))


def usable(curve: FadeCurve) -> FadeCurve:
    """Keep the finite points, in order of age, with the last value for an age that repeats."""
    age, health = np.asarray(curve.age, np.float64), np.asarray(curve.health_percent, np.float64)
    good = np.isfinite(age) & np.isfinite(health) & (age >= 0)
    age, health = age[good], np.clip(health[good], 0, 200)
    if (age[1:] <= age[:-1]).any():
        age, last = np.unique(age[::-1], return_index=True)
        health = health[::-1][last]
    return FadeCurve(age, health, curve.checkups)


def without_glitches(curve: FadeCurve) -> tuple[Floats, Floats]:
    """Give the ages and the running median of a usable curve of three points or more."""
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
    """Find the age at which a line first falls to each level, which is infinity if it never does."""
    after = np.searchsorted(-np.minimum.accumulate(health), -levels)
    late = np.minimum(after, len(age) - 1)
    early = np.maximum(late - 1, 0)
    share = (health[early] - levels) / np.maximum(health[early] - health[late], 1e-12)
    return np.where(after < len(age), age[early] + share * (age[late] - age[early]), np.inf)


def observed_end(curve: FadeCurve, threshold_percent: float) -> float | None:
    """Find where the check-ups, or a running median of the cycles, first cross the threshold."""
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
