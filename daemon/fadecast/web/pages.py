"""The pages: what each reads from the lab."""

import math
from typing import Annotated

from fastapi import APIRouter, Query
from fastapi.responses import HTMLResponse
from msgspec.structs import replace

from fadecast.features.regions import SHARE_NAMES
from fadecast.lab.attributes import attributes_of
from fadecast.lab.edits.corrections import list_corrections
from fadecast.lab.queries.explanation import age_at_cell_change, explain_cell, found_settings, peer_weights
from fadecast.lab.queries.listing import as_of_now, latest_alerts, recent_groups, status_of
from fadecast.lab.queries.track_record import MOST_CELLS, track_record
from fadecast.samples import DAY_S
from fadecast.web import drawings
from fadecast.web.parameters import NO_NUL, Compared, Id, TheLab, Wanted
from fadecast.web.rendering import html
from fadecast.web.schemas import ModelFit
from fadecast_storage import models
from fadecast_storage.records import DecisionRow, ModelRow, RefusalRow, Selection
from fadecast_storage.views import cell_list, queries

router = APIRouter(include_in_schema=False)

CHART_PAGES = ("/cell", "/groups", "/track-record", "/models")
PAGE_ROWS = 25
_TIMELINE_ROWS = 12
_ATTENTION = (
    Selection("ending", limit=3),
    Selection("quiet", sort="last_seen", descending=True, limit=3),
    Selection("fast", limit=3),
    Selection("doubtful", sort="last_seen", descending=True, limit=3),
    Selection("ended", limit=3),
)


def render(template: str, status_code: int = 200, **values: object) -> HTMLResponse:
    """Answer with a filled template."""
    return HTMLResponse(html(template, **values), status_code)


@router.get("/")
def lab_page(lab: TheLab, wanted: Wanted, page: Annotated[int, Query(ge=1)] = 1) -> HTMLResponse:
    """Show what needs attention, one page of cells, and when channels come free."""
    as_of = as_of_now(lab)
    today_s = as_of.now_s // DAY_S * DAY_S
    with lab.db.read() as connection:
        counts = cell_list.filter_counts(connection, as_of)
        if not counts["all"]:
            refusals = queries.read_records(connection, RefusalRow, "id", newest=3)
            return render("empty", mqtt=lab.settings.mqtt, refusals=refusals)
        cards = {s.show: cell_list.find_cells(connection, s, as_of) if counts[s.show] else [] for s in _ATTENTION}
        total = cell_list.count_cells(connection, wanted, as_of)
        page = max(min(page, math.ceil(total / PAGE_ROWS)), 1)
        wanted = replace(wanted, limit=PAGE_ROWS, offset=(page - 1) * PAGE_ROWS)
        rows = cell_list.find_cells(connection, wanted, as_of)
        soonest = cell_list.find_cells(connection, Selection("dated", limit=_TIMELINE_ROWS), as_of)
        undated = cell_list.find_cells(connection, Selection("undated", limit=_TIMELINE_ROWS), as_of)
        endings = cell_list.endings_by_day(connection, as_of, today_s)
        measured = cell_list.measured_fade(connection, [row.cell_id for row in rows], drawings.SPARK_POINTS)
        forecast = cell_list.forecast_fade(connection, [row.cell_id for row in rows])
    sparklines = [drawings.sparkline(row, measured[row.cell_id], forecast[row.cell_id]) for row in rows]
    alerts = latest_alerts(lab, 5)
    timeline = drawings.timeline(today_s, endings, soonest) if soonest else None
    table = {"wanted": wanted, "rows": rows, "total": total, "page": page, "sparklines": sparklines}
    ends = {"soonest": soonest, "undated": undated, "timeline": timeline}
    return render("lab", 200, counts=counts, attention=cards, table=table, alerts=alerts, **ends)


@router.get("/cell")
def cell_page(lab: TheLab, cell_id: Id) -> HTMLResponse:
    """Show one cell's forecast, its charts and what the forecast rests on."""
    with lab.db.read() as connection:
        cell = status_of(lab, connection, cell_id)
        knee_cycle = queries.cycle_on_day(connection, cell_id, cell.knee_day) if cell.knee_day else None
        bounds = models.read_bounds(connection, cell.cell_type)
    model = ModelFit.load(lab, cell.model_id) if cell.model_id else None
    return render(
        "cell",
        cell=cell,
        attributes=attributes_of(lab, cell_id),
        corrections=list_corrections(lab, cell_id),
        knee_cycle=knee_cycle,
        start=age_at_cell_change(lab, cell_id),
        alerts=latest_alerts(lab, 10, cell_id=cell_id),
        bounds=bounds,
        shares=SHARE_NAMES if bounds else (),
        model=model,
        explanation=explain_cell(lab, cell_id),
        peer_weights=peer_weights(lab, cell_id),
        found_settings=found_settings(lab, cell_id),
        record=track_record(lab, Selection(cell_id=cell_id)),
    )


@router.get("/groups")
def groups_page(lab: TheLab, comparison: Compared) -> HTMLResponse:
    """Show which groups outlive which."""
    return render("groups", names=recent_groups(lab), comparison=comparison)


@router.get("/track-record")
def track_record_page(lab: TheLab, wanted: Wanted) -> HTMLResponse:
    """Show how right past forecasts were."""
    return render("track_record", record=track_record(lab, wanted), wanted=wanted, most_cells=MOST_CELLS)


@router.get("/models")
def models_page(lab: TheLab, model_id: Annotated[str, Query(alias="id", pattern=NO_NUL)] = "") -> HTMLResponse:
    """Show one model's fit, by default an active one's, with the retraining decisions."""
    with lab.db.read() as connection:
        stored = queries.read_records(connection, ModelRow, "created_at")[::-1]
        decisions = queries.read_records(connection, DecisionRow, "id", newest=30)
    stored.sort(key=lambda row: not row.is_active)
    model_id = model_id or (stored[0].model_id if stored else "")
    model = ModelFit.load(lab, model_id) if model_id else None
    return render("models", model=model, stored=stored, decisions=decisions)
