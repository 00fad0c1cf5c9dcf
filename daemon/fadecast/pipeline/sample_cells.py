"""The update of a cell with samples: its windows, then its health, its forecasts, its status and its alerts."""

from dataclasses import replace as copied

from msgspec.structs import replace
from sqlalchemy import Connection

from fadecast.features.faults import MISREAD
from fadecast.features.spec import WINDOW_S, unlike
from fadecast.model.history import history_of
from fadecast.pipeline import alerts, warnings
from fadecast.pipeline.cell_config import CellConfig, config_of, parse_config
from fadecast.pipeline.cell_data import channel_of
from fadecast.pipeline.cell_type import identify
from fadecast.pipeline.cycle_rows import window_cycles
from fadecast.pipeline.forecasts import NONE, Forecaster, HistoryPlan, Moment, fill_shares
from fadecast.pipeline.health_warnings import health_warnings
from fadecast.pipeline.peer_curves import LabPeers, peer_row
from fadecast.pipeline.plans import Depth, Update, backtests_are_stale, note_backtest_peers
from fadecast.pipeline.status import compose, with_pause
from fadecast.pipeline.stored_formats import digest, unpack_forecast, unpack_summary
from fadecast.pipeline.windows import WindowPlan, plan_windows
from fadecast.settings import Settings
from fadecast_storage import annotations, derived
from fadecast_storage.peer_curves import Dependant
from fadecast_storage.records import Cell, Status


def plan_samples(settings: Settings, connection: Connection, cell: Cell, old: Status, depth: Depth) -> Update:
    """Plan a cell's update. While its open window only grows, the work does not depend on the length of its history."""
    type_name, spec, found = identify(settings, connection, cell)
    cell, config = replace(cell, found=found), config_of(connection, type_name, spec)
    plan = plan_windows(connection, cell, spec, may_skip_closed=cell.recipe == config.text)
    if plan.is_only_open and _open_digest(cell, plan) == old.data_digest and plan.first_s == cell.first_s:
        heat = list(alerts.heat_signals(settings.alerts, cell.open_window, plan))
        status = with_pause(old, unpack_forecast(old.forecast), plan)
        return Update(cell, config, plan, status, signals=heat)
    if plan.is_only_open:
        plan = plan_windows(connection, cell, spec, may_skip_closed=False)
    if plan.first_s is None:
        history = HistoryPlan(dropped=list(derived.forecast_kinds(connection, cell.id)))
        return Update(cell, config, plan, Status("waiting"), is_assessed=True, history=history)
    update = Update(cell, config, plan, old, reshared=fill_shares(connection, cell, plan, config), is_assessed=True)
    if cell.first_s != plan.first_s or (cell.recipe and parse_config(cell.recipe).spec != spec):
        plan.changed_from = min(plan.rows)
    update.signals += alerts.heat_signals(settings.alerts, cell.open_window, plan)
    _assess_and_forecast(settings, connection, update, plan.first_s, depth)
    return update


def _open_digest(cell: Cell, plan: WindowPlan) -> int:
    """All in the open window that a status rests on, but for the time that has passed."""
    summary = unpack_summary(plan.rows[max(plan.rows)].summary)
    return digest(summary.cycles, summary.faults, summary.channel, summary.knows_offset, cell.guessed_time_unit)


def _uses_peers(config: CellConfig) -> bool:
    model = config.model
    return model is None or model.general_share > 0 or unlike(config.spec, model.spec) is not None


