"""A cell's present state: the last closed window's forecast, amended by what has been seen since."""

import shlex
from datetime import UTC, datetime

from msgspec.structs import replace

from fadecast.features.capacity import capacity_at
from fadecast.features.faults import MISREAD, Fault
from fadecast.features.spec import WINDOW_S
from fadecast.features.timeline import COMPANY, clock_was_set
from fadecast.features.windows import PAUSE_AFTER_S, WindowFeatures
from fadecast.model.results import Forecast
from fadecast.pipeline.forecasting import verdict
from fadecast.pipeline.packing import unpack_summary
from fadecast.pipeline.recipes import Recipe
from fadecast.pipeline.windowing import WindowPlan
from fadecast.samples import DAY_S
from fadecast_storage.records import Cell, Status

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


def compose(cell: Cell, plan: WindowPlan, recipe: Recipe | None, latest: Forecast) -> Status:
    if recipe is None:
        return Status("needs_type", warning="No cell type matches this id. Add it to `cells` under cell_types.")
    if plan.first_s is None:
        return Status("waiting")
    *closed, index = plan.rows
    window = plan.rebuilt[index].features
    assert window is not None  # the open window is always rebuilt
    before = plan.rows[closed[-1]] if closed else None
    faults = set(window.summary.faults)
    if before:
        faults |= set(unpack_summary(before.summary).faults)
    tracker = window.carry.tracker
    if MISREAD & faults or (before and before.new_cell_s != tracker.new_cell_s):
        latest = Forecast("none")
    said = verdict(index, latest, tracker.eol_s, plan.first_s, recipe)
    warnings = [*_clock_warnings(cell, plan, index), *(text for f, text in _FAULT_TEXT.items() if f in faults)]
    if tracker.new_cell_s is not None:
        warnings.append(_reuse_warning(cell.cell_id, tracker.new_cell_s))
    status = Status(
        "running" if closed else "waiting",
        said.basis,
        " ".join(filter(None, [*warnings, said.warning])) or None,
        eol_percent=100 * recipe.spec.eol_fraction,
        eol_day=said.eol_day,
        eol_day_low=said.eol_day_low,
        eol_day_high=said.eol_day_high,
        knee_day=said.knee_day,
        model_id=said.model_id,
    )
    status = _with_capacity(status, window, plan.rows[index].last_s, latest, recipe)
    if tracker.eol_s is not None:
        return replace(status, state="end_of_life", remaining_cycles=0.0)
    return _amended(status, latest, window, plan, closed[-1]) if closed else status


def _with_capacity(status: Status, window: WindowFeatures, last_s: float, latest: Forecast, recipe: Recipe) -> Status:
    nominal_ah = recipe.spec.nominal_ah
    ah, basis = capacity_at(window.carry.tracker, last_s, recipe.spec), "measured"
    if latest.soh_estimated and latest.soh_percent is not None and window.summary.capacity_ah is None:
        ah, basis = latest.soh_percent * nominal_ah / 100, "estimated"
    if ah is None:
        return status
    return replace(status, capacity_ah=ah, soh_percent=100 * ah / nominal_ah, capacity_basis=basis)


def _amended(status: Status, latest: Forecast, window: WindowFeatures, plan: WindowPlan, last_closed: int) -> Status:
    """Cycles done since the forecast are no longer to come, and a pause since then puts the dates back."""
    if latest.remaining_cycles is not None:
        status = replace(status, remaining_cycles=max(latest.remaining_cycles - window.summary.cycles, 0.0))
    forecast_s, first_s = (last_closed + 1) * WINDOW_S, plan.first_s
    idle_s = plan.rows[window.summary.index].last_s - forecast_s - window.summary.active_s
    if idle_s <= PAUSE_AFTER_S or first_s is None:
        return status

    def put_back(day: float | None) -> float | None:
        return day + idle_s / DAY_S if day is not None and first_s + day * DAY_S >= forecast_s else day

    return replace(
        status,
        paused_days=idle_s / DAY_S,
        eol_day=put_back(status.eol_day),
        eol_day_low=put_back(status.eol_day_low),
        eol_day_high=put_back(status.eol_day_high),
        knee_day=put_back(status.knee_day),
    )


def _clock_warnings(cell: Cell, plan: WindowPlan, open_index: int) -> list[str]:
    found = []
    if unit := cell.guessed_time_unit:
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
