"""A cell's present state, from its health and its forecast. Cells with samples and with tables share it."""

from collections.abc import Iterable, Mapping

from msgspec.structs import replace

from fadecast.features.spec import WINDOW_S
from fadecast.features.windows import PAUSE_AFTER_S
from fadecast.model.results import Curve, Forecast
from fadecast.pipeline.cell_data import positive
from fadecast.pipeline.forecasts import Moment
from fadecast.pipeline.stored_formats import pack, unpack_summary
from fadecast.pipeline.windows import WindowPlan
from fadecast.samples import DAY_S
from fadecast_storage.records import Status


def compose(now: Moment, is_stopped: bool, notes: Iterable[str], attributes: Mapping[str, str]) -> Status:
    """Make a cell's status. `notes` are its warnings, to which the forecast's own is added."""
    health, made, end, row = now.health, now.forecast, now.end, now.row(0)
    percent, basis = health.percent, "carried" if health.changes else "measured"
    if made.soh_estimated and not health.checkups:
        percent, basis = made.soh_percent, "estimated"
    status = Status(
        "end_of_life" if end else "running",
        row.basis,
        capacity_ah=percent and percent * health.full / 100,
        soh_percent=percent,
        capacity_basis=None if percent is None else basis,
        eol_percent=health.spec.eol_percent,
        remaining_cycles=0.0 if end else row.eol_cycle and max(row.eol_cycle - (row.cycle or 0), 0.0),
        forecast=pack(replace(made, curve=Curve())),
        day=row.day,
        cycle=row.cycle,
        start_day=now.start_day,
        full_ah=health.full,
        from_checkups=int(health.checkups),
        end_reason=end.reason if end else None,
        mass_g=positive(attributes, "mass_g"),
        area_cm2=positive(attributes, "area_cm2"),
        channel=attributes.get("channel"),
    )
    days, cycles = (
        (row.eol_day_low, row.eol_day, row.eol_day_high),
        (row.eol_cycle_low, row.eol_cycle, row.eol_cycle_high),
    )
    if is_stopped and not end:  # it has no date any more, but it still counts for its group
        status = replace(status, state="stopped", basis="none", remaining_cycles=None, warning=" ".join(notes) or None)
        status = replace(status, stopped_day_low=days[0], stopped_day=days[1], stopped_day_high=days[2])
        return replace(status, stopped_cycle_low=cycles[0], stopped_cycle=cycles[1], stopped_cycle_high=cycles[2])
    status = replace(status, warning=" ".join(filter(None, [*notes, row.warning])) or None, knee_day=row.knee_day)
    status = replace(status, eol_day_low=days[0], eol_day=days[1], eol_day_high=days[2])
    return replace(status, eol_cycle_low=cycles[0], eol_cycle=cycles[1], eol_cycle_high=cycles[2])


def with_pause(status: Status, made: Forecast, plan: WindowPlan) -> Status:
    """Put the dates of the last closed window's forecast back by as long as the cell has since been paused."""
    *closed, index = plan.rows
    if not closed or status.basis not in ("model", "trend") or made.is_calendar or plan.first_s is None:
        return status
    forecast_day = ((closed[-1] + 1) * WINDOW_S - plan.first_s) / DAY_S
    idle_s = plan.rows[index].last_s - (closed[-1] + 1) * WINDOW_S - unpack_summary(plan.rows[index].summary).active_s
    paused_days = idle_s / DAY_S if idle_s > PAUSE_AFTER_S else 0.0
    low, end, high, knee = (
        day if day is None or day < forecast_day else day + paused_days
        for day in (made.eol_day_low, made.eol_day, made.eol_day_high, made.knee_day)
    )
    return replace(status, paused_days=paused_days, eol_day_low=low, eol_day=end, eol_day_high=high, knee_day=knee)
