"""A curve's past as a few figures with no unit of time, so that one model serves days, cycles and Ah."""

import numpy as np

from fadecast.health import HealthCurve
from fadecast.model.general.curves import without_glitches
from fadecast.samples import Floats

_BINS = 100  # of equal time, into which a curve's past is averaged
_CENTRES = (np.arange(_BINS) + 0.5) / _BINS
_EDGES = np.linspace(0, 1, _BINS + 1)
LEAST_HEADROOM = 0.02  # percent above the threshold, which keeps the logarithm of the time left finite


def _fitted(weights: Floats, at: float, degree: int = 1) -> Floats:
    """Rows that turn the bins into the value, slope and so on of a weighted polynomial at a share of the age."""
    root = np.sqrt(weights)
    return np.asarray(np.linalg.pinv(np.vander(_CENTRES - at, degree + 1, increasing=True) * root[:, None]) * root)


def _around(at: float, width: float, degree: int = 1) -> Floats:
    return _fitted(np.exp(-0.5 * ((_CENTRES - at) / width) ** 2), at, degree)


# Losses are in percent of first capacity, and rates in percent for each doubling of the age at that pace.
_LOSSES = {"loss": _around(1, 0.025)[0]} | {f"loss_at_{at}": _around(at, 0.04)[0] for at in (0.1, 0.3, 0.55, 0.8)}
_RATES = (
    {f"rate_over_{width}": _around(1, width)[1] for width in (0.03, 0.07, 0.15, 0.3)}
    | {f"rate_at_{at}": _around(at, 0.08)[1] for at in (0.05, 0.25, 0.5, 0.75)}
    | {f"rate_by_parabola_{width}": _around(1, width, 2)[1] for width in (0.15, 0.35)}
)
_LINEAR = np.array([*_LOSSES.values(), *_RATES.values()]).T
_WOBBLE = (np.eye(_BINS) - np.array([_around(at, 0.1, 2)[0] for at in _CENTRES]))[_BINS // 3 :].T
SHAPE_NAMES = (*_LOSSES, *_RATES, "least_loss", "recovered", "wobble", "points", "checkups")
LOSS, RECENT, STEADY, WOBBLE = map(SHAPE_NAMES.index, ("loss", "rate_over_0.07", "rate_over_0.3", "wobble"))
LOSSES, RATES = slice(0, len(_LOSSES)), slice(len(_LOSSES), _LINEAR.shape[1])
_NOISINESS = np.linalg.norm(_LINEAR[:, RATES], axis=0)  # of each rate, for a unit of noise in each bin
IN_PERCENT = slice(0, SHAPE_NAMES.index("points"))


def shapes_at(curve: HealthCurve, line: tuple[Floats, Floats], ages: Floats) -> Floats:
    """Describe the curve up to each age, in a row of SHAPE_NAMES. `line` is the curve without its glitches."""
    age, loss = line[0], 100 - line[1]
    # Means over even bins make uneven and sparse points count for the time that they span.
    start = age[0]
    area = np.concatenate([[0], np.cumsum(np.diff(age) * (loss[1:] + loss[:-1]) / 2)])
    spans = np.minimum(ages, age[-1])[:, None] - start
    edges = start + spans * _EDGES
    left = np.clip(np.searchsorted(age, edges, side="right") - 1, 0, len(age) - 2)
    areas = area[left] + (edges - age[left]) * (loss[left] + np.interp(edges, age, loss)) / 2
    bins = np.diff(areas) * _BINS / spans
    linear = bins @ _LINEAR
    others = [
        bins.min(axis=1),
        bins[:, _BINS // 2 :].max(axis=1) - bins[:, -1],
        np.sqrt(np.mean((bins @ _WOBBLE) ** 2, axis=1)),
        np.interp(ages, curve.age, np.arange(1.0, len(curve.age) + 1)),
        np.full(len(ages), float(curve.checkups)),
    ]
    return np.concatenate([linear, np.array(others).T], axis=1)


def present_shape(curve: HealthCurve) -> Floats:
    """Describe the whole of a usable curve, in one row of SHAPE_NAMES."""
    return np.asarray(shapes_at(curve, without_glitches(curve), curve.age[-1:])[0])


def network_inputs(shape: Floats) -> tuple[Floats, Floats]:
    """Turn shapes into the own-curve networks' inputs, and the present rate of fade, which is never zero."""
    named = dict(zip(SHAPE_NAMES, shape.T[:, :, None], strict=True))
    loss, steady, wobble = named["loss"], shape[:, STEADY, None], named["wobble"]
    fallen = np.maximum(loss - named["least_loss"], 0)
    # A young cell may be flat or rising, so rates are compared with a pace that has a floor.
    pace = np.hypot(np.maximum(steady, 0), 0.15 * fallen + wobble + 0.1)
    # A rate over a short time counts only as far as it stands out from the curve's wobble.
    change = shape[:, RATES] - steady
    rates = steady + change * (pace**2 + change**2) / (pace**2 + change**2 + (3 * _NOISINESS * wobble) ** 2)
    rate = np.hypot(np.maximum(rates[:, RECENT - RATES.start, None], 0), 0.5 * pace)
    columns = [
        np.log(rate),
        np.log(pace),
        np.arcsinh(loss),
        loss,
        np.arcsinh(named["least_loss"] * 3),
        np.log((fallen + 0.2) / pace),
        np.arcsinh(rates / pace),
        np.arcsinh(shape[:, LOSSES] / (fallen + 0.5)),
        np.arcsinh(10 * named["recovered"] / pace),
        np.arcsinh(30 * wobble / pace),
        1 / np.sqrt(named["points"]) * named["checkups"],
        1 / np.sqrt(named["points"]) * (1 - named["checkups"]),
    ]
    return np.concatenate(columns, axis=1), rate[:, 0]
