"""Rows as the program sees them. Each field is the column of that name: see `tables` and `views`."""

from typing import Literal

import msgspec

Basis = Literal["model", "trend", "observed", "none"]
State = Literal["needs_type", "waiting", "running", "stopped", "end_of_life"]
Scores = dict[str, float]  # by name, such as held_out_eol_median_percent


class Cell(msgspec.Struct, frozen=True):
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


class Window(msgspec.Struct, frozen=True):
    """Its carry and its histogram are large and seldom wanted, so they are read apart."""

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
    eol_s: float | None = None
    new_cell_s: float | None = None
    sqrt_day: float | None = None
    summary: bytes = b""
    shares: tuple[float | None, ...] = ()  # in the order of SHARE_NAMES; none until it is closed


class Discharge(msgspec.Struct, frozen=True):
    window_index: int
    position: int
    start_s: float
    end_s: float
    capacity_ah: float
    mean_current_a: float
    is_full: int
    is_comparable: int
    cycle: int
    series: int | None
    carried: int
    health_ah: float | None
    charge_ah: float | None
    charge_wh: float | None
    discharge_wh: float
    throughput_ah: float
    resistance_ohm: float | None
    temperature_c: float | None
    top_v: float | None
    end_v: float | None
    hold_a: float | None


class Forecast(msgspec.Struct, frozen=True):
    """What was said of a cell when a window closed."""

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


class Status(msgspec.Struct, frozen=True):
    """A cell's present state, as it is stored."""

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
    series: int | None = None
    from_checkups: int = 0
    end_reason: str | None = None


class CellStatus(msgspec.Struct, frozen=True):
    """A row of the `cell_status` view, with its columns in order. Times are ISO 8601 text."""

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


class ListedCell(CellStatus, frozen=True):
    condition: str  # one word for how it stands: see `dashboard`


class Alert(msgspec.Struct, frozen=True):
    subject: str
    kind: str
    message: str
    daemon: str | None
    at_s: float
    raised_s: float
    mqtt: str
    webhook: str


class TrainingRun(msgspec.Struct, frozen=True):
    cell_type: str
    at_s: float
    previous_id: str | None
    finished_cells: int
    window_count: int
    outcome: str = ""
    reason: str = ""
    candidate_id: str | None = None
    scores: Scores = {}
