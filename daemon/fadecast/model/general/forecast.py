"""The general model's live forecast, from a cell's capacity curve and those of its peers. Its basis is `trend`."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from msgspec.structs import replace

from fadecast.health import Health
from fadecast.model.calendar import CURVE_POINTS, calendar_day, cycles_a_day, with_dates
from fadecast.model.general.matching import Peer
from fadecast.model.general.parameters import GeneralModel, shipped
from fadecast.model.general.prognosis import Prognosis, forecast_curve
from fadecast.model.history import History
from fadecast.model.results import Curve, Forecast
from fadecast.samples import Floats

MOST_PEERS = 32  # for one forecast, so that its cost does not grow with the lab
_DRAWN_LIVES = 1.3  # a forecast curve is drawn to no more than this multiple of the likeliest life

TOO_EARLY = "It is too early to tell: the cell has faded so little that its interval is very wide."
UNCONFIRMED = "Capacity is at the threshold, but too few cycles have confirmed the end of life, so it may recover."
UNFAMILIAR = "Its capacity curve is unlike any that the general model was fitted to, so its interval may not hold."


# Gives a cell's peers as they stood on one of its days, or now if that is None, with ages in cycles or else in days.
Peers = Callable[[float | None, bool], Sequence[Peer]]


def no_peers(day: float | None, by_cycle: bool) -> Sequence[Peer]:
    """Serve as `Peers` for a cell that is forecast alone."""
    return ()


def prognosis_of(
    health: Health, peers: Peers, day: float | None, model: GeneralModel | None = None
) -> Prognosis | None:
    """Forecast a cell on the axis of its curve. The answer is in percent of health, and starts from the present one."""
    curve, threshold, present = health.curve, health.spec.eol_percent, health.percent
    if len(curve) < 3 or present is None or health.is_unsettled or not health.was_above:
        return None
    headroom = health.on_curve(present) - health.on_curve(threshold)
    found = forecast_curve(model or shipped(), curve, health.on_curve(threshold), peers(day, curve.by_cycle), headroom)
    if found is None:
        return None
    way = found.health_percent - found.health_percent[-1]
    # The model reads a smoothed curve, which may lie a little off the health that is shown.
    return dataclasses.replace(
        found, health_percent=threshold + way * max(present - threshold, 1e-3) / max(way[0], 1e-9)
    )


def general_forecast(past: History, peers: Peers, why: str | None = None) -> Forecast:
    """Forecast a cell at its last window. `why` says why the lab's piecewise model does not apply, if it has one."""
    health, age = past.health, past.age_days
    if (prognosis := prognosis_of(health, peers, float(past.day[-1]))) is None:
        return Forecast("none", why, health.percent)
    notes = [f"{why} The date is from its capacity curve alone."] * bool(why) + warnings_of(prognosis)
    done, per_day = _pace_of(past)
    lines = []
    for ages in prognosis.ages:
        days, soh = (ages - done[-1]) / per_day, prognosis.health_percent
        # Past the threshold, each line goes straight on to zero.
        days_a_percent = (days[-1] - days[-2] + 1e-6) / max(soh[-2] - soh[-1], 1e-6)
        lines.append((np.append(days, days[-1] + soh[-1] * days_a_percent), np.append(soh - 1e-9, 0.0)))
    made = Forecast("trend", " ".join(notes) or None, health.percent, leaned_on=prognosis.leaned_on)
    if (knee := prognosis.knee_age) is not None:
        ahead = (knee - done[-1]) / per_day if knee > done[-1] else float(np.interp(knee, done, age) - age[-1])
        made = replace(made, knee_day=calendar_day(past, ahead))
    return with_dates(made, lines, past, health.spec.eol_percent)


def remaining_days(past: History, peers: Peers) -> tuple[Floats, list[tuple[str, float]]] | None:
    """Give the low, likeliest and high days on test that are left, and the peers' weights, if any peer counts."""
    found = prognosis_of(past.health, peers, float(past.day[-1]))
    if found is None or not found.leaned_on:
        return None
    done, per_day = _pace_of(past)
    return (found.ages[:, -1] - done[-1]) / per_day, found.leaned_on


def _pace_of(past: History) -> tuple[Floats, float]:
    """Give the age at each window in the curve's own unit, and how much of it a day on test now adds."""
    if past.health.curve.by_cycle:
        return past.cycle - past.cycles.sum() + np.cumsum(past.cycles), max(cycles_a_day(past), 1e-3)
    return past.day, 1.0


def table_forecast(health: Health, peers: Peers, model: GeneralModel | None = None) -> Forecast:
    """Forecast a cell that has a capacity table and no windows, on whichever axes the table has."""
    curve, made = health.curve, Forecast("none", soh_percent=health.percent)
    day = float(health.table.day[-1])
    if (prognosis := prognosis_of(health, peers, day if np.isfinite(day) else None, model)) is None:
        return made
    age = curve.age

    def on(axis: Floats, ages: Floats) -> list[float | None]:
        """Beyond the table, an axis goes on at the pace of its later half."""
        pace = (axis[-1] - np.interp((age[0] + age[-1]) / 2, age, axis)) / ((age[-1] - age[0]) / 2)
        values = np.interp(ages, age, axis) + pace * np.maximum(ages - age[-1], 0)
        return [value if value == value else None for value in values.tolist()]

    cycle = np.full(len(age), np.nan) if curve.is_storage else curve.cycle
    ends = np.append(prognosis.ages[:, -1], np.nan if prognosis.knee_age is None else prognosis.knee_age)
    (day_low, day_end, day_high, knee_day), (low, end, high, _) = on(curve.day, ends), on(cycle, ends)
    # The points are closer together at first, so that the curve is seen to start from the present health.
    reach = max(min(ends[2], _DRAWN_LIVES * ends[1]) - age[-1], 0)
    ahead = age[-1] + reach * np.linspace(0, 1, CURVE_POINTS // 4 + 1)[1:] ** 1.5
    lower, middle, upper = prognosis.band(ahead).tolist()
    return replace(
        made,
        basis="trend",
        warning=" ".join(warnings_of(prognosis)) or None,
        eol_day=day_end,
        eol_day_low=day_low,
        eol_day_high=day_high,
        knee_day=knee_day,
        eol_cycle=end,
        eol_cycle_low=low,
        eol_cycle_high=high,
        curve=Curve(on(curve.day, ahead), middle, lower, upper, on(cycle, ahead)),
        leaned_on=prognosis.leaned_on,
    )


def warnings_of(prognosis: Prognosis) -> list[str]:
    """Word the reasons to doubt a prognosis."""
    if prognosis.end.low == prognosis.end.high:
        return [UNCONFIRMED]
    return [UNFAMILIAR] * prognosis.unfamiliar + [TOO_EARLY] * prognosis.too_early
