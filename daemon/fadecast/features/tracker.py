"""What is remembered of a cell's capacity from one cycle to the next. Its layout is part of the database format."""

from statistics import median
from typing import Literal

import msgspec

from fadecast.features.series import VARIED_SERIES, Series, is_rescaled
from fadecast.features.spec import CellSpec

Reason = Literal["fade", "sudden_loss", "short"]


class Ending(msgspec.Struct, frozen=True, omit_defaults=True):
    reason: Reason
    at_s: float
    cycle: float | None = None
    span_s: tuple[float, float] | None = None  # the two check-ups that it lies between
    span_cycles: tuple[int, int] | None = None


class Collapse(msgspec.Struct, omit_defaults=True):
    """The voltage is far under any working cell's, and has been since this time."""

    since_s: float
    volts: float = 0.0
    is_short: bool = False  # if not, the channel is empty
    is_lasting: bool = False


class Tracker(msgspec.Struct, omit_defaults=True):
    series: list[Series] = []
    next_id: int = 0
    anchor: int | None = None
    carrier: int | None = None
    agreement: float = 1.0  # how often, of late, other conditions gave the same capacity
    scale: float = 1.0  # from the carrier's capacities to the anchor's terms
    is_strained: bool = False  # the carrier's conditions hold so much back that it overstates fade
    # Of the recent cycles that measured health, with capacities in the anchor's terms:
    times_s: list[float] = []
    capacities_ah: list[float] = []
    idle_s: list[float] = []  # how long the cell stood still before each
    last_measure: int = 0  # its cycle number
    longest_idle_s: float = 0.0  # in one cycle since then
    last_end_s: float | None = None  # of the last discharge of any kind
    best_ah: float = 0.0
    above_count: int = 0  # measurements above the threshold
    before_cliff_ah: float | None = None  # the level before a sudden drop that has not been made up
    cliff_count: int = 0  # measurements since that drop
    under_since: tuple[float, int] | None = None  # the time and cycle number
    under_count: int = 0
    ending: Ending | None = None
    new_cell_s: float | None = None  # when another cell seems to have taken over the channel
    collapse: Collapse | None = None
    empty_s: float | None = None  # when the channel last read as empty
    from_top_ah: float | None = None  # the last discharge, if it began with the cell full
    efficiencies: list[float] = []
    usual_efficiency: float | None = None
    is_leaking: bool = False

    def of(self, series_id: int | None) -> Series | None:
        for one in self.series:
            if one.id == series_id:
                return one
        return None

    @property
    def from_checkups(self) -> bool:
        anchor = self.of(self.anchor)
        return anchor is not None and anchor.is_checkups and self.carrier is None

    @property
    def end(self) -> Ending | None:
        """A dead short ends the cell for as long as it lasts."""
        if self.ending is None and self.collapse and self.collapse.is_lasting and self.collapse.is_short:
            return Ending("short", self.collapse.since_s)
        return self.ending

    @property
    def newcomer(self) -> Series | None:
        """Cycles under other conditions that have taken the place of those that measure health, but do not carry it."""
        anchor, latest = self.of(self.anchor), max(self.series, key=lambda one: one.last, default=None)
        if anchor is None or latest is None or not latest.unanswered:
            return None
        is_overdue = latest.last - self.last_measure > 1.5 * anchor.longest_away + 2
        if len(self.series) > VARIED_SERIES:  # its turn may come so seldom that the cell has faded meanwhile
            lost = (1 - anchor.recent_ah[-1] / anchor.first_ah[0]) / max(anchor.last - 1, 1)
            is_overdue |= (latest.last - self.last_measure) * lost > 0.007
        return latest if is_overdue or is_rescaled(anchor, latest) else None

    def full_ah(self, spec: CellSpec) -> float:
        """The capacity that is 100 % health."""
        anchor = self.of(self.anchor)
        return median(anchor.first_ah) if spec.of_first and anchor and anchor.first_ah else spec.nominal_ah
