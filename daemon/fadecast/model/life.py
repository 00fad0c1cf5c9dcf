"""What a capacity curve says of a cell's life: its age on test, its end and its knee."""

import zlib

import numpy as np

from fadecast.features.history import CellRecord, History
from fadecast.features.spec import CellSpec
from fadecast.samples import Floats

WINDOW_DAYS = 0.5
# Many tests are stopped just short of the threshold. One counts as finished if it is within so many percent of it,
# and its trend gets there within this share of its age.
_NEARLY_PERCENT, _NEARLY_SHARE = 1.0, 0.05
_LEAST_WINDOWS = 3  # that measured a capacity: fewer make no curve
_KNEE_BOW = 0.12  # of the whole loss: a curve that bows less than this has no knee

Line = tuple[Floats, Floats]  # a forecast curve: days on test from now, and health in percent


def life_days(record: CellRecord, spec: CellSpec) -> float | None:
    """Give the days on test to end of life, if the cell has finished after enough measured windows to learn from."""
    end, history = _nearly_ended_day(record, spec) if record.eol_day is None else record.eol_day, record.history
    if end is None or (~np.isnan(history.soh_percent) & (history.day < end)).sum() < _LEAST_WINDOWS:
        return None
    return age_at(history, end)


def _nearly_ended_day(record: CellRecord, spec: CellSpec) -> float | None:
    day, soh = record.discharge_day, record.discharge_soh_percent
    count = min(max(len(day) // 100, 9), len(day) // 2)
    if count < 2 or np.median(soh[:count]) <= spec.eol_percent + _NEARLY_PERCENT:
        return None
    before, last = (np.median([day[part], soh[part]], axis=1) for part in np.arange(-2 * count, 0).reshape(2, -1))
    rate, headroom = (before[1] - last[1]) / max(last[0] - before[0], 1e-9), np.median(soh[-3:]) - spec.eol_percent
    if rate <= 0 or abs(headroom) > _NEARLY_PERCENT:
        return None
    end = float(np.median(day[-3:]) + headroom / rate)
    return end if abs(end - day[-1]) <= _NEARLY_SHARE * day[-1] else None


def age_at(history: History, day: float) -> float:
    """Give the days on test by a calendar day, which may lie in the open window."""
    age = history.age_days
    row = int(np.searchsorted(history.day, day))
    if row == len(history):
        return float(age[-1] + min(day - history.day[-1], 2 * WINDOW_DAYS))
    return float(age[row] - min(history.day[row] - day, history.active_days[row]))


def crossing(time: Floats, soh: Floats, threshold: float) -> float | None:
    """Find when a curve first comes down to the threshold, if it does."""
    at = int(np.argmax(soh <= threshold))
    if soh[at] > threshold:
        return None
    if at == 0:
        return float(time[0])
    return float(time[at] - (time[at] - time[at - 1]) * (threshold - soh[at]) / (soh[at - 1] - soh[at]))


def knee(age: Floats, soh: Floats, threshold: float | None = None) -> float | None:
    """Find the age at which a curve lies farthest above the line from its start to the threshold, or to its end."""
    end, end_soh = (age[-1], soh[-1]) if threshold is None else (crossing(age, soh, threshold), threshold)
    if end is None or (threshold is not None and end <= age[0]):
        return None
    grid = np.linspace(age[0], end, 129)
    bow = np.interp(grid, age, soh) - np.linspace(soh[0], end_soh, len(grid))
    top = np.maximum(bow - 0.95 * bow.max(), 0)  # the top is flat, so its middle is steadier than its highest point
    return float(top @ grid / top.sum()) if bow.max() > _KNEE_BOW * (soh[0] - end_soh) > 0 else None


def fingerprint(record: CellRecord) -> int:
    """Identify a stored cell's test, whatever it is called and whenever it ran."""
    return fingerprint_of(record.discharge_day, record.discharge_soh_percent)


def fingerprint_of(day: Floats, soh_percent: Floats) -> int:
    """Identify a test by its first six reference cycles."""
    return zlib.crc32(np.rint(np.r_[day[:6] * 86_400, soh_percent[:6] * 1000]).astype("<i8").tobytes())
