"""One time axis from a file's dates and its elapsed time.

A row's time depends on the rows before it and never on those after, and is worked out in whole
microseconds. So a file gives the same times in blocks of any size, finished or still growing.
"""

from dataclasses import dataclass
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from fadecast.readers.recording import EARLIEST_TIME_S, ReadReport
from fadecast.samples import Bools, Floats, Ints

_S = 1_000_000
_MINUTE, _HOUR, _DAY = 60 * _S, 3600 * _S, 86_400 * _S
_LONGEST_STEP = 15 * _MINUTE  # loggers write a row at least this often
_LONGEST_ELAPSED_S = 1e12  # more would overflow as microseconds
_DRIFT_S = 2  # the date and elapsed time may differ by this much more than the date's resolution
_LEAST_STEP = _S // 1000  # keeps rows in order where their dates would not
_LONGEST_SETBACK = 26 * _HOUR  # time zones span this much, so a longer step back is rows out of order
_SEASON_REACH_S = 7200  # a row this near a daylight-saving change may show it
_GARBLED_S, _GARBLED_ROWS = 900, 0.02  # a garbled time is out by this much, and rarer than rows that are shuffled
_MIDNIGHT_STEPS = 1.5  # a time of day that falls back within so many ordinary steps of 24:00 has passed midnight


def _microseconds(seconds: Floats) -> Ints:
    return np.rint(seconds * _S).astype(np.int64)


def _latest(rows: Bools) -> Ints:
    """Find for each row the last true row up to it, or 0 if there is none."""
    return np.maximum.accumulate(np.where(rows, np.arange(len(rows)), 0))


def mend_garbled(time_s: Floats, report: ReadReport) -> Floats:
    """Put a lone time that lies far outside all the others of its block midway between its two neighbours.

    This alone looks ahead, so it cannot mend a block's first or last row. A count that restarts is left to the clock.
    """
    rows = np.flatnonzero(np.isfinite(time_s))
    before, own, after = time_s[rows[:-2]], time_s[rows[1:-1]], time_s[rows[2:]]
    is_lone = (before <= after) & (np.maximum(own - after, before - own) > np.maximum(after - before, _GARBLED_S))
    if not 0 < is_lone.sum() <= 1 + _GARBLED_ROWS * len(rows):
        return time_s
    others = np.delete(time_s[rows], np.flatnonzero(is_lone) + 1)
    is_lone &= (own > others.max() + _GARBLED_S) | (own < others.min() - _LONGEST_SETBACK / _S)
    report.count("corrected: a garbled time was put between those of its neighbours", is_lone.sum())
    time_s[rows[1:-1][is_lone]] = (before + after)[is_lone] / 2
    return time_s


