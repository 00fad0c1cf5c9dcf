"""Blending the piecewise forecast with the general one, by the weight that did best on held-out training cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fadecast.health.curve import crossing
from fadecast.model.life import Line
from fadecast.model.piecewise.similar_cells import to_log
from fadecast.samples import Floats

_WEIGHTS = np.linspace(0, 1, 21)  # of the general forecast, from which training chooses
_AS_GOOD = 1.05  # the trials choose the least weight whose error is within this factor of the best
# A few cells choose by luck. So their choice is drawn towards the usual weight for a lab of that size, which falls
# with the square root of its number of cells and counts for as much as this many of them.
_USUAL_FOR_ONE, _PRIOR_CELLS = 1.2, 15
_CORRELATION = 0.4  # of the two forecasts' errors, which partly cancel and so narrow the interval
_LEAST_WEIGHT = 0.2  # a smaller one gains too little to pay for a second forecast


class BlendTrial(NamedTuple):
    """A held-out cell at one age: the days on test that each forecast gave it, and that it had left."""

    age_days: float
    piecewise_days: float
    general_days: float
    true_days: float


def _blend(piecewise_days: Floats, general_days: Floats, weight: Floats | float, age_days: Floats | float) -> Floats:
    """Blend two remaining lives, in days on test, as logarithms. `weight` is the general forecast's."""
    piecewise, general = to_log(piecewise_days, age_days), to_log(np.maximum(general_days, 0), age_days)
    return np.asarray(np.maximum(np.exp(piecewise + weight * (general - piecewise)) - np.exp(to_log(0.0, age_days)), 0))


def blend_lines(
    lines: list[Line], general_days: Floats, weight: float, age_days: float, threshold: float
) -> list[Line]:
    """Stretch the low, likeliest and high curves in time, so that they reach the threshold at the blended ends."""
    ends = np.array([max(crossing(*line, threshold) or 0.0, 1e-3) for line in lines])
    blended = _blend(ends, general_days, weight, age_days)
    narrowing = np.sqrt(1 - 2 * weight * (1 - weight) * (1 - _CORRELATION))
    stretches = np.maximum(_blend(blended[1:2], blended, narrowing, age_days), 1e-3) / ends
    return [(days * stretch, soh) for (days, soh), stretch in zip(lines, stretches, strict=True)]


def best_weight(trials: Sequence[BlendTrial], cell_count: int) -> float:
    """Choose the general forecast's weight in the blend, from 0 to 1."""
    if not trials:
        return 0.0
    age, piecewise, general, true = np.array(trials).T
    errors = np.abs(np.log((age + _blend(piecewise, general, _WEIGHTS[:, None], age)) / (age + true))).mean(axis=1)
    chosen, usual = _WEIGHTS[np.argmax(errors <= _AS_GOOD * errors.min())], min(_USUAL_FOR_ONE / cell_count**0.5, 1)
    weight = (cell_count * chosen + _PRIOR_CELLS * usual) / (cell_count + _PRIOR_CELLS)
    return round(float(weight), 2) if weight >= _LEAST_WEIGHT else 0.0
