"""A cell described at each window, from that window and the ones before it alone.

Ages are days on test, so pauses do not count. Spans are shares of the age, so that the same description
suits a test of three weeks and one of three years. Each figure is scaled so that about 0.3 is the least
difference that means anything.
"""

from dataclasses import dataclass

import numpy as np

from fadecast.features.capacity import PROFILE_NAMES
from fadecast.features.history import History
from fadecast.features.regions import SHARE_NAMES
from fadecast.model.lives import WINDOW_DAYS
from fadecast.model.piecewise import Piecewise, paper_features
from fadecast.samples import Floats

_RATE_SPANS = (0.03, 0.08, 0.16, 0.3, 0.55)
_SHARES = [SHARE_NAMES.index(name) for name in ("voltage_1_2", "voltage_2_3", "voltage_3_4")]
_SHARES += [SHARE_NAMES.index(name) for name in ("current_2_3", "current_3_4", "power_2_3")]
_CURVE = PROFILE_NAMES.index("delivered_percent_0")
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
    figures = [
        np.log(age + 0.25),
        np.log((np.cumsum(history.cycles) + 0.5) / (age + 0.02)) * 3,
        *_fade(history, age, soh, threshold),
        *_cycle_shape(history.profile, age - active / 2, age),
        *30 * _recent_mean(shares[:, _SHARES], active).T,
    ]
    return States(age, soh, inputs, _recent_mean(inputs, active), np.column_stack(figures))


def _as_of(time: Floats, values: Floats, wanted: Floats, missing: float = np.nan) -> Floats:
    """For each row, the value at its wanted time, as far as that row and the ones before it show."""
    known = ~np.isnan(values)
    if not known.any():
        return np.full(wanted.shape, missing)
    latest = np.maximum.accumulate(np.where(known, time, -1.0))
    # Rows of equal time must not let a later one speak for an earlier.
    times, first = np.unique(time[known], return_index=True)
    return np.where(latest >= 0, np.interp(np.minimum(wanted, latest), times, values[known][first]), missing)


def _fade(history: History, age: Floats, soh: Floats, threshold: float) -> list[Floats]:
    first = _as_of(age, history.soh_percent, np.minimum(age, 0.75))
    spans = np.maximum(np.multiply.outer(_RATE_SPANS, age), WINDOW_DAYS)
    rates = (_as_of(age, history.soh_percent, age - spans) - soh) / spans
    pace = np.arcsinh(2 * rates * age)
    return [
        soh,
        np.log(np.maximum(soh - threshold, 0) + 1),
        first,
        np.arcsinh((first - soh) / 0.3),
        np.arcsinh((np.fmax.accumulate(history.soh_percent) - soh) / 0.1),
        *pace,
        *pace[:-1] - pace[1:],
        *np.arcsinh(rates[::2] / 0.02),
    ]


def _cycle_shape(profile: Floats, middle: Floats, age: Floats) -> list[Floats]:
    """The typical cycle at the start and its drift since. The discharge curve moves well before the capacity."""
    now = np.array([_as_of(middle, column, middle) for column in profile.T])
    start = np.array([_as_of(middle, column, np.minimum(middle, 0.5)) for column in profile.T])
    level, drift = _shape_figures(start), now[_CURVE:] - start[_CURVE:]
    # Summed row by row, so that a window's result does not depend on how many follow it.
    mean = sum(drift[1:], drift[0]) / len(drift)
    spread = np.sqrt(sum((drift[1:] - mean) ** 2, (drift[0] - mean) ** 2) / len(drift))
    return [
        *level,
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


def _recent_mean(values: Floats, active_days: Floats) -> Floats:
    """Each column's mean over the last eighth of the age, and at least a day."""
    age = np.r_[0, np.cumsum(active_days)]
    since = np.maximum(age[1:] - np.maximum(age[1:] / 8, 1), 0)
    totals = np.cumsum(np.nan_to_num(values) * active_days[:, None], axis=0)
    gained = np.column_stack([total - np.interp(since, age, np.r_[0, total]) for total in totals.T])
    mean: Floats = gained / np.maximum(age[1:] - since, 1e-9)[:, None]
    return mean