def _assess_and_forecast(
    settings: Settings, connection: Connection, update: Update, first_s: float, depth: Depth
) -> None:
    cell, config, plan, old = update.cell, update.config, update.windows, update.status
    corrections = annotations.read_corrections(connection, cell.id)
    whole = history_of(channel_of(connection, cell.id, plan.rows.values(), config.spec, corrections), len(plan.rows))
    closed = history_of(whole.channel, len(plan.rows) - 1, whole)
    update.cycles = window_cycles(plan, whole)
    # A curve that changed with every cycle would keep all the cells that lean on it busy.
    offered = whole if whole.health.end or whole.health.checkups else closed
    table = whole.channel.table[: len(offered.health.roles)]
    update.peer = peer_row(connection, cell.id, offered.health, table, first_s)
    now = Moment(whole.health, NONE, unpack_summary(plan.rows[max(plan.rows)].summary), first_s)
    if depth is Depth.CURVES and _uses_peers(config):
        # Its forecast is still the old one, but its cycles are stored against the new 100 %.
        update.status = replace(old, full_ah=whole.health.full, data_digest=None)
        return
    peers = LabPeers(connection, Dependant(cell.id, cell.cell_id, cell.group_name, config.text, False), first_s)
    forecaster = Forecaster(plan, whole, closed, config, peers)
    made, is_news = forecaster.present()
    now = copied(now, forecast=made)
    watcher = alerts.Watcher(settings.alerts, connection, cell, old)
    update.history, update.curve = _plan_history(connection, update, forecaster, peers, watcher, depth), made.curve
    update.signals += watcher.finish(now, plan.last_s)
    status = replace(
        _status(connection, update, now),
        model_id=config.model_id,
        data_digest=None if is_news else _open_digest(cell, plan),
        peers_digest=peers.present_digest,
    )
    update.status = status if is_news else with_pause(status, made, plan)


def _status(connection: Connection, update: Update, now: Moment) -> Status:
    cell, plan, config = update.cell, update.windows, update.config
    *_, (_, open_row) = rows = list(plan.rows.items())[-2:]
    summaries = [unpack_summary(row.summary) for _, row in rows]
    faults, channel = summaries[0].faults | summaries[-1].faults, summaries[-1].channel
    notes = [
        *warnings.of_clock(cell, plan.stray_count, open_row.window_index),
        *warnings.of_faults(faults, config.spec),
        *warnings.of_channel(channel),
        # A fault is a likelier cause of having no capacity than the voltage limits are.
        *health_warnings(cell.cell_id, now.health, summaries[-1].knows_offset, explains_gaps=not faults),
        *warnings.of_model(config),
    ]
    if MISREAD & faults.keys():
        now = copied(now, forecast=NONE)
    is_empty = channel.collapse is not None and channel.collapse.is_lasting
    status = compose(now, cell.stopped or is_empty, notes, annotations.read_attributes(connection, cell.id))
    return replace(status, state="waiting") if status.state == "running" and len(rows) < 2 else status


def _plan_history(
    connection: Connection,
    update: Update,
    forecaster: Forecaster,
    peers: LabPeers,
    watcher: alerts.Watcher,
    depth: Depth,
) -> HistoryPlan:
    """Drop the backtests whose grounds have changed, and make a row for each closed window that has none."""
    cell, plan, old = update.cell, update.windows, update.status
    *closed, _ = plan.rows
    kinds, is_closed = derived.forecast_kinds(connection, cell.id), set(closed)
    is_anew = depth is Depth.ALL and backtests_are_stale(old, peers)
    redo_from = min(plan.rows) if is_anew else plan.changed_from
    dropped = [k for k, is_backtest in kinds.items() if k not in is_closed or (is_backtest and k >= redo_from)]
    history, said = HistoryPlan(dropped), kinds.keys() - dropped
    # Alerts come from windows that are new, and not from those that are only worked out again.
    new_from = max(kinds, default=(cell.open_window or 0) - 1) + 1 if old.version else min(plan.rows)
    for moment, row in forecaster.at_closes(connection, [at for at, k in enumerate(closed) if k not in said]):
        history.rows.append(row)
        if row.window_index >= new_from:
            watcher.see(moment, row, plan.rows[row.window_index].last_s)
    moment_s = max(((row.window_index + 1.0) * WINDOW_S for row in history.rows if row.is_backtest), default=None)
    note_backtest_peers(history, old, peers, moment_s, is_anew or not any(kinds[k] for k in said))
    return history
