"""A cell described at each window, from that window and the ones before it alone.

Ages are days on test, so pauses do not count. Spans are shares of the age, so that the same description
suits a test of three weeks and one of three years. Each figure is scaled so that about 0.3 is the least
difference that means anything. A model file's weights are for these very figures, so they are part of its format.
"""

from dataclasses import dataclass, replace

import numpy as np

from fadecast.features.capacity import PROFILE_NAMES
from fadecast.features.history import History
from fadecast.features.regions import SHARE_NAMES
from fadecast.model.lives import WINDOW_DAYS
from fadecast.model.piecewise import Piecewise, paper_features
from fadecast.samples import Floats

FIGURE_COUNT = 68
_RATE_SPANS = (0.03, 0.08, 0.16, 0.3, 0.55)
_SHARES = [SHARE_NAMES.index(name) for name in ("voltage_1_2", "voltage_2_3", "voltage_3_4")]
_SHARES += [SHARE_NAMES.index(name) for name in ("current_2_3", "current_3_4", "power_2_3")]
_CURVE = PROFILE_NAMES.index("delivered_percent_0")
_DISCHARGE_RATE = 2  # among the shape figures. Its level says more of the current sensor than of the cell.
_RECENT = 1 / 8  # of the age
_EDGE_LEVEL = _CURVE + 2  # a voltage that a discharge passes soon after it starts
_STEEPEST_ESTIMATE = -2.0  # percent a window


@dataclass(frozen=True, slots=True)
class States:
    """A row for each window."""

    age_days: Floats
    soh_percent: Floats  # measured, or else carried on from the last measurement by the model's ΔQ
    inputs: Floats  # the piecewise model's, in this window
    recent_inputs: Floats  # and their mean over the last few
    figures: Floats


def describe(history: History, shares: Floats, fit: Piecewise, first_soh: float, threshold: float) -> States:
    """`first_soh` stands in for the first capacity until one is measured."""
    active, age = history.active_days, np.cumsum(history.active_days)
    inputs = fit.select(paper_features(shares, age))
    modelled = np.cumsum(np.clip(fit.predict(inputs), _STEEPEST_ESTIMATE, 0) * active / WINDOW_DAYS)
    soh = modelled + _as_of(age, history.soh_percent - modelled, age, first_soh)
    middle, profile = age - active / 2, history.profile.copy()
    # A logger that misses the start of a discharge miscounts it by up to a sample's charge. That error shows
    # in the charge delivered by the edge level, which otherwise moves slowly, and so it can be taken out.
    early = _as_of(middle, profile[:, _EDGE_LEVEL], middle)
    counted = _as_of(middle, profile[:, 0], middle)
    profile[:, [0, *range(_CURVE, len(PROFILE_NAMES))]] -= early[:, None] - _mean_over(early[:, None], active, 0.5)
    # The shares of a window that holds a logged pause say nothing of how the cell is run.
    unpaused = np.where(history.covered_days > active + 1e-6, 0.0, active)
    slow = np.array([*_slow_fade(age, counted - early), *_slow_fade(age, counted)[[0, 1, 4, 5, 6, 9]]])
    figures = [
        np.log(age + 0.25),
        np.log((np.cumsum(history.cycles) + 0.5) / (age + 0.02)) * 3,
        soh,
        np.log(np.maximum(soh - threshold, 0) + 1),
        _as_of(age, _mean_over(history.soh_percent[:, None], active, 1.0)[:, 0], np.minimum(age, 2.0)),
        # On a coarse scale, these tell of the knee with no delay.
        *np.arcsinh(_rates(age, history.soh_percent, soh)[:3] * age / 6),
        *_mean_over(slow.T, active, 0.0).T,
        *_cycle_trends(profile, middle, age),
        *_cycle_shape(profile, middle, age),
        *30 * _mean_over(shares[:, _SHARES], unpaused, _RECENT).T,
    ]
    recent_inputs = _mean_over(inputs, unpaused, _RECENT)
    recent_inputs = np.where(np.isnan(recent_inputs), fit.means, recent_inputs)
    return States(age, soh, inputs, recent_inputs, np.column_stack(figures))


def roughen(history: History, rng: np.random.Generator) -> History:
    """As a plainer logger would have seen it: a sample every ten seconds, and its current a little off.

    Training on both keeps the model from leaning on detail that only a fine cycler shows.
    """
    count, profile = len(history), history.profile.copy()
    edge = rng.normal(0, 0.09, count)
    rest = rng.uniform(0, 0.1) * (rng.normal(0, 2) + rng.normal(0, 1, count))
    gain = rng.normal(1, 0.001)
    profile[:, 0] += edge + rest
    profile[:, _CURVE:] += edge[:, None] + rng.normal(0, 0.01, profile[:, _CURVE:].shape)
    profile[:, PROFILE_NAMES.index("discharge_v")] += rng.normal(0, 0.0008, count)
    profile[:, PROFILE_NAMES.index("charge_v")] += rng.normal(0, 0.004) + rng.normal(0, 0.002, count)
    profile[:, [at for at, name in enumerate(PROFILE_NAMES) if not name.endswith(("_v", "_hours"))]] *= gain
    soh = gain * (history.soh_percent + edge + rest + rng.normal(0, 0.14, count))
    return replace(history, soh_percent=soh, profile=profile)


