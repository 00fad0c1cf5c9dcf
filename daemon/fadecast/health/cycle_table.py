"""The cycle table, in which samples and capacity tables both end, and the roles that its cycles can have."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from fadecast.samples import Bools, Floats, Ints

# Like cycles make one visit until they are further apart than any of these. A check-up is a short visit.
_APART_DAYS, _APART_CYCLES, _APART_ROWS = 2.0, 7, 5
CHECKUP_CYCLES = 8
_STEEP, _FEW_ROWS = 0.015, 40  # no everyday cycle loses this share of the capacity, nor do so many check-ups


class Role(IntEnum):
    """What a cycle is taken for. Only reference cycles measure health. The numbers are stored."""

    REFERENCE = 0
    FORMATION = 1
    OTHER_CONDITIONS = 2
    PARTIAL = 3
    OUTLIER = 4
    IGNORED = 5


@dataclass(frozen=True, slots=True, eq=False)
class CycleTable:
    """A value for each of one cell's cycles, in the order of testing. NaN is not known, and a flag is 1 if it holds."""

    cycle: Floats
    day: Floats
    capacity: Floats  # in Ah, or in a capacity table's own unit
    refill: Floats  # the charge that went in before it, if that ran from the last discharge's end to full
    # The conditions:
    rate: Floats  # of the discharge, in any one unit
    temperature_c: Floats
    top_v: Floats
    end_v: Floats
    hold_a: Floats  # the current at which the charge ended
    rest_days: Floats  # between the charge and the discharge
    is_checkup: Floats  # by a capacity table's own word
    # What samples tell besides:
    flaw: Floats  # a `features.discharges.Flaw`, if it is not a full cycle
    idle_days: Floats  # for which no current flowed since the last cycle
    was_empty: Floats  # the channel read as empty since the last cycle
    sample_count: Floats
    # The user's corrections:
    is_ignored: Floats
    is_baseline: Floats
    is_vouched: Floats  # a step up to this cycle is real, and of the same cell

    @classmethod
    def of(cls, capacity: Floats, **known: Floats) -> "CycleTable":
        """Make a table from the columns that are known."""
        blank = np.full(len(capacity), np.nan)
        return cls(**(dict.fromkeys(cls.__slots__, blank) | known | {"capacity": capacity}))

    def __len__(self) -> int:
        return len(self.capacity)

    def __getitem__(self, rows: slice) -> "CycleTable":
        return CycleTable(*(getattr(self, name)[rows] for name in self.__slots__))


def visit_starts(table: CycleTable, rows: Ints) -> Bools:
    """Mark each of these rows that begins a visit, because it is far from the one before."""
    day, cycle = table.day[rows], table.cycle[rows]
    starts = np.ones(len(rows), np.bool_)
    starts[1:] = (day[1:] - day[:-1] > _APART_DAYS) | (cycle[1:] - cycle[:-1] > _APART_CYCLES)
    starts[1:] |= rows[1:] - rows[:-1] > _APART_ROWS
    if (table.is_checkup[:20] == 1).all():  # a table of check-ups alone may number them 1, 2, 3
        starts[1:] |= np.isnan(day[1:])
    return starts | is_steep(table)


def is_steep(table: CycleTable) -> bool:
    """Say whether a short table with no rates loses so much at each row that those must be check-ups."""
    if not (3 <= len(table) <= _FEW_ROWS and np.isnan(table.rate[0])):
        return False
    falls = -np.diff(table.capacity) / table.capacity[0]
    return bool(middle(falls) > _STEEP and abs(falls[-1]) > _STEEP / 3)


def visit_sizes(starts: Bools) -> Ints:
    """Count the cycles of each visit."""
    return np.bincount(np.cumsum(starts))[1:]


def middle(values: Floats | Ints) -> float:
    """Return the median, or NaN of nothing. The rules take many of a few values each, where NumPy's own is slow."""
    count = len(values)
    ordered = np.sort(values)
    return float(ordered[(count - 1) // 2] + ordered[count // 2]) / 2 if count else np.nan
