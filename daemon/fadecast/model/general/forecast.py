"""The general model's live forecast, from a cell's capacity curve and those of its peers. Its basis is `trend`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from fadecast.features.history import History
from fadecast.features.series import APART_CYCLES, APART_S
from fadecast.model.calendar import calendar_day, cycles_a_day, with_dates
from fadecast.model.general.curves import FadeCurve
from fadecast.model.general.matching import Peer
from fadecast.model.general.parameters import GeneralModel, shipped
from fadecast.model.general.prognosis import Prognosis, forecast_curve
from fadecast.model.results import Forecast
from fadecast.samples import DAY_S, Floats

MOST_PEERS = 32  # for one forecast, so that its cost does not grow with the lab
_UNMEASURED_SHARE = 0.2  # of the age: a longer time since the last capacity gets a warning
_UNMEASURED_CYCLES = 3  # so many with no capacity mean that the voltage limits are probably wrong
NEVER_ABOVE = (
    "Capacity has never been above the end-of-life threshold. Check nominal_capacity_ah, or set "
    'eol_reference = "first".'
)
_NO_CAPACITY = (
    "No discharge has run from max_voltage to min_voltage, so capacity is not measured and there is no date. "
    "Check those settings, or add a full cycle now and then."
)
TOO_EARLY = "It is too early to tell: the cell has faded so little that its interval is very wide."
UNCONFIRMED = "Capacity is at the threshold, but too few cycles have confirmed the end of life, so it may recover."
UNFAMILIAR = "Its capacity curve is unlike any that the general model was fitted to, so its interval may not hold."


@dataclass(frozen=True, slots=True)
class Fade:
    """A cell's capacity curve on every axis. An axis that is not known is NaN."""

    day: Floats
    age_days: Floats  # on test
    cycle: Floats
    percent: Floats  # of first capacity
    checkups: bool
    is_storage: bool

    @property
    def by_cycle(self) -> bool:
        """Whether ages are counted in cycles, which compare better than days between cells at other rates."""
        return not self.is_storage and bool(np.isfinite(self.cycle).all())

    def curve(self, by_cycle: bool, count: int | None = None) -> FadeCurve:
        """Give the first `count` points, or all of them, against cycles or against days on test."""
        return FadeCurve((self.cycle if by_cycle else self.age_days)[:count], self.percent[:count], self.checkups)


# Gives a cell's peers as they stood on one of its days, or now if that is None, with ages in cycles or else in days.
Peers = Callable[[float | None, bool], Sequence[Peer]]


def no_peers(day: float | None, by_cycle: bool) -> Sequence[Peer]:
    """Serve as `Peers` for a cell that is forecast alone."""
    return ()


def general_forecast(past: History, threshold: float, peers: Peers, why: str | None = None) -> Forecast:
    """Forecast a cell at its last window. `why` says why the lab's piecewise model does not apply, if it has one."""
    age, soh = past.age_days, past.measured()[1]
    if not len(soh):
        return Forecast("none", _NO_CAPACITY if past.cycles.sum() >= _UNMEASURED_CYCLES else None)
    if soh.max() <= threshold:
        return Forecast("none", NEVER_ABOVE, float(soh[-1]))
    fade, scale = fade_of(past), past.definition.first_ah / past.definition.full_ah
    if (prognosis := fade_prognosis(fade, threshold / scale, peers, float(past.day[-1]))) is None:
        return Forecast("none", why, float(soh[-1]))
    notes = [f"{why} The date is from its capacity curve alone."] * bool(why) + warnings_of(prognosis)
    done, per_day = _pace_of(past, fade)
    unmeasured = done[-1] - (fade.cycle if fade.by_cycle else fade.age_days)[-1]
    if unmeasured > _UNMEASURED_SHARE * done[-1] and not fade.checkups:
        notes.append(f"Capacity was last measured {unmeasured / per_day:.0f} days on test ago.")
    lines = []
    for ages in prognosis.ages:
        days, health = (ages - done[-1]) / per_day, scale * prognosis.health_percent
        # Past the threshold, each line goes straight on to zero.
        days_a_percent = (days[-1] - days[-2] + 1e-6) / max(health[-2] - health[-1], 1e-6)
        lines.append((np.append(days, days[-1] + health[-1] * days_a_percent), np.append(health - 1e-9, 0.0)))
    made = Forecast("trend", " ".join(notes) or None, float(soh[-1]), leaned_on=prognosis.leaned_on)
    if (knee := prognosis.knee_age) is not None:
        ahead = (knee - done[-1]) / per_day if knee > done[-1] else float(np.interp(knee, done, age) - age[-1])
        made = replace(made, knee_day=calendar_day(past, ahead))
    return with_dates(made, lines, past, threshold)


def fade_of(history: History) -> Fade:
    """Take a cell's capacity curve from its history. The cycles of one check-up become one point."""
    m, definition = history.measures, history.definition
    percent, rows = m.soh_percent * definition.full_ah / definition.first_ah, np.arange(len(m.day))
    if definition.from_checkups and len(rows):
        rows = np.flatnonzero(np.r_[(np.diff(m.day) > APART_S / DAY_S) | (np.diff(m.cycle) > APART_CYCLES), True])
        checkups = np.split(percent, rows[:-1] + 1)
        percent = np.array([cycles[-1] if len(cycles) < 3 else np.median(cycles) for cycles in checkups])
    return Fade(m.day[rows], m.age_days[rows], m.cycle[rows], percent, definition.from_checkups, definition.is_storage)


def fade_prognosis(
    fade: Fade, threshold_percent: float, peers: Peers, day: float | None, model: GeneralModel | None = None
) -> Prognosis | None:
    """Forecast to a threshold in percent of first capacity. Ages are cycles if `by_cycle`, else days on test."""
    if len(fade.percent) < 3:
        return None
    return forecast_curve(model or shipped(), fade.curve(fade.by_cycle), threshold_percent, peers(day, fade.by_cycle))


def remaining_days(past: History, threshold: float, peers: Peers) -> tuple[Floats, list[tuple[str, float]]] | None:
    """Give the low, likeliest and high days on test that are left, and the peers' weights, if any peer counts."""
    fade, of_first = fade_of(past), threshold * past.definition.full_ah / past.definition.first_ah
    found = fade_prognosis(fade, of_first, peers, float(past.day[-1]))
    if found is None or not found.leaned_on:
        return None
    done, per_day = _pace_of(past, fade)
    return (found.ages[:, -1] - done[-1]) / per_day, found.leaned_on


def _pace_of(past: History, fade: Fade) -> tuple[Floats, float]:
    """Give the age at each window in the curve's own unit, and how much of it a day on test now adds."""
    if fade.by_cycle:
        return np.cumsum(past.cycles), max(cycles_a_day(past), 1e-3)
    return past.age_days, 1.0


def warnings_of(prognosis: Prognosis) -> list[str]:
    """Word the reasons to doubt a prognosis."""
    if prognosis.end.low == prognosis.end.high:
        return [UNCONFIRMED]
    return [UNFAMILIAR] * prognosis.unfamiliar + [TOO_EARLY] * prognosis.too_early
