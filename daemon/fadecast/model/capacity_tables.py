"""Health and end of life from a capacity table, which has no samples and may have no days."""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from fadecast.model.calendar import CURVE_POINTS
from fadecast.model.general import curves
from fadecast.model.general.forecast import Fade, Peers, fade_prognosis, warnings_of
from fadecast.model.general.parameters import GeneralModel
from fadecast.model.results import Curve, Forecast
from fadecast.samples import Floats

_CHECKUP_CYCLES, _CHECKUP_DAYS = 8.0, 2.0  # rows that are usually further apart are check-ups
_STORAGE_DAYS = 2.0  # for each cycle
_CONFIRMING = 5  # rows from a crossing on, before it is believed
_NO_AXIS = "The table has neither cycles nor days for this cell, so it has no end of life."


@dataclass(frozen=True, slots=True)
class End:
    """Each is low, likeliest and high, or None on an axis that the table lacks."""

    days: tuple[float, float, float] | None
    cycles: tuple[float, float, float] | None
    rows: int  # before it


def table_fade(cycle: Floats, day: Floats, capacity_ah: Floats, marked_checkups: bool) -> tuple[Fade, float]:
    """The curve of these rows, which are in the order of testing, and the first capacity."""
    cycle, day = _filled(cycle), _filled(day)
    with np.errstate(invalid="ignore"):
        cycle_step, day_step = (np.median(np.diff(axis)) if len(axis) > 1 else np.nan for axis in (cycle, day))
        is_storage = bool(day_step > _CHECKUP_DAYS and day_step > _STORAGE_DAYS * cycle_step)
        checkups = marked_checkups or bool(cycle_step > _CHECKUP_CYCLES or day_step > _CHECKUP_DAYS)
    first_ah = curves.first_capacity(capacity_ah, checkups)
    return Fade(day, day, cycle, 100 * capacity_ah / first_ah, checkups, is_storage), first_ah


def _filled(axis: Floats) -> Floats:
    """A few blanks are interpolated. An axis that is mostly blank, or does not advance, is not known."""
    known = np.flatnonzero(np.isfinite(axis))
    if 2 * len(known) <= len(axis) or (len(known) > 1 and axis[known[-1]] <= axis[known[0]]):
        return np.full(len(axis), np.nan)
    return np.asarray(np.maximum.accumulate(np.interp(np.arange(len(axis)), known, axis[known])))


def present_percent(fade: Fade) -> float:
    return float(fade.percent[-1] if fade.checkups else np.median(fade.percent[-3:]))


def observed_end(fade: Fade, threshold: float) -> End | None:
    """The threshold is in percent of first capacity. An end between two check-ups has that span as its interval."""
    rows = np.arange(len(fade.percent), dtype=np.float64)
    at = curves.observed_end(curves.FadeCurve(rows, fade.percent, fade.checkups), threshold)
    if not at or (not fade.checkups and rows[-1] - at < _CONFIRMING and fade.percent[-2:].max() > threshold):
        return None
    if np.median(fade.percent[int(np.ceil(at)) :]) > threshold + 4:  # a dip that the cell came back from
        return None
    span = [np.ceil(at) - 1, at, np.ceil(at)] if fade.checkups else [at] * 3
    ends = (np.interp(span, rows, axis).tolist() for axis in (fade.day, fade.cycle))
    days, cycles = ((low, end, high) if np.isfinite(end) else None for low, end, high in ends)
    return End(days, cycles, int(np.ceil(at)))


def table_forecast(
    fade: Fade, threshold: float, scale: float, peers: Peers, day: float | None, model: GeneralModel | None = None
) -> Forecast:
    """The threshold is in percent of first capacity, and `scale` turns such percents into health."""
    made = Forecast("none", soh_percent=scale * present_percent(fade))
    if not (fade.by_cycle or np.isfinite(fade.day).all()):
        return replace(made, warning=_NO_AXIS)
    if (prognosis := fade_prognosis(fade, threshold, peers, day, model)) is None:
        return made
    age = fade.cycle if fade.by_cycle else fade.day

    def on(axis: Floats, ages: Floats) -> list[float | None]:
        """Beyond the table, at the pace of its later half."""
        pace = (axis[-1] - np.interp((age[0] + age[-1]) / 2, age, axis)) / ((age[-1] - age[0]) / 2)
        values = np.interp(ages, age, axis) + pace * np.maximum(ages - age[-1], 0)
        return [value if np.isfinite(value) else None for value in values.tolist()]

    cycle = np.full(len(age), np.nan) if fade.is_storage else fade.cycle
    ends = np.append(prognosis.ages[:, -1], np.nan if prognosis.knee_age is None else prognosis.knee_age)
    (day_low, day_end, day_high, knee_day), (low, end, high, _) = on(fade.day, ends), on(cycle, ends)
    ahead = np.linspace(age[-1], max(age[-1], min(ends[2], 1.3 * ends[1])), CURVE_POINTS // 2 + 1)[1:]
    lower, middle, upper = (scale * prognosis.band(ahead)).tolist()
    return replace(
        made,
        basis="trend",
        warning=" ".join(warnings_of(prognosis)) or None,
        eol_day=day_end,
        eol_day_low=day_low,
        eol_day_high=day_high,
        knee_day=knee_day,
        remaining_cycles=end and max(end - float(cycle[-1]), 0.0),
        eol_cycle=end,
        eol_cycle_low=low,
        eol_cycle_high=high,
        curve=Curve(on(fade.day, ahead), middle, lower, upper, on(cycle, ahead)),
        leaned_on=prognosis.leaned_on,
    )
