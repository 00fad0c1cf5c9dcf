"""Telling whether new samples can be of the same test as those that a cell already has."""

from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache

import msgspec
import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from fadecast.samples import Bools
from fadecast_storage import codec, samples
from fadecast_storage.codec import Ticks
from fadecast_storage.tables import WINDOW_US

# When two rows at about one time differ:
_SAME_METER_UV = 1000  # at the same instant, two exports of one test differ only by rounding
_SAME_CELL_UV = 20_000  # two loggers on one cell, each with its own leads
_SAME_CURRENT, _NOISE_NA = 0.05, 10_000  # a share of the largest current, and what a sensor reads at rest
_WIDEST_STEP_US = 900_000_000  # across a longer one, nothing is known of what lay between
# When tests differ. One test's two loggers also disagree now and then, at the edges of steps:
_MIN_ROWS, _WINDOW_SHARE = 10, 0.25  # fewer rows, or a smaller share of a window, prove nothing
_OVERALL_SHARE = 0.5  # but in a short overlap, most of the rows do
# When they are the same samples at other times:
_ZONE_STEP_US, _ZONE_REACH_US = 900_000_000, 26 * 3_600_000_000  # time zones differ by quarter hours, up to 26 h
_PROBE_ROWS, _MISSING_SHARE = 1000, 0.05  # so many new rows are looked for, and a few may have been dropped
_MIN_VOLTAGES = 3  # with fewer values it is a rest, which looks the same at any time


class Conflict(msgspec.Struct, frozen=True):
    """Says why samples cannot be of the stored test, in words that follow the cell's name."""

    text: str
    is_shifted: bool = False  # the same samples at other times, as opposed to others at the same times


class ConflictCheck:
    """Compares a test with a stored cell, a window at a time."""

    def __init__(self, connection: Connection, cell: int) -> None:
        self.windows = samples.window_counts(connection, cell)
        self.load = lru_cache(8)(lambda index: samples.load_window(connection, cell, index))
        self.new_count = self.compared = self.differing = 0
        self.differing_us = 0

    def first_conflict(self, batches: Iterable[Ticks], is_dated: bool = True) -> Conflict | None:
        """Compare batches of ordered ticks with the cell, and count those that are new, up to the first conflict."""
        if found := next(filter(None, (self._compare(ticks, is_dated) for ticks in batches)), None):
            return found
        return self._other_values() if self.differing > max(_OVERALL_SHARE * self.compared, 1) else None

    def _compare(self, ticks: Ticks, is_dated: bool) -> Conflict | None:
        unseen, conflict = [ticks[:0]], None
        for index, part in samples.by_window(ticks):
            if index in self.windows:
                stored = self.load(index)
                new = part[:0] if np.array_equal(part, stored) else codec.without(part, stored)
                if len(new) and self._is_at_odds(part, stored, is_dated):
                    conflict = conflict or self._other_values()
                part = new
            unseen.append(part[:_PROBE_ROWS])
            self.new_count += len(part)
        return self._shifted(np.concatenate(unseen)[:_PROBE_ROWS], is_dated) or conflict

    def _other_values(self) -> Conflict:
        when = datetime.fromtimestamp(self.differing_us / 1e6, UTC)
        return Conflict(f"already has other values at the same times, as at {when:%Y-%m-%d %H:%M:%S} UTC")

    def _is_at_odds(self, ours: Ticks, theirs: Ticks, is_dated: bool) -> bool:
        # Compare at the rows of the sparser one, which may be the other thinned out.
        sparse, dense = sorted((ours, theirs), key=_step_us, reverse=True)
        # Undated tests all begin at one assumed time, so the next test of the same cell would pass as another logger.
        compared, differing = _compare_rows(sparse, dense, _SAME_CELL_UV if is_dated else _SAME_METER_UV)
        count = int(differing.sum())
        self.compared, self.differing = self.compared + int(compared.sum()), self.differing + count
        if count:
            self.differing_us = int(sparse[differing.argmax(), 0])
        return bool(count >= _MIN_ROWS and count > _WINDOW_SHARE * compared.sum())

    def _shifted(self, probe: Ticks, is_dated: bool) -> Conflict | None:
        """Measurements never repeat exactly, so if these are stored at other times, one of the two clocks is wrong."""
        if not self.windows or not len(probe):
            return None
        at_us = int(probe[0, 0])
        near = range((at_us - _ZONE_REACH_US) // WINDOW_US, (at_us + _ZONE_REACH_US) // WINDOW_US + 1)
        shifts_us = set()
        for ticks in (self.load(index) for index in near if index in self.windows):
            apart_us = at_us - ticks[(ticks[:, 1:3] == probe[0, 1:3]).all(axis=1), 0]
            shifts_us |= set(apart_us[(apart_us % _ZONE_STEP_US == 0) & (np.abs(apart_us) <= _ZONE_REACH_US)].tolist())
        if not is_dated:  # it may have been given another start
            shifts_us.add(at_us - int(self.load(min(self.windows))[0, 0]))
        for shift_us in sorted(shifts_us - {0}, key=abs):
            if self._is_stored(probe - [shift_us, 0, 0, 0]):
                way = "earlier" if shift_us > 0 else "later"
                return Conflict(f"already has these very samples, {abs(shift_us) / 3.6e9:g} h {way}", is_shifted=True)
        return None

    def _is_stored(self, probe: Ticks) -> bool:
        """Tell whether the rows are stored, as far as the stored ones go: those may be the start of a growing file."""
        parts = [(part, self.load(index)) for index, part in samples.by_window(probe) if index in self.windows]
        within = [part[part[:, 0] <= stored[-1, 0]] for part, stored in parts]
        shown = np.concatenate([probe[:0], *within])
        if len(shown) < min(len(probe), _MIN_ROWS) or len(np.unique(shown[:, 2])) < _MIN_VOLTAGES:
            return False
        missing = sum(len(codec.without(part, stored)) for part, (_, stored) in zip(within, parts, strict=True))
        return missing <= _MISSING_SHARE * len(shown)


def _step_us(ticks: Ticks) -> float:
    return float(np.median(np.diff(ticks[:, 0]))) if len(ticks) > 1 else np.inf


def _compare_rows(sparse: Ticks, dense: Ticks, tolerance_uv: int) -> tuple[Bools, Bools]:
    """Find the sparse rows that have dense ones at or around their time, and those that lie outside their values."""
    after, before = (np.searchsorted(dense[:, 0], sparse[:, 0], side) for side in ("left", "right"))
    is_inside = (after < len(dense)) & (before > 0)
    a, b = dense[np.minimum(after, len(dense) - 1)], dense[np.maximum(before - 1, 0)]
    compared = is_inside & (a[:, 0] - b[:, 0] <= _WIDEST_STEP_US)
    outside: NDArray[np.int64] = np.maximum(np.minimum(a, b) - sparse, sparse - np.maximum(a, b))
    limit_uv = np.where(a[:, 0] == sparse[:, 0], _SAME_METER_UV, tolerance_uv)
    limit_na = _NOISE_NA + _SAME_CURRENT * np.abs(dense[:, 1]).max()
    return compared, compared & ((outside[:, 2] > limit_uv) | (outside[:, 1] > limit_na))
