"""From days on test to calendar days and cycle numbers."""

import numpy as np
from msgspec.structs import replace

from fadecast.health.curve import crossing
from fadecast.model.history import History
from fadecast.model.life import WINDOW_DAYS, Line
from fadecast.model.results import Curve, Forecast

CURVE_POINTS = 120  # enough to draw a smooth forecast curve
_RECENT_WINDOWS = 14  # a week, over which the pace of cycling is measured
_NO_TIME_DAYS = 0.01  # less in a window is rounding, and is neither a pause nor time on test
_LEAST_DUTY = 0.02  # so that a cell that has hardly run still gets a finite date
_UNDER_THRESHOLD = 8.0  # percent: the likeliest curve is drawn no further


def usual_duty(past: History) -> float:
    """Give the share of calendar time spent on test. Pauses are expected to recur, but not the longest one."""
    if past.health.curve.is_storage or len(past) < 4 or past.day[-1] - past.day[0] - past.active_days[1:].sum() < 1e-3:
        return 1.0
    idle = np.r_[0.0, np.diff(past.day) - past.active_days[1:]]
    # A pause ends in the first window after its start in which the cell runs again.
    goes_on = (past.active_days < _NO_TIME_DAYS) | ((idle > _NO_TIME_DAYS) & (np.r_[0, idle[:-1]] < _NO_TIME_DAYS))
    pauses = np.bincount(np.cumsum(np.r_[False, ~goes_on[:-1]]), idle)
    active = float(past.active_days.sum())
    return max(round(active / max(active + float(pauses.sum() - pauses.max()), 1e-9), 3), _LEAST_DUTY)


def cycles_a_day(past: History) -> float:
    """Give the recent cycles for each day on test. Check-ups cycle slowly, so several of them are spanned."""
    count = max(_RECENT_WINDOWS, len(past) // 2 * past.health.checkups)
    recent = np.flatnonzero(past.active_days > 0)[-count:]
    return float(past.cycles[recent].sum() / max(past.active_days[recent].sum(), 1e-9))


def calendar_day(past: History, days_ahead: float, duty: float | None = None) -> float:
    """Give the day on which the cell will be, or was, so many days on test from now."""
    if days_ahead >= 0:
        return float(past.day[-1] + days_ahead / (duty or usual_duty(past)))
    age = past.age_days
    row = int(np.searchsorted(age, age[-1] + days_ahead))
    return float(past.day[row] - (age[row] - age[-1] - days_ahead))


def with_dates(made: Forecast, lines: list[Line], past: History, threshold: float) -> Forecast:
    """Add the dates, the cycles and the curve that these low, likeliest and high lines give."""
    # The lines of a cell with check-ups start at the last one, so its end may have come since.
    earliest = -np.inf if past.health.checkups else 0.0
    low, likeliest, high = ends = sorted(max(crossing(*line, threshold) or 0.0, earliest) for line in lines)
    today, duty = float(past.day[-1]), usual_duty(past)
    reach = max(min(high, crossing(*lines[1], max(threshold - _UNDER_THRESHOLD, 0)) or 0.0), likeliest, 1e-9) / duty
    step = WINDOW_DAYS * np.ceil(reach / WINDOW_DAYS / CURVE_POINTS)
    ahead = step * np.arange(1, reach // step + 2)
    lower, middle, upper = (np.interp(ahead * duty, *line) for line in lines)
    band = middle.tolist(), np.minimum(lower, middle).tolist(), np.maximum(upper, middle).tolist()
    days = [calendar_day(past, end, duty) for end in ends]
    if low > 0 and duty < 1:  # it may run on with no more pauses
        days[0] = today + low / max(duty, float(np.quantile(past.active_days, 0.7)) / WINDOW_DAYS)
    made = replace(
        made, eol_day_low=days[0], eol_day=days[1], eol_day_high=days[2], is_calendar=past.health.curve.is_storage
    )
    if past.health.curve.is_storage:
        return replace(made, curve=Curve((today + ahead).tolist(), *band, [None] * len(ahead)))
    cycle, rate = past.cycle, cycles_a_day(past)
    return replace(
        made,
        eol_cycle=cycle + likeliest * rate,
        eol_cycle_low=cycle + low * rate,
        eol_cycle_high=cycle + high * rate,
        curve=Curve((today + ahead).tolist(), *band, (cycle + ahead * duty * rate).tolist()),
    )
