"""The conditions that a model's training cells ran under, and how a running cell departs from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from fadecast.features.history import History
from fadecast.features.typical_cycle import PROFILE_NAMES
from fadecast.samples import Floats

_RECENT_WINDOWS = 5


@dataclass(frozen=True, slots=True)
class _Condition:
    words: str  # with a place for the value
    margin: float  # beyond the training cells' range
    share: float = 0.0  # a further margin, as a share of that limit


_CONDITIONS = (
    _Condition("its mean discharge voltage is {:.2f} V", 0.07),
    _Condition("it is discharged at {:.2g}C", 0.0, 0.2),
    _Condition("it is charged at {:.2g}C on average", 0.0, 0.2),
    _Condition("it runs {:.0f} cycles a day", 1.0, 0.3),
    _Condition("it rests {:.0f} % of the time", 15.0),
    _Condition("its mean temperature is {:.0f} °C", 4.0),
    _Condition("{:.0f} % of its discharge is on a voltage plateau", 0.0, 0.2),
)
CONDITION_COUNT = len(_CONDITIONS)
_PROFILE = [PROFILE_NAMES.index(name) for name in ("discharge_v", "discharge_c", "charge_c")]
_CURVE = PROFILE_NAMES.index("delivered_percent_0")
_PLATEAU_LEVELS = 3  # 15 % of the voltage span


class TrainedRange(msgspec.Struct, frozen=True, eq=False):
    """Of the finished training cells. A running one has not shown that the model is right about it."""

    low: Floats  # of each of _CONDITIONS; NaN if it was never measured
    high: Floats
    longest_life_days: float
    longest_unmeasured_days: float  # between two windows with a capacity
    steepest_drop_percent: float  # between two such windows


def conditions(history: History) -> Floats:
    """Each of _CONDITIONS in each window. A window that is too short to tell has NaN."""
    active = np.where(history.active_days > 0.1, history.active_days, np.nan)
    resting = history.rest_days - (history.covered_days - history.active_days)
    use = [history.cycles / active, 100 * resting / active, history.temperature_c + 0 * active]
    curve = history.profile[:, _CURVE:]
    plateau = 100 * (curve[:, _PLATEAU_LEVELS:] - curve[:, :-_PLATEAU_LEVELS]).max(axis=1) / history.profile[:, 0]
    return np.column_stack([history.profile[:, _PROFILE], *use, plateau])


def _typical(rows: Floats) -> Floats:
    """Each column's median, leaving out NaN."""
    middle = np.maximum((~np.isnan(rows)).sum(axis=0) - 1, 0) // 2
    typical: Floats = np.sort(rows, axis=0)[middle, np.arange(rows.shape[1])]
    return typical


def _recent(table: Floats, row: int) -> Floats:
    """So that one odd window raises no warning, and a pause lifts none."""
    telling = np.flatnonzero(~np.isnan(table[: row + 1, len(_PROFILE)]))[-_RECENT_WINDOWS:]
    return _typical(table[telling] if len(telling) else table[row : row + 1])


def learn_range(histories: Sequence[History], life_days: Sequence[float]) -> TrainedRange:
    recent, unmeasured, drops = [], [0.0], [0.0]
    for history, life in zip(histories, life_days, strict=True):
        table, age = conditions(history), history.age_days
        rows = np.flatnonzero(~np.isnan(history.soh_percent) & (age < life))
        recent += [_recent(table, row) for row in rows[:: 1 + len(rows) // 40]]
        unmeasured.append(np.diff(age[rows], prepend=0).max())
        drops.append(-np.diff(history.soh_percent[rows]).min(initial=0))
    return TrainedRange(
        np.fmin.reduce(recent), np.fmax.reduce(recent), max(life_days), float(max(unmeasured)), float(max(drops))
    )


def unfamiliar_conditions(trained_range: TrainedRange, table: Floats, row: int) -> list[str]:
    """In words, each of the cell's recent `conditions` that no training cell came near."""
    found = []
    limits = zip(
        _CONDITIONS, _recent(table, row).tolist(), trained_range.low.tolist(), trained_range.high.tolist(), strict=True
    )
    for condition, value, low, high in limits:
        if (
            value < low * (1 - condition.share) - condition.margin
            or value > high * (1 + condition.share) + condition.margin
        ):
            found.append(f"{condition.words.format(value)} (theirs: {low:.3g} to {high:.3g})")
    return found
