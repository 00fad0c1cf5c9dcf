"""The status and forecasts of a cell that is known only by its capacity table."""

import numpy as np
from msgspec.structs import replace
from sqlalchemy import Connection

from fadecast.features.cell_limits import CellLimits
from fadecast.model.capacity_tables import observed_end, present_percent, table_fade, table_forecast
from fadecast.model.general.forecast import NEVER_ABOVE, no_peers
from fadecast.model.results import Forecast
from fadecast.pipeline.cell_config import CellConfig, parse_config
from fadecast.pipeline.cell_type import spec_from
from fadecast.pipeline.forecasts import ForecastPlan
from fadecast.pipeline.peer_curves import lab_peers, pack_peer_curve
from fadecast.pipeline.windows import WindowPlan
from fadecast.samples import DAY_S, Floats, Ints
from fadecast.settings import Settings
from fadecast.settings.cell_types import AUTO
from fadecast_storage import derived, records
from fadecast_storage.records import Cell, Status
from fadecast_storage.table_points import TablePoints, read_points

_PAST_SHARES = (0.15, 0.25, 0.375, 0.5, 0.625, 0.75, 0.9)  # of a new table's rows: when its history is made


def plan_table(
    settings: Settings, connection: Connection, cell: Cell, defer: bool
) -> tuple[CellConfig, WindowPlan, ForecastPlan, Status]:
    points, name = read_points(connection, cell.id), settings.type_of(cell.cell_id) or AUTO
    entry = settings.cell_types[name]
    series, rows = reference_rows(points, entry.capacity_from)
    if not len(rows):
        return (
            CellConfig(name, spec_from(entry, None), None, None),
            WindowPlan({}, None, 0),
            ForecastPlan(),
            Status("waiting"),
        )
    fade, first_ah = table_fade(points.cycle[rows], points.day[rows], points.capacity_ah[rows], bool(series))
    spec = spec_from(entry, CellLimits(float(f"{first_ah:.3g}"), 2.5, 4.2, 0))
    full_ah = first_ah if spec.of_first else spec.nominal_ah
    scale, first_s = first_ah / full_ah, _last(points.time_s - points.day * DAY_S)
    threshold, today, cycle = 100 * spec.eol_fraction / scale, _last(points.day), _last(points.cycle)
    plan = WindowPlan({}, first_s, 0, last_s=None if first_s is None or today is None else first_s + today * DAY_S)
    made, end = (
        ForecastPlan(peer_curve=pack_peer_curve(fade, threshold), is_deferred=defer),
        observed_end(fade, threshold),
    )
    latest = Forecast("none", NEVER_ABOVE if threshold >= 100 else None)
    if not defer and threshold < 100:
        said = [row.window_index for row in derived.last_forecasts(connection, cell.id, 1)]
        if cell.recipe and parse_config(cell.recipe).spec != spec:
            said = []
        made.since = said[0] + 1 if said else 0
        count = len(rows) if end is None else end.rows
        peers = lab_peers(connection, cell, name, spec, first_s)
        # Other tables may have no dates, so nothing tells what they had shown by then. The past does without them.
        for size in sorted({round(share * count) for share in _PAST_SHARES} - {0, len(rows)}) if not said else ():
            part = rows[:size]
            past = table_fade(points.cycle[part], points.day[part], points.capacity_ah[part], bool(series))[0]
            made.rows.append(_row(int(rows[size - 1]), points, table_forecast(past, threshold, scale, no_peers, None)))
        latest = table_forecast(fade, threshold, scale, no_peers if end else peers, today)
        if end is None and rows[-1] >= made.since:
            made.rows.append(_row(int(rows[-1]), points, latest))
    is_stopped = cell.stopped and end is None
    made.latest = latest = Forecast("none") if is_stopped else latest
    health = scale * present_percent(fade)
    status = Status(
        "stopped" if is_stopped else "running",
        latest.basis,
        latest.warning,
        capacity_ah=health * full_ah / 100,
        soh_percent=health,
        capacity_basis="measured",
        eol_percent=100 * spec.eol_fraction,
        remaining_cycles=latest.eol_cycle and cycle and max(latest.eol_cycle - cycle, 0.0),
        knee_day=latest.knee_day,
        day=today,
        cycle=cycle,
        full_ah=full_ah,
        series=series,
        from_checkups=int(fade.checkups),
    )
    days, cycles = (
        (latest.eol_day_low, latest.eol_day, latest.eol_day_high),
        (latest.eol_cycle_low, latest.eol_cycle, latest.eol_cycle_high),
    )
    if end:
        days, cycles = end.days or (None, None, None), end.cycles or (None, None, None)
        status = replace(
            status, state="end_of_life", basis="observed", warning=None, remaining_cycles=0.0, end_reason="fade"
        )
    status = replace(status, eol_day_low=days[0], eol_day=days[1], eol_day_high=days[2])
    status = replace(status, eol_cycle_low=cycles[0], eol_cycle=cycles[1], eol_cycle_high=cycles[2])
    return CellConfig(name, spec, None, None), plan, made, status


def reference_rows(points: TablePoints, capacity_from: str) -> tuple[int, Ints]:
    """1 for the rows that the table marks as check-ups, if they are the measure, else 0. And those rows."""
    marked = points.is_checkup == 1
    enough = marked.sum() >= (1 if capacity_from == "checkups" else 3) and capacity_from != "cycles"
    series = int(marked.all() or enough)
    return series, np.flatnonzero(marked == bool(series))


def _last(values: Floats) -> float | None:
    known = values[np.isfinite(values)]
    return float(known[-1]) if len(known) else None


def _row(position: int, points: TablePoints, made: Forecast) -> records.Forecast:
    shared = set(records.Forecast.__struct_fields__) & set(Forecast.__struct_fields__)
    day, cycle = (_last(axis[position : position + 1]) for axis in (points.day, points.cycle))
    return records.Forecast(position, day=day, cycle=cycle, **{name: getattr(made, name) for name in shared})
