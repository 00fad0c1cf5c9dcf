"""Working out which of a cell's windows are out of date, and building them again.

Samples are only ever added, so a window is current if it has as many as before, the same sample closes
it, and the same carry enters it. A late sample therefore reaches just as far as it changes something.
"""

import hashlib
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from sqlalchemy import Connection

from fadecast.features.cleaning import blank_probe_errors
from fadecast.features.spec import WINDOW_S, CellSpec
from fadecast.features.timeline import COMPANY, timeline
from fadecast.features.windows import Carry, Window, build_window
from fadecast.service.packing import pack, pack_histogram, to_samples, unpack_carry
from fadecast_storage import codec, derived, samples
from fadecast_storage.database import Row
from fadecast_storage.tables import SHARE_NAMES, Pending

_COLUMNS = (
    *("next_index", "sample_count", "digest_in", "digest_out", "following"),
    *("first_s", "last_s", "eol_s", "new_cell_s", "summary"),
)


@dataclass
class WindowPlan:
    rows: dict[int, Row]  # the timeline in order (only its end, if just the open window has grown)
    first_s: float | None
    stray_count: int
    rebuilt: dict[int, Window | None] = field(default_factory=dict)  # None for a cell with no type
    hottest_c: dict[int, tuple[float, float]] = field(default_factory=dict)  # and when
    gone: list[int] = field(default_factory=list)
    packings: list[samples.Packing] = field(default_factory=list)


class _Builder:
    def __init__(self, connection: Connection, cell: Row, spec: CellSpec | None) -> None:
        self.connection, self.key, self.spec = connection, cell["id"], spec
        # A window is read once to close the one before it, and then for itself.
        self.blocks = lru_cache(2)(lambda index: samples.load_blocks(connection, self.key, index))
        self.ticks = lru_cache(2)(lambda index: samples.merged(self.blocks(index)))

    def digest_in(self, before: Row | None) -> int:
        return _digest(pack((self.spec, before and before["digest_out"])))

    def build(self, plan: WindowPlan, index: int, before: int | None, after: int | None, following: bytes) -> None:
        ticks = self.ticks(index)
        if packing := samples.plan_packing(self.key, index, self.blocks(index), closed=after is not None):
            plan.packings.append(packing)
        row: Row = dict.fromkeys(("coverage", "capacity_ah", "eol_s", "new_cell_s", "sqrt_day", *SHARE_NAMES))
        row |= {"cell": self.key, "window_index": index, "next_index": after, "sample_count": len(ticks)}
        row |= {"first_s": int(ticks[0, 0]) / 1e6, "last_s": int(ticks[-1, 0]) / 1e6, "following": following}
        row |= {"summary": b"", "carry": b"", "histogram": b""}
        window = None
        if self.spec is not None:
            raw = to_samples(ticks)
            closing = to_samples(codec.decode(following)) if following else raw[:0]
            window = build_window(index, raw, closing, self._carry(plan, before), self.spec)
            row |= _window_columns(window, closed=after is not None)
            degrees = blank_probe_errors(raw.temperature_c)
            if not np.isnan(degrees).all():
                hottest = np.nanargmax(degrees)
                plan.hottest_c[index] = float(degrees[hottest]), float(raw.time_s[hottest])
        row["digest_in"] = self.digest_in(None if before is None else plan.rows[before])
        row["digest_out"] = _digest(row["carry"])
        plan.rows[index], plan.rebuilt[index] = row, window

    def _carry(self, plan: WindowPlan, index: int | None) -> Carry:
        if index is None:
            return Carry()
        # Always through its bytes, so that a restart cannot make a difference.
        rebuilt = index in plan.rebuilt
        return unpack_carry(
            plan.rows[index]["carry"] if rebuilt else derived.read_carry(self.connection, self.key, index)
        )

    def first_sample(self, index: int) -> bytes:
        ticks = self.ticks(index)
        if not len(ticks):  # retention took it; an impossible voltage closes the window and adds nothing
            ticks = codec.to_ticks(np.array([[index * WINDOW_S, 0.0, -1e6, np.nan]]))
        return codec.encode(ticks[:1])


