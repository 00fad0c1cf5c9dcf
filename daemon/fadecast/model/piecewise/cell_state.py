"""A cell described at each window, from that window and the ones before it alone.

Ages are days on test, so pauses do not count. Spans are shares of the age, so that the same description
suits a test of three weeks and one of three years. Each figure is scaled so that about 0.3 is the least
difference that means anything. A model file's weights are for these very figures, so they are part of its format.
"""

from dataclasses import dataclass, replace

import numpy as np

from fadecast.features.regions import SHARE_NAMES
from fadecast.features.typical_cycle import CURVE_NAMES, PROFILE_NAMES
from fadecast.model.history import History
from fadecast.model.life import WINDOW_DAYS
from fadecast.model.piecewise.fit import Piecewise, paper_features
from fadecast.samples import Floats

_Named = dict[str, Floats]  # by name, with a value for each window

FIGURE_COUNT = 68
_SPANS_PERCENT = (3, 8, 16, 30, 55)  # of the age; each is about twice the last, from the knee's scale to the trend's
_SHARES = ("voltage_1_2", "voltage_2_3", "voltage_3_4", "current_2_3", "current_3_4", "power_2_3")
_RECENT = 1 / 8  # of the age
_EDGE = "delivered_percent_2"  # by a voltage that a discharge passes soon after it starts
_STEEPEST_ESTIMATE = -2.0  # percent a window
_LEAST_AGE_DAYS = 0.25  # half a window, which keeps the logarithm of a new cell's age finite
# The slow-fade figures that are also taken from the capacity as counted, with no correction at its edge.
_AS_COUNTED = ("loss", "loss_since_peak", "age_loss_16", "age_loss_30", "age_loss_55", "daily_loss_55")


@dataclass(frozen=True, slots=True)
class CellStates:
    """A cell's description, with a row for each of its windows."""

    age_days: Floats
    soh_percent: Floats  # measured, or else carried on from the last measurement by the model's ΔQ
    inputs: Floats  # the piecewise model's, in this window
    recent_inputs: Floats  # and their mean over the last few
    figures: Floats  # in the order that `describe` names them


def describe(history: History, shares: Floats, fit: Piecewise, first_soh: float, threshold: float) -> CellStates:
    """Describe a cell at each window. `first_soh` stands in for the first capacity until one is measured."""
    active, age = history.active_days, history.age_days
    inputs = fit.select(paper_features(shares, age))
    modelled = np.cumsum(np.clip(fit.predict(inputs), _STEEPEST_ESTIMATE, 0) * active / WINDOW_DAYS)
    soh = modelled + _as_of(age, history.soh_percent - modelled, age, first_soh)
    middle, profile = age - active / 2, dict(zip(PROFILE_NAMES, history.profile.T, strict=True))
    # A logger that misses the start of a discharge miscounts it by up to a sample's charge. That error shows
    # in the charge delivered by the edge level, which otherwise moves slowly, and so it can be taken out.
    early, counted = _as_of(middle, profile[_EDGE], middle), _as_of(middle, profile["capacity_percent"], middle)
    miscount = early - _mean_over(early[:, None], active, 0.5)[:, 0]
    profile |= {name: profile[name] - miscount for name in ("capacity_percent", *CURVE_NAMES)}
    # The shares of a window that holds a logged pause say nothing of how the cell is run.
    unpaused = np.where(history.covered_days > active + 1e-6, 0.0, active)
    as_counted, rates = _slow_fade(age, counted), _rates(age, history.soh_percent, soh)
    slow = _slow_fade(age, counted - early) | {f"counted_{name}": as_counted[name] for name in _AS_COUNTED}
    first_days = _as_of(age, _mean_over(history.soh_percent[:, None], active, 1.0)[:, 0], np.minimum(age, 2.0))
    use = {name: shares[:, SHARE_NAMES.index(name)] for name in _SHARES}
    figures = {
        "log_age_days": np.log(age + _LEAST_AGE_DAYS),
        # A tenth more cycles a day counts as a difference. The small terms stand for a cycle that is under way.
        "log_cycles_a_day": np.log((np.cumsum(history.cycles) + 0.5) / (age + 0.02)) * 3,
        "soh_percent": soh,
        "log_headroom": np.log(np.maximum(soh - threshold, 0) + 1),  # the last point above the threshold is noise
        "first_soh_percent": first_days,  # the mean of two days, by which time a new cell has settled
        # These tell of the knee with no delay. Their scale is coarse (6 % in a life), since short spans are noisy.
        **{f"steepness_{span}": np.arcsinh(rates[span] * age / 6) for span in (3, 8, 16)},
        **_means(slow, active, 0.0),
        **_cycle_trends(profile, middle, age),
        **_cycle_shape(profile, middle, age),
        **{name: 30 * share for name, share in _means(use, unpaused, _RECENT).items()},  # 1 % of the time counts
    }
    # Nor do the shares of the window after a pause, since some inputs are changes from the window before.
    recent_inputs = _mean_over(inputs, np.where(np.r_[False, unpaused[:-1] < active[:-1]], 0.0, unpaused), _RECENT)
    recent_inputs = np.where(np.isnan(recent_inputs), fit.means, recent_inputs)
    return CellStates(age, soh, inputs, recent_inputs, np.column_stack(list(figures.values())))


