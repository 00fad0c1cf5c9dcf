"""Working out which of a cell's windows are out of date, and building them again.

Samples are only ever added, so a window is current if it has as many as before, the same sample closes
it, and the same carry enters it. A late sample therefore reaches just as far as it changes something.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from operator import attrgetter

import numpy as np
from msgspec.structs import replace
from sqlalchemy import Connection

from fadecast.features.cleaning import blank_probe_errors
from fadecast.features.spec import WINDOW_S, CellSpec
from fadecast.features.timeline import ENOUGH_SAMPLES, timeline
from fadecast.features.windows import Carry, WindowFeatures, build_window
from fadecast.pipeline.stored_formats import digest, pack, pack_histogram, to_samples, unpack_carry
from fadecast.samples import Samples
from fadecast_storage import codec, derived, samples
from fadecast_storage.records import Cell, Window
from fadecast_storage.tables import Pending


@dataclass(frozen=True, slots=True)
class BuiltWindow:
    """What building a window gave, besides its row."""

    features: WindowFeatures
    carry: bytes
    histogram: bytes
    hottest: tuple[float, float] | None  # °C, and when


@dataclass
class WindowPlan:
    """A cell's windows as an update will leave them, and which of them were built again."""

    rows: dict[int, Window]  # the timeline in order (only its end, if just the open window has grown)
    first_s: float | None
    stray_count: int
    rebuilt: dict[int, BuiltWindow] = field(default_factory=dict)
    gone: list[int] = field(default_factory=list)
    compactions: list[samples.Compaction] = field(default_factory=list)
    last_s: float | None = None
    is_only_open: bool = False
    changed_from: int = 2**31 - 1  # the first closed window whose samples are not what they were


class _Builder:
    def __init__(self, connection: Connection, cell: Cell, spec: CellSpec) -> None:
        self.connection, self.key, self.spec = connection, cell.id, spec
        # A window is read to close the one before it, and must outlast that one and the next to be used for itself.
        # Neither refers to `self`, or the samples would stay in memory until the next garbage collection.
        self.blocks = blocks = lru_cache(3)(lambda index: samples.load_blocks(connection, cell.id, index))
        self.ticks = lru_cache(3)(lambda index: samples.merge_blocks(blocks(index)))

    def digest_in(self, before: Window | None) -> int:
        return digest(self.spec, before and before.digest_out)

    def build(self, plan: WindowPlan, index: int, before: int | None, after: int | None, following: bytes) -> None:
        ticks = self.ticks(index)
        if compaction := samples.plan_compaction(self.key, index, self.blocks(index), closed=after is not None):
            plan.compactions.append(compaction)
        raw = to_samples(ticks)
        span_s = int(ticks[0, 0]) / 1e6, int(ticks[-1, 0]) / 1e6
        digest_in = self.digest_in(None if before is None else plan.rows[before])
        closing = to_samples(codec.decode(following)) if following else raw[:0]
        made = build_window(index, raw, closing, self._carry(plan, before), self.spec)
        carry = pack(made.carry)
        histogram = b"" if after is None else pack_histogram(made.histogram)
        plan.rebuilt[index] = BuiltWindow(made, carry, histogram, _hottest(raw))
        plan.rows[index] = Window(
            *(index, after, len(ticks), digest_in, digest(carry), following),
            *span_s,
            coverage=min(made.summary.covered_s / WINDOW_S, 1.0),
            summary=pack(made.summary),
        )

    def _carry(self, plan: WindowPlan, index: int | None) -> Carry:
        if index is None:
            return Carry()
        # Always through its bytes, so that a restart cannot make a difference.
        built = plan.rebuilt.get(index)
        return unpack_carry(built.carry if built else derived.read_carry(self.connection, self.key, index))

    def first_sample(self, index: int) -> bytes:
        ticks = self.ticks(index)
        if not len(ticks):  # retention took it; an impossible voltage closes the window and adds nothing
            ticks = codec.to_ticks(np.array([[index * WINDOW_S, 0.0, -1e6, np.nan]]))
        return codec.encode(ticks[:1])


def _hottest(raw: Samples) -> tuple[float, float] | None:
    degrees = blank_probe_errors(raw.temperature_c)
    if np.isnan(degrees).all():
        return None
    at = np.nanargmax(degrees)
    return float(degrees[at]), float(raw.time_s[at])


def plan_windows(connection: Connection, cell: Cell, spec: CellSpec, may_skip_closed: bool) -> WindowPlan:
    """Build again those of a cell's windows that are out of date. Nothing is written yet."""
    builder = _Builder(connection, cell, spec)
    only_grown = (
        may_skip_closed and cell.pending == Pending.OPEN_WINDOW and cell.pruned_until <= (cell.open_window or 0)
    )
    plan = (only_grown and _plan_open_window(builder, cell)) or _plan_timeline(builder, cell)
    plan.last_s = plan.rows[max(plan.rows)].last_s if plan.rows else None
    return plan


def _plan_open_window(builder: _Builder, cell: Cell) -> WindowPlan | None:
    """Plan the usual case, whose cost does not grow with the history, unless more than the open window moves."""
    rows = derived.read_windows(builder.connection, cell.id, last=2)
    *closed, index = rows
    if rows[index].sample_count < ENOUGH_SAMPLES or any(
        rows[k].following != builder.first_sample(index) for k in closed
    ):
        return None
    plan = WindowPlan(rows, cell.first_s, cell.stray_count, is_only_open=True)
    before = rows[index]
    builder.build(plan, index, closed[0] if closed else None, None, b"")
    rows[index] = replace(rows[index], capacity_ah=before.capacity_ah, roles_digest=before.roles_digest)
    if not closed:
        plan.first_s = rows[index].first_s
    return plan


def _plan_timeline(builder: _Builder, cell: Cell) -> WindowPlan:
    connection, key = builder.connection, cell.id
    old = derived.read_windows(connection, key)
    emptied = {k: row.sample_count for k, row in old.items() if cell.pruned_from <= k < cell.pruned_until}
    counts = samples.window_counts(connection, key) | emptied
    order = timeline(counts)
    strays = counts.keys() - order
    plan = WindowPlan({}, None, sum(counts[k] for k in strays))
    plan.gone = sorted(old.keys() - order - emptied.keys())

    def is_current(row: Window, before: int | None, after: int | None) -> bool:
        if after is None or row.next_index != after or row.sample_count != counts[row.window_index]:
            return False  # the open window is always built, since it may have grown
        if row.digest_in != builder.digest_in(None if before is None else plan.rows[before]):
            return False
        next_unchanged = after in old and old[after].sample_count == counts[after]
        return next_unchanged or bool(row.following == builder.first_sample(after))

    for before, index, after in zip([None, *order], order, [*order[1:], None], strict=False):
        if (row := old.get(index)) and (index in emptied or is_current(row, before, after)):
            plan.rows[index] = row
        else:
            builder.build(plan, index, before, after, b"" if after is None else builder.first_sample(after))
    samples_in = attrgetter("sample_count", "following")
    moved = [k for k in plan.rebuilt if k not in old or samples_in(old[k]) != samples_in(plan.rows[k])]
    plan.changed_from = min([plan.changed_from, *moved, *plan.gone])
    for index in strays.intersection(samples.fragmented_windows(connection, key) if strays else ()):
        if compaction := samples.plan_compaction(key, index, builder.blocks(index), closed=False):
            plan.compactions.append(compaction)
    plan.first_s = plan.rows[order[0]].first_s if order else None
    return plan
