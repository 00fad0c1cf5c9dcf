"""Rows as the program sees them, and the `Selection` that asks for some.

Each field of a row is the column of that name: see `tables` and `views.definitions`.
"""

import time
from datetime import UTC, datetime
from typing import Literal, NamedTuple

import msgspec

from fadecast_storage.choices import Show, Sort

Basis = Literal["model", "trend", "observed", "none"]
State = Literal["needs_type", "waiting", "running", "stopped", "end_of_life"]
Scores = dict[str, float]  # by name, such as held_out_eol_median_percent


def iso_time(time_s: float) -> str:
    """Write Unix seconds as the views do."""
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%SZ}"


class Cell(msgspec.Struct, frozen=True):
    """Holds a cell's own row: its ids, what users said of it, and how far its results have got."""

    id: int
    cell_id: str
    note: str | None
    excluded: bool
    daemon: str | None
    sample_count: int
    newest_us: int | None
    arrived_s: float | None
    guessed_time_unit: str | None
    pruned_from: int
    pruned_until: int
    pending: int
    revision: int
    cell_type: str | None
    recipe: str | None
    stray_count: int
    open_window: int | None
    first_s: float | None
    last_s: float | None
    derived_s: float
    group_name: str | None
    given_group: str | None
    stopped: bool
    is_table: bool
    entry: str | None
    found: str | None
    table_group: str | None

    @property
    def is_live(self) -> bool:
        """Whether a daemon heard from it in the last minute, and so is looking after it."""
        return time.time() - (self.arrived_s or 0.0) < 60

    @property
    def named_group(self) -> str | None:
        """The group that a user or a table gave it. It is empty for none, and None if the settings decide."""
        return self.table_group if self.given_group is None else self.given_group

    @property
    def is_pruned(self) -> bool:
        """Tell whether retention has taken any of its samples."""
        return self.pruned_until > self.pruned_from


class Window(msgspec.Struct, frozen=True):
    """Holds 12 hours of a cell. Its carry and its histogram are large and seldom wanted, so they are read apart."""

    window_index: int
    next_index: int | None
    sample_count: int
    digest_in: int
    digest_out: int
    following: bytes
    first_s: float
    last_s: float
    coverage: float | None = None
    capacity_ah: float | None = None
    roles_digest: int | None = None
    sqrt_day: float | None = None
    summary: bytes = b""
    shares: tuple[float | None, ...] = ()  # in the order of SHARE_NAMES; none until it is closed


class CycleRow(NamedTuple):
    """Holds a row of the cycle table for a cell with samples. Its last three fields are what health made of it."""

    window_index: int
    position: int
    start_s: float
    end_s: float
    capacity_ah: float
    mean_current_a: float
    is_full: int
    charge_ah: float | None
    charge_wh: float | None
    discharge_wh: float
    throughput_ah: float
    resistance_ohm: float | None
    temperature_c: float | None
    top_v: float | None
    end_v: float | None
    hold_a: float | None
    cycle: int
    role: int
    health_ah: float | None


class Forecast(msgspec.Struct, frozen=True):
    """Holds the forecast that was issued for a cell when a window closed."""

    window_index: int
    basis: Basis
    soh_percent: float | None = None
    eol_day: float | None = None
    eol_day_low: float | None = None
    eol_day_high: float | None = None
    knee_day: float | None = None
    warning: str | None = None
    model_id: str | None = None
    day: float | None = None  # only for a capacity table, which has no windows
    cycle: float | None = None
    eol_cycle: float | None = None
    eol_cycle_low: float | None = None
    eol_cycle_high: float | None = None
    trained_on: int | None = None
    is_backtest: int = 1
    eol_capacity: float | None = None


