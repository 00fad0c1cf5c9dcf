"""90 % bands whose width comes from the errors made on held-out cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from fadecast.model.life import Line
from fadecast.model.piecewise.similar_cells import STEPS, Projection, from_log, to_log
from fadecast.samples import Floats

_LEVEL = 0.875  # gives 90 %, since the trials are made with a fifth fewer cells than the model has
_STAGES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])  # forecast share of life gone
_STAGE_REACH = 0.25  # a trial counts for the stages within this share of life of its own
_LEAST_UNCERTAINTY = 0.15  # similar cells that happen to agree do not make a forecast certain
_NOISE_PERCENT = 0.15  # of a measured capacity
_BEYOND_RATES = (1.6, 1.0, 0.35)  # past the training data, as multiples of the final rate


class Calibration(msgspec.Struct, frozen=True, eq=False):
    """The scale of a model's intervals, as its errors on held-out cells set it."""

    factors: Floats  # at each of _STAGES: the end's half-width, as a multiple of the uncertainty
    least_width: float  # few cells may agree by luck
    shape_factor: float  # the curve's extra half-width, as a multiple of the similar cells' spread
    usual_novelty: float  # all but a few held-out windows were this near to the training windows


UNCALIBRATED = Calibration(np.full(len(_STAGES), 2.0), 0.3, 1.0, np.inf)


@dataclass(frozen=True, slots=True)
class Trial:
    """A forecast for a held-out cell, and what came true."""

    projection: Projection
    remaining_days: float
    soh_percent: Floats  # at STEPS of the true remaining life


def _stage(projection: Projection) -> float:
    return projection.age_days / max(projection.age_days + projection.remaining_days, 1e-9)


def _uncertainty(projection: Projection, usual_novelty: float) -> float:
    return float(np.hypot(projection.uncertainty, _LEAST_UNCERTAINTY)) * max(projection.novelty / usual_novelty, 1)


def _remaining_range(projection: Projection, calibration: Calibration) -> tuple[float, float, float]:
    """Give the low, likeliest and high days on test until the model's threshold."""
    width = np.interp(_stage(projection), _STAGES, calibration.factors) * _uncertainty(
        projection, calibration.usual_novelty
    )
    width = np.hypot(width, calibration.least_width)
    middle = float(to_log(projection.remaining_days, projection.age_days))
    low, likeliest, high = (from_log(middle + side * width, projection.age_days) for side in (-1, 0, 1))
    return max(low, 1e-3), max(likeliest, 2e-3), max(high, 3e-3)


def _band_margin(projection: Projection) -> Floats:
    """The margin is zero at the threshold, where the interval of the end says all."""
    return projection.soh_spread + _NOISE_PERCENT * (1 - STEPS)


def band(projection: Projection, calibration: Calibration) -> list[Line]:
    """Give the low, likeliest and high capacity curves. Each goes on in a straight line to zero."""
    lines = []
    final = min(projection.soh_percent[-1] - projection.soh_percent[-2], -1e-9) / STEPS[1]
    ends = _remaining_range(projection, calibration)
    rate = max(-final / ends[1], 0.01 / (1 + projection.age_days))
    for side, days, beyond in zip((-1, 0, 1), ends, _BEYOND_RATES, strict=True):
        soh = projection.soh_percent + side * calibration.shape_factor * _band_margin(projection)
        lines.append((np.append(days * STEPS, days + soh[-1] / (rate * beyond)), np.append(soh, 0.0)))
    return lines


def calibrate(trials: Sequence[Trial], cell_count: int) -> Calibration:
    """Scale the intervals so that they hold on these trials. A cell's trials share its luck, so cells are counted."""
    projections = [trial.projection for trial in trials]
    stage = np.array([_stage(projection) for projection in projections])
    usual_novelty = max(float(np.quantile([projection.novelty for projection in projections], 0.98)), 0.25)
    misses = [
        abs(to_log(t.remaining_days, o.age_days) - to_log(o.remaining_days, o.age_days))
        / _uncertainty(o, usual_novelty)
        for t, o in zip(trials, projections, strict=True)
    ]
    level = min(_LEVEL * (1 + 1 / cell_count), 0.97)
    nearness = np.maximum(1 - np.abs(stage - _STAGES[:, None]) / _STAGE_REACH, 1e-3)
    factors = np.array([np.quantile(misses, level, weights=weights, method="inverted_cdf") for weights in nearness])
    bare = Calibration(factors * (1 + 0.5 / cell_count), 0.6 / cell_count, 0.0, usual_novelty)
    needed = np.concatenate([_shape_factors_needed(trial, bare) for trial in trials])
    return msgspec.structs.replace(bare, shape_factor=float(np.clip(np.quantile(needed, level), 0.2, 3)))


def _shape_factors_needed(trial: Trial, bare: Calibration) -> Floats:
    """Give for each true point the least shape factor at which the band holds it."""
    days = trial.remaining_days * STEPS[1:]
    low, _, high = band(trial.projection, bare)
    under, over = np.interp(days, *low) - trial.soh_percent[1:], trial.soh_percent[1:] - np.interp(days, *high)
    margin = [np.maximum(np.interp(days, line[0][:-1], _band_margin(trial.projection)), 1e-6) for line in (low, high)]
    return np.maximum(under / margin[0], over / margin[1])
