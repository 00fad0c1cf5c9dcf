"""From a cell's stored samples to its windows, discharges, forecasts and alerts.

Live data, replay, import and rebuild all come through here. The work is planned from a read-only view and
then written in a short transaction, which is dropped if the cell has changed meanwhile.
"""

import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from msgspec.structs import asdict, replace
from sqlalchemy import Connection

from fadecast.model.results import Curve
from fadecast.pipeline import alerts
from fadecast.pipeline.cell_config import CellConfig, adopt_settings, config_of
from fadecast.pipeline.cell_type import identify
from fadecast.pipeline.forecasts import ForecastPlan, plan_forecasts
from fadecast.pipeline.peer_curves import forget_candidates
from fadecast.pipeline.status import status_of
from fadecast.pipeline.stored_formats import pack, unpack_forecast
from fadecast.pipeline.table_cells import plan_table
from fadecast.pipeline.windows import WindowPlan, discharge_rows, plan_windows
from fadecast.workspace import Lab
from fadecast_storage import cells, derived, peer_curves, samples
from fadecast_storage.records import Cell, Status
from fadecast_storage.tables import Pending

_TRIES = 5  # after which a cell that keeps changing is left to its daemon


@dataclass(frozen=True)
class Update:
    """All that is to be written for one cell."""

    cell: Cell  # with its group and what was found of it up to date
    config: CellConfig
    windows: WindowPlan
    forecasts: ForecastPlan | None
    status: Status
    signals: list[alerts.Signal]


def plan_update(lab: Lab, connection: Connection, cell: Cell, defer: bool = False) -> Update:
    """Work out a cell's update. With `defer`, forecasts that use peers wait, and the cell stays pending."""
    settings, old = lab.settings, derived.read_status(connection, cell.id)
    cell = replace(cell, group_name=settings.group_of(cell.cell_id, cell.given_group))
    made: ForecastPlan | None
    if cell.is_table:
        config, plan, made, new = plan_table(settings, connection, cell, defer)
        latest = made.latest
    else:
        type_name, spec, found = identify(settings, connection, cell)
        cell, config = replace(cell, found=found), config_of(connection, type_name, spec)
        plan = plan_windows(connection, cell, spec, same_config=cell.recipe == config.text)
        made = plan_forecasts(connection, cell, plan, config, defer)
        latest = made.latest if made else unpack_forecast(old.forecast)
        new = status_of(cell, plan, config, latest)
    is_news = (made is not None and bool(made.rows)) or _news_in(new) != _news_in(old) or not old.version
    new = replace(new, version=old.version + is_news, forecast=pack(replace(latest, curve=Curve())))
    return Update(cell, config, plan, made, new, _signals(lab, connection, cell, plan, made))


def _signals(
    lab: Lab, connection: Connection, cell: Cell, plan: WindowPlan, made: ForecastPlan | None
) -> list[alerts.Signal]:
    settings = lab.settings.alerts
    if not (settings.enabled and plan.rows):
        return []
    signals = list(alerts.heat_signals(settings, cell.open_window, plan))
    if made and made.is_deferred:
        return signals
    since = min(plan.rows) if cell.open_window is None else cell.open_window
    since, fresh = (min(since, made.new_from), made.rows) if made else (since, [])
    earlier = derived.last_forecasts(connection, cell.id, round(2 * settings.faster_than_days)) if fresh else []
    return signals + alerts.life_signals(settings, since, plan, earlier, fresh)


def _news_in(status: Status) -> tuple[object, ...]:
    """Pick out the parts of a status whose change is worth publishing."""
    dates = status.eol_day, status.eol_day_low, status.eol_day_high
    return status.state, status.basis, status.model_id, bool(status.warning), *dates


def commit_updates(lab: Lab, updates: Sequence[Update]) -> int:
    """Write the updates whose cells have not changed meanwhile, and count them. The other cells stay pending."""
    with lab.db.write() as connection:
        ordered = sorted(updates, key=lambda update: update.cell.cell_id)  # the order of row locks
        current = [update for update in ordered if _claim(lab, connection, update)]
        for update in current:
            _write(lab, connection, update)
        samples.compact(connection, [compaction for update in current for compaction in update.windows.compactions])
        derived.write_statuses(connection, {update.cell.id: update.status for update in current})
    return len(current)


def _claim(lab: Lab, connection: Connection, update: Update) -> bool:
    cell, plan, made = update.cell, update.windows, update.forecasts
    values: cells.CellChanges = {
        "pending": (Pending.WINDOWS if made and made.is_deferred else Pending.NOTHING).value,
        "derived_s": time.time(),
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
    key, plan, made = update.cell.id, update.windows, update.forecasts
    built = [(plan.rows[index], one.carry, one.histogram) for index, one in plan.rebuilt.items()]
    derived.write_windows(connection, key, built, discharge_rows(plan), plan.gone)
    if made is not None:
        derived.write_shares(connection, key, made.reshared)
        derived.write_forecasts(connection, key, made.since, made.rows, asdict(made.latest.curve))
        peer_curves.write(connection, key, made.peer_curve)
    alerts.apply_signals(lab, connection, update.cell.cell_id, update.signals, update.cell.daemon)


def catch_up(lab: Lab, cell_id: str, defer: bool = False) -> None:
    """Bring one cell up to date now. If live samples keep getting in first, their daemon does it."""
    if not lab.has_adopted_settings:
        adopt_settings(lab, mark_cells=False)
    for _ in range(_TRIES):
        with lab.db.read() as connection:
            cell = cells.get(connection, cell_id)
            if cell is None or (defer and not cell.pending and cell.entry == lab.settings.entry_text(cell_id)):
                return
            update = plan_update(lab, connection, cell, defer)
        if commit_updates(lab, [update]):
            return


def finish_deferred(lab: Lab, cell_ids: Collection[str]) -> None:
    """Make the forecasts that waited for these cells' curves, and give other imported cells the benefit of them."""
    forget_candidates()
    with lab.db.read() as connection:
        listed = cells.all_cells(connection)
        types = {cell.cell_type for cell in listed if cell.cell_id in cell_ids}
        others = [cell for cell in listed if cell.cell_type in types and cell.daemon is None and not cell.pending]
        by_general = [cell for cell in others if derived.read_status(connection, cell.id).basis == "trend"]
    for cell in (*(cell for cell in listed if cell.pending and cell.cell_id in cell_ids), *by_general):
        catch_up(lab, cell.cell_id)
