"""From a cell's stored samples to its windows, discharges, forecasts and alerts.

Live data, replay, import and rebuild all come through here. The work is planned from a read-only view and
then written in a short transaction, which is dropped if the cell has changed meanwhile.
"""

import time
from collections.abc import Sequence

from msgspec.structs import asdict, replace
from sqlalchemy import Connection

from fadecast.pipeline.alerts import apply_signals
from fadecast.pipeline.plans import Depth, Update
from fadecast.pipeline.sample_cells import plan_samples
from fadecast.pipeline.table_cells import plan_table
from fadecast.samples import DAY_S
from fadecast.workspace import Lab
from fadecast_storage import cells, derived, edits, peer_curves, samples
from fadecast_storage.records import Cell, Status
from fadecast_storage.tables import Pending

CURVES_DONE = -1.0  # in place of when a pending cell was last worked out: only its forecasts were left for later


def plan_update(lab: Lab, connection: Connection, cell: Cell, depth: Depth = Depth.PRESENT) -> Update:
    """Work out a cell's results from a read. Nothing is written yet."""
    old = derived.read_status(connection, cell.id)
    cell = replace(cell, group_name=lab.settings.group_of(cell.cell_id, cell.named_group))
    update = (plan_table if cell.is_table else plan_samples)(lab.settings, connection, cell, old, depth)
    status, history = update.status, update.history
    if history:
        status = replace(status, backtest_s=history.backtest_s, backtest_digest=history.backtest_digest)
    is_news = bool(history and (history.rows or not old.version)) or _news_in(status) != _news_in(old)
    update.status = replace(status, version=old.version + is_news)
    return update


def with_new_peers(cell: Cell) -> Cell:
    """Have a cell planned in full, even if all that it knows of is that its open window has grown."""
    return replace(cell, pending=Pending.WINDOWS.value)


def _news_in(status: Status) -> tuple[object, ...]:
    """What is worth publishing again when it changes."""
    dates = status.eol_day, status.eol_day_low, status.eol_day_high, status.eol_cycle
    return status.state, status.basis, status.model_id, bool(status.warning), *dates


def commit_updates(lab: Lab, updates: Sequence[Update]) -> list[Update]:
    """Write planned updates in one transaction, and return those that still applied. The others' cells stay pending."""
    with lab.db.write() as connection:
        ordered = sorted(updates, key=lambda update: update.cell.cell_id)  # the order of row locks
        current = [update for update in ordered if _claim(lab, connection, update)]
        for update in current:
            _write(lab, connection, update)
        samples.compact(connection, [one for update in current for one in update.windows.compactions])
        derived.write_statuses(connection, {update.cell.id: update.status for update in current})
    return current


def set_aside(lab: Lab, cell: Cell, warning: str) -> None:
    """Withdraw the results of a cell that could not be worked out. With no recipe, the next try starts afresh."""
    with lab.db.write() as connection:
        if cells.change_if_current(connection, cell, {"pending": Pending.NOTHING.value, "recipe": None}):
            old = derived.read_status(connection, cell.id)
            status = Status("waiting", warning=warning, version=old.version + (old.warning != warning))
            derived.write_statuses(connection, {cell.id: status})


def _claim(lab: Lab, connection: Connection, update: Update) -> bool:
    cell, plan, is_deferred = update.cell, update.windows, update.is_assessed and not update.history
    values: cells.CellChanges = {
        "pending": (Pending.WINDOWS if is_deferred else Pending.NOTHING).value,
        "derived_s": CURVES_DONE if is_deferred else time.time(),
        "cell_type": update.config.type_name,
        "recipe": update.config.text,
        "entry": lab.settings.entry_text(cell.cell_id),
        "found": cell.found,
        "group_name": cell.group_name,
        "stray_count": plan.stray_count,
        "open_window": max(plan.rows, default=None),
        "first_s": plan.first_s,
        "last_s": plan.last_s,
    }
    return cells.change_if_current(connection, cell, values)


def _write(lab: Lab, connection: Connection, update: Update) -> None:
    cell, plan, cycles = update.cell, update.windows, update.cycles
    built = [(plan.rows[index], one.carry, one.histogram) for index, one in plan.rebuilt.items()]
    derived.write_windows(connection, cell.id, built, cycles.new if update.is_assessed else None, plan.gone)
    if update.is_assessed:
        derived.write_shares(connection, cell.id, update.reshared)
        derived.write_roles(connection, cell.id, cycles.windows, cycles.roles)
        peer_curves.write(connection, cell.id, update.peer)
    if cycles.table is not None:
        derived.write_table_cycles(connection, cell.id, cycles.table)
    if cell.first_s and plan.first_s and cell.first_s != plan.first_s:
        derived.shift_forecasts(connection, cell.id, (cell.first_s - plan.first_s) / DAY_S)
    if history := update.history:
        derived.write_forecasts(connection, cell.id, history.dropped, history.rows, asdict(update.curve))
    elif update.is_assessed:  # the next update will no longer see what changed
        edits.delete_backtests(connection, cell.id, plan.changed_from)
    apply_signals(lab, connection, cell.cell_id, update.signals, cell.daemon)
