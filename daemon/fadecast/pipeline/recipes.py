"""Which model each cell type uses, and keeping the cells in step with it and with the settings."""

import hashlib
import json
import time
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np
from sqlalchemy import Connection

from fadecast.errors import NotFoundError
from fadecast.features.regions import VARIABLES
from fadecast.features.spec import CellSpec
from fadecast.model.artifact import Model, from_bytes, pretrained_bytes
from fadecast.samples import Floats
from fadecast.workspace import Lab
from fadecast_storage import cells, models

# Near the paper's Table 1, with voltage as a share of the type's span. Used while a type has no model.
_DEFAULT_BOUNDS = (
    (-4.03, -0.45, 0.97, 6.03),
    (-0.005, 0.7, 0.94, 1.005),
    (29.75, 32.45, 34.95, 40.55),
    (-12.825, -0.875, 3.325, 21.275),
    (-0.01, 0.97, 3.97, 6.03),
    (-0.025, 2.825, 12.375, 21.275),
)
_CACHED_MODELS = 16
_loaded: dict[str, Model] = {}


@dataclass(frozen=True)
class Recipe:
    """All that a cell's derived rows depend on, besides its samples."""

    type_name: str
    spec: CellSpec
    model_id: str | None
    model: Model | None

    @cached_property
    def text(self) -> str:
        return json.dumps([self.type_name, self.model_id, *astuple(self.spec)])

    @property
    def bounds(self) -> Floats:
        if self.model is not None:
            return self.model.bounds
        bounds = np.array(_DEFAULT_BOUNDS)
        millivolts = 1000 * (self.spec.min_v + bounds[1] * self.spec.span_v)
        bounds[1] = (5 * (millivolts // 5) + 2.5) / 1000  # on the histogram's bin edges
        return bounds


def load_model(connection: Connection, model_id: str) -> Model:
    """An id comes from the content, so a loaded model never goes stale."""
    if (model := _loaded.get(model_id)) is None:
        if len(_loaded) >= _CACHED_MODELS:
            _loaded.clear()
        model = _loaded[model_id] = from_bytes(model_bytes(connection, model_id))
    return model


def model_bytes(connection: Connection, model_id: str) -> bytes:
    if (data := models.data_of(connection, model_id)) is None:
        raise NotFoundError(f"There is no model called {model_id!r}. `fadecast models` lists them.")
    return data


def spec_of(lab: Lab, type_name: str) -> CellSpec:
    t = lab.settings.cell_types[type_name]
    return CellSpec(t.nominal_capacity_ah, t.min_voltage, t.max_voltage, t.eol_fraction, 60 * t.max_gap_minutes)


def recipe_of(lab: Lab, connection: Connection, type_name: str) -> Recipe:
    model_id = models.active_id(connection, type_name)
    model = load_model(connection, model_id) if model_id else None
    return Recipe(type_name, spec_of(lab, type_name), model_id, model)


def stored_recipe(connection: Connection, text: str) -> Recipe:
    """The recipe that a cell was worked out with, whatever the reader's own settings say."""
    type_name, model_id, *figures = json.loads(text)
    return Recipe(type_name, CellSpec(*figures), model_id, load_model(connection, model_id) if model_id else None)


def _model_id(data: bytes, prefix: str) -> str:
    return f"{prefix}-{hashlib.sha256(data).hexdigest()[:10]}"


def add_model(connection: Connection, type_name: str, data: bytes, source: str, prefix: str = "lab") -> str:
    model, model_id = from_bytes(data), _model_id(data, prefix)
    row = {"cell_type": type_name, "model_id": model_id, "source": source, "created_s": time.time()}
    details = {"cell_count": len(model.training_cells), "scores": finite(model.scores), "data": data}
    models.add(connection, row | details)
    return model_id


def finite(scores: dict[str, float]) -> dict[str, float]:
    """JSON has no NaN."""
    return {name: float(score) for name, score in scores.items() if np.isfinite(score)}


def activate(lab: Lab, connection: Connection, type_name: str, model_id: str) -> None:
    models.choose(connection, type_name, model_id)
    _follow_recipes(lab, connection, None)


def adopt_settings(lab: Lab, mark_cells: bool = True) -> None:
    """Store the pretrained models that the settings name, and queue the cells that a change affects."""
    with lab.db.write() as connection:
        known = models.pretrained_ids(connection)
        for name, cell_type in lab.settings.cell_types.items():
            data = pretrained_bytes(cell_type.pretrained) if cell_type.pretrained else None
            wanted = _model_id(data, str(cell_type.pretrained)) if data else None
            if name not in known or known[name] != wanted:
                if data:
                    add_model(connection, name, data, "pretrained", str(cell_type.pretrained))
                models.set_pretrained(connection, name, wanted)
        _follow_recipes(lab, connection, lab.daemon, mark_cells)
    lab.has_adopted_settings = True


def _follow_recipes(lab: Lab, connection: Connection, daemon: str | None, mark_cells: bool = True) -> None:
    recipes = {name: recipe_of(lab, connection, name) for name in lab.settings.cell_types}
    bounds = [
        {"cell_type": name, "variable": variable}
        | {f"bound_{i + 1}": None if np.isnan(bound) else float(bound) for i, bound in enumerate(row)}
        for name, recipe in recipes.items()
        for variable, row in zip(VARIABLES, recipe.bounds, strict=True)
    ]
    models.set_bounds(connection, bounds)
    if mark_cells:
        wanted: dict[str | None, str] = {name: recipe.text for name, recipe in recipes.items()}
        found = cells.all_cells(connection, daemon)
        stale = [c.id for c in found if c.recipe != wanted.get(lab.settings.type_of(c.cell_id))]
        cells.mark_pending(connection, stale)
