"""What the features need to know about a kind of cell."""

from dataclasses import dataclass
from typing import Literal

WINDOW_S = 43_200  # window k starts at Unix time k * WINDOW_S, which is 00:00 or 12:00 UTC
REST_C = 0.005  # a current under this C-rate is sensor noise
SAME_RATE = 1.15  # rates within this ratio give the same capacity to about one percent
_ALIKE_V, _ALIKE_SIZE = 0.1, 1.3  # cells of one kind differ by no more in their limits, or in the ratio of their sizes


@dataclass(frozen=True, slots=True)
class CellSpec:
    """A cell's size, limits and definition of health. Its layout is part of the database and model formats."""

    nominal_ah: float
    min_v: float
    max_v: float
    eol_fraction: float = 0.8
    max_gap_s: float = 900.0
    of_first: bool = False  # health is a share of the cell's first capacity, not of nominal
    capacity_from: Literal["auto", "cycles", "checkups"] = "auto"
    limits_found: bool = False  # the voltage limits are those of its first cycles, and later ones may go beyond

    @property
    def span_v(self) -> float:
        """The distance between the voltage limits, in which tolerances of voltage are given."""
        return self.max_v - self.min_v

    @property
    def eol_percent(self) -> float:
        """The health at which the cell's life ends."""
        return 100 * self.eol_fraction


def unlike(one: CellSpec, other: CellSpec) -> str | None:
    """Word how a cell differs from `other`'s kind in its limits or its size, if it does."""
    if max(abs(other.min_v - one.min_v), abs(other.max_v - one.max_v)) > _ALIKE_V + 1e-9:
        return f"it runs from {one.min_v:g} to {one.max_v:g} V (they ran from {other.min_v:g} to {other.max_v:g})"
    if not 1 / _ALIKE_SIZE < one.nominal_ah / other.nominal_ah < _ALIKE_SIZE:
        return f"it is a {one.nominal_ah:g} Ah cell (they were {other.nominal_ah:g} Ah)"
    return None
