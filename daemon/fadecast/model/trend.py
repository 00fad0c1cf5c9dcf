"""A cell's end of life from its capacity curve and those of the lab's other cells, by the general model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fadecast.features.history import History
from fadecast.features.series import APART_CYCLES, APART_S
from fadecast.model import general
from fadecast.samples import DAY_S, Floats

TOO_EARLY = "It is too early to tell: the cell has faded so little that its interval is very wide."
UNFAMILIAR = "Its capacity curve is unlike any that the general model was fitted to, so its interval may not hold."


@dataclass(frozen=True, slots=True)
class Fade:
    """A cell's capacity curve on every axis. An axis that is not known is NaN."""

    day: Floats
    age_days: Floats  # on test
    cycle: Floats
    percent: Floats  # of first capacity
    checkups: bool
    is_storage: bool

    @property
    def by_cycle(self) -> bool:
        """Cycles compare better than days between cells that run at other rates, and most tables have only them."""
        return not self.is_storage and bool(np.isfinite(self.cycle).all())

    def curve(self, by_cycle: bool, count: int | None = None) -> general.FadeCurve:
        return general.FadeCurve(
            (self.cycle if by_cycle else self.age_days)[:count], self.percent[:count], self.checkups
        )


# The other cells as they stood on a day of this one (None: now), with their ages in cycles or in days.
Peers = Callable[[float | None, bool], Sequence[general.Peer]]


def no_peers(day: float | None, by_cycle: bool) -> Sequence[general.Peer]:
    return ()


def fade_of(history: History) -> Fade:
    m, basis = history.measures, history.basis
    percent, rows = m.soh_percent * basis.full_ah / basis.first_ah, np.arange(len(m.day))
    if basis.from_checkups and len(rows):
        rows = np.flatnonzero(np.r_[(np.diff(m.day) > APART_S / DAY_S) | (np.diff(m.cycle) > APART_CYCLES), True])
        percent = np.array(
            [part[-1] if len(part) < 3 else np.median(part) for part in np.split(percent, rows[:-1] + 1)]
        )
    return Fade(m.day[rows], m.age_days[rows], m.cycle[rows], percent, basis.from_checkups, basis.is_storage)


def prognosis_of(fade: Fade, threshold_percent: float, peers: Peers, day: float | None) -> general.Prognosis | None:
    """The threshold is in percent of first capacity. Ages are cycles if `fade.by_cycle`, else days on test."""
    if len(fade.percent) < 3:
        return None
    return general.forecast(general.shipped(), fade.curve(fade.by_cycle), threshold_percent, peers(day, fade.by_cycle))


def doubts(prognosis: general.Prognosis) -> list[str]:
    return [UNFAMILIAR] * prognosis.unfamiliar + [TOO_EARLY] * prognosis.too_early
