"""A cell's end of life from its capacity curve and those of the lab's other cells, by the general model."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from fadecast.features.history import History
from fadecast.features.series import APART_CYCLES, APART_S
from fadecast.model import general
from fadecast.model.calendar import cycles_a_day
from fadecast.samples import DAY_S, Floats

MOST_PEERS = 32
TOO_EARLY = "It is too early to tell: the cell has faded so little that its interval is very wide."
UNCONFIRMED = "Capacity is at the threshold, but too few cycles have confirmed the end of life, so it may recover."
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


def peer_order(name: str) -> int:
    """A fixed shuffle. In the order of their names, a large lab's first peers would all be of one batch."""
    return zlib.crc32(name.encode(errors="replace"))


class Shelf:
    """Whole curves to serve as peers in training and scoring, where there is no lab to ask."""

    def __init__(self, fades: Mapping[str, Fade], groups: Mapping[str, str | None] | None = None) -> None:
        self._fades, self._groups = fades, groups or {}
        self.names = list(fades)  # give finished cells first, as a lab does
        self._track = cache(lambda name, by_cycle: general.prepare(fades[name].curve(by_cycle)))

    def peers(self, names: Sequence[str], of: str | None = None) -> Peers:
        """The first of these that a lab would choose for the cell `of`: its replicates, and then the others."""
        group = self._groups.get(of or "")
        alike = {name: group is not None and self._groups.get(name) == group for name in names if name != of}
        chosen = sorted(alike, key=lambda name: not alike[name])[:MOST_PEERS]
        return lambda _, by_cycle: [
            general.Peer(name, self._track(name, by_cycle), alike[name])
            for name in chosen
            if self._fades[name].by_cycle or not by_cycle
        ]


def fade_of(history: History) -> Fade:
    m, basis = history.measures, history.basis
    percent, rows = m.soh_percent * basis.full_ah / basis.first_ah, np.arange(len(m.day))
    if basis.from_checkups and len(rows):
        rows = np.flatnonzero(np.r_[(np.diff(m.day) > APART_S / DAY_S) | (np.diff(m.cycle) > APART_CYCLES), True])
        percent = np.array(
            [part[-1] if len(part) < 3 else np.median(part) for part in np.split(percent, rows[:-1] + 1)]
        )
    return Fade(m.day[rows], m.age_days[rows], m.cycle[rows], percent, basis.from_checkups, basis.is_storage)


def prognosis_of(
    fade: Fade, threshold_percent: float, peers: Peers, day: float | None, model: general.GeneralModel | None = None
) -> general.Prognosis | None:
    """The threshold is in percent of first capacity. Ages are cycles if `fade.by_cycle`, else days on test."""
    if len(fade.percent) < 3:
        return None
    curve = fade.curve(fade.by_cycle)
    return general.forecast(model or general.shipped(), curve, threshold_percent, peers(day, fade.by_cycle))


def remaining_days(past: History, threshold: float, peers: Peers) -> tuple[Floats, list[tuple[str, float]]] | None:
    """Low, likeliest and high days on test to a threshold of health, and the peers that they rest on, if any do."""
    fade = fade_of(past)
    found = prognosis_of(fade, threshold * past.basis.full_ah / past.basis.first_ah, peers, float(past.day[-1]))
    if found is None or not found.leaned_on:
        return None
    done, per_day = pace_of(past, fade)
    return (found.ages[:, -1] - done[-1]) / per_day, found.leaned_on


def pace_of(past: History, fade: Fade) -> tuple[Floats, float]:
    """The age at each window in the curve's own unit, and how much of it a day on test now adds."""
    if fade.by_cycle:
        return np.cumsum(past.cycles), max(cycles_a_day(past), 1e-3)
    return np.cumsum(past.active_days), 1.0


def doubts(prognosis: general.Prognosis) -> list[str]:
    if prognosis.end.low == prognosis.end.high:
        return [UNCONFIRMED]
    return [UNFAMILIAR] * prognosis.unfamiliar + [TOO_EARLY] * prognosis.too_early