class Status(msgspec.Struct, frozen=True):
    """Holds a cell's present state, as it is stored."""

    state: State
    basis: Basis = "none"
    warning: str | None = None
    capacity_ah: float | None = None
    soh_percent: float | None = None
    capacity_basis: str | None = None
    eol_percent: float | None = None
    eol_day: float | None = None
    eol_day_low: float | None = None
    eol_day_high: float | None = None
    remaining_cycles: float | None = None
    knee_day: float | None = None
    paused_days: float = 0.0
    model_id: str | None = None
    forecast: bytes | None = None
    version: int = 0
    day: float | None = None  # only for a capacity table
    cycle: float | None = None
    start_day: float = 0.0  # of the present cell, on a channel that has held others
    full_ah: float | None = None
    eol_cycle: float | None = None
    eol_cycle_low: float | None = None
    eol_cycle_high: float | None = None
    from_checkups: int = 0
    end_reason: str | None = None
    capacity: float | None = None
    capacity_unit: str = "Ah"
    mass_g: float | None = None
    area_cm2: float | None = None
    channel: str | None = None
    stopped_day_low: float | None = None
    stopped_day: float | None = None
    stopped_day_high: float | None = None
    stopped_cycle_low: float | None = None
    stopped_cycle: float | None = None
    stopped_cycle_high: float | None = None
    data_digest: int | None = None  # of the open window's cycles, or of a table's rows and what was made of them
    peers_digest: int | None = None  # of the peers that the forecast asked for; None if it asked for none
    backtest_digest: int | None = None  # likewise for the backtests, as the peers stood at `backtest_s`
    backtest_s: float | None = None


class CellStatus(msgspec.Struct, frozen=True):
    """Holds a row of the `cell_status` view, with its columns in order. Times are ISO 8601 text."""

    cell_id: str
    cell_type: str | None
    state: State
    sample_count: int
    last_seen: str | None
    day: float | None
    capacity_ah: float | None
    soh_percent: float | None
    eol_day: float | None
    eol_day_low: float | None
    eol_day_high: float | None
    eol_at: str | None
    remaining_days: float | None
    remaining_cycles: float | None
    knee_day: float | None
    basis: Basis
    warning: str | None
    model_id: str | None
    eol_at_low: str | None
    eol_at_high: str | None
    first_seen: str | None
    eol_percent: float | None
    capacity_basis: str | None
    stray_count: int
    excluded: int
    note: str | None
    cycle: float | None
    eol_cycle: float | None
    eol_cycle_low: float | None
    eol_cycle_high: float | None
    group_name: str | None
    end_reason: str | None
    capacity: float | None
    capacity_unit: str
    capacity_mah_g: float | None
    capacity_mah_cm2: float | None
    channel: str | None


class ListedCell(CellStatus, frozen=True):
    """Holds a cell's status as the dashboard and `fadecast status` list it."""

    condition: str  # one word for how it stands: see `views.cell_list`


class Alert(msgspec.Struct, frozen=True):
    """Holds an alert that is about to be stored."""

    subject: str
    kind: str
    message: str
    daemon: str | None
    at_s: float
    raised_s: float
    mqtt: str
    webhook: str


class TrainingRun(msgspec.Struct, frozen=True):
    """Holds one attempt to retrain a cell type, and what was decided."""

    cell_type: str
    at_s: float
    previous_id: str | None
    finished_cells: int
    window_count: int
    outcome: str = ""
    reason: str = ""
    candidate_id: str | None = None
    scores: Scores = {}


class AlertRow(msgspec.Struct, frozen=True):
    """Holds a row of the `alerts` view."""

    id: int
    cell_id: str | None
    kind: str
    message: str
    happened_at: str
    raised_at: str
    cleared_at: str | None
    mqtt: str
    webhook: str


class RefusalRow(msgspec.Struct, frozen=True):
    """Holds a row of the `refusals` view."""

    id: int
    received_at: str
    topic: str
    reason: str
    detail: str
    payload: str


class ModelRow(msgspec.Struct, frozen=True):
    """Holds a row of the `models` view."""

    model_id: str
    cell_type: str
    is_active: int
    source: str
    created_at: str
    cell_count: int
    scores: Scores


class DecisionRow(msgspec.Struct, frozen=True):
    """Holds a row of the `training_decisions` view."""

    id: int
    cell_type: str
    decided_at: str
    outcome: str
    reason: str
    candidate_id: str | None
    previous_id: str | None
    finished_cells: int
    window_count: int
    scores: Scores


class Selection(msgspec.Struct, frozen=True):
    """Says which cells to list, in what order, and which page of them."""

    show: Show = "all"
    text: str = ""  # in the id, the type, the group, the note or an attribute
    sort: Sort = "eol_at"
    descending: bool = False
    limit: int | None = None
    offset: int = 0
    cell_id: str | None = None
    group_name: str | None = None
    attributes: dict[str, str] = {}  # that it must have; an empty value asks for a cell without that one
