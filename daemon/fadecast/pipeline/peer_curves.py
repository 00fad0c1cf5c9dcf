"""Where peers are chosen: the other cells whose health curves a forecast rests on.

The present forecast has every peer whole. A backtest has only dated peers, each judged by its cycles up to that moment.
Either choice has a digest, so that a forecast whose peers have changed can be found and made again.
"""

import math
import time
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import islice

import msgspec
import numpy as np
from sqlalchemy import Connection

from fadecast.features.spec import CellSpec, unlike
from fadecast.features.timeline import is_dated
from fadecast.health import CycleTable, Health, HealthCurve, assess
from fadecast.model.general.forecast import MOST_PEERS
from fadecast.model.general.matching import Peer, PreparedCurve, prepare_curve
from fadecast.pipeline.cell_config import parse_config
from fadecast.pipeline.cell_data import read_cycle_table
from fadecast.pipeline.stored_formats import digest, pack
from fadecast.samples import DAY_S, Floats
from fadecast_storage import peer_curves
from fadecast_storage.peer_curves import Dependant, ListedPeer, PeerRow

_MOST_POINTS = 400  # of a stored curve
_MARKS = np.array([0.1, 0.4, 0.7, 1.0])  # shares of the way to the threshold; before the first, a cell tells nothing
_MOST_REPLICATES = 12  # so that other groups keep some places
_GROWTH = 1.06  # a backtest sees a peer up to a power of this in days, so that few parts of it have to be judged
_LARGE_LAB, _KEPT_S = 300, 60.0  # listing more cells takes longer than a forecast, so such a list is kept for a while
_KEPT_TABLES, _KEPT_CURVES = 64, 2048

_kept: dict[tuple[str, str], "Candidates"] = {}
_tables: dict[int, CycleTable] = {}  # by their digests
_parts: dict[tuple[int, float, bool], PreparedCurve | None] = {}


class _Stored(msgspec.Struct, array_like=True):
    """A curve in brief. Its layout is part of the database format."""

    checkups: bool
    is_storage: bool
    columns: bytes  # cycle, day and percent, as 32-bit floats


def _offered(health: Health) -> tuple[HealthCurve, int]:
    """The part of a curve that others may learn from, and how many of the marks it has passed."""
    curve, threshold = health.curve if len(health.points) else None, health.spec.eol_percent
    if curve is None or len(curve) < 3 or not health.was_above or (health.end and health.end.reason == "short"):
        return HealthCurve.against(np.empty(0), np.empty(0)), 0
    # What is in doubt does not move a cell's replicates, and a failure tells nothing of fade.
    until = min((step.row for step in (health.doubt, health.sudden_loss) if step), default=len(health.table))
    curve = curve[: max(len(curve) - int((health.points.row >= until).sum()), 0)]
    if len(curve) < 3:
        return curve, 0
    return curve, len(_marks_passed(curve.percent, health.on_curve(threshold), lag=not curve.checkups))


def _marks_passed(percent: Floats, threshold: float, lag: int) -> list[int]:
    """The points at which a curve passed each mark. With a `lag` of 1 it takes two in a row."""
    settled = np.maximum(percent[: len(percent) - lag], percent[lag:])
    passed = np.searchsorted(-np.minimum.accumulate(settled), _MARKS * max(100 - threshold, 1.0) - 100)
    return [at + lag for at in passed.tolist() if at < len(settled)]


def _mark_days(table: CycleTable, spec: CellSpec) -> list[float]:
    """The days by which backtests rank a peer. They go by bare capacities, since later cycles can change its health."""
    rows = np.flatnonzero(~(table.flaw > 0) & (table.is_ignored != 1))
    if len(capacity := table.capacity[rows]) < 3:
        return []
    best = np.maximum.accumulate(np.append(capacity[0] / 2, np.minimum(capacity[:-1], capacity[1:])))
    return [float(table.day[rows[at]]) for at in _marks_passed(100 * capacity / best, spec.eol_percent, lag=1)]


