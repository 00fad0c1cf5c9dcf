"""The shapes of the API's answers. Their names and docstrings are published in its OpenAPI description."""

from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from fadecast.features.regions import VARIABLES
from fadecast.lab.models.stored_models import model_of
from fadecast.lab.queries.track_record import StageScore
from fadecast.workspace import Lab
from fadecast_storage.choices import Show

ViewRows = list[dict[str, Any]]


class CellStatus(BaseModel):
    """A row of the cell_status view. These are its main columns, and the others come too."""

    model_config = ConfigDict(extra="allow", protected_namespaces=())

    cell_id: str
    cell_type: str | None
    state: str
    condition: str = Field(description="The lab page's word for the cell, such as quiet or ending.")
    sample_count: int
    last_seen: str | None
    day: float | None
    capacity_ah: float | None = Field(description="Null if the source's unit cannot be turned into Ah.")
    capacity: float | None = Field(description="In capacity_unit.")
    capacity_unit: str = Field(description="As the source gave it: Ah, mAh/g, mAh/cm2 or %.")
    capacity_mah_g: float | None
    capacity_mah_cm2: float | None
    channel: str | None
    soh_percent: float | None
    eol_day: float | None
    eol_day_low: float | None
    eol_day_high: float | None
    eol_at: str | None
    remaining_days: float | None
    remaining_cycles: float | None
    knee_day: float | None
    basis: str
    warning: str | None
    model_id: str | None


class Cells(BaseModel):
    total: int = Field(description="How many match, before limit and offset.")
    cells: list[CellStatus]


class LabSummary(BaseModel):
    counts: dict[Show, int]
    endings: dict[str, int] = Field(description="How many running cells are forecast to end on each date.")


class Cell(BaseModel):
    """Each list holds the cell's rows of the view of that name, by day."""

    status: CellStatus
    nominal_ah: float | None
    explanation: dict[str, Any] | None = Field(description="Null unless the forecast is from a model.")
    attributes: dict[str, str]
    corrections: ViewRows = Field(description="Each with kind, first_cycle, last_cycle and made_at.")
    cycles: ViewRows
    discharges: ViewRows
    forecast_curve: ViewRows
    forecast_history: ViewRows
    window_features: ViewRows


class Life(BaseModel):
    """Each list holds the cell's rows of the view of that name, thinned evenly if there are many."""

    status: CellStatus
    cycles: ViewRows
    forecast_curve: ViewRows
    forecast_history: ViewRows
    window_features: ViewRows


class RecentSamples(BaseModel):
    """The columns of an MQTT message: Unix seconds, A, V and °C."""

    time: list[float]
    current: list[float]
    voltage: list[float]
    temperature: list[float | None]


class Groups(BaseModel):
    unit: str = Field(description="Of every life and age: days or cycles.")
    groups: list[dict[str, Any]] = Field(description="The longest median life first.")
    pairs: list[dict[str, Any]] = Field(description="The probability that the longer outlives the shorter.")
    can_stop: list[str] = Field(description="Running cells whose groups are settled against all the others.")
    channel_days: float = Field(description="What stopping them would free.")
    channel_cycles: float


class TrackRecord(BaseModel):
    issued: list[StageScore] = Field(description="Of the forecasts that were issued at the time.")
    backtests: list[StageScore] = Field(description="Of those that were worked out afterwards, as by an import.")
    stages: list[StageScore] = Field(description="Of both kinds together.")
    forecasts: ViewRows = Field(description="From track_record: a cell's last of each kind in each 5 % of its life.")


class Models(BaseModel):
    """Rows of the views of these names, newest first."""

    models: ViewRows
    training_decisions: ViewRows


class Submodel(BaseModel):
    """ΔQ, in percent of nominal capacity for 12 hours, while the first feature lies from low to high."""

    low: float
    high: float
    intercept: float
    weights: list[float]


class ModelFit(BaseModel):
    model_config = ConfigDict(protected_namespaces=())

    model_id: str
    features: list[str]
    feature_means: list[float]
    submodels: list[Submodel]
    training_rows: dict[str, list[float]] = Field(description="A sample of them.")
    bounds: dict[str, list[float | None]]
    training_cells: list[str]
    scores: dict[str, float | None]

    @classmethod
    def load(cls, lab: Lab, model_id: str) -> Self:
        """Describe a stored model's piecewise fit, bounds and scores."""
        model = model_of(lab, model_id)
        fit, (first, delta_q) = model.piecewise, model.scatter.T
        edges = [min(first.min(), *fit.breaks, np.inf), *fit.breaks, max(first.max(), *fit.breaks, -np.inf)]
        return cls(
            model_id=model_id,
            features=fit.features,
            feature_means=fit.means.tolist(),
            submodels=[
                Submodel(low=low, high=high, intercept=intercept, weights=weights)
                for low, high, (intercept, *weights) in zip(edges, edges[1:], fit.coefficients.tolist(), strict=False)
            ],
            training_rows={"first_feature": first.tolist(), "delta_q": delta_q.tolist()},
            bounds=dict(zip(VARIABLES, model.bounds.tolist(), strict=True)),
            training_cells=model.training_cells,
            scores=dict(model.scores),
        )
