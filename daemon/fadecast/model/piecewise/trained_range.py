"""The conditions that a model's training cells ran under, and how a running cell departs from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from fadecast.features.typical_cycle import CURVE_NAMES, PROFILE_NAMES
from fadecast.model.history import History
from fadecast.samples import Floats

_RECENT_WINDOWS = 5  # in which the cell ran, so that one odd window raises no warning, and a pause lifts none


@dataclass(frozen=True, slots=True)
class _Condition:
    words: str  # with a place for the value
    margin: float  # beyond the training cells' range
    share: float = 0.0  # a further margin, as a share of that limit


# The order is that of a model file.
_CONDITIONS = {
    "discharge_v": _Condition("its mean discharge voltage is {:.2f} V", 0.07),
    "discharge_c": _Condition("it is discharged at {:.2g}C", 0.0, 0.2),
    "charge_c": _Condition("it is charged at {:.2g}C on average", 0.0, 0.2),
    "cycles_a_day": _Condition("it runs {:.0f} cycles a day", 1.0, 0.3),
    "rest_percent": _Condition("it rests {:.0f} % of the time", 15.0),
    "temperature_c": _Condition("its mean temperature is {:.0f} °C", 4.0),
    "plateau_percent": _Condition("{:.0f} % of its discharge is on a voltage plateau", 0.0, 0.2),
}
CONDITION_COUNT, _CYCLES_A_DAY = len(_CONDITIONS), list(_CONDITIONS).index("cycles_a_day")
_LEAST_ACTIVE_DAYS = 0.1  # a window with less time on test does not show how the cell is run
_PLATEAU_LEVELS = 3  # 15 % of the voltage span


class TrainedRange(msgspec.Struct, frozen=True, eq=False):
    """What the finished training cells went through. A running one has not yet shown that the model suits it."""

    low: Floats  # of each of _CONDITIONS; NaN if it was never measured
    high: Floats
    longest_life_days: float
    longest_unmeasured_days: float  # between two windows with a capacity
    steepest_drop_percent: float  # between two such windows


def conditions(history: History) -> Floats:
    """Give each of _CONDITIONS in each window. A window that is too short to tell has NaN."""
    active = np.where(history.active_days > _LEAST_ACTIVE_DAYS, history.active_days, np.nan)
    named = dict(zip(PROFILE_NAMES, history.profile.T, strict=True))
    curve = np.array([named[name] for name in CURVE_NAMES])
    plateau = (curve[_PLATEAU_LEVELS:] - curve[:-_PLATEAU_LEVELS]).max(axis=0)
    named["plateau_percent"] = 100 * plateau / named["capacity_percent"]
    named["rest_percent"] = 100 * (history.rest_days - (history.covered_days - history.active_days)) / active
    named |= {"cycles_a_day": history.cycles / active, "temperature_c": history.temperature_c + 0 * active}
    return np.column_stack([named[name] for name in _CONDITIONS])


def _recent(table: Floats, row: int) -> Floats:
    """Give each condition's median over the last windows in which the cell ran, leaving out NaN."""
    ran = np.flatnonzero(~np.isnan(table[: row + 1, _CYCLES_A_DAY]))[-_RECENT_WINDOWS:]
    rows = table[ran] if len(ran) else table[row : row + 1]
    middle = np.maximum((~np.isnan(rows)).sum(axis=0) - 1, 0) // 2
    return np.asarray(np.sort(rows, axis=0)[middle, np.arange(rows.shape[1])])


def learn_range(lives: Sequence[tuple[History, float]]) -> TrainedRange:
    """Find the range of these finished cells, each of which comes with its life in days on test."""
    recent, unmeasured, drops = [], [0.0], [0.0]
    for history, life in lives:
        table, age = conditions(history), history.age_days
        rows = np.flatnonzero(~np.isnan(history.soh_percent) & (age < life))
        recent += [_recent(table, row) for row in rows[:: 1 + len(rows) // 40]]
        unmeasured.append(np.diff(age[rows], prepend=0).max())
        drops.append(-np.diff(history.soh_percent[rows]).min(initial=0))
    extremes = max(life for _, life in lives), float(max(unmeasured)), float(max(drops))
    return TrainedRange(np.fmin.reduce(recent), np.fmax.reduce(recent), *extremes)


def unfamiliar_conditions(trained: TrainedRange, table: Floats, row: int) -> list[str]:
    """Word each of the cell's recent `conditions` that no training cell came near."""
    figures = _recent(table, row).tolist(), trained.low.tolist(), trained.high.tolist()
    return [
        f"{one.words.format(value)} (theirs: {low:.3g} to {high:.3g})"
        for one, value, low, high in zip(_CONDITIONS.values(), *figures, strict=True)
        if value < low * (1 - one.share) - one.margin or value > high * (1 + one.share) + one.margin
    ]
