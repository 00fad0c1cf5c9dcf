"""The capacity curves that cells lend to each other's forecasts, each only as far as it had got by then."""

import math
import time
import zlib
from collections.abc import Sequence
from functools import lru_cache

import msgspec
import numpy as np
from sqlalchemy import Connection

from fadecast.features.spec import CellSpec, unlike
from fadecast.model.general.forecast import MOST_PEERS, Fade
from fadecast.model.general.matching import Peer, PreparedCurve, prepare_curve
from fadecast.pipeline.cell_config import parse_config
from fadecast.pipeline.stored_formats import pack
from fadecast.samples import DAY_S
from fadecast_storage import peer_curves
from fadecast_storage.peer_curves import StoredPeer
from fadecast_storage.records import Cell

_MOST_POINTS = 400  # of a stored curve
_LEAST_PROGRESS = 0.1  # a cell that has hardly faded has nothing to tell
_MOST_REPLICATES = 12
_GROWTH = 1.06  # a running peer is made ready again only when it has grown by this factor
# Listing a large lab's curves takes longer than a forecast, so that list is kept for a while.
_LARGE_LAB, _KEPT_S = 300, 60.0
_listed: dict[tuple[str, str], tuple[float, list[StoredPeer]]] = {}


class _Stored(msgspec.Struct, array_like=True):
    """Its layout is part of the database format."""

    checkups: bool
    is_storage: bool
    columns: bytes  # day, age_days, cycle and percent, as 32-bit floats


def pack_peer_curve(fade: Fade, threshold_percent: float) -> tuple[float, bytes] | None:
    """How far the cell has got, and its curve in brief."""
    if len(fade.percent) < 3 or threshold_percent >= 100:
        return None
    progress = min((100 - float(np.median(fade.percent[-3:]))) / (100 - threshold_percent), 1.0)
    columns = np.array([fade.day, fade.age_days, fade.cycle, fade.percent])
    if (size := math.ceil(len(fade.percent) / _MOST_POINTS)) > 1:
        blocks = columns[:, 1 : 1 + (len(fade.percent) - 1) // size * size].reshape(4, -1, size)
        # A block is dated by its last cycle, so that it is never lent before all of it was measured.
        columns = np.c_[columns[:, :1], np.r_[blocks[:1, :, -1], np.median(blocks[1:], axis=2)]]
    stored = _Stored(fade.checkups, fade.is_storage, columns.astype("<f4").tobytes())
    if progress == 1:  # a shuffle by the curves themselves, or a large lab's first peers would all be of one batch
        progress += zlib.crc32(stored.columns) / 2**32
    return (progress, pack(stored)) if progress >= _LEAST_PROGRESS else None


@lru_cache(1024)
def _unpack(data: bytes) -> Fade:
    stored = msgspec.msgpack.decode(data, type=_Stored)
    day, age_days, cycle, percent = np.frombuffer(stored.columns, "<f4").reshape(4, -1).astype(np.float64)
    return Fade(day, age_days, cycle, percent, stored.checkups, stored.is_storage)


@lru_cache(1024)
def _track(data: bytes, by_cycle: bool, count: int) -> PreparedCurve | None:
    return prepare_curve(_unpack(data).curve(by_cycle, count))


class LabPeers:
    """A cell's peers, as `trend.Peers`. They are read when first asked for, so the connection must still be open."""

    def __init__(self, connection: Connection, cell: Cell, type_name: str, spec: CellSpec, first_s: float | None):
        self._connection, self._cell, self._type_name, self._spec = connection, cell, type_name, spec
        self._first_s = first_s
        self._chosen: list[tuple[StoredPeer, bytes]] | None = None

    def __call__(self, day: float | None, by_cycle: bool) -> Sequence[Peer]:
        if self._chosen is None:
            self._chosen = self._choose()
        peers = []
        for lender, data in self._chosen:
            fade = _unpack(data)
            count = len(fade.day)
            # A table with no dates is history that the lab has brought, and was there all along.
            if day is not None and self._first_s is not None and lender.first_s is not None:
                shown = int(np.searchsorted(fade.day, day + (self._first_s - lender.first_s) / DAY_S, "right"))
                count = shown if shown in (0, count) else min(round(_GROWTH ** int(math.log(shown, _GROWTH))), shown)
            if (fade.by_cycle or not by_cycle) and (track := _track(data, by_cycle, count)):
                peers.append(Peer(lender.cell_id, track, self._is_replicate(lender)))
        return peers

    def _is_replicate(self, lender: StoredPeer) -> bool:
        return lender.group_name is not None and lender.group_name == self._cell.group_name

    def _choose(self) -> list[tuple[StoredPeer, bytes]]:
        chosen: list[StoredPeer] = []
        listed = _lenders(self._connection, self._type_name)
        for wanted, most in ((True, _MOST_REPLICATES), (False, MOST_PEERS))[self._cell.group_name is None :]:
            for lender in listed:
                if len(chosen) >= most:
                    break
                if self._is_replicate(lender) == wanted and lender.id != self._cell.id and self._may_lend(lender):
                    chosen.append(lender)
        data = peer_curves.read(self._connection, [lender.id for lender in chosen]) if chosen else {}
        return [(lender, data[lender.id]) for lender in chosen if lender.id in data]

    def _may_lend(self, lender: StoredPeer) -> bool:
        last_s = self._cell.newest_us and self._cell.newest_us / 1e6
        if lender.recipe is None or (lender.first_s and last_s and lender.first_s > last_s):
            return False
        own, theirs = self._spec, parse_config(lender.recipe).spec
        if lender.is_table or self._cell.is_table:  # a table does not show its voltage limits
            theirs = CellSpec(theirs.nominal_ah, own.min_v, own.max_v)
        return self._is_replicate(lender) or unlike(own, theirs) is None


def _lenders(connection: Connection, type_name: str) -> list[StoredPeer]:
    key = str(connection.engine.url), type_name
    if key in _listed and time.monotonic() - _listed[key][0] < _KEPT_S:
        return _listed[key][1]
    listed = peer_curves.list_peers(connection, type_name)
    if len(listed) > _LARGE_LAB:
        _listed[key] = time.monotonic(), listed
    return listed


def forget_candidates() -> None:
    """For a process that has just stored many curves."""
    _listed.clear()
