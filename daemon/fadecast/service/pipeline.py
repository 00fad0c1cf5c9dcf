"""From a cell's stored samples to its windows, discharges, forecasts and alerts.

Live data, replay, import and rebuild all come through here. The work is planned from a read-only view and
then written in a short transaction, which is dropped if the cell has changed meanwhile.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import msgspec
from sqlalchemy import Connection

from fadecast.model.results import Forecast
from fadecast.service import alerts, outlook
from fadecast.service.child import Child
from fadecast.service.forecasting import ForecastPlan, plan_forecasts
from fadecast.service.lab import Lab
from fadecast.service.packing import pack
from fadecast.service.registry import Recipe, adopt_settings, recipe_of
from fadecast.service.windowing import WindowPlan, discharge_rows, plan_windows
from fadecast_storage import cells, derived, samples
from fadecast_storage.database import Row
from fadecast_storage.tables import Pending

_NEWS = ("state", "eol_day", "eol_day_low", "eol_day_high", "basis", "model_id")  # worth publishing again
_TRIES = 5


@dataclass(frozen=True)
class Update:
    cell: Row
    recipe: Recipe | None
    windows: WindowPlan
    forecasts: ForecastPlan | None
    outlook: Row
    signals: list[alerts.Signal]


def plan_update(lab: Lab, connection: Connection, cell: Row) -> Update:
    type_name = lab.settings.type_of(cell["cell_id"])
    recipe = None if type_name is None else recipe_of(lab, connection, type_name)
    spec, text = (recipe.spec, recipe.text) if recipe else (None, None)
    plan = plan_windows(connection, cell, spec, same_recipe=cell["recipe"] == text)
    made = plan_forecasts(connection, cell, plan, recipe) if recipe else ForecastPlan()
    old = derived.read_outlook(connection, cell["id"]) or {"forecast": None, "version": 0}
    latest = made.latest if made else Forecast("none")
    if made is None and old["forecast"]:
        latest = msgspec.msgpack.decode(old["forecast"], type=Forecast)
    new = outlook.compose(cell, plan, recipe, latest)
    is_news = made is not None and bool(made.rows)
    is_news |= any(new[name] != old.get(name) for name in _NEWS) or bool(new["warning"]) != bool(old.get("warning"))
    new |= {"cell": cell["id"], "version": old["version"] + is_news}
    new["forecast"] = pack(msgspec.structs.replace(latest, curve=Forecast("none").curve))
    signals = []
    if recipe and lab.settings.alerts.enabled:
        fresh = made.rows if made else []
        reach = round(2 * lab.settings.alerts.faster_than_days)
        earlier = derived.last_forecasts(connection, cell["id"], reach) if fresh else []
        signals = alerts.cell_signals(lab.settings.alerts, cell, plan, earlier, fresh)
    return Update(cell, recipe, plan, made, new, signals)


def commit_updates(lab: Lab, updates: Sequence[Update]) -> int:
    """Returns how many still applied. The others' cells stay pending."""
    with lab.db.write() as connection:
        ordered = sorted(updates, key=lambda update: str(update.cell["cell_id"]))  # the order of row locks
        current = [update for update in ordered if _claim(connection, update)]
        for update in current:
            _write(lab, connection, update)
        samples.pack(connection, [packing for update in current for packing in update.windows.packings])
        derived.write_outlooks(connection, [update.outlook for update in current])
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
        "last_s": None if open_window is None else plan.rows[open_window]["last_s"],
    }
    return cells.change_if_current(connection, update.cell, values)


def _write(lab: Lab, connection: Connection, update: Update) -> None:
    key, plan, made = update.cell["id"], update.windows, update.forecasts
    rows = [plan.rows[index] for index in plan.rebuilt]
    derived.write_windows(connection, key, rows, discharge_rows(key, plan), plan.gone)
    if made is not None:
        curve = msgspec.structs.asdict(made.latest.curve)
        points = [dict(zip(curve, point, strict=True), cell=key) for point in zip(*curve.values(), strict=True)]
        derived.write_shares(connection, key, made.reshared)
        derived.write_forecasts(connection, key, made.rows, points)
    alerts.apply_signals(lab, connection, update.cell["cell_id"], update.signals, update.cell["daemon"])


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


@contextmanager
def catching_up(lab: Lab) -> Iterator[Callable[[str], None]]:
    """Gives a function that takes cell ids. All those cells are up to date when the block ends.

    A second process starts on them meanwhile, from the first. This one then goes through them from the last,
    so nothing depends on the other, and what it has done already takes no time.
    """
    names: list[str] = []
    with ExitStack() as stack:
        other: Child | None = None

        def add(cell_id: str) -> None:
            nonlocal other
            if names and other is None and (os.cpu_count() or 1) > 1:
                other = Child(lab.settings, "catch-up")
                stack.callback(other.stop, 0.0)
                other.tell(names[0])
            names.append(cell_id)
            if other:
                other.tell(cell_id)

        yield add
        for name in reversed(names):
            catch_up(lab, name)
