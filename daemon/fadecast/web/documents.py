"""What the pages and the API both read, and the request parameters that they share."""

import time
from typing import Annotated, Any

import numpy as np
from fastapi import Depends, HTTPException, Query, Request
from sqlalchemy import Connection

from fadecast.features.regions import VARIABLES
from fadecast.service.inspection import model_of
from fadecast.service.lab import Lab
from fadecast_storage import dashboard, queries
from fadecast_storage.dashboard import Group, Moment, Selection, Sort
from fadecast_storage.database import Row

NO_NUL = r"^[^\x00]*$"  # PostgreSQL refuses that character


def _lab(request: Request) -> Lab:
    lab: Lab = request.app.state.lab
    return lab


def _selection(
    show: Annotated[Group, Query(description="A group of cells.")] = "all",
    q: Annotated[str, Query(description="Text in the id, type or note.", max_length=1000, pattern=NO_NUL)] = "",
    sort: Sort = "eol_at",
    descending: bool = False,
) -> Selection:
    return Selection(show, q.strip(), sort, descending)


TheLab = Annotated[Lab, Depends(_lab)]
Wanted = Annotated[Selection, Depends(_selection)]
# Ids travel in the query, since browsers and proxies rewrite slashes and dots in a path.
Id = Annotated[str, Query(alias="id", pattern=NO_NUL)]


def moment_of(lab: Lab) -> Moment:
    return Moment(time.time(), 60 * lab.settings.alerts.silent_minutes)


def status_of(lab: Lab, connection: Connection, cell_id: str) -> Row:
    found = dashboard.find_cells(connection, Selection(cell_id=cell_id), moment_of(lab))
    if not found:
        raise HTTPException(404, f"There is no cell called {cell_id!r}.")
    return found[0]


def nominal_ah(status: Row) -> float | None:
    """From the database, since `serve` may run with other settings than the daemon did."""
    return 100 * status["capacity_ah"] / status["soh_percent"] if status["soh_percent"] else None


def model_document(lab: Lab, model_id: str) -> dict[str, Any]:
    with lab.db.read() as connection:
        if not queries.read_view(connection, "models", "cell_type", model_id=model_id):
            raise HTTPException(404, f"There is no model called {model_id!r}.")
    model = model_of(lab, model_id)
    fit = model.piecewise
    first, delta_q = model.scatter.T
    edges = [min(first.min(), *fit.breaks, np.inf), *fit.breaks, max(first.max(), *fit.breaks, -np.inf)]
    return {
        "model_id": model_id,
        "features": fit.features,
        "feature_means": fit.means.tolist(),
        "submodels": [
            {"low": float(low), "high": float(high), "intercept": intercept, "weights": weights}
            for low, high, (intercept, *weights) in zip(edges, edges[1:], fit.coefficients.tolist(), strict=False)
        ],
        "training_rows": {"first_feature": first.tolist(), "delta_q": delta_q.tolist()},
        "bounds": dict(zip(VARIABLES, model.bounds.tolist(), strict=True)),
        "training_cells": model.training_cells,
        "scores": model.scores,
    }
