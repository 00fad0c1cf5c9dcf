"""How a cell's life ends: by fade, by failure, or by another cell taking its channel."""

from statistics import median

import numpy as np

from fadecast.features.cleaning import lowest_v
from fadecast.features.discharges import Discharge
from fadecast.features.series import Series
from fadecast.features.spec import CellSpec
from fadecast.features.tracker import Collapse, Ending, Reason, Tracker
from fadecast.samples import DAY_S, Samples

SUDDEN_CYCLES = 3  # in a row, before a step in capacity is believed
_CONFIRMING = 5  # in a row that confirm an end of life, or a new cell of which there is no other sign
_CONFIRMING_SLOWLY = 20  # after a sudden drop that a cold chamber or a bad contact could explain
# Shares of full capacity:
_CLIFF = 0.05
_SUDDEN_LOSS = 0.1
_BEYOND_DOUBT = 0.4  # a drop that nothing harmless explains
_RECOVERY = 0.04
_NEW_CELL_JUMP, _JUMP_AFTER_EMPTY, _JUMP_AT_BREAK = 0.06, 0.025, 0.04
_JUMP_AFTER_REST = 0.07  # measured cells keep up to about half of this for five cycles after a long rest
_SWAP_S = 60.0  # changing a cell takes at least this long
_NO_RECOVERY_S = 3 * 3600.0  # too short a rest to give back any capacity
_NO_AGEING_S = 2 * DAY_S  # a drop between two cycles that are further apart is not sudden
_LEAK = 0.025  # of coulombic efficiency
_EFFICIENCY_CYCLES = 5
_EMPTY_SHARE = 0.04  # of the lower limit: an empty channel reads no more
_COLLAPSE_S, _COLLAPSE_SAMPLES = 600.0, 3


def watch_capacity(tracker: Tracker, series: Series, discharge: Discharge, spec: CellSpec) -> None:
    """The last of the tracker's capacities is new."""
    if tracker.from_checkups:
        return _watch_checkups(tracker, series, discharge, spec)
    _watch_for_new_cell(tracker, series, spec)
    tracker.best_ah = max(tracker.best_ah, min(tracker.capacities_ah[-3:]))
    _watch_for_cliff(tracker, spec)
    _watch_for_end(tracker, discharge, spec)


def start_afresh(tracker: Tracker, series: Series, spec: CellSpec) -> None:
    """Forget all that was concluded from other capacities than this series'."""
    tracker.times_s, tracker.capacities_ah, tracker.idle_s = [], [], []
    tracker.ending = tracker.before_cliff_ah = tracker.under_since = None
    tracker.best_ah, tracker.under_count, tracker.carrier, tracker.is_strained = 0.0, 0, None, False
    tracker.above_count = sum(ah > spec.eol_fraction * tracker.full_ah(spec) for ah in series.first_ah[:-1])


def was_emptied(tracker: Tracker, from_s: float, until_s: float) -> bool:
    return tracker.empty_s is not None and from_s < tracker.empty_s < until_s


def renew(tracker: Tracker, series: Series, at_s: float, count: int, spec: CellSpec) -> None:
    """Another cell has made the series' last `count` cycles."""
    own_ah = series.recent_ah[-count:]
    series.first_ah, series.recent_ah, series.visit_before = own_ah, own_ah, None
    series.count, series.visits, series.visit_count, series.longest_away = count, 1, count, 0
    tracker.series, tracker.anchor, tracker.new_cell_s = [series], series.id, at_s
    tracker.efficiencies, tracker.usual_efficiency, tracker.is_leaking, tracker.empty_s = [], None, False, None
    start_afresh(tracker, series, spec)


def _watch_for_new_cell(tracker: Tracker, series: Series, spec: CellSpec) -> None:
    recent = tracker.capacities_ah[-2 * _CONFIRMING :]
    if max(recent) - min(recent) < 0.02 * max(recent):
        return  # as nearly always, and the rest is slow
    own = next(
        (count for count in (SUDDEN_CYCLES, _CONFIRMING) if _stepped_at_a_break(tracker, series, count, spec)), 0
    )
    if own := min(own or _regained(tracker, spec), len(series.recent_ah)):
        times_s = tracker.times_s[-own:]
        renew(tracker, series, times_s[0], own, spec)
        tracker.times_s, tracker.capacities_ah = times_s, list(series.recent_ah)


def _regained(tracker: Tracker, spec: CellSpec) -> int:
    """For how many cycles the cell has had back most of what it lost. A rest gives back only a part."""
    earlier, latest = tracker.capacities_ah[:-_CONFIRMING], tracker.capacities_ah[-_CONFIRMING:]
    if len(earlier) < _CONFIRMING:
        return 0
    # Second highest and second lowest, so that one glitch on either side cannot decide.
    old_ah = max(sorted(earlier)[-2], tracker.before_cliff_ah or 0.0)
    fresh_ah = old_ah + max(_NEW_CELL_JUMP * tracker.full_ah(spec), 0.7 * (tracker.best_ah - old_ah))
    return (
        _CONFIRMING - next(at for at, ah in enumerate(latest) if ah > fresh_ah) if sorted(latest)[1] > fresh_ah else 0
    )


