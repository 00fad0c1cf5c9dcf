"""From a cell's stored samples to its windows, discharges, forecasts and alerts.

Live data, replay, import and rebuild all come through here. The work is planned from a read-only view and
then written in a short transaction, which is dropped if the cell has changed meanwhile.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
from msgspec.structs import asdict, replace
from sqlalchemy import Connection

from fadecast.model.results import Curve, Forecast
from fadecast.pipeline import alerts
from fadecast.pipeline.forecasting import ForecastPlan, plan_forecasts
from fadecast.pipeline.packing import pack
from fadecast.pipeline.recipes import Recipe, adopt_settings, recipe_of
from fadecast.pipeline.status import compose
from fadecast.pipeline.windowing import WindowPlan, discharge_rows, plan_windows
from fadecast.workspace import Lab
from fadecast_storage import cells, derived, samples
from fadecast_storage.records import Cell, Status
from fadecast_storage.tables import Pending

_TRIES = 5


@dataclass(frozen=True)
class Update:
    cell: Cell
    recipe: Recipe | None
    windows: WindowPlan
    forecasts: ForecastPlan | None
    status: Status
    signals: list[alerts.Signal]


def plan_update(lab: Lab, connection: Connection, cell: Cell) -> Update:
    type_name = lab.settings.type_of(cell.cell_id)
    recipe = None if type_name is None else recipe_of(lab, connection, type_name)
    spec, text = (recipe.spec, recipe.text) if recipe else (None, None)
    plan = plan_windows(connection, cell, spec, same_recipe=cell.recipe == text)
    made = plan_forecasts(connection, cell, plan, recipe) if recipe else ForecastPlan()
    old = derived.read_status(connection, cell.id)
    latest = made.latest if made else Forecast("none")
    if made is None and old.forecast:
        latest = msgspec.msgpack.decode(old.forecast, type=Forecast)
    new = compose(cell, plan, recipe, latest)
    is_news = (made is not None and bool(made.rows)) or _news_in(new) != _news_in(old) or not old.version
    new = replace(new, version=old.version + is_news, forecast=pack(replace(latest, curve=Curve())))
    signals = []
    if recipe and lab.settings.alerts.enabled:
        fresh = made.rows if made else []
        reach = round(2 * lab.settings.alerts.faster_than_days)
        earlier = derived.last_forecasts(connection, cell.id, reach) if fresh else []
        signals = alerts.cell_signals(lab.settings.alerts, cell.open_window, plan, earlier, fresh)
    return Update(cell, recipe, plan, made, new, signals)


def _news_in(status: Status) -> tuple[object, ...]:
    """What is worth publishing again when it changes."""
    dates = status.eol_day, status.eol_day_low, status.eol_day_high
    return status.state, status.basis, status.model_id, bool(status.warning), *dates


def commit_updates(lab: Lab, updates: Sequence[Update]) -> int:
    """Returns how many still applied. The others' cells stay pending."""
    with lab.db.write() as connection:
        ordered = sorted(updates, key=lambda update: update.cell.cell_id)  # the order of row locks
        current = [update for update in ordered if _claim(connection, update)]
        for update in current:
            _write(lab, connection, update)
        samples.pack(connection, [packing for update in current for packing in update.windows.packings])
        derived.write_statuses(connection, {update.cell.id: update.status for update in current})
    return len(current)


def _claim(connection: Connection, update: Update) -> bool:
    plan, recipe = update.windows, update.recipe
    open_window = max(plan.rows, default=None)
    values = {
        "pending": Pending.NOTHING.value,
        "derived_s": time.time(),
        "cell_type": recipe and recipe.type_name,
        "recipe": recipe and recipe.text,
        "stray_count": plan.stray_count,
        "open_window": open_window,
        "first_s": plan.first_s,
        "last_s": None if open_window is None else plan.rows[open_window].last_s,
    }
    return cells.change_if_current(connection, update.cell, values)


def _write(lab: Lab, connection: Connection, update: Update) -> None:
    key, plan, made = update.cell.id, update.windows, update.forecasts
    built = [(plan.rows[index], one.carry, one.histogram) for index, one in plan.rebuilt.items()]
    derived.write_windows(connection, key, built, discharge_rows(plan), plan.gone)
    if made is not None:
        derived.write_shares(connection, key, made.reshared)
        derived.write_forecasts(connection, key, made.rows, asdict(made.latest.curve))
    alerts.apply_signals(lab, connection, update.cell.cell_id, update.signals, update.cell.daemon)


def catch_up(lab: Lab, cell_id: str) -> None:
    """Bring one cell up to date now. If live samples keep getting in first, their daemon does it."""
    if not lab.has_adopted_settings:
        adopt_settings(lab, mark_cells=False)
    for _ in range(_TRIES):
        with lab.db.read() as connection:
            cell = cells.get(connection, cell_id)
            if cell is None:
                return
            update = plan_update(lab, connection, cell)
        if commit_updates(lab, [update]):
            return
