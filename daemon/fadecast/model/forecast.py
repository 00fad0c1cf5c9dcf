"""The live forecast, from a cell's past alone: by the model where that applies, else by the cell's own trend."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from fadecast.features.history import History
from fadecast.features.spec import CellSpec
from fadecast.model.artifact import Model
from fadecast.model.calibration import Line, band
from fadecast.model.conditions import conditions, other_kind, other_use
from fadecast.model.life_marks import WINDOW_DAYS, crossing, knee
from fadecast.model.precedents import look_ahead
from fadecast.model.results import Curve, Forecast
from fadecast.model.state import States, describe
from fadecast.model.trend import trend_band
from fadecast.samples import Floats

_CURVE_POINTS = 120
_RECENT_WINDOWS = 14
_UNUSUAL_NOVELTY, _STRANGE_NOVELTY = 1.5, 2.5  # times the usual
_BEYOND_PERCENT = 0.5
_NO_MODEL = "This cell type has no model yet; one is trained when three of its cells have finished."
_NO_CAPACITY = (
    "No discharge has run from max_voltage to min_voltage, so capacity is not measured and there is no date. "
    "Check those settings, or add a full cycle now and then."
)


def forecast(
    model: Model | None, history: History, shares: Floats, spec: CellSpec, rows: Sequence[int]
) -> list[Forecast]:
    """A forecast at each of these windows. Each is the same whatever follows it in `history`."""
    if model is None:
        return [_by_trend(history[: row + 1], spec, _NO_MODEL) for row in rows]
    if difference := other_kind(model.spec, spec):
        return [_by_trend(history[: row + 1], spec, _unlike([difference])) for row in rows]
    states, table = states_of(model, history, shares), conditions(history)
    return [_at(model, history[: row + 1], states, other_use(model.trained_range, table, row), spec) for row in rows]


def states_of(model: Model, history: History, shares: Floats) -> States:
    return describe(history, shares, model.piecewise, model.first_soh_percent, model.threshold)


def _unlike(differences: list[str]) -> str:
    return f"This cell is unlike the model's training cells: {'; '.join(differences)}."


def _at(model: Model, past: History, states: States, differences: list[str], spec: CellSpec) -> Forecast:
    row, threshold = len(past) - 1, 100 * spec.eol_fraction
    known = ~np.isnan(past.soh_percent)
    age, soh = states.age_days[: row + 1][known], past.soh_percent[known]
    now = float(states.age_days[row])
    carried = {"soh_percent": float(states.soh_percent[row]), "soh_estimated": not len(age) or bool(now > age[-1])}
    if differences:
        made = _by_trend(past, spec, _unlike(differences))
        return replace(made, **carried) if len(soh) and made.basis == "none" and not known[-1] else made
    if not len(soh):
        made = _by_trend(past, spec, _NO_CAPACITY)
        return replace(made, **carried) if made.warning else made
    if doubt := _doubt(model, age, soh, now, threshold):
        return replace(_by_trend(past, spec, doubt), **carried)
    projection = look_ahead(model.precedents, model.piecewise, states, row, model.threshold)
    if projection.novelty > _STRANGE_NOVELTY * model.calibration.usual_novelty:
        strange = _unlike(["its capacity or the shape of its cycles has moved as none of theirs did"])
        return replace(_by_trend(past, spec, strange), **carried)
    lines = band(projection, model.calibration)
    notes = []
    if projection.novelty > _UNUSUAL_NOVELTY * model.calibration.usual_novelty:
        notes.append("Few training cells behaved like this one, so its interval is widened.")
    if threshold < model.threshold - _BEYOND_PERCENT:
        notes.append(
            f"The threshold of {threshold:g} % lies beyond the training data, which ends at {model.threshold:g} %. "
            "The forecast goes on from there in a straight line."
        )
    made = replace(_dated(Forecast("model", " ".join(notes) or None), lines, past, threshold), **carried)
    days, curve = lines[1]
    at = knee(np.r_[age, now + days[1:]], np.r_[soh, curve[1:]], model.threshold)
    return made if at is None else replace(made, knee_day=_calendar_day(past, at - now))


def _doubt(model: Model, age: Floats, soh: Floats, now: float, threshold: float) -> str | None:
    """Why the model cannot speak for a cell that is run as its training cells were."""
    trained_range = model.trained_range
    if now > trained_range.longest_life_days:
        days = trained_range.longest_life_days
        return f"This cell has outlived all the model's training cells ({days:.0f} days on test)."
    if now - age[-1] > 1.5 * trained_range.longest_unmeasured_days + 1:
        return f"Capacity was last measured {now - age[-1]:.0f} days on test ago, and is estimated since."
    if len(soh) > 1 and -np.diff(soh[-4:]).min() > 1.5 * trained_range.steepest_drop_percent + 1:
        return "Capacity fell more suddenly than in any training cell. Check the cell, its contacts and its chamber."
    if soh.max() <= max(threshold, model.threshold) or threshold < soh[-1] < model.threshold:
        return f"This cell is beyond the training data, which ends at {model.threshold:g} % of nominal capacity."
    return None


def _by_trend(past: History, spec: CellSpec, why: str) -> Forecast:
    known, threshold = ~np.isnan(past.soh_percent), 100 * spec.eol_fraction
    age, soh = np.cumsum(past.active_days), past.soh_percent[known]
    if not len(soh):
        return Forecast("none", _NO_CAPACITY if past.cycles.sum() >= 3 else None)
    if soh.max() <= threshold:
        why = "Capacity has never been above the end-of-life threshold. Check nominal_capacity_ah and eol_fraction."
        return Forecast("none", why, float(soh[-1]))
    if (lines := trend_band(age[known], soh, threshold)) is None:
        return Forecast("none", f"{why} It has faded too little for a date from its own trend.", float(soh[-1]))
    since = age[-1] - age[known][-1]
    made = Forecast("trend", f"{why} The date is a rough one, from its own trend.", float(soh[-1]))
    return _dated(made, [(days - since, curve) for days, curve in lines], past, threshold)


def usual_duty(past: History) -> float:
    """The share of calendar time for which the cell is usually on test. A pause is not expected to recur."""
    active = past.active_days[1:]  # the first window starts late
    recent = np.sort(active[active > 0.01][-_RECENT_WINDOWS:])
    return float(recent[2 * len(recent) // 3] / WINDOW_DAYS) if len(recent) > 2 else 1.0


def _calendar_day(past: History, days_ahead: float) -> float:
    """The day on which the cell has been, or will be, so many days on test from now."""
    if days_ahead >= 0:
        return float(past.day[-1] + days_ahead / usual_duty(past))
    age = np.cumsum(past.active_days)
    row = int(np.searchsorted(age, age[-1] + days_ahead))
    return float(past.day[row] - (age[row] - age[-1] - days_ahead))


def _dated(made: Forecast, lines: list[Line], past: History, threshold: float) -> Forecast:
    """Add the dates and the curve that these low, likeliest and high lines give."""
    low, likeliest, high = sorted(max(crossing(*line, threshold) or 0.0, 0.0) for line in lines)
    today, duty = float(past.day[-1]), usual_duty(past)
    step = WINDOW_DAYS * np.ceil(max(high / duty, 1e-9) / WINDOW_DAYS / _CURVE_POINTS)
    # On to the interval's late end, unless that would take the likeliest curve far under the threshold.
    reach = min(high, crossing(*lines[1], max(threshold - 8, 0)) or 0.0) / duty
    ahead = step * np.arange(1, max(reach, likeliest / duty) // step + 2)
    lower, middle, upper = (np.interp(ahead * duty, *line) for line in lines)
    curve = Curve(
        *(part.tolist() for part in (today + ahead, middle, np.minimum(lower, middle), np.maximum(upper, middle)))
    )
    recent = np.flatnonzero(past.active_days > 0)[-_RECENT_WINDOWS:]
    cycles_a_day = past.cycles[recent].sum() / max(past.active_days[recent].sum(), 1e-9)
    return replace(
        made,
        eol_day=today + likeliest / duty,
        eol_day_low=today + low / duty,
        eol_day_high=today + high / duty,
        remaining_cycles=float(likeliest * cycles_a_day),
        curve=curve,
    )