def _stepped_at_a_break(tracker: Tracker, series: Series, count: int, spec: CellSpec) -> bool:
    """Whether capacity stepped so many cycles ago, when the test stood still, by more than that break explains."""
    if min(len(tracker.idle_s), len(tracker.capacities_ah)) < count + 3:
        return False
    # The cycle in which the cell was changed may have been counted, with some of each cell in it.
    before, latest = tracker.capacities_ah[-count - 4 : -count - 1], tracker.capacities_ah[-count:]
    full_ah, is_up = tracker.full_ah(spec), latest[0] > before[0]
    step = max(min(latest) - max(before), min(before) - max(latest)) / full_ah
    if was_emptied(tracker, tracker.times_s[-count - 1], tracker.times_s[-count]):
        return step > _JUMP_AFTER_EMPTY
    usual_s, break_s = sorted(tracker.idle_s[:-count])[-2], tracker.idle_s[-count]
    if break_s < 1.2 * usual_s + _SWAP_S or median(latest) < 0.5 * median(before):
        return False
    if not is_up:  # the cell may have gone on cycling while nobody was logging
        cycles_missed = break_s / max(tracker.times_s[-1] - tracker.times_s[-2], 1.0)
        return step > _JUMP_AT_BREAK + 2 * cycles_missed * (tracker.best_ah - max(before)) / full_ah / series.count
    if tracker.before_cliff_ah is not None and max(latest) < 1.03 * tracker.before_cliff_ah:
        return False  # it has come back from a dip
    if break_s < usual_s + _NO_RECOVERY_S:
        return step > _JUMP_AT_BREAK
    return step > _JUMP_AFTER_REST and count == _CONFIRMING


def _watch_for_cliff(tracker: Tracker, spec: CellSpec) -> None:
    """Remember the level before a sudden drop until the cell is back there: it may be a cold chamber."""
    *earlier, last_ah = tracker.capacities_ah[-3:]
    cliff_ah = _CLIFF * tracker.full_ah(spec)
    is_next = len(earlier) > 1 and tracker.times_s[-1] - tracker.times_s[-2] < _NO_AGEING_S
    dropped = is_next and last_ah < min(earlier) - cliff_ah
    if tracker.before_cliff_ah is None:
        tracker.before_cliff_ah, tracker.cliff_count = min(earlier) if dropped else None, 0
    elif min(tracker.capacities_ah[-_CONFIRMING - 3 :]) > tracker.before_cliff_ah - cliff_ah:
        tracker.before_cliff_ah = None
    elif dropped and tracker.cliff_count == 0:
        tracker.before_cliff_ah = min(earlier)
    is_low = tracker.before_cliff_ah is not None and last_ah < tracker.before_cliff_ah - cliff_ah
    tracker.cliff_count = tracker.cliff_count + 1 if is_low else 0


def sudden_loss(tracker: Tracker, spec: CellSpec) -> float | None:
    """The share of its capacity that the cell lost at one step, while that lasts."""
    if tracker.before_cliff_ah is None or tracker.cliff_count < SUDDEN_CYCLES:
        return None
    after_ah = tracker.capacities_ah[-tracker.cliff_count :][:SUDDEN_CYCLES]
    is_recent = tracker.cliff_count <= len(tracker.capacities_ah)
    lost = (tracker.before_cliff_ah - median(after_ah)) / tracker.full_ah(spec)
    return lost if is_recent and lost > _SUDDEN_LOSS else None


def _watch_for_end(tracker: Tracker, discharge: Discharge, spec: CellSpec) -> None:
    full_ah, last_ah = tracker.full_ah(spec), tracker.capacities_ah[-1]
    threshold_ah = spec.eol_fraction * full_ah
    if last_ah > threshold_ah:
        tracker.under_since, tracker.under_count, tracker.above_count = None, 0, tracker.above_count + 1
        if min(tracker.capacities_ah[-_CONFIRMING:]) > threshold_ah + _RECOVERY * full_ah:
            tracker.ending = None  # it was a cold chamber or a bad contact
        return
    # A cell hardly seen above the threshold has a wrong nominal capacity, more likely than not.
    if tracker.ending is not None or tracker.above_count < SUDDEN_CYCLES or tracker.is_strained:
        return
    tracker.under_since = tracker.under_since or (discharge.end_s, discharge.number)
    tracker.under_count += 1
    lost = sudden_loss(tracker, spec)
    is_doubtful = tracker.cliff_count > 0 and tracker.cliff_count <= tracker.under_count + _CONFIRMING
    if tracker.under_count >= (_CONFIRMING_SLOWLY if is_doubtful and (lost or 0) < _BEYOND_DOUBT else _CONFIRMING):
        reason: Reason = "short" if tracker.is_leaking else "sudden_loss" if lost else "fade"
        tracker.ending = Ending(reason, *tracker.under_since)