def peer_row(connection: Connection, key: int, health: Health, table: CycleTable, first_s: float | None) -> PeerRow:
    """Make what a cell offers as a peer. `table` has all the channel's cycles as far as `health` goes."""
    curve, stage = _offered(health)
    columns, data = np.array([curve.cycle, curve.day, curve.percent]), None
    if (size := math.ceil(len(curve) / _MOST_POINTS)) > 1:
        # The newest points stay as they are, since they tell whether the threshold was reached.
        blocks = columns[:, 1 : 1 + (len(curve) - 2) // size * size].reshape(3, -1, size)
        columns = np.c_[columns[:, :1], np.median(blocks, axis=2), columns[:, 1 + blocks[0].size :]]
    if stage:
        data = pack(_Stored(curve.checkups, curve.is_storage, columns.astype("<f4").tobytes()))
    last_day = float(table.day[-1]) if len(table) else 0.0
    days = [last_day, *_mark_days(table, health.spec), *[math.nan] * len(_MARKS)][: 1 + len(_MARKS)]
    origin, old_digest, old_count = peer_curves.read_past(connection, key)
    whole = _table_digest(table, health.spec, first_s)
    has_only_grown = old_digest == whole or old_digest == _table_digest(table[:old_count], health.spec, first_s)
    origin, shuffle = origin if has_only_grown else whole, digest(round(first_s or 0.0), table.capacity[:1].tobytes())
    return PeerRow._make(
        [digest(data), origin, shuffle, whole, len(table), stage, *(day if day == day else None for day in days), data]
    )


def _table_digest(table: CycleTable, spec: CellSpec, first_s: float | None) -> int:
    values = np.concatenate([getattr(table, name) for name in table.__slots__], dtype=np.float64)
    return digest(round(first_s or 0.0), spec, len(table), zlib.crc32(np.nan_to_num(values, nan=-1.0).tobytes()))


@lru_cache(_KEPT_CURVES // 2)
def _prepared(data: bytes, by_cycle: bool) -> PreparedCurve | None:
    stored = msgspec.msgpack.decode(data, type=_Stored)
    cycle, day, percent = np.frombuffer(stored.columns, "<f4").reshape(3, -1).astype(np.float64)
    return _on_axis(HealthCurve(cycle, day, percent, stored.checkups, stored.is_storage), by_cycle)


def _on_axis(curve: HealthCurve, by_cycle: bool) -> PreparedCurve | None:
    return prepare_curve(replace(curve, is_storage=not by_cycle)) if curve.by_cycle or not by_cycle else None


class Candidates:
    """The cells of one type that may serve as peers."""

    def __init__(self, listed: list[ListedPeer]) -> None:
        # Among equals the order is a shuffle by the cells' own data, or a large lab's peers would all be of one batch.
        self._listed, self.listed_s = sorted(listed, key=lambda one: (one.shuffle, one.cell_id)), time.monotonic()
        self._starts_s = np.array([one.first_s if is_dated(one.first_s) else None for one in self._listed], np.float64)
        days = np.array([one[-len(_MARKS) :] for one in self._listed], np.float64).reshape(-1, len(_MARKS))
        self._marks_s = self._starts_s[:, None] + DAY_S * days
        self._ranked, self._alike = lru_cache(256)(self._rank), lru_cache(1024)(self._first_alike)

    def __len__(self) -> int:
        return len(self._listed)

    def _rank(self, moment_s: float | None) -> tuple[list[ListedPeer], dict[str | None, list[ListedPeer]]]:
        """Those that had got furthest come first: all of them, and those of each group."""
        if moment_s is None:
            stages = np.array([one.stage or -1 for one in self._listed])
        else:
            stages = np.where(self._starts_s < moment_s, (self._marks_s <= moment_s).sum(axis=1), -1)
        ranked = [self._listed[at] for at in np.argsort(-stages, kind="stable")[: (stages >= 0).sum()].tolist()]
        groups: dict[str | None, list[ListedPeer]] = {}
        for one in ranked:
            groups.setdefault(one.group_name, []).append(one)
        return ranked, groups

    def choose_peers(self, cell: Dependant, moment_s: float | None) -> list[ListedPeer]:
        """Choose a cell's peers, now or at a past moment: its replicates, and then other cells of its kind."""
        replicates = self._ranked(moment_s)[1].get(cell.group_name, []) if cell.group_name is not None else []
        chosen = [one for one in replicates[: _MOST_REPLICATES + 1] if one.id != cell.id][:_MOST_REPLICATES]
        alike = self._alike(parse_config(cell.recipe).spec, cell.is_table, moment_s)
        others = (one for one in alike if one.id != cell.id and not _is_replicate(one, cell))
        return [*chosen, *islice(others, MOST_PEERS - len(chosen))]

    def _first_alike(self, spec: CellSpec, is_table: bool, moment_s: float | None) -> list[ListedPeer]:
        alike = (
            one for one in self._ranked(moment_s)[0] if _is_alike(spec, one.recipe or "", is_table or one.is_table)
        )
        return list(islice(alike, _LARGE_LAB))

    def digest(self, cell: Dependant, moment_s: float | None) -> int:
        """Give a number that changes whenever the peers that a forecast would have are not what they were."""
        chosen = self.choose_peers(cell, moment_s)
        if moment_s is None:
            return digest([(one.cell_id, one.digest, _is_replicate(one, cell)) for one in chosen])
        return digest([(one.origin, _shown_day(one, moment_s), _is_replicate(one, cell)) for one in chosen])


@lru_cache(4096)
def _is_alike(spec: CellSpec, recipe: str, by_size_alone: bool) -> bool:
    theirs = parse_config(recipe).spec  # a table does not show its voltage limits
    return unlike(spec, CellSpec(theirs.nominal_ah, spec.min_v, spec.max_v) if by_size_alone else theirs) is None


def _is_replicate(peer: ListedPeer, cell: Dependant) -> bool:
    return peer.group_name is not None and peer.group_name == cell.group_name


def _shown_day(peer: ListedPeer, moment_s: float) -> float:
    age_days = max((moment_s - (peer.first_s or 0.0)) / DAY_S, 1e-3)
    return min(_GROWTH ** math.floor(math.log(age_days, _GROWTH)), peer.last_day or 0.0)


def candidates_of(connection: Connection, type_name: str, fresh: bool = False) -> Candidates:
    """List a type's possible peers. In a large lab the list may be a minute old, unless it must be `fresh`."""
    key = str(connection.engine.url), type_name
    found = _kept.pop(key, None)
    if fresh or found is None or time.monotonic() - found.listed_s > _KEPT_S:
        found = Candidates(peer_curves.list_peers(connection, type_name))
    if len(found) > _LARGE_LAB:
        _kept[key] = found
    return found


def forget_candidates() -> None:
    """Drop the lists that were kept, for a process that has just stored many curves."""
    _kept.clear()


class LabPeers:
    """A cell's peers, for the general model. They are read when first asked for, so the connection must be open."""

    def __init__(self, connection: Connection, cell: Dependant, first_s: float | None) -> None:
        self._connection, self._cell, self._first_s = connection, cell, first_s
        self._candidates: Candidates | None = None
        self.present_digest: int | None = None  # once the present forecast has asked
        self.was_past_asked = False

    @property
    def candidates(self) -> Candidates:
        """The cells that may serve."""
        if self._candidates is None:
            self._candidates = candidates_of(self._connection, parse_config(self._cell.recipe).type_name)
        return self._candidates

    def past_digest(self, moment_s: float) -> int:
        """Give the digest of the peers that a backtest at this moment has."""
        return self.candidates.digest(self._cell, moment_s)

    def present(self, day: float | None, by_cycle: bool) -> Sequence[Peer]:
        """Give every peer whole."""
        chosen, self.present_digest = (
            self.candidates.choose_peers(self._cell, None),
            self.candidates.digest(self._cell, None),
        )
        data = peer_curves.read_curves(self._connection, [one.id for one in chosen]) if chosen else {}
        return self._peers([(one, _prepared(own, by_cycle)) for one in chosen if (own := data.get(one.id))])

    def past(self, day: float | None, by_cycle: bool) -> Sequence[Peer]:
        """Give the peers as they stood on one of the cell's days. Nothing tells that for a cell with no dates."""
        if day is None or self._first_s is None or not is_dated(self._first_s):
            return ()
        moment_s, self.was_past_asked = self._first_s + day * DAY_S, True
        chosen = self.candidates.choose_peers(self._cell, moment_s)
        return self._peers([(one, self._part(one, _shown_day(one, moment_s), by_cycle)) for one in chosen])

    def _peers(self, curves: list[tuple[ListedPeer, PreparedCurve | None]]) -> list[Peer]:
        return [Peer(one.cell_id, curve, _is_replicate(one, self._cell)) for one, curve in curves if curve]

    def _part(self, peer: ListedPeer, day: float, by_cycle: bool) -> PreparedCurve | None:
        if (key := (peer.table_digest, day, by_cycle)) not in _parts:
            spec = parse_config(peer.recipe or "").spec
            if (table := _tables.get(peer.table_digest) or self._read_table(peer, spec)) is None:
                return None
            if len(_parts) >= _KEPT_CURVES:
                del _parts[next(iter(_parts))]
            past = table[: np.searchsorted(table.day, day, "right")]
            curve, stage = _offered(assess(past, spec)) if past else (None, 0)
            _parts[key] = _on_axis(curve, by_cycle) if curve and stage else None
        return _parts[key]

    def _read_table(self, peer: ListedPeer, spec: CellSpec) -> CycleTable | None:
        table = read_cycle_table(self._connection, peer.id, peer.is_table, spec)
        if not table or _table_digest(table := table[: peer.row_count], spec, peer.first_s) != peer.table_digest:
            return None  # its past has just been changed, so this backtest is made again when it has been worked out
        if len(_tables) >= _KEPT_TABLES:
            del _tables[next(iter(_tables))]
        _tables[peer.table_digest] = table
        return table
