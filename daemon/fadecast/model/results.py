"""What a forecast says. Days are calendar days from the cell's first sample, and intervals are 90 %."""

from typing import Literal

import msgspec


class Curve(msgspec.Struct, frozen=True):
    """The forecast capacity curve, with its 90 % band."""

    day: list[float | None] = []  # a capacity table may have no days, and a cell in storage has no cycles
    soh_percent: list[float] = []
    soh_low: list[float] = []
    soh_high: list[float] = []
    cycle: list[float | None] = []


class Forecast(msgspec.Struct, frozen=True):
    """One forecast of one cell. Its field names are part of the database format."""

    basis: Literal["model", "trend", "none"]
    warning: str | None = None
    soh_percent: float | None = None
    soh_estimated: bool = False  # no full discharge lately, so the model's ΔQ carries it
    eol_day: float | None = None
    eol_day_low: float | None = None
    eol_day_high: float | None = None
    knee_day: float | None = None  # past or future
    curve: Curve = msgspec.field(default_factory=Curve)
    eol_cycle: float | None = None
    eol_cycle_low: float | None = None
    eol_cycle_high: float | None = None
    leaned_on: list[tuple[str, float]] = []  # the lab's other cells, each with its weight
    is_calendar: bool = False  # the cell ages in storage, so a rest does not put its dates back


class FeaturePart(msgspec.Struct, frozen=True):
    """One input of the piecewise model, and what it adds to the present rate of fade."""

    name: str
    value: float
    percent_per_day: float  # its part in the fade rate, against a training window with the mean value


class SimilarCell(msgspec.Struct, frozen=True):
    """A training cell whose later life the forecast draws on."""

    cell_id: str
    weight: float
    life_days: float  # on test
    finished: bool  # if not, its life is itself a forecast


class Explanation(msgspec.Struct, frozen=True):
    """Why the piecewise model gives this rate of fade. The base and the features' parts add up to it."""

    submodel: int  # from 1
    submodel_count: int
    split_feature: str
    split_low: float | None  # the sub-model's range of that feature; None at an open end
    split_high: float | None
    percent_per_day: float  # of nominal capacity, for each day on test; loss is negative
    base_percent_per_day: float
    features: list[FeaturePart]
    similar_cells: list[SimilarCell]
