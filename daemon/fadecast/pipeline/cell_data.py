"""A stored cell as a cycle table with the user's corrections, from its windows or from its capacity tables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from sqlalchemy import Connection

from fadecast.features.discharges import Flaw
from fadecast.features.spec import CellSpec
from fadecast.health import CycleTable, Health, assess
from fadecast.model.history import ChannelPast, channel_past
from fadecast.pipeline.cell_config import parse_config
from fadecast.pipeline.stored_formats import unpack_summary
from fadecast.pipeline.table_join import join_parts
from fadecast.samples import DAY_S, Floats
from fadecast_storage import annotations, derived, table_parts
from fadecast_storage.annotations import Correction
from fadecast_storage.records import Cell, Window
from fadecast_storage.table_parts import Columns

_FULL_DEPTH = 0.9  # of a table's deepest cycle: a shallower one is partial
_SKIPPED_TIME = (
    0.3  # cycles that were not logged took at least this share of their time, or the count is of other things
)
_SIZES = {"mAh/g": "mass_g", "mAh/cm2": "area_cm2"}


@dataclass(frozen=True, slots=True, eq=False)
class StoredTable:
    """A cell's joined capacity table."""

    unit: str
    columns: Columns
    attributes: dict[str, str]
    corrections: list[Correction]

    @property
    def to_ah(self) -> float:
        """The factor from its unit to Ah, which is NaN unless a mass or an area gives it."""
        return 1.0 if self.unit == "Ah" else (positive(self.attributes, _SIZES.get(self.unit, "")) or np.nan) / 1000

    def cycle_table(self, spec: CellSpec) -> CycleTable:
        """Give its cycles. They keep their unit, unless they are to be held against a nominal capacity in Ah."""
        table = table_of(self.columns)
        if not spec.of_first and self.unit in _SIZES:
            table = replace(table, capacity=table.capacity * self.to_ah, refill=table.refill * self.to_ah)
        return corrected(table, cycle_labels(table), self.corrections)


def positive(attributes: Mapping[str, str], name: str) -> float | None:
    """Read an attribute as a number above zero, if it is one."""
    try:
        return value if 0 < (value := float(attributes.get(name, ""))) < np.inf else None
    except ValueError:
        return None


def read_table(connection: Connection, key: int) -> StoredTable:
    """Read and join a cell's capacity tables."""
    unit, columns = join_parts(table_parts.read_parts(connection, key))
    return StoredTable(
        unit, columns, annotations.read_attributes(connection, key), annotations.read_corrections(connection, key)
    )


def table_of(columns: Columns) -> CycleTable:
    """Make the cycle table of a capacity table's columns."""
    capacity, blank = columns["capacity"], np.full(len(columns["capacity"]), np.nan)
    known: Columns = {
        name: columns[name] for name in ("temperature_c", "top_v", "end_v", "is_checkup") if name in columns
    }
    known |= {name: _filled(columns.get(name, blank)) for name in ("cycle", "day")}
    known["rate"] = columns.get("current_a", columns.get("discharge_c", blank))
    known["refill"] = columns.get("charge", capacity / columns.get("efficiency", blank).clip(1e-6))
    if "depth" in columns:  # a check-up's row may name the depth of the cycling around it
        is_partial = (columns["depth"] < _FULL_DEPTH * np.nanmax(columns["depth"])) & (
            columns.get("is_checkup", blank) != 1
        )
        known["flaw"] = is_partial * float(Flaw.DISCHARGE_CUT_SHORT)
    return CycleTable.of(capacity, **known)


def _filled(axis: Floats) -> Floats:
    """Blanks are filled at the pace of nearby rows. An axis that is mostly blank or stands still is unknown."""
    known = np.flatnonzero(np.isfinite(axis))
    if 2 * len(known) <= len(axis) or (len(known) > 1 and axis[known[-1]] <= axis[known[0]]):
        return np.full(len(axis), np.nan)
    rows, pace = np.arange(len(axis)), (axis[known[-1]] - axis[known[0]]) / max(known[-1] - known[0], 1)
    return np.asarray(
        np.maximum.accumulate(np.interp(rows, known, axis[known]) + pace * np.maximum(rows - known[-1], 0))
    )


def cycle_labels(table: CycleTable) -> Floats:
    """Return the numbers by which a user names cycles. A table that has none counts its rows from 1."""
    return np.where(np.isnan(table.cycle), np.arange(1.0, len(table) + 1), np.floor(table.cycle + 0.5))


def corrected(table: CycleTable, places: Floats, corrections: Sequence[Correction]) -> CycleTable:
    """Mark the cycles that the user's corrections name, given each cycle's place as corrections give it."""
    if not corrections:
        return table
    marks = {kind: np.zeros(len(table)) for kind in ("ignore", "baseline", "same")}
    for one in corrections:
        marks[one.kind][(places >= one.first) & (places <= one.last)] = 1
    return replace(table, is_ignored=marks["ignore"], is_baseline=marks["baseline"], is_vouched=marks["same"])


def channel_of(
    connection: Connection, key: int, windows: Iterable[Window], spec: CellSpec, corrections: Sequence[Correction]
) -> ChannelPast:
    """Gather the windows of a cell with samples, with its cycles numbered as the cycler had them, and corrected."""
    rows = list(windows)
    channel = channel_past([unpack_summary(row.summary) for row in rows], rows[0].first_s, rows[-1].last_s, spec)
    table, end_s = channel.table, rows[0].first_s + channel.table.day * DAY_S
    if len(table) and (spans := annotations.read_cycle_numbers(connection, key)):
        table = replace(table, cycle=_numbered(table, end_s, np.array(spans)))
    return replace(channel, table=corrected(table, end_s, corrections))


def _numbered(table: CycleTable, end_s: Floats, spans: Floats) -> Floats:
    """Count on from cycle to cycle, and skip as the cycler's count does where there was time for the cycles between."""
    first_s, last_s, numbers = spans[np.maximum(np.searchsorted(spans[:, 0], end_s - 1, "right") - 1, 0)].T
    numbers = np.where((end_s >= first_s) & (end_s <= last_s + 1), numbers, np.nan)
    before = np.append(0.0, np.where(np.isnan(numbers), table.cycle, numbers)[:-1])
    cycle_days = np.diff(table.day, prepend=0) - table.idle_days
    had_time = np.append(numbers[0] > 2, (table.idle_days > _SKIPPED_TIME * (numbers - before - 1) * cycle_days)[1:])
    return np.cumsum(np.where(had_time & (numbers > before), numbers - before, 1))


def read_channel(connection: Connection, key: int, spec: CellSpec) -> ChannelPast | None:
    """Read the windows of a cell with samples, unless it has none that are up to date."""
    rows = derived.read_windows(connection, key).values()
    if not rows or not all(row.summary for row in rows):
        return None
    return channel_of(connection, key, rows, spec, annotations.read_corrections(connection, key))


def read_cycle_table(connection: Connection, key: int, is_table: bool, spec: CellSpec) -> CycleTable | None:
    """Read any cell's cycle table."""
    if is_table:
        return read_table(connection, key).cycle_table(spec)
    return channel.table if (channel := read_channel(connection, key, spec)) else None


def read_health(connection: Connection, cell: Cell) -> Health | None:
    """Assess a cell as it was last worked out, whatever the reader's own settings say."""
    spec = parse_config(cell.recipe).spec if cell.recipe else None
    table = spec and read_cycle_table(connection, cell.id, cell.is_table, spec)
    return assess(table, spec) if spec and table else None
