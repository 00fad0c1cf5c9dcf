"""A cell's present state: the last closed window's forecast, amended by what has been seen since."""

from msgspec.structs import replace

from fadecast.features.capacity import capacity_at
from fadecast.features.faults import MISREAD
from fadecast.features.spec import WINDOW_S
from fadecast.features.windows import PAUSE_AFTER_S, WindowFeatures
from fadecast.model.results import Forecast
from fadecast.pipeline import warnings
from fadecast.pipeline.cell_config import CellConfig
from fadecast.pipeline.forecasts import forecast_row
from fadecast.pipeline.stored_formats import unpack_summary
from fadecast.pipeline.windows import WindowPlan, has_new_checkup
from fadecast.samples import DAY_S
from fadecast_storage.records import Cell, Status


def status_of(cell: Cell, plan: WindowPlan, config: CellConfig, latest: Forecast) -> Status:
    if plan.first_s is None:
        return Status("waiting")
    *closed, index = plan.rows
    window, spec = plan.rebuilt[index].features, config.spec  # the open window is always rebuilt
    summary, tracker = window.summary, window.carry.tracker
    before = plan.rows[closed[-1]] if closed else None
    earlier = unpack_summary(before.summary) if before else None
    faults = (earlier.fault_figures if earlier else {}) | summary.fault_figures
    is_empty = tracker.collapse is not None and tracker.collapse.is_lasting
    is_stopped = summary.ending is None and (cell.stopped or is_empty)
    # A forecast that was made before any of these was seen says nothing of the cell as it is now.
    is_other = before is not None and before.new_cell_s != tracker.new_cell_s
    if is_stopped or is_other or not summary.can_be_forecast or MISREAD & faults.keys():
        latest = Forecast("none")
    said = forecast_row(plan.rows[index], summary, latest, plan.first_s, config)
    notes = [
        *warnings.of_clock(cell, plan.stray_count, index),
        *warnings.of_faults(faults, spec),
        *warnings.of_cell(cell.cell_id, summary, tracker, spec),
        *warnings.of_offset(window.carry),
        *warnings.of_model(config),
        # A fault is the likelier cause of having no capacity than the voltage limits are.
        None if faults and said.basis == "none" else said.warning,
    ]
    full_ah = tracker.full_ah(spec)
    status = Status(
        "stopped" if is_stopped else "running" if closed else "waiting",
        said.basis,
        " ".join(filter(None, notes)) or None,
        eol_percent=100 * spec.eol_fraction,
        eol_day=said.eol_day,
        eol_day_low=said.eol_day_low,
        eol_day_high=said.eol_day_high,
        knee_day=said.knee_day,
        model_id=said.model_id,
        cycle=summary.last_cycle,
        start_day=((tracker.new_cell_s or plan.first_s) - plan.first_s) / DAY_S,
        full_ah=full_ah,
        eol_cycle=said.eol_cycle,
        eol_cycle_low=said.eol_cycle_low,
        eol_cycle_high=said.eol_cycle_high,
        series=tracker.anchor,
        from_checkups=int(tracker.from_checkups),
    )
    ah, basis = (
        capacity_at(tracker, plan.rows[index].last_s, spec),
        "measured" if tracker.carrier is None else "carried",
    )
    if latest.soh_estimated and latest.soh_percent and summary.capacity_ah is None and not tracker.from_checkups:
        ah, basis = latest.soh_percent * full_ah / 100, "estimated"
    if ah is not None:
        status = replace(status, capacity_ah=ah, soh_percent=100 * ah / full_ah, capacity_basis=basis)
    if summary.ending is not None:
        return replace(status, state="end_of_life", remaining_cycles=0.0, end_reason=summary.ending.reason)
    return _amended(status, latest, window, plan, closed[-1]) if closed else status


def _amended(status: Status, latest: Forecast, window: WindowFeatures, plan: WindowPlan, last_closed: int) -> Status:
    """Cycles done since the forecast are no longer to come, and a pause since then puts the dates back."""
    if latest.eol_cycle is not None:
        status = replace(status, remaining_cycles=max(latest.eol_cycle - (status.cycle or 0), 0.0))
    forecast_s, first_s = (last_closed + 1) * WINDOW_S, plan.first_s
    idle_s = plan.rows[window.summary.index].last_s - forecast_s - window.summary.active_s
    if idle_s <= PAUSE_AFTER_S or first_s is None or latest.is_calendar or has_new_checkup(window.summary):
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
