"""What a record says of a cell's life: its age on test, its end and its knee."""

import zlib

import numpy as np

from fadecast.features.history import CellRecord, History
from fadecast.features.spec import CellSpec
from fadecast.samples import Floats

WINDOW_DAYS = 0.5
_NEARLY_PERCENT = 1.0  # a test stopped this far above the threshold has finished,
_NEARLY_SHARE = 0.05  # if its trend gets there within this share of its age
_KNEE_BOW = 0.12  # of the whole loss: a curve that bows less than this has no knee

Line = tuple[Floats, Floats]  # a forecast curve: days on test from now, and health in percent


def end_day(record: CellRecord, spec: CellSpec) -> float | None:
    """The calendar day of end of life, seen or all but seen. None for a running cell."""
    if record.eol_day is not None:
        return record.eol_day
    day, soh = record.discharge_day, record.discharge_soh_percent
    threshold = spec.eol_percent
    count = min(max(len(day) // 100, 9), len(day) // 2)
    if count < 2 or np.median(soh[:count]) <= threshold + _NEARLY_PERCENT:
        return None
    before, last = (np.median([day[part], soh[part]], axis=1) for part in np.arange(-2 * count, 0).reshape(2, -1))
    rate = (before[1] - last[1]) / max(last[0] - before[0], 1e-9)
    headroom = np.median(soh[-3:]) - threshold
    if rate <= 0 or abs(headroom) > _NEARLY_PERCENT:
        return None
    end = float(np.median(day[-3:]) + headroom / rate)
    return end if abs(end - day[-1]) <= _NEARLY_SHARE * day[-1] else None


def life_days(record: CellRecord, spec: CellSpec) -> float | None:
    """Days on test to end of life. None unless it has finished, after enough measured windows to learn from."""
    end, history = end_day(record, spec), record.history
    if end is None or (~np.isnan(history.soh_percent) & (history.day < end)).sum() < 3:
        return None
    return age_at(history, end)


def age_at(history: History, day: float) -> float:
    """Days on test by a calendar day, which may lie in the open window."""
    age = history.age_days
    row = int(np.searchsorted(history.day, day))
    if row == len(history):
        return float(age[-1] + min(day - history.day[-1], 2 * WINDOW_DAYS))
    return float(age[row] - min(history.day[row] - day, history.active_days[row]))


def crossing(time: Floats, soh: Floats, threshold: float) -> float | None:
    """When a curve first comes down to the threshold."""
    at = int(np.argmax(soh <= threshold))
    if soh[at] > threshold:
        return None
    if at == 0:
        return float(time[0])
    return float(time[at] - (time[at] - time[at - 1]) * (threshold - soh[at]) / (soh[at - 1] - soh[at]))


def knee(age: Floats, soh: Floats, threshold: float) -> float | None:
    """The age at which the curve lies farthest above the line from its start to its end of life."""
    end = crossing(age, soh, threshold)
    if end is None or end <= age[0]:
        return None
    grid = np.linspace(age[0], end, 129)
    bow = np.interp(grid, age, soh) - np.linspace(soh[0], threshold, len(grid))
    # The top is flat, so its middle is steadier than its highest point.
    top = np.maximum(bow - 0.95 * bow.max(), 0)
    return float(top @ grid / top.sum()) if bow.max() > _KNEE_BOW * (soh[0] - threshold) else None


def fingerprint(record: CellRecord) -> int:
    return fingerprint_of(record.discharge_day, record.discharge_soh_percent)


def fingerprint_of(day: Floats, soh_percent: Floats) -> int:
    """Tells a test by its first discharges, whatever it is called and whenever it ran."""
    return zlib.crc32(np.rint(np.r_[day[:6] * 86_400, soh_percent[:6] * 1000]).astype("<i8").tobytes())
