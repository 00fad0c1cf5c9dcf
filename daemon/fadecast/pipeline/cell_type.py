"""Which type a cell is, and its capacity and limits: as the settings give them, or as its first cycles show."""

import zlib
from collections.abc import Mapping

import msgspec
import numpy as np
from sqlalchemy import Connection

from fadecast.features.cell_limits import ENOUGH_CYCLES, CellLimits, find_limits
from fadecast.features.spec import CellSpec
from fadecast.features.timeline import timeline
from fadecast.pipeline.cell_config import parse_config
from fadecast.pipeline.stored_formats import pack, to_samples
from fadecast.samples import Samples, join_samples
from fadecast.settings import CellType, Settings
from fadecast.settings.cell_types import AUTO, BUILT_IN, SHIPPED
from fadecast_storage import samples
from fadecast_storage.records import Cell
from fadecast_storage.tables import Pending

_PATIENCE = 6  # windows after the first cycle, in which more may come
_MOST_WINDOWS = 12  # that are read for one cell, after which the best guess stands
_IDLE = 0.02  # a window in which the voltage moves by less than this share shows nothing
# A cell is of a known type if its capacity, as a share of nominal, and its limits, in volts off, lie within these.
# It may arrive part worn, and a logger at a fixed rate misses the last fall to the cut-off.
_LIKE_CAPACITY, _LIKE_MIN_V, _LIKE_MAX_V = (0.82, 1.08), (-0.11, 0.26), 0.06


class LimitSearch(msgspec.Struct, frozen=True):
    """The limits that a cell's first windows showed, and enough to tell if those have changed. It is stored."""

    found: CellLimits
    used: list[int]  # the closed windows in which anything happened
    until: int  # the last closed window that was looked at
    digest: int  # of the numbers of samples up to it
    is_settled: bool


def identify(settings: Settings, connection: Connection, cell: Cell) -> tuple[str, CellSpec, str | None]:
    """Give the name of a cell's type, its figures, and the `LimitSearch` to store with it."""
    name = settings.type_of(cell.cell_id)
    entry = settings.cell_types[name or AUTO]
    if None not in (entry.nominal_capacity_ah, entry.min_voltage, entry.max_voltage):
        return name or AUTO, spec_from(entry, None), cell.found
    search = _search(connection, cell, 60 * entry.max_gap_minutes)
    text, shipped = msgspec.json.encode(search).decode(), BUILT_IN[SHIPPED]
    if name is None and _is_like(search.found, own := settings.cell_types[SHIPPED]):
        return SHIPPED, spec_from(own, search.found), text
    if entry.pretrained and _is_like(search.found, shipped):
        entry = shipped.model_copy(update=entry.model_dump(exclude_none=True))
    return name or AUTO, spec_from(entry, search.found), text


def spec_from(entry: CellType, found: CellLimits | None) -> CellSpec:
    """Give the figures of a type's settings, with `found` for those that the settings leave out."""
    found, low_v, high_v = found or CellLimits(), entry.min_voltage, entry.max_voltage
    min_v = low_v if low_v is not None else max(min(found.min_v, (high_v or found.max_v) - 0.1), 0.0)
    return CellSpec(
        entry.nominal_capacity_ah or found.capacity_ah,
        min_v,
        high_v or max(found.max_v, min_v + 0.1),
        entry.eol_fraction,
        60 * entry.max_gap_minutes,
        of_first=entry.eol_reference == "first" or entry.nominal_capacity_ah is None,
        capacity_from=entry.capacity_from,
        limits_found=low_v is None or high_v is None,
    )


def _is_like(found: CellLimits, entry: CellType) -> bool:
    if entry.nominal_capacity_ah is None or entry.min_voltage is None or entry.max_voltage is None:
        return False
    return (
        _LIKE_CAPACITY[0] < found.capacity_ah / entry.nominal_capacity_ah < _LIKE_CAPACITY[1]
        and _LIKE_MIN_V[0] < found.min_v - entry.min_voltage < _LIKE_MIN_V[1]
        and abs(found.max_v - entry.max_voltage) < _LIKE_MAX_V
    )


def _search(connection: Connection, cell: Cell, max_gap_s: float) -> LimitSearch:
    old = msgspec.json.decode(cell.found, type=LimitSearch) if cell.found else None
    is_pruned = cell.pruned_until > cell.pruned_from
    if old and (is_pruned or (old.is_settled and cell.pending < Pending.WINDOWS)):
        return old
    if is_pruned and cell.recipe:  # its first cycles are gone, so the figures that it had stand
        spec = parse_config(cell.recipe).spec
        return LimitSearch(CellLimits(spec.nominal_ah, spec.min_v, spec.max_v, 0), [], 0, 0, True)
    counts = samples.window_counts(connection, cell.id)
    counts = {index: counts[index] for index in timeline(counts)}
    if old and old.digest != _digest(counts, old.until):
        old = None
    if old and old.is_settled:
        return old

    def load(index: int) -> Samples:
        return to_samples(samples.load_window(connection, cell.id, index))

    used, until = (list(old.used), old.until) if old else ([], -(2**31))
    parts, order = [load(index) for index in used], list(counts)
    found = find_limits(join_samples(parts), max_gap_s)
    for index in (index for index in order if index > until):
        if found.cycles and index - used[0] > _PATIENCE:
            return LimitSearch(found, used, index - 1, _digest(counts, index - 1), True)
        part = load(index)
        is_idle = np.ptp(part.voltage_v) < _IDLE * np.abs(part.voltage_v).max()
        if index == order[-1]:
            found = found if is_idle and parts else find_limits(join_samples([*parts, part]), max_gap_s)
            break
        until = index
        if not is_idle:
            used, parts = [*used, index], [*parts, part]
            found = find_limits(join_samples(parts), max_gap_s)
            if found.cycles >= ENOUGH_CYCLES or len(used) >= _MOST_WINDOWS:
                return LimitSearch(found, used, until, _digest(counts, until), True)
    return LimitSearch(found, used, until, _digest(counts, until), False)


def _digest(counts: Mapping[int, int], until: int) -> int:
    return zlib.crc32(pack([pair for pair in counts.items() if pair[0] <= until]))
