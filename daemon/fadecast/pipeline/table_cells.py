"""The update of a cell that is known only by its capacity tables: its health, its forecasts and its status."""

import time

import numpy as np
from msgspec.structs import replace
from sqlalchemy import Connection

from fadecast.features.cell_limits import CellLimits
from fadecast.features.spec import CellSpec
from fadecast.health import CycleTable, Health, assess
from fadecast.model.general.forecast import table_forecast
from fadecast.pipeline import alerts
from fadecast.pipeline.cell_config import CellConfig
from fadecast.pipeline.cell_data import StoredTable, positive, read_table
from fadecast.pipeline.cell_type import spec_from
from fadecast.pipeline.cycle_rows import table_cycles
from fadecast.pipeline.forecasts import ISSUED_WITHIN_S, NONE, HistoryPlan, Moment
from fadecast.pipeline.health_warnings import health_warnings
from fadecast.pipeline.peer_curves import LabPeers, peer_row
from fadecast.pipeline.plans import Depth, Update, backtests_are_stale, note_backtest_peers
from fadecast.pipeline.status import compose
from fadecast.pipeline.stored_formats import digest
from fadecast.pipeline.windows import WindowPlan
from fadecast.samples import DAY_S
from fadecast.settings import CellType, Settings
from fadecast.settings.cell_types import AUTO
from fadecast_storage import derived
from fadecast_storage.peer_curves import Dependant
from fadecast_storage.records import Cell, Status

_BACKTEST_SHARES = (0.25, 0.5, 0.75, 0.9)  # the track record's stages: of a life, or of a table that has not ended


def plan_table(settings: Settings, connection: Connection, cell: Cell, old: Status, depth: Depth) -> Update:
    """Plan the update of a cell that has capacity tables."""
    stored, type_name = read_table(connection, cell.id), settings.type_of(cell.cell_id) or AUTO
    spec = _spec(settings.cell_types[type_name], stored)
    table = stored.cycle_table(spec)
    health, config = assess(table, spec), CellConfig(type_name, spec, None)
    starts_s = stored.columns.get("time_s", np.full(len(table), np.nan)) - table.day * DAY_S
    first_s = float(starts_s[np.isfinite(starts_s)][-1]) if np.isfinite(starts_s).any() else None
    plan = WindowPlan({}, first_s, 0, last_s=first_s and first_s + float(table.day[-1]) * DAY_S)
    corrections = [one[:3] for one in stored.corrections]
    data_digest = digest(spec, corrections, stored.to_ah, {name: one.tobytes() for name, one in stored.columns.items()})
    update = Update(cell, config, plan, replace(old, data_digest=data_digest, full_ah=health.full), is_assessed=True)
    update.peer = peer_row(connection, cell.id, health, table, first_s)
    if data_digest != old.data_digest:
        update.cycles.table = table_cycles(stored.columns, table.capacity, health, stored.to_ah)
        plan.changed_from = 0
    # A cell that has ended, and has no dates, asks for no peers and so need not wait for their curves.
    if depth is Depth.CURVES and not (health.end and first_s is None and old.backtest_s is None):
        return update
    # Days that leave out a pause put `first_s` late, which would show a backtest what peers did after its moment.
    earliest_s = first_s and float(np.nanmin(starts_s))
    peers = LabPeers(connection, Dependant(cell.id, cell.cell_id, cell.group_name, config.text, True), earliest_s)
    now = Moment(health, NONE if health.end else table_forecast(health, peers.present), None, first_s)
    update.history = _plan_history(connection, update, old, table, now, peers, depth)
    update.signals = alerts.Watcher(settings.alerts, connection, cell, old).finish(now, plan.last_s)
    status = compose(now, cell.stopped, list(health_warnings(cell.cell_id, health, is_table=True)), stored.attributes)
    capacity = status.capacity_ah and status.capacity_ah * float(stored.columns["capacity"][0] / table.capacity[0])
    capacity_ah = capacity * stored.to_ah if capacity and stored.to_ah > 0 else None
    status = replace(status, capacity=capacity, capacity_unit=stored.unit, capacity_ah=capacity_ah)
    status = _in_days(status, positive(stored.attributes, "cycles_per_day"))
    update.status = replace(status, data_digest=data_digest, peers_digest=peers.present_digest)
    update.curve = now.forecast.curve
    return update


def _spec(entry: CellType, stored: StoredTable) -> CellSpec:
    """A table in percent is already a health. Another unit can be held against a nominal capacity only through Ah."""
    if stored.unit == "%":
        entry = entry.model_copy(update={"nominal_capacity_ah": 100.0})
    elif not stored.to_ah > 0 or (stored.unit != "Ah" and entry.eol_reference == "first"):
        entry = entry.model_copy(update={"nominal_capacity_ah": None})
    # The first few rows alone tell its size, so that later ones cannot change what it was at a past moment.
    return spec_from(entry, CellLimits(float(f"{np.median(stored.columns['capacity'][:3]):.3g}")))


def _in_days(status: Status, cycles_per_day: float | None) -> Status:
    """Give a table of cycles its days, from the pace that the user gave."""
    if not cycles_per_day or status.day is not None:
        return status
    cycles = {"day": status.cycle} | {
        f"{kind}_day{end}": getattr(status, f"{kind}_cycle{end}")
        for kind in ("eol", "stopped")
        for end in ("_low", "", "_high")
    }
    return replace(status, **{name: cycle and cycle / cycles_per_day for name, cycle in cycles.items()})


def _plan_history(
    connection: Connection, update: Update, old: Status, table: CycleTable, now: Moment, peers: LabPeers, depth: Depth
) -> HistoryPlan:
    """A table has backtests at a few stages, and keeps each forecast that was issued when its newest row came."""
    health, plan, last = now.health, update.windows, len(table) - 1
    kinds = derived.forecast_kinds(connection, update.cell.id)
    redo_from = 0 if depth is Depth.ALL and backtests_are_stale(old, peers) else plan.changed_from
    history = HistoryPlan([at for at, is_backtest in kinds.items() if at > last or (is_backtest and at >= redo_from)])
    said = kinds.keys() - history.dropped
    is_anew, is_fresh = (
        not any(kinds[at] for at in said),
        abs(time.time() - (plan.last_s or time.time())) < ISSUED_WITHIN_S,
    )
    rows = (set(_stage_rows(health)) if is_anew else set()) | ({last} if not (health.end or is_fresh) else set())
    rows -= said | ({last} if is_fresh else set())
    for at in sorted(rows):
        past = assess(table[: at + 1], health.spec)
        history.rows.append(Moment(past, NONE if past.end else table_forecast(past, peers.past)).row(at))
    if is_fresh and not health.end and last not in said:
        history.rows.append(replace(now.row(last), is_backtest=0))
    moment_s = plan.first_s + float(table.day[max(rows)]) * DAY_S if rows and plan.first_s else None
    note_backtest_peers(history, old, peers, moment_s, is_anew)
    return history


def _stage_rows(health: Health) -> list[int]:
    """The last row before each stage, so that the track record scores it there."""
    ages = health.table.cycle if health.curve.by_cycle else health.table.day
    counts = [int(np.searchsorted(ages, share * (health.life or ages[-1]))) for share in _BACKTEST_SHARES]
    return [health.earlier_cycles + count - 1 for count in counts if count >= 3 and np.isfinite(ages[-1])]