def with_logger_noise(history: History, rng: np.random.Generator) -> History:
    """Copy a history as a plainer logger would have seen it, with a sample every ten seconds and a small gain error.

    Training on both keeps the model from leaning on detail that only a fine cycler shows.
    """
    count, profile = len(history), history.profile.copy()
    column = dict(zip(PROFILE_NAMES, profile.T, strict=True))
    curve = [PROFILE_NAMES.index(name) for name in CURVE_NAMES]
    # In percent of capacity: what ten seconds at 4C miss at the discharge's start, and at its end.
    edge = rng.normal(0, 0.09, count)
    rest = rng.uniform(0, 0.1) * (rng.normal(0, 2) + rng.normal(0, 1, count))
    gain = rng.normal(1, 0.001)  # of the current sensor
    column["capacity_percent"] += edge + rest
    profile[:, curve] += edge[:, None] + rng.normal(0, 0.01, (count, len(curve)))
    column["discharge_v"] += rng.normal(0, 0.0008, count)
    column["charge_v"] += rng.normal(0, 0.004) + rng.normal(0, 0.002, count)
    profile[:, [at for at, name in enumerate(PROFILE_NAMES) if not name.endswith(("_v", "_hours"))]] *= gain
    soh = gain * (history.soh_percent + edge + rest + rng.normal(0, 0.14, count))
    return replace(history, soh_percent=soh, profile=profile)


def _as_of(time: Floats, values: Floats, wanted: Floats, missing: float = np.nan) -> Floats:
    """Give each row the value at its wanted time, as far as that row and the ones before it show."""
    return _all_as_of(time, {"": values}, wanted, missing)[""]


def _all_as_of(time: Floats, figures: _Named, wanted: Floats, missing: float = np.nan) -> _Named:
    table = np.array(list(figures.values()))
    latest = np.full((len(table), len(time) + 1), -1.0)
    np.maximum.accumulate(np.where(np.isnan(table), -1.0, time), axis=1, out=latest[:, 1:])
    # Rows of equal time must not let a later one speak for an earlier.
    are_first, found = latest[:, 1:] > latest[:, :-1], {}
    for name, values, until, is_first in zip(figures, table, latest[:, 1:], are_first, strict=True):
        times = time[is_first]
        read = np.interp(np.minimum(wanted, until), times, values[is_first]) if len(times) else np.empty(wanted.shape)
        read[..., until < 0] = missing
        found[name] = read
    return found


def _rates(age: Floats, values: Floats, now: Floats) -> dict[int, Floats]:
    """Give the loss for each day on test, over each of _SPANS_PERCENT."""
    spans = np.maximum(np.multiply.outer(np.array(_SPANS_PERCENT) / 100, age), WINDOW_DAYS)
    return dict(zip(_SPANS_PERCENT, (_as_of(age, values, age - spans) - now) / spans, strict=True))


def _slow_fade(age: Floats, capacity: Floats) -> _Named:
    """Describe the fade before the knee. Each figure is divided by the least change that can be told from noise."""
    rates = _rates(age, capacity, capacity)
    linear = {
        "loss": (_as_of(age, capacity, np.minimum(age, 0.75)) - capacity) / 0.3,  # since the first whole window
        "loss_since_peak": 10 * (np.fmax.accumulate(capacity) - capacity),
        **{f"age_loss_{span}": 2 * rate * age for span, rate in rates.items()},  # the loss in another such age
        **{f"daily_loss_{span}": rates[span] / 0.02 for span in (3, 16, 55)},
    }
    return {name: np.arcsinh(values) for name, values in linear.items()}


