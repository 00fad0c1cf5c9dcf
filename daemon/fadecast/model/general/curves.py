"""A health curve as the general model reads it: smoothed, and with the age at which it crosses each level."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fadecast.health import HealthCurve
from fadecast.samples import Floats

_MEDIAN_CYCLES = 11  # a running median this long outlasts a glitch of five cycles
_MOST_POINTS = 600  # a longer curve is thinned to this, so that cost does not grow with it


def usable(curve: HealthCurve) -> HealthCurve:
    """Keep the finite points, in order of age, with the last value for an age that repeats."""
    age, health = np.asarray(curve.age, np.float64), np.asarray(curve.percent, np.float64)
    good = np.isfinite(age) & np.isfinite(health) & (age >= 0)
    age, health = age[good], np.clip(health[good], 0, 200)
    if (age[1:] <= age[:-1]).any():
        age, last = np.unique(age[::-1], return_index=True)
        health = health[::-1][last]
    return HealthCurve.against(age, health, curve.checkups)


def without_glitches(curve: HealthCurve) -> tuple[Floats, Floats]:
    """Give the ages and the running median of a usable curve of three points or more."""
    age, health = curve.age, curve.percent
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
