"""A cell's present state: the last closed window's forecast, amended by what has been seen since."""

import shlex
from datetime import UTC, datetime

from fadecast.features.capacity import capacity_at
from fadecast.features.faults import MISREAD, Fault
from fadecast.features.spec import WINDOW_S
from fadecast.features.timeline import COMPANY, clock_was_set
from fadecast.features.windows import PAUSE_AFTER_S, Window
from fadecast.model.results import Forecast
from fadecast.samples import DAY_S
from fadecast.service.forecasting import verdict
from fadecast.service.packing import unpack_summary
from fadecast.service.registry import Recipe
from fadecast.service.windowing import WindowPlan
from fadecast_storage.database import Row

_DATES = ("eol_day", "eol_day_low", "eol_day_high")
_FIGURES = (*_DATES, "capacity_ah", "soh_percent", "eol_percent", "remaining_cycles", "knee_day")
_BLANK: Row = dict.fromkeys((*_FIGURES, "capacity_basis", "warning", "model_id")) | {
    "basis": "none",
    "paused_days": 0.0,
}
_THEN_CORRECT = "in mqtt.sources; `fadecast cell correct` mends what is stored."
_FAULT_TEXT = {
    Fault.MILLIVOLTS: f'Voltages look like millivolts. Set voltage_unit = "mV" {_THEN_CORRECT}',
    Fault.MILLIAMPS: "Currents are far too large for nominal_capacity_ah. If they are milliamperes, "
    f'set current_unit = "mA" {_THEN_CORRECT}',
    Fault.REVERSED: "Voltage falls on charge, so the current's sign looks reversed. "
    f'Set current_sign = "discharge-positive" {_THEN_CORRECT}',
    Fault.VOLTAGE_RANGE: "Voltages lie outside this cell type's range. Check its min_voltage and max_voltage, "
    "or give the cell its own entry under cell_types.",
    Fault.OVERLAP: "Two runs of samples overlap in time, and the cycles there are left out. The logger's clock "
    "stepped back (for local time, set timezone in mqtt.sources), or two channels share this id.",
    Fault.PROBE: "The temperature probe gives error values, which are ignored. Check the probe.",
    Fault.KELVIN: f'Temperatures look like kelvin. Set temperature_unit = "K" {_THEN_CORRECT}',
}


def blank_outlook(state: str, warning: str | None = None) -> Row:
    return _BLANK | {"state": state, "warning": warning}


def compose(cell: Row, plan: WindowPlan, recipe: Recipe | None, latest: Forecast) -> Row:
    if recipe is None:
        return blank_outlook("needs_type", "No cell type matches this id. Add it to `cells` under cell_types.")
    if plan.first_s is None:
        return blank_outlook("waiting")
    *closed, index = plan.rows
    window = plan.rebuilt[index]
    assert window is not None  # the open window is always rebuilt
    before = plan.rows[closed[-1]] if closed else None
    faults = set(window.summary.faults)
    if before:
        faults |= set(unpack_summary(before["summary"]).faults)
    tracker = window.carry.tracker
    if MISREAD & faults or (before and before["new_cell_s"] != tracker.new_cell_s):
        latest = Forecast("none")
    outlook = _BLANK | verdict(latest, tracker.eol_s, plan.first_s, recipe)
    outlook |= _capacity(window, plan.rows[index]["last_s"], latest, recipe)
    outlook["eol_percent"] = 100 * recipe.spec.eol_fraction
    if tracker.eol_s is not None:
        outlook |= {"state": "end_of_life", "remaining_cycles": 0.0}
    else:
        outlook["state"] = "running" if closed else "waiting"
        if closed:
            _amend(outlook, latest, window, plan, closed[-1])
    warnings = [*_clock_warnings(cell, plan, index), *(text for f, text in _FAULT_TEXT.items() if f in faults)]
    if tracker.new_cell_s is not None:
        warnings.append(_reuse_warning(cell["cell_id"], tracker.new_cell_s))
    outlook["warning"] = " ".join(filter(None, [*warnings, outlook["warning"]])) or None
    return outlook


def _capacity(window: Window, last_s: float, latest: Forecast, recipe: Recipe) -> Row:
    nominal_ah = recipe.spec.nominal_ah
    ah, basis = capacity_at(window.carry.tracker, last_s, recipe.spec), "measured"
    if latest.soh_estimated and latest.soh_percent is not None and window.summary.capacity_ah is None:
        ah, basis = latest.soh_percent * nominal_ah / 100, "estimated"
    if ah is None:
        return {"soh_percent": None}
    return {"capacity_ah": ah, "soh_percent": 100 * ah / nominal_ah, "capacity_basis": basis}


def _amend(outlook: Row, latest: Forecast, window: Window, plan: WindowPlan, last_closed: int) -> None:
    """Cycles done since the forecast are no longer to come, and a pause since then puts the dates back."""
    if latest.remaining_cycles is not None:
        outlook["remaining_cycles"] = max(latest.remaining_cycles - window.summary.cycles, 0.0)
    forecast_s = (last_closed + 1) * WINDOW_S
    idle_s = plan.rows[window.summary.index]["last_s"] - forecast_s - window.summary.active_s
    if idle_s > PAUSE_AFTER_S and plan.first_s is not None:
        outlook["paused_days"] = idle_s / DAY_S
        for name in (*_DATES, "knee_day"):
            if outlook[name] is not None and plan.first_s + outlook[name] * DAY_S >= forecast_s:
                outlook[name] += idle_s / DAY_S


def _clock_warnings(cell: Row, plan: WindowPlan, open_index: int) -> list[str]:
    found = []
    if unit := cell["guessed_time_unit"]:
        found.append(f'Times look like {unit}, and were read so. Set time_unit = "{unit}" in mqtt.sources.')
    if plan.stray_count >= COMPANY:
        found.append(
            f"{plan.stray_count:,} samples are dated far from the rest. They are stored but not used. "
            "Check the logger's clock."
        )
    if not clock_was_set(open_index):
        found.append(
            'Samples are dated before 1990, so dates are too. Set the logger\'s clock, or time_field = "" '
            "in mqtt.sources."
        )
    return found


def _reuse_warning(cell_id: str, new_cell_s: float) -> str:
    when = datetime.fromtimestamp(new_cell_s, UTC).strftime("%Y-%m-%d %H:%M UTC")
    return (
        f"Capacity jumped back up on {when}, as if a new cell had taken this channel, so only what came "
        f"after is used. `fadecast cell split {shlex.quote(cell_id)} NAME` gives the old cell a name of its own."
    )
