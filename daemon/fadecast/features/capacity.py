"""Capacity and end of life from a run of discharges, using only the past.

A cut-short cycle, a glitch or a slow reference cycle is not fade, so each discharge is first held
against the cell's own habits.
"""

from statistics import median

import msgspec
import numpy as np

from fadecast.features.discharges import CURVE_LEVELS, Discharge
from fadecast.features.spec import WINDOW_S, CellSpec

_HABIT_MEMORY = 31  # discharges
_LEVEL_MEMORY = 24
_RATE_RATIO = 1.35  # a discharge this much faster or slower than usual is a reference cycle
_CONFIRMING = 5  # discharges in a row that confirm an end of life, or a new cell
_CONFIRMING_SLOWLY = 20  # after a sudden drop; or of any kind, between two rare full ones
# Shares of nominal capacity:
_CLIFF = 0.05
_RECOVERY = 0.04
_NEW_CELL_JUMP = 0.06
_OUTLIER = 0.003

CURVE_NAMES = tuple(f"delivered_percent_{i}" for i in range(len(CURVE_LEVELS)))
PROFILE_NAMES = (
    "capacity_percent",
    "discharge_c",
    "discharge_v",
    "charge_c",
    "charge_v",
    "charge_hours",
    *CURVE_NAMES,
)


class Tracker(msgspec.Struct, array_like=True):
    rates_a: list[float] = []  # of recent discharges that ran from limit to limit
    charge_ends_a: list[float] = []
    times_s: list[float] = []  # of recent comparable discharges
    capacities_ah: list[float] = []
    best_ah: float = 0.0
    before_cliff_ah: float | None = None  # the level before a sudden drop that has not been made up
    under_since_s: float | None = None
    under_full: int = 0
    under_any: int = 0
    eol_s: float | None = None
    new_cell_s: float | None = None  # when a fresh cell seems to have taken over the channel


