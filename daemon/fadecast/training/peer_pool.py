"""Peers for training and scoring, which have no database to ask. Live forecasts choose in `pipeline/peer_curves.py`."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

from fadecast.health import HealthCurve
from fadecast.model.general.forecast import MOST_PEERS, Peers
from fadecast.model.general.matching import Peer, prepare_curve


def peer_order(name: str) -> int:
    """Give a key that shuffles cells in a fixed way, lest a large lab's first peers be all of one batch."""
    return zlib.crc32(name.encode(errors="replace"))


class PeerPool:
    """Whole capacity curves from which a held-out cell's peers are drawn."""

    def __init__(self, curves: Mapping[str, HealthCurve], groups: Mapping[str, str | None] | None = None) -> None:
        self._curves, self._groups = curves, groups or {}
        self.names = list(curves)  # give finished cells first, as a lab does
        self._prepared = cache(lambda name, by_cycle: prepare_curve(replace(curves[name], is_storage=not by_cycle)))

    def peers(self, names: Sequence[str], of: str | None = None) -> Peers:
        """Choose among these names as a lab would for the cell `of`: its replicates first, and then the others."""
        group = self._groups.get(of or "")
        alike = {name: group is not None and self._groups.get(name) == group for name in names if name != of}
        chosen = sorted(alike, key=lambda name: not alike[name])[:MOST_PEERS]
        return lambda _, by_cycle: [
            Peer(name, self._prepared(name, by_cycle), alike[name])
            for name in chosen
            if self._curves[name].by_cycle or not by_cycle
        ]