def _watch_checkups(tracker: Tracker, series: Series, discharge: Discharge, spec: CellSpec) -> None:
    """Each check-up is taken at its value. An end between two of them is interpolated."""
    assert series.visit_before is not None
    before_s, before_ah, before_cycle = series.visit_before
    full_ah, level_ah = tracker.full_ah(spec), series.level_ah
    threshold_ah = spec.eol_fraction * full_ah
    tracker.before_cliff_ah, tracker.cliff_count, tracker.under_since, tracker.under_count = None, 0, None, 0
    is_own = tracker.ending is not None and tracker.ending.at_s > before_s  # this visit's cycles may still undo it
    has_recovered = level_ah > before_ah + max(2 * _NEW_CELL_JUMP * full_ah, 0.7 * (tracker.best_ah - before_ah))
    if was_emptied(tracker, before_s, discharge.end_s) and level_ah > before_ah + _NEW_CELL_JUMP * full_ah:
        has_recovered = True
    if has_recovered and series.visit_count > 1:
        renew(tracker, series, discharge.start_s, len(series.recent_ah), spec)
        tracker.times_s, tracker.capacities_ah = [discharge.end_s], [discharge.ah]
        return
    tracker.best_ah = max(tracker.best_ah, before_ah)
    if level_ah > threshold_ah + (0 if is_own else 0.01 * full_ah):
        tracker.ending, tracker.above_count = None, tracker.above_count + SUDDEN_CYCLES
    elif level_ah <= threshold_ah < before_ah and (is_own or tracker.ending is None):
        share = (before_ah - threshold_ah) / (before_ah - level_ah)
        at_s, cycle = (
            before_s + share * (discharge.end_s - before_s),
            before_cycle + share * (series.last - before_cycle),
        )
        reason: Reason = "sudden_loss" if level_ah < before_ah - _BEYOND_DOUBT * full_ah else "fade"
        tracker.ending = Ending(reason, at_s, cycle, (before_s, discharge.end_s), (before_cycle, series.last))


def watch_efficiency(tracker: Tracker, discharge: Discharge, spec: CellSpec) -> None:
    """A soft short takes more charge to refill the cell than came out. From full to full, that holds at any depth."""
    charge, before_ah = discharge.charge, tracker.from_top_ah
    tracker.from_top_ah = discharge.ah if charge.reached_top and charge.whole and not discharge.broken else None
    if not (before_ah and tracker.from_top_ah and before_ah > 0.2 * spec.nominal_ah and charge.ah > 0.5 * before_ah):
        return
    tracker.efficiencies = [*tracker.efficiencies[1 - _EFFICIENCY_CYCLES :], round(before_ah / charge.ah, 4)]
    if len(tracker.efficiencies) == _EFFICIENCY_CYCLES:
        ordered = sorted(tracker.efficiencies)
        usual = tracker.usual_efficiency = tracker.usual_efficiency or min(median(ordered), 1.0)
        # A worn cell is less efficient with no short, since it loses lithium at every charge.
        worn = median(ordered) / usual - before_ah / (tracker.best_ah or before_ah)  # apart from what leaks away
        # Slow logging miscounts each step by up to half a sample.
        leak = _LEAK + 0.7 * max(worn, 0) * discharge.is_full + 0.5 / max(discharge.samples, 1)
        # All but one must be low, and the warning then stands until most are back.
        tracker.is_leaking = (ordered[2] < usual - leak / 2) if tracker.is_leaking else ordered[-2] < usual - leak


def watch_voltage(tracker: Tracker, raw: Samples, was_working: bool, spec: CellSpec) -> None:
    """A voltage that collapses is a dead short if it carries current, heat or a remainder, else an empty channel."""
    low = raw.voltage_v < lowest_v(spec)
    if not low.any() or not was_working:
        tracker.collapse = None
        return
    empty = low & (np.abs(raw.voltage_v) < _EMPTY_SHARE * spec.min_v)
    if len(twice := np.flatnonzero(empty[1:] & empty[:-1])):
        tracker.empty_s = float(raw.time_s[twice[-1]])
    since = 0 if low.all() else int(np.flatnonzero(~low)[-1]) + 1
    if not len(tail := raw[since:]):
        tracker.collapse = None
        return
    collapse = tracker.collapse = (None if since else tracker.collapse) or Collapse(float(tail.time_s[0]))
    collapse.volts = float(np.median(tail.voltage_v))
    warming_c = np.fmax.reduce(tail.temperature_c) - raw.temperature_c[max(since - 5, 0)]
    flowing = np.abs(tail.current_a) > 0.05 * spec.nominal_ah
    conducts = (flowing[1:] & flowing[:-1]).sum() >= _COLLAPSE_SAMPLES - 1  # one reading alone may be a spike
    has_remainder = len(tail) > 1 and collapse.volts > _EMPTY_SHARE * spec.min_v
    collapse.is_short |= bool(conducts or has_remainder or 15 < warming_c < 400)
    lasted = tail.time_s[-1] - collapse.since_s >= _COLLAPSE_S
    collapse.is_lasting |= bool(lasted or conducts)
