"""The JSON API. Answers go out through msgspec, which is quick and writes NaN as null."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Annotated

import msgspec
import numpy as np
from fastapi import APIRouter, Query, Response
from msgspec.structs import asdict, replace

from fadecast.lab.attributes import attributes_of
from fadecast.lab.edits.corrections import list_corrections
from fadecast.lab.queries.explanation import explain_cell
from fadecast.lab.queries.group_curves import overlay
from fadecast.lab.queries.listing import as_of_now, latest_alerts, list_cells, nominal_ah, status_of, thinned
from fadecast.lab.queries.samples import recent_samples
from fadecast.lab.queries.track_record import track_record
from fadecast.lab.queries.voltage_curves import CycleCurves, cycle_curves
from fadecast.samples import DAY_S
from fadecast.spreadsheet import csv_text
from fadecast.web import schemas
from fadecast.web.parameters import Compared, Id, TheLab, Wanted
from fadecast.workspace import find_cell
from fadecast_storage.records import DecisionRow, ListedCell, ModelRow
from fadecast_storage.views import cell_list, queries

router = APIRouter(prefix="/api")

Limit = Annotated[int, Query(ge=1, le=10_000)]
_LIFE_VIEWS = {"forecast_curve": "day, cycle", "forecast_history": "day, cycle", "window_features": "day"}
_CELL_VIEWS = _LIFE_VIEWS | {"cycles": "day, cycle", "discharges": "day"}
_MOST_SAMPLES, _MOST_CYCLES, _MOST_ROWS = 5000, 1500, 400  # a chart can show no more, however long the life
_MOST_DECISIONS = 100


def _json(document: object) -> Response:
    return Response(msgspec.json.encode(document, enc_hook=np.generic.item), media_type="application/json")


def _csv(name: str, rows: Sequence[object], columns: Sequence[str]) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="fadecast-{name}.csv"'}
    # Excel needs the byte-order mark to read UTF-8.
    return Response(csv_text(rows, columns).encode("utf-8-sig"), media_type="text/csv", headers=headers)


@router.get("/lab", response_model=schemas.LabSummary)
def summary(lab: TheLab) -> Response:
    """How many cells each filter has, and when channels come free."""
    as_of = as_of_now(lab)
    today_s = as_of.now_s // DAY_S * DAY_S
    with lab.db.read() as connection:
        counts = cell_list.filter_counts(connection, as_of)
        by_day = cell_list.endings_by_day(connection, as_of, today_s)
    endings = {datetime.fromtimestamp(today_s + day * DAY_S, UTC).date(): by_day[day] for day in sorted(by_day)}
    return _json({"counts": counts, "endings": endings})


@router.get("/cells", response_model=schemas.Cells)
def cells(
    lab: TheLab, wanted: Wanted, limit: Limit = 1000, offset: Annotated[int, Query(ge=0, le=10**9)] = 0
) -> Response:
    """Each cell's state and forecast."""
    as_of = as_of_now(lab)
    with lab.db.read() as connection:
        rows = cell_list.find_cells(connection, replace(wanted, limit=limit, offset=offset), as_of)
        return _json({"total": cell_list.count_cells(connection, wanted, as_of), "cells": rows})