@dataclass(slots=True)
class DatedClock:
    """Times each row by its date, so that exports which overlap agree and pauses stay pauses.

    Elapsed time adds what the date is too coarse to show, and tells when the computer's clock was changed.
    """

    resolution_s: float
    zone: ZoneInfo | None
    is_local: bool  # the dates name no zone, so daylight saving may be in them
    rows_a_minute: int = 1  # the most so far, where dates have no seconds and there is no elapsed time
    rows_this_minute: int = 0
    last: tuple[int, int, int, int] | None = None  # the last row's date, elapsed, plain and ordered times
    shift: int = 0  # added to dates since the clock was changed
    has_fractions: bool = False  # a date has shown a fraction of a second

    def times(self, date_s: Floats, elapsed_s: Floats | None, report: ReadReport) -> Floats:
        """Give the Unix time of each of the file's next rows."""
        dates = _microseconds(date_s)
        known = np.full(len(dates), np.nan) if elapsed_s is None else elapsed_s
        is_known = np.abs(known) < _LONGEST_ELAPSED_S
        elapsed = _microseconds(np.where(is_known, known, 0))
        is_fine = np.logical_or.accumulate(dates % _S != 0) | self.has_fractions
        if self.last is None:
            start = dates[0] + (0 if is_fine[0] else elapsed[0] % _S)
            self.last = dates[0], elapsed[0], start, start
        last_date, last_elapsed, last_time, last_ordered = self.last
        elapsed = np.append(last_elapsed, elapsed)
        if not is_known.all():
            elapsed = elapsed[_latest(np.append(True, is_known))]
        counted, elapsed = np.diff(elapsed), elapsed[1:]
        is_timed = is_known & (counted >= 0)
        slack = int(self.resolution_s + _DRIFT_S) * _S
        # Where the count has just begun again, its new value is how long it has run since the row above.
        ran_for = np.where(counted >= 0, counted, np.where((elapsed >= 0) & (elapsed < _MINUTE), elapsed, 0))
        steps = np.diff(dates, prepend=last_date)
        changes = self._clock_changes(dates, steps, ran_for, is_timed, slack, report)
        steps += changes
        shifted = dates + self.shift - (changes.sum() - np.cumsum(changes))
        report.count("kept: the date steps back, as if rows were out of order", (steps < -slack).sum())

        # Rows that the date cannot tell apart follow on from the last one that it can.
        follows = (steps == 0) & (ran_for < _MINUTE)
        if self.resolution_s > 1 and elapsed_s is not None:
            follows = (np.abs(steps - ran_for) < slack) & is_known
        by_date = np.append(last_time, shifted + np.where(is_fine, 0, elapsed % _S))
        total_run = np.append(0, np.cumsum(ran_for))
        plain = ((by_date - total_run)[_latest(np.append(True, ~follows))] + total_run)[1:]
        # The two clocks do not tick together, so a row can land just before the one above it.
        least = np.cumsum(np.minimum(ran_for, _LEAST_STEP))
        ordered = np.maximum(np.maximum.accumulate(plain - least), last_ordered) + least
        must_follow = (is_timed & (counted > 0)) | (~is_fine & (steps >= 0))
        times = np.where(must_follow & (ordered - plain < slack + _DRIFT_S * _S * is_timed), ordered, plain)
        if self.resolution_s == 60 and elapsed_s is None:
            times = times + self._within_minutes(steps, report)

        self.last = dates[-1], elapsed[-1], plain[-1], ordered[-1]
        self.has_fractions = bool(is_fine[-1])
        return np.asarray(times / _S)

    def _within_minutes(self, steps: Ints, report: ReadReport) -> Ints:
        """Give offsets that spread each minute's rows over it, at the pace of the fullest minute so far."""
        rows, is_new = np.arange(len(steps)), steps != 0
        rank = rows - _latest(is_new) + np.where(np.logical_or.accumulate(is_new), 0, self.rows_this_minute)
        pace = np.maximum(np.maximum.accumulate(rank + 1), self.rows_a_minute)
        self.rows_this_minute, self.rows_a_minute = int(rank[-1]) + 1, int(pace[-1])
        spread = (rank > 0).sum()
        report.count("assumed: rows within one minute are evenly spaced, as its dates have no seconds", spread)
        return np.asarray(rank * _MINUTE // pace)

    def _clock_changes(
        self, dates: Ints, steps: Ints, ran_for: Ints, is_timed: Bools, slack: int, report: ReadReport
    ) -> Ints:
        """Work out what to add to the dates from each row on, to undo changes of the clock. Updates `shift`."""
        gained = steps - ran_for  # by the date over elapsed time, at each row
        spare = np.where(is_timed, slack, _LONGEST_STEP)
        an_hour = np.abs(np.abs(gained) - _HOUR) <= spare
        set_back = is_timed & (steps < -slack) & ((gained > -_LONGEST_SETBACK) | (dates < EARLIEST_TIME_S * _S))
        changes = np.zeros(len(dates), np.int64)
        for row in np.flatnonzero(an_hour | set_back | (gained > spare)):
            seasonal = an_hour[row] and self._is_change_of_season(dates[row] / _S)
            days = round(gained[row] / _DAY)
            is_midnight = dates[row] % _DAY < min(ran_for[row], _LONGEST_STEP) + slack
            if 27 <= days <= 31 and is_timed[row] and is_midnight and abs(gained[row] - days * _DAY) < slack:
                # Only day and month, once mistaken for each other, leap by a month just at midnight.
                changes[row] = -days * _DAY
                report.count("corrected: the date leaps by a month at midnight, so elapsed time carried on", 1)
            elif gained[row] > 0 and self.shift > 0:  # The clock has been put right again.
                changes[row] = -min(self.shift, gained[row] // _S * _S + (slack if an_hour[row] else 0))
            elif seasonal and steps[row] < 0:
                changes[row] = _HOUR
            elif seasonal and gained[row] >= _HOUR - slack and self.zone is None:
                changes[row] = -_HOUR
            elif set_back[row]:
                changes[row] = -(gained[row] // _S * _S)
                report.count("corrected: the clock was set back, so elapsed time carried on", 1)
            if seasonal and changes[row] and self.zone is None:
                report.say("corrected: a daylight-saving change; give --timezone so that other files line up")
            self.shift += int(changes[row])
        return changes

    def _is_change_of_season(self, time_s: float) -> bool:
        if not self.is_local or time_s < _SEASON_REACH_S:
            return False
        if self.zone:
            around_s = time_s - _SEASON_REACH_S, time_s + _SEASON_REACH_S
            return len({datetime.fromtimestamp(s, self.zone).utcoffset() for s in around_s}) > 1
        clock = datetime.fromtimestamp(time_s, UTC)  # Nearly everywhere, clocks change early on a Sunday.
        return clock.weekday() == 6 and clock.hour <= 4 and clock.month in (3, 4, 9, 10, 11)


@dataclass(slots=True)
class ElapsedClock:
    """Times each row by its elapsed time from a start. Where the count begins again, time goes on."""

    start_s: float
    is_step_time: bool
    last: tuple[int, int] | None = None  # the two latest values
    carried: int = 0
    just_restarted: bool = False

    def times(self, elapsed_s: Floats, report: ReadReport) -> Floats:
        """Give the Unix time of each of the file's next rows."""
        elapsed = _microseconds(elapsed_s)
        values = np.append(self.last or (elapsed[0], elapsed[0]), elapsed)
        earlier, before = values[:-2], values[1:-1]
        restarts = elapsed < before
        if not self.is_step_time:
            restarts &= (elapsed < before / 2) & (elapsed < _LONGEST_STEP) & (before >= earlier)
        report.count("kept: time steps back, as if rows were out of order", ((elapsed < before) & ~restarts).sum())
        changes = np.where(restarts, before, 0)
        if not self.is_step_time:
            changes[restarts & (before < _DAY) & (_DAY - before + elapsed <= _MIDNIGHT_STEPS * (before - earlier))] = (
                _DAY
            )
            # Some exports write a single zero at each step, and then go on from where they were.
            after_restart = np.append(self.just_restarted, restarts[:-1])
            changes -= np.where(after_restart & (np.abs(elapsed - earlier) < elapsed - before), earlier, 0)
            report.count("corrected: time fell back to zero, and was carried on", restarts.sum())
        carried = self.carried + np.cumsum(changes)
        self.last, self.carried = (values[-2], values[-1]), int(carried[-1])
        self.just_restarted = bool(restarts[-1])
        return np.asarray((elapsed + carried + round(self.start_s * _S)) / _S)
