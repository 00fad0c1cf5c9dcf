"""What a capacity curve says of a cell's life: its days on test, and a fingerprint by which models know it."""

import zlib

import numpy as np

from fadecast.features.spec import CellSpec
from fadecast.health import Health
from fadecast.health.cycle_table import middle
from fadecast.model.history import CellRecord, History
from fadecast.samples import Floats

WINDOW_DAYS = 0.5
# Many tests are stopped just short of the threshold. One counts as finished if it is within so many percent of it,
# and its trend gets there within this share of its age.
_NEARLY_PERCENT, _NEARLY_SHARE = 1.0, 0.05
_LEAST_WINDOWS = 3  # that measured a capacity: fewer make no curve

Line = tuple[Floats, Floats]  # a forecast curve: days on test from now, and health in percent


def life_days(record: CellRecord, spec: CellSpec) -> float | None:
    """Give the days on test to end of life, if the cell has finished after enough measured windows to learn from."""
    seen, history = record.health.end, record.history
    end = seen.day[1] if seen else _nearly_ended_day(record.health, spec)
    if end is None or (~np.isnan(history.soh_percent) & (history.day < end)).sum() < _LEAST_WINDOWS:
        return None
    return age_at(history, end)


def _nearly_ended_day(health: Health, spec: CellSpec) -> float | None:
    day, soh = health.table.day[health.points.row], 100 * health.points.capacity / health.full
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


def fingerprint(record: CellRecord) -> int:
    """Identify a stored cell's test, whatever it is called and whenever it ran."""
    return fingerprint_of(record.health, record.health.spec)


def fingerprint_of(health: Health, spec: CellSpec) -> int:
    """Identify a test by its first six full cycles, with health as a model of this spec defines it."""
    rows = np.flatnonzero(health.table.flaw == 0)[:6]
    capacity = health.table.capacity[rows]
    soh = 100 * capacity / (middle(capacity[:5]) if spec.of_first else spec.nominal_ah)
    return zlib.crc32(np.rint(np.r_[health.table.day[rows] * 86_400, soh * 1000]).astype("<i8").tobytes())