def _as_of(time: Floats, values: Floats, wanted: Floats, missing: float = np.nan) -> Floats:
    """For each row, the value at its wanted time, as far as that row and the ones before it show."""
    known = ~np.isnan(values)
    if not known.any():
        return np.full(wanted.shape, missing)
    latest = np.maximum.accumulate(np.where(known, time, -1.0))
    # Rows of equal time must not let a later one speak for an earlier.
    times, first = np.unique(time[known], return_index=True)
    return np.where(latest >= 0, np.interp(np.minimum(wanted, latest), times, values[known][first]), missing)


def _rates(age: Floats, values: Floats, now: Floats) -> Floats:
    """Loss a day over each of _RATE_SPANS."""
    spans = np.maximum(np.multiply.outer(_RATE_SPANS, age), WINDOW_DAYS)
    return (_as_of(age, values, age - spans) - now) / spans


def _slow_fade(age: Floats, capacity: Floats) -> Floats:
    """Loss since the start and since the peak, then its rates against the age and by the day."""
    rates = _rates(age, capacity, capacity)
    losses = (
        (_as_of(age, capacity, np.minimum(age, 0.75)) - capacity) / 0.3,
        10 * (np.fmax.accumulate(capacity) - capacity),
    )
    return np.arcsinh([*losses, *2 * rates * age, *rates[::2] / 0.02])


def _cycle_trends(profile: Floats, middle: Floats, age: Floats) -> list[Floats]:
    """How fast the typical cycle is changing, in ways that rising resistance shows."""
    capacity, discharge_c, discharge_v, _, _, charge_hours = profile[:, :_CURVE].T
    tails = capacity - profile[:, _CURVE + 5], 3 * (capacity - profile[:, _CURVE + 14])
    signs = [_as_of(middle, sign, middle) for sign in (100 * discharge_v, *tails, 100 * charge_hours, 30 * discharge_c)]
    return [trend for sign in signs for trend in np.arcsinh(_rates(age, sign, sign)[2::2] * age)]


def _cycle_shape(profile: Floats, middle: Floats, age: Floats) -> list[Floats]:
    """The typical cycle at the start and its drift since. The discharge curve moves well before the capacity."""
    now = np.array([_as_of(middle, column, middle) for column in profile.T])
    start = np.array([_as_of(middle, column, np.minimum(middle, 0.5)) for column in profile.T])
    level, drift = _shape_figures(start), now[_CURVE:] - start[_CURVE:]
    # Summed row by row, so that a window's result does not depend on how many follow it.
    mean = sum(drift[1:], drift[0]) / len(drift)
    spread = np.sqrt(sum((drift[1:] - mean) ** 2, (drift[0] - mean) ** 2) / len(drift))
    return [
        *np.delete(level, _DISCHARGE_RATE, axis=0),
        *np.arcsinh((_shape_figures(now) - level) / 0.3),
        np.log(spread + 0.02),
        np.log((spread + 0.02) / (age + 0.25)),
        np.arcsinh(drift.min(axis=0) / 0.1),
        np.arcsinh(mean / 0.1),
        (mean - (now[0] - start[0])) / (spread + 0.1),
    ]


def _shape_figures(profile: Floats) -> Floats:
    capacity, discharge_c, discharge_v, charge_c, charge_v, charge_hours = profile[:_CURVE]
    curve = profile[_CURVE:]
    logs = [100 * np.log(discharge_c), 30 * np.log(charge_c), 30 * np.log(charge_hours)]
    return np.array([100 * discharge_v, 100 * charge_v, *logs, *curve[2:4] / 3, *curve[[4, 5, 7, 10, 14]] - capacity])


def _mean_over(values: Floats, active_days: Floats, share: float) -> Floats:
    """Each column's mean over the last share of the age, and at least a day. NaN is left out."""
    age = np.r_[0, np.cumsum(active_days)]
    since = np.maximum(age[1:] - np.maximum(age[1:] * share, 1), 0)

    def gained(amounts: Floats) -> Floats:
        totals = np.cumsum(amounts * active_days[:, None], axis=0)
        return np.column_stack([total - np.interp(since, age, np.r_[0, total]) for total in totals.T])

    days = gained(1.0 * ~np.isnan(values))
    return np.where(days > 1e-9, gained(np.nan_to_num(values)) / np.maximum(days, 1e-9), np.nan)