@router.get("/cells.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
def cells_csv(lab: TheLab, wanted: Wanted) -> Response:
    """Every matching cell. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return _csv("cells", list_cells(lab, wanted), ListedCell.__struct_fields__)


@router.get("/cell", response_model=schemas.Cell)
def cell(lab: TheLab, cell_id: Id) -> Response:
    """One cell's capacities, forecasts and features, and what its forecast rests on."""
    with lab.db.read() as connection:
        status = status_of(lab, connection, cell_id)
        views = {view: queries.read_view(connection, view, by, cell_id=cell_id) for view, by in _CELL_VIEWS.items()}
    said = {"attributes": attributes_of(lab, cell_id), "corrections": list_corrections(lab, cell_id)}
    explanation = explain_cell(lab, cell_id)
    return _json({"status": status, "nominal_ah": nominal_ah(status), "explanation": explanation} | said | views)


@router.get("/life", response_model=schemas.Life)
def life(lab: TheLab, cell_id: Id) -> Response:
    """One cell's cycles, forecasts and features, thinned for charts."""
    with lab.db.read() as connection:
        status = status_of(lab, connection, cell_id)
        views = {"cycles": _thinned_cycles(queries.select_rows(connection, "cycles", "day, cycle", cell_id=cell_id))}
        for view, order in _LIFE_VIEWS.items():
            views[view] = thinned(queries.select_rows(connection, view, order, cell_id=cell_id), _MOST_ROWS)
        return _json({"status": status} | {view: queries.as_json(connection, rows) for view, rows in views.items()})


def _thinned_cycles(cycles: queries.SqlRows) -> queries.SqlRows:
    """Thin each role apart from the others, so that rare check-ups and outliers all stay."""
    kinds = ([at for at, row in enumerate(cycles) if row.role == role] for role in {row.role for row in cycles})
    return [cycles[at] for at in sorted(at for places in kinds for at in thinned(places, _MOST_CYCLES))]


@router.get("/cycles.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
def cycles_csv(lab: TheLab, cell_id: Id) -> Response:
    """Every row that one cell has in the cycles view."""
    with lab.db.read() as connection:
        rows = queries.select_rows(connection, "cycles", "day, cycle", cell_id=find_cell(connection, cell_id).cell_id)
        return _csv("cycles", rows, queries.columns_of(connection, "cycles"))


@router.get("/curves", response_model=list[CycleCurves])
def curves(lab: TheLab, cell_id: Id, cycle: Annotated[tuple[int, ...], Query(max_length=8)] = ()) -> Response:
    """The voltage curve and dQ/dV of up to eight cycles, or of five from across the life."""
    return _json(cycle_curves(lab, cell_id, cycle))


@router.get("/groups", response_model=schemas.Groups)
def groups(lab: TheLab, comparison: Compared) -> Response:
    """What `fadecast compare --json` prints, with each group's mean health, spread and forecast."""
    drawn = [
        asdict(group) | {"cells": [one.cell_id for one in group.cells], "overlay": overlay(lab, group, comparison.unit)}
        for group in comparison.groups
    ]
    return _json(asdict(comparison) | {"groups": drawn})


@router.get("/track_record", response_model=schemas.TrackRecord)
def record(lab: TheLab, wanted: Wanted) -> Response:
    """How right past forecasts were, for the 200 matching cells that ended last."""
    found = track_record(lab, wanted)
    scores = {"issued": found.issued.stages, "backtests": found.backtests.stages, "stages": found.both.stages}
    return _json(scores | {"forecasts": [one for cell in found.both.cells for one in cell.forecasts]})


@router.get("/samples", response_model=schemas.RecentSamples)
def samples(lab: TheLab, cell_id: Id, hours: Annotated[float, Query(gt=0, le=48)] = 6) -> Response:
    """The hours up to a cell's last sample, thinned evenly to at most 5,000."""
    found = recent_samples(lab, cell_id, hours)
    stride = 1 + len(found) // _MOST_SAMPLES
    columns = (column[(len(found) - 1) % stride :: stride].tolist() for column in found.columns)
    return _json(dict(zip(schemas.RecentSamples.model_fields, columns, strict=True)))


@router.get("/models", response_model=schemas.Models)
def models(lab: TheLab) -> Response:
    """The stored models, and the last 100 retraining decisions."""
    with lab.db.read() as connection:
        stored = queries.read_records(connection, ModelRow, "created_at")[::-1]
        decisions = queries.read_records(connection, DecisionRow, "id", newest=_MOST_DECISIONS)
    return _json({"models": stored, "training_decisions": decisions})


@router.get("/model", response_model=schemas.ModelFit)
def model(lab: TheLab, model_id: Id) -> Response:
    """One model's piecewise fit, region bounds and scores."""
    return _json(schemas.ModelFit.load(lab, model_id).model_dump())


@router.get("/alerts", response_model=schemas.ViewRows)
def alerts(lab: TheLab, limit: Limit = 100) -> Response:
    """Rows of the alerts view, newest first."""
    return _json(latest_alerts(lab, limit))
