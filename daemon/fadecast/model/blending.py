"""The piecewise forecast joined with the general one, in the shares that did best on held-out training cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fadecast.model.life import Line, crossing
from fadecast.model.piecewise.similar_cells import to_log
from fadecast.samples import Floats

_SHARES = np.linspace(0, 1, 21)
_AS_GOOD = 1.05  # the least share whose error is within this factor of the best is the one that the trials choose
# A few cells choose by luck. So their choice is drawn towards the usual share for a lab of that size, which falls
# with the square root of its number of cells and counts for as much as this many of them.
_USUAL_FOR_ONE, _PRIOR_CELLS = 1.2, 15
_CORRELATION = 0.4  # of the two forecasts' errors, which partly cancel in a blend
_LEAST_SHARE = 0.2  # a smaller one gains too little to pay for a second forecast


class BlendTrial(NamedTuple):
    """A held-out cell at one age: the days on test that each forecast gave it, and that it had left."""

    age_days: float
    piecewise_days: float
    general_days: float
    true_days: float


def _blend(piecewise_days: Floats, general_days: Floats, share: Floats | float, age_days: Floats | float) -> Floats:
    """Remaining days on test. `share` is the general forecast's."""
    ours, theirs = to_log(piecewise_days, age_days), to_log(np.maximum(general_days, 0), age_days)
    return np.asarray(np.maximum(np.exp(ours + share * (theirs - ours)) - np.exp(to_log(0.0, age_days)), 0))


def blend_ends(piecewise_days: Floats, general_days: Floats, share: float, age_days: float) -> Floats:
    """Low, likeliest and high. The interval is narrower than the mean of the two, as the errors are smaller."""
    ends = _blend(piecewise_days, general_days, share, age_days)
    narrowing = np.sqrt(1 - 2 * share * (1 - share) * (1 - _CORRELATION))
    return _blend(ends[1:2], ends, narrowing, age_days)


def blend_lines(lines: list[Line], general_days: Floats, share: float, age_days: float, threshold: float) -> list[Line]:
    """The low, likeliest and high curves, each stretched in time to reach the threshold at the blended end."""
    ends = np.array([max(crossing(*line, threshold) or 0.0, 1e-3) for line in lines])
    stretches = np.maximum(blend_ends(ends, general_days, share, age_days), 1e-3) / ends
    return [(days * stretch, soh) for (days, soh), stretch in zip(lines, stretches, strict=True)]


def best_share(trials: Sequence[BlendTrial], cell_count: int) -> float:
    if not trials:
        return 0.0
    age, ours, theirs, true = np.array(trials).T
    errors = np.abs(np.log((age + _blend(ours, theirs, _SHARES[:, None], age)) / (age + true))).mean(axis=1)
    chosen, usual = _SHARES[np.argmax(errors <= _AS_GOOD * errors.min())], min(_USUAL_FOR_ONE / cell_count**0.5, 1)
    share = (cell_count * chosen + _PRIOR_CELLS * usual) / (cell_count + _PRIOR_CELLS)
    return round(float(share), 2) if share >= _LEAST_SHARE else 0.0