def _digest(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=7).digest()) + 1


def _window_columns(window: Window, closed: bool) -> Row:
    return {
        "coverage": min(window.summary.covered_s / WINDOW_S, 1.0),
        "capacity_ah": window.summary.capacity_ah,
        "eol_s": window.carry.tracker.eol_s,
        "new_cell_s": window.carry.tracker.new_cell_s,
        "summary": pack(window.summary),
        "carry": pack(window.carry),
        "histogram": pack_histogram(window.histogram) if closed else b"",
    }


def plan_windows(connection: Connection, cell: Row, spec: CellSpec | None, same_recipe: bool) -> WindowPlan:
    builder = _Builder(connection, cell, spec)
    only_grown = same_recipe and cell["pending"] == Pending.OPEN_WINDOW
    return (only_grown and _plan_open_window(builder, cell)) or _plan_timeline(builder, cell)


def _plan_open_window(builder: _Builder, cell: Row) -> WindowPlan | None:
    """The usual case, whose cost does not depend on the history. None if more than the open window moves."""
    rows = derived.read_windows(builder.connection, cell["id"], *_COLUMNS, last=2)
    *closed, index = rows
    if rows[index]["sample_count"] < COMPANY or any(
        rows[k]["following"] != builder.first_sample(index) for k in closed
    ):
        return None
    plan = WindowPlan(rows, cell["first_s"], cell["stray_count"])
    builder.build(plan, index, closed[0] if closed else None, None, b"")
    if not closed:
        plan.first_s = rows[index]["first_s"]
    return plan


def _plan_timeline(builder: _Builder, cell: Row) -> WindowPlan:
    connection, key = builder.connection, cell["id"]
    old = derived.read_windows(connection, key, *_COLUMNS, *SHARE_NAMES)
    emptied = {k: row["sample_count"] for k, row in old.items() if cell["pruned_from"] <= k < cell["pruned_until"]}
    counts = samples.window_counts(connection, key) | emptied
    order = timeline(counts)
    strays = counts.keys() - order
    plan = WindowPlan({}, None, sum(counts[k] for k in strays))
    plan.gone = sorted(old.keys() - order - emptied.keys())
    for before, index, after in zip([None, *order], order, [*order[1:], None], strict=False):
        row = old.get(index)
        if row and (index in emptied or _is_current(builder, plan, old, counts, before, index, after)):
            plan.rows[index] = row
        else:
            builder.build(plan, index, before, after, b"" if after is None else builder.first_sample(after))
    for index in strays.intersection(samples.fragmented_windows(connection, key) if strays else ()):
        if packing := samples.plan_packing(key, index, builder.blocks(index), closed=False):
            plan.packings.append(packing)
    plan.first_s = plan.rows[order[0]]["first_s"] if order else None
    return plan


def _is_current(
    builder: _Builder,
    plan: WindowPlan,
    old: dict[int, Row],
    counts: dict[int, int],
    before: int | None,
    index: int,
    after: int | None,
) -> bool:
    row = old[index]
    if after is None or row["next_index"] != after or row["sample_count"] != counts[index]:
        return False  # the open window is always built, since the outlook is read from it
    if row["digest_in"] != builder.digest_in(None if before is None else plan.rows[before]):
        return False
    next_unchanged = after in old and old[after]["sample_count"] == counts[after]
    return next_unchanged or bool(row["following"] == builder.first_sample(after))


def discharge_rows(cell: int, plan: WindowPlan) -> list[Row]:
    return [
        {
            "cell": cell,
            "window_index": index,
            "position": position,
            "start_s": d.start_s,
            "end_s": d.end_s,
            "capacity_ah": d.ah,
            "mean_current_a": -d.mean_a,
            "is_full": int(d.is_full),
            "is_comparable": int(d.is_comparable),
        }
        for index, window in plan.rebuilt.items()
        for position, d in enumerate(window.discharges if window else ())
    ]