def track(tracker: Tracker, discharge: Discharge, spec: CellSpec) -> None:
    """Judge a finished discharge, marking it, and learn from it."""
    tracker.under_any += tracker.under_since_s is not None
    if not discharge.is_full:
        return
    tracker.rates_a = [*tracker.rates_a[1 - _HABIT_MEMORY :], discharge.mean_a]
    tracker.charge_ends_a = [*tracker.charge_ends_a[1 - _HABIT_MEMORY :], discharge.charge.end_a]
    level_ah = median(tracker.capacities_ah[-_CONFIRMING:] or [discharge.ah])
    skipped_hold = discharge.charge.end_a > 2 * median(tracker.charge_ends_a) + 0.1 * spec.nominal_ah
    if skipped_hold and discharge.ah < level_ah - 0.02 * spec.nominal_ah:
        discharge.is_full = False
        return
    usual_a = sorted(tracker.rates_a)[len(tracker.rates_a) // 2]
    discharge.is_comparable = 1 / _RATE_RATIO < discharge.mean_a / usual_a < _RATE_RATIO
    if not discharge.is_comparable:
        return
    tracker.times_s = [*tracker.times_s[1 - _LEVEL_MEMORY :], discharge.end_s]
    tracker.capacities_ah = [*tracker.capacities_ah[1 - _LEVEL_MEMORY :], discharge.ah]
    _watch_for_new_cell(tracker, spec)
    _watch_for_cliff(tracker, spec)
    _watch_for_end(tracker, discharge, spec)


def _watch_for_new_cell(tracker: Tracker, spec: CellSpec) -> None:
    """Rest gives back part of the loss. Getting most of it back at once means another cell."""
    earlier, latest = tracker.capacities_ah[:-_CONFIRMING], tracker.capacities_ah[-_CONFIRMING:]
    if len(earlier) >= _CONFIRMING:
        # Second highest and second lowest, so that one glitch on either side cannot decide.
        old_ah = max(sorted(earlier)[-2], tracker.before_cliff_ah or 0.0)
        fresh_ah = old_ah + max(_NEW_CELL_JUMP * spec.nominal_ah, 0.7 * (tracker.best_ah - old_ah))
        if sorted(latest)[1] > fresh_ah:
            first = next(at for at in range(-_CONFIRMING, 0) if latest[at] > fresh_ah)
            tracker.times_s, tracker.capacities_ah = tracker.times_s[first:], latest[first:]
            tracker.new_cell_s, tracker.eol_s, tracker.before_cliff_ah = tracker.times_s[0], None, None
            tracker.best_ah = 0.0
    tracker.best_ah = max(tracker.best_ah, min(latest[-3:]))


def _watch_for_cliff(tracker: Tracker, spec: CellSpec) -> None:
    """Remember the level before a sudden drop until the cell is back there: it may be a cold chamber."""
    *earlier, last_ah = tracker.capacities_ah[-3:]
    cliff_ah = _CLIFF * spec.nominal_ah
    if tracker.before_cliff_ah is None:
        if earlier and last_ah < min(earlier) - cliff_ah:
            tracker.before_cliff_ah = min(earlier)
    elif min(tracker.capacities_ah[-_CONFIRMING - 3 :]) > tracker.before_cliff_ah - cliff_ah:
        tracker.before_cliff_ah = None


def _watch_for_end(tracker: Tracker, discharge: Discharge, spec: CellSpec) -> None:
    threshold_ah = spec.eol_fraction * spec.nominal_ah
    if discharge.ah > threshold_ah:
        tracker.under_since_s, tracker.under_full, tracker.under_any = None, 0, 0
        if min(tracker.capacities_ah[-_CONFIRMING:]) > threshold_ah + _RECOVERY * spec.nominal_ah:
            tracker.eol_s = None  # it was a cold chamber or a bad contact
        return
    # A cell never seen above the threshold has a wrong nominal capacity, more likely than not.
    if tracker.eol_s is not None or tracker.best_ah <= threshold_ah:
        return
    if tracker.under_since_s is None:
        tracker.under_since_s = discharge.end_s
    tracker.under_full += 1
    sudden = (tracker.before_cliff_ah or 0.0) - discharge.ah > _CLIFF * spec.nominal_ah
    rare = tracker.under_full >= 2 and tracker.under_any - tracker.under_full >= _CONFIRMING_SLOWLY
    if rare or tracker.under_full >= (_CONFIRMING_SLOWLY if sudden else _CONFIRMING):
        tracker.eol_s = tracker.under_since_s


def capacity_at(tracker: Tracker, time_s: float, spec: CellSpec) -> float | None:
    """Capacity from a line through the last 12 hours of discharges (at least five), outliers left out."""
    if not tracker.times_s:
        return None
    days = (np.array(tracker.times_s) - tracker.times_s[-1]) / (2 * WINDOW_S)
    count = max(int((days > -0.5).sum()), _CONFIRMING)
    days, ah = days[-count:], np.array(tracker.capacities_ah[-count:])
    half = len(ah) // 2
    if half < 2 or days[0] == 0:
        return float(ah[-1] if len(ah) < 3 else median(ah.tolist()))
    # Medians give a first line that outliers cannot pull. Least squares on what lies near it is steadier.
    slope = median(((ah[-half:] - ah[:half]) / np.maximum(days[-half:] - days[:half], 1e-9)).tolist())
    residual_ah = ah - slope * days
    miss_ah = np.abs(residual_ah - median(residual_ah.tolist()))
    near = miss_ah <= max(4 * median(miss_ah.tolist()), _OUTLIER * spec.nominal_ah)
    days, ah = days[near], ah[near]
    centred = days - days.mean()
    slope = float(centred @ ah / max(centred @ centred, 1e-12))
    ahead = min((time_s - tracker.times_s[-1]) / (2 * WINDOW_S), 1 / 24, -days[0] / len(days))
    return float(np.clip(ah.mean() + slope * (ahead - days.mean()), ah.min() * 0.99, ah.max()))


def profile(discharges: list[Discharge], spec: CellSpec) -> list[float]:
    """The typical comparable cycle among these, in the order of PROFILE_NAMES. Empty if there is none."""
    percent = 100 / spec.nominal_ah
    rows = [
        [
            d.ah * percent,
            d.mean_a / spec.nominal_ah,
            d.volt_ah / d.ah,
            d.charge.amp_ah / d.charge.ah / spec.nominal_ah,
            d.charge.volt_ah / d.charge.ah,
            d.charge.seconds / 3600,
            *(ah * percent for ah in d.curve_ah),
            *[d.ah * percent] * (len(CURVE_LEVELS) - len(d.curve_ah)),
        ]
        for d in discharges
        if d.is_comparable and d.charge.ah > 0
    ]
    if not rows:
        return []
    trim = (len(rows) + 3) // 6
    typical: list[float] = np.sort(rows, axis=0)[trim : len(rows) - trim].mean(axis=0).tolist()
    return typical