def _cycle_trends(profile: _Named, middle: Floats, age: Floats) -> _Named:
    """How fast the typical cycle is changing, in ways that rising resistance shows."""
    signs = {
        "discharge_v": 100 * profile["discharge_v"],  # in tens of millivolts
        "under_plateau": profile["capacity_percent"] - profile["delivered_percent_5"],
        "tail": 3 * (profile["capacity_percent"] - profile["delivered_percent_14"]),  # it is small, and steady
        "charge_hours": 100 * profile["charge_hours"],
        "discharge_c": 30 * profile["discharge_c"],  # it falls as the hold at the cut-off grows
    }
    figures: _Named = {}
    for name, now in _all_as_of(middle, signs, middle).items():
        rates = _rates(age, now, now)
        figures |= {f"{name}_trend_{span}": np.arcsinh(rates[span] * age) for span in (16, 55)}
    return figures


def _cycle_shape(profile: _Named, middle: Floats, age: Floats) -> _Named:
    """The typical cycle at the start and its drift since. The discharge curve moves well before the capacity."""
    now, start = (_all_as_of(middle, profile, wanted) for wanted in (middle, np.minimum(middle, 0.5)))
    level, drift = _shape_figures(start), np.array([now[name] - start[name] for name in CURVE_NAMES])
    # Summed row by row, so that a window's result does not depend on how many follow it.
    mean = sum(drift[1:], drift[0]) / len(drift)
    spread = np.sqrt(sum((drift[1:] - mean) ** 2, (drift[0] - mean) ** 2) / len(drift))
    loss = now["capacity_percent"] - start["capacity_percent"]
    return {
        # The level of the discharge rate says more of the current sensor than of the cell.
        **{f"first_{name}": values for name, values in level.items() if name != "log_discharge_c"},
        **{f"{name}_drift": np.arcsinh((values - level[name]) / 0.3) for name, values in _shape_figures(now).items()},
        # The spread of the curve's drift is Severson et al.'s predictor. Noise alone gives about 0.02 %.
        "log_drift_spread": np.log(spread + 0.02),
        "log_drift_spread_a_day": np.log((spread + 0.02) / (age + _LEAST_AGE_DAYS)),
        "worst_drift": np.arcsinh(drift.min(axis=0) / 0.1),  # 0.1 % is the noise of one capacity
        "mean_drift": np.arcsinh(mean / 0.1),
        "drift_beyond_loss": (mean - loss) / (spread + 0.1),
    }


def _shape_figures(profile: _Named) -> _Named:
    """Voltages are in tens of millivolts. Rates are logarithms, scaled by how steadily a cycler holds them."""
    return {
        "discharge_v": 100 * profile["discharge_v"],
        "charge_v": 100 * profile["charge_v"],
        "log_discharge_c": 100 * np.log(profile["discharge_c"]),
        "log_charge_c": 30 * np.log(profile["charge_c"]),
        "log_charge_hours": 30 * np.log(profile["charge_hours"]),
        # On the plateau, a few millivolts move much charge.
        **{f"delivered_{level}": profile[CURVE_NAMES[level]] / 3 for level in (2, 3)},
        **{f"left_{level}": profile[CURVE_NAMES[level]] - profile["capacity_percent"] for level in (4, 5, 7, 10, 14)},
    }


def _means(figures: _Named, active_days: Floats, share: float) -> _Named:
    means = _mean_over(np.column_stack(list(figures.values())), active_days, share)
    return dict(zip(figures, means.T, strict=True))


def _mean_over(values: Floats, active_days: Floats, share: float) -> Floats:
    """Average each column over the last share of the age, and at least a day. NaN is left out."""
    age, known = np.concatenate([[0.0], np.cumsum(active_days)]), ~np.isnan(values)
    since = np.maximum(age[1:] - np.maximum(age[1:] * share, 1), 0)
    totals = np.zeros((2 * values.shape[1], len(age)))
    np.cumsum(np.concatenate([known, np.nan_to_num(values)], axis=1).T * active_days, axis=1, out=totals[:, 1:])
    gained = totals[:, 1:] - [np.interp(since, age, total) for total in totals]
    days, sums = gained[: values.shape[1]].T, gained[values.shape[1] :].T
    return np.where(days > 1e-9, sums / np.maximum(days, 1e-9), np.nan)
