"""Choosing a cell's peers, and storing the curve by which each cell serves as one, as far as it had got by then."""

import math
import time
import zlib
from functools import cache, lru_cache
from itertools import chain, islice

import msgspec
import numpy as np
from sqlalchemy import Connection

from fadecast.features.spec import CellSpec, unlike
from fadecast.model.general.forecast import MOST_PEERS, Fade, Peers
from fadecast.model.general.matching import Peer, PreparedCurve, prepare_curve
from fadecast.pipeline.cell_config import parse_config
from fadecast.pipeline.stored_formats import pack
from fadecast.samples import DAY_S
from fadecast_storage import peer_curves
from fadecast_storage.peer_curves import StoredPeer
from fadecast_storage.records import Cell

_MOST_POINTS = 400  # of a stored curve
_LEAST_PROGRESS = 0.1  # a cell that has hardly faded has nothing to tell
_MOST_REPLICATES = 12  # so that a large group leaves room for cells that are further along
_GROWTH = 1.06  # a running peer is made ready again only when it has grown by this factor
# Listing a large lab's curves takes longer than a forecast, so that list is kept for a while.
_LARGE_LAB, _KEPT_S = 300, 60.0
_listed: dict[tuple[str, str], tuple[float, list[StoredPeer]]] = {}


def choose_peers(connection: Connection, cell: Cell, type_name: str, spec: CellSpec) -> list[StoredPeer]:
    """Choose a cell's peers among its type: first its replicates, then cells like it, the furthest along first."""
    others, most = _candidates(connection, type_name), 0 if cell.group_name is None else _MOST_REPLICATES
    replicates = (one for one in others if _is_replicate(one, cell) and _may_be_peer(one, cell, spec))
    alike = (one for one in others if not _is_replicate(one, cell) and _may_be_peer(one, cell, spec))
    return list(islice(chain(islice(replicates, most), alike), MOST_PEERS))


def _is_replicate(other: StoredPeer, cell: Cell) -> bool:
    return other.group_name is not None and other.group_name == cell.group_name


def _may_be_peer(other: StoredPeer, cell: Cell, spec: CellSpec) -> bool:
    last_s = cell.newest_us and cell.newest_us / 1e6
    if other.id == cell.id or other.recipe is None or (other.first_s and last_s and other.first_s > last_s):
        return False
    theirs = parse_config(other.recipe).spec
    if other.is_table or cell.is_table:  # a table does not show its voltage limits
        theirs = CellSpec(theirs.nominal_ah, spec.min_v, spec.max_v)
    return _is_replicate(other, cell) or unlike(spec, theirs) is None


def _candidates(connection: Connection, type_name: str) -> list[StoredPeer]:
    key = str(connection.engine.url), type_name
    if key in _listed and time.monotonic() - _listed[key][0] < _KEPT_S:
        return _listed[key][1]
    listed = peer_curves.list_peers(connection, type_name)
    if len(listed) > _LARGE_LAB:
        _listed[key] = time.monotonic(), listed
    return listed


def forget_candidates() -> None:
    """Drop the kept lists, in a process that has just stored many curves."""
    _listed.clear()


def lab_peers(connection: Connection, cell: Cell, type_name: str, spec: CellSpec, first_s: float | None) -> Peers:
    """Give a cell's peers to its forecasts. They are read when first asked for, so the connection must stay open."""

    @cache
    def chosen() -> list[tuple[StoredPeer, bytes]]:
        others = choose_peers(connection, cell, type_name, spec)
        data = peer_curves.read(connection, [other.id for other in others]) if others else {}
        return [(other, data[other.id]) for other in others if other.id in data]

    def as_they_stood(day: float | None, by_cycle: bool) -> list[Peer]:
        peers = []
        for other, data in chosen():
            count = len((fade := _unpack(data)).day)
            # A table with no dates is history that the lab has brought, and was there all along.
            if day is not None and first_s is not None and other.first_s is not None:
                shown = int(np.searchsorted(fade.day, day + (first_s - other.first_s) / DAY_S, "right"))
                count = shown if shown in (0, count) else min(round(_GROWTH ** int(math.log(shown, _GROWTH))), shown)
            if (fade.by_cycle or not by_cycle) and (curve := _prepared(data, by_cycle, count)):
                peers.append(Peer(other.cell_id, curve, _is_replicate(other, cell)))
        return peers

    return as_they_stood


class _Stored(msgspec.Struct, array_like=True):
    """A peer's curve. Its layout is part of the database format."""

    checkups: bool
    is_storage: bool
    columns: bytes  # day, age_days, cycle and percent, as 32-bit floats


def pack_peer_curve(fade: Fade, threshold_percent: float) -> tuple[float, bytes] | None:
    """Give the share of its fade that a cell has been through and its thinned curve, if it can serve as a peer."""
    if len(fade.percent) < 3 or threshold_percent >= 100:
        return None
    progress = min((100 - float(np.median(fade.percent[-3:]))) / (100 - threshold_percent), 1.0)
    columns = np.array([fade.day, fade.age_days, fade.cycle, fade.percent])
    if (size := math.ceil(len(fade.percent) / _MOST_POINTS)) > 1:
        blocks = columns[:, 1 : 1 + (len(fade.percent) - 1) // size * size].reshape(4, -1, size)
        # A block is dated by its last cycle, so that it is never used before all of it was measured.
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
def _prepared(data: bytes, by_cycle: bool, count: int) -> PreparedCurve | None:
    return prepare_curve(_unpack(data).curve(by_cycle, count))
