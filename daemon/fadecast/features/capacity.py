"""A cell's health from its run of discharges, using only the past.

`series` says which discharges measure health, and `end_of_life` what their capacities mean.
"""

from statistics import median

import numpy as np
from msgspec.structs import replace

from fadecast.features import end_of_life
from fadecast.features import series as sorting
from fadecast.features.discharges import Discharge
from fadecast.features.series import FIRST_CYCLES, Conditions, Series
from fadecast.features.spec import WINDOW_S, CellSpec
from fadecast.features.tracker import Tracker

_LEVEL_MEMORY = 24
_AGREEING = 0.01  # conditions that move the capacity by less than this share make no difference
_STRAINED = 1.25
_OUTLIER = 0.003  # of nominal capacity


def track(tracker: Tracker, discharge: Discharge, spec: CellSpec) -> None:
    """Judge a finished discharge, marking it, and learn from it."""
    end_of_life.watch_efficiency(tracker, discharge, spec)
    since_s = discharge.end_s - (tracker.last_end_s or discharge.end_s)
    tracker.longest_idle_s = max(tracker.longest_idle_s, since_s - discharge.seconds - discharge.charge.seconds)
    tracker.last_end_s = discharge.end_s
    if not discharge.is_full:
        return
    series = _place(tracker, discharge, spec)
    discharge.series = series.id
    _choose_reference(tracker, series, spec)
    discharge.is_full = series.id == tracker.anchor or not _skipped_hold(tracker, series, spec)
    if series.id == tracker.carrier:
        discharge.series, discharge.carried_ah = tracker.anchor, discharge.ah * tracker.scale
    elif series.id != tracker.anchor:
        return
    # Other cycles in between bring their own breaks, such as the wait for a chamber to warm.
    is_next = discharge.number - tracker.last_measure <= 3 and not any(
        s.unanswered for s in tracker.series if s is not series
    )
    discharge.is_comparable, tracker.last_measure = True, discharge.number
    for one in tracker.series:
        one.unanswered = 0
    tracker.times_s = [*tracker.times_s[1 - _LEVEL_MEMORY :], discharge.end_s]
    tracker.capacities_ah = [*tracker.capacities_ah[1 - _LEVEL_MEMORY :], discharge.carried_ah or discharge.ah]
    tracker.idle_s, tracker.longest_idle_s = [*tracker.idle_s[-9:], round(tracker.longest_idle_s) * is_next], 0.0
    end_of_life.watch_capacity(tracker, series, discharge, spec)


def _place(tracker: Tracker, discharge: Discharge, spec: CellSpec) -> Series:
    now = sorting.conditions_of(discharge, spec)
    reference = tracker.of(tracker.anchor if tracker.carrier is None else tracker.carrier)
    series = sorting.find_series([one for one in (tracker.of(tracker.anchor), reference) if one], now, spec)
    if series is None and reference and _agrees(tracker, reference, discharge, now, spec):
        series, now = reference, replace(now, rate_a=reference.conditions.rate_a)
    series = series or sorting.find_series(tracker.series, now, spec)
    if series is None:
        series, tracker.next_id = Series(tracker.next_id, now), tracker.next_id + 1
        sorting.add_series(tracker.series, series, keep=(tracker.anchor, tracker.carrier))
    sorting.extend(series, discharge, now, is_varied=len(tracker.series) > sorting.VARIED_SERIES)
    series.unanswered += 1
    return series


def _agrees(tracker: Tracker, reference: Series, discharge: Discharge, now: Conditions, spec: CellSpec) -> bool:
    """Other conditions that give the same capacity, as a loose probe or a slow tail after any rate does."""
    is_next = discharge.number - reference.last <= 3 and not tracker.from_checkups
    is_near = 1 / 4 < now.rate_a / reference.conditions.rate_a < 4 and spec.capacity_from != "checkups"
    if not (is_next and is_near):
        return False
    agrees = abs(discharge.ah / median(reference.recent_ah[-3:]) - 1) < _AGREEING
    # Where they mostly do not, one that agrees does so by chance, and counting it would hold the level still.
    tracker.agreement += 0.25 * (agrees - tracker.agreement)
    return agrees and tracker.agreement > 0.7


def _choose_reference(tracker: Tracker, series: Series, spec: CellSpec) -> None:
    anchor = tracker.of(tracker.anchor)
    if anchor is None or (series is not anchor and sorting.replaces_anchor(series, anchor, spec)):
        tracker.anchor = series.id
        end_of_life.start_afresh(tracker, series, spec)
    elif series is anchor:
        if tracker.carrier is not None:  # what was carried meanwhile may have drifted, and is no guide now
            tracker.times_s, tracker.capacities_ah, tracker.before_cliff_ah = [], [], None
        tracker.carrier, tracker.is_strained = None, False
    elif series.id != tracker.carrier and sorting.may_carry(series, anchor):
        if end_of_life.was_emptied(tracker, tracker.times_s[-1], series.last_s):
            return end_of_life.renew(tracker, series, tracker.empty_s or series.last_s, len(series.recent_ah), spec)
        level_ah = anchor.level_ah if tracker.from_checkups or tracker.is_strained else _next_level_ah(tracker)
        tracker.scale = level_ah / median(series.recent_ah[:3])
        if tracker.is_strained:
            tracker.times_s, tracker.capacities_ah, tracker.before_cliff_ah = [], [], None
        tracker.carrier = series.id
        tracker.is_strained = tracker.scale > _STRAINED and not sorting.is_rescaled(anchor, series)


def _next_level_ah(tracker: Tracker) -> float:
    """What the second cycle after the last would have given, at the recent loss for each cycle."""
    level_ah, recent = median(tracker.capacities_ah[-3:]), tracker.capacities_ah[-12:]
    half = len(recent) // 2
    loss_ah = (median(recent[:half]) - median(recent[-half:])) / (len(recent) - half) if half > 1 else 0.0
    return level_ah - 3 * min(max(loss_ah, 0.0), 0.005 * level_ah)


def _skipped_hold(tracker: Tracker, series: Series, spec: CellSpec) -> bool:
    """A charge that was cut off before its usual hold did not fill the cell."""
    anchor = tracker.of(tracker.anchor)
    return (
        anchor is not None
        and (series.conditions.hold_a or 0) > (anchor.conditions.hold_a or 0)
        and sorting.differences(anchor.conditions, series.conditions, spec) == ["hold_a"]
        and series.recent_ah[-1] < anchor.level_ah - 0.02 * spec.nominal_ah
    )


def capacity_at(tracker: Tracker, time_s: float, spec: CellSpec) -> float | None:
    """The last check-up's capacity, or a line through the last 12 hours of cycles (at least five) less outliers."""
    if not tracker.times_s:
        return None
    if tracker.from_checkups and (anchor := tracker.of(tracker.anchor)):
        return anchor.level_ah
    days = (np.array(tracker.times_s) - tracker.times_s[-1]) / (2 * WINDOW_S)
    count = max(int((days > -0.5).sum()), FIRST_CYCLES)
    days, ah = days[-count:], np.array(tracker.capacities_ah[-count:])
    if tracker.before_cliff_ah is not None and end_of_life.SUDDEN_CYCLES <= tracker.cliff_count < count:
        days, ah = days[-tracker.cliff_count :], ah[-tracker.cliff_count :]  # no line runs through a sudden drop
    half = len(ah) // 2
    if half < 2 or days[0] == 0:
        return float(ah[-1] if len(ah) < 3 or days[-2] < -0.5 else median(ah.tolist()))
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
