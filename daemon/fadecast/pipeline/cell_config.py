"""Which model each cell type uses, and keeping the cells in step with it and with the settings."""

import hashlib
import json
import logging
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from sqlalchemy import Connection

from fadecast.errors import FadecastError, NotFoundError
from fadecast.features.regions import VARIABLES
from fadecast.features.spec import CellSpec
from fadecast.model.piecewise.model_file import Model, from_bytes, pretrained_bytes
from fadecast.samples import Floats
from fadecast.settings import Settings
from fadecast.workspace import Lab
from fadecast_storage import cells, models
from fadecast_storage.records import Cell

log = logging.getLogger(__name__)

# Near the paper's Table 1, with voltage as a share of the type's span. Used while a type has no model.
_DEFAULT_BOUNDS = (
    (-4.03, -0.45, 0.97, 6.03),
    (-0.005, 0.7, 0.94, 1.005),
    (29.75, 32.45, 34.95, 40.55),
    (-12.825, -0.875, 3.325, 21.275),
    (-0.01, 0.97, 3.97, 6.03),
    (-0.025, 2.825, 12.375, 21.275),
)
_VOLTAGE = VARIABLES.index("voltage")
_ANY_CELL = CellSpec(1.0, 2.5, 4.2, limits_found=True)
_CACHED_MODELS = 16  # at a few megabytes each
_loaded: dict[str, Model] = {}
_damaged: set[str] = set()


@dataclass(frozen=True)
class CellConfig:
    """All that a cell's derived rows depend on, besides its samples."""

    type_name: str
    spec: CellSpec
    model_id: str | None
    model: Model | None = None  # None with an id if the stored one is damaged, or was not loaded

    @cached_property
    def text(self) -> str:
        """The form that is stored with a cell, in its `recipe` column, to tell when its results are out of date."""
        return json.dumps([self.type_name, self.model_id, *astuple(self.spec)])

    @property
    def bounds(self) -> Floats:
        """The bounds of the regions in which a window's shares of time are measured."""
        if self.model is not None:
            return self.model.bounds
        bounds = np.array(_DEFAULT_BOUNDS)
        spec = _ANY_CELL if self.spec.limits_found else self.spec  # a type has one set of bounds for all its cells
        millivolts = 1000 * (spec.min_v + bounds[_VOLTAGE] * spec.span_v)
        bounds[_VOLTAGE] = (5 * (millivolts // 5) + 2.5) / 1000  # on the histogram's bin edges
        return bounds


def load_model(connection: Connection, model_id: str) -> Model:
    """Load a stored model, and keep it. Its id comes from its content, so it never goes stale."""
    if (model := _loaded.get(model_id)) is None:
        if len(_loaded) >= _CACHED_MODELS:
            _loaded.clear()
        model = _loaded[model_id] = from_bytes(model_bytes(connection, model_id))
    return model


def model_bytes(connection: Connection, model_id: str) -> bytes:
    """Return the file of a stored model."""
    if (data := models.read_file(connection, model_id)) is None:
        raise NotFoundError(f"There is no model called {model_id!r}. `fadecast models` lists them.")
    return data


def config_of(connection: Connection, type_name: str, spec: CellSpec) -> CellConfig:
    """Join a cell's figures with its type's active model. A damaged one is passed over, so that forecasts go on."""
    model_id, model = models.active_id(connection, type_name), None
    try:
        model = None if model_id is None or model_id in _damaged else load_model(connection, model_id)
    except FadecastError as error:
        log.error("The model %s of %s cannot be used. %s", model_id, type_name, error)
        _damaged.add(str(model_id))
    return CellConfig(type_name, spec, model_id, model)


@lru_cache(256)
def parse_config(text: str) -> CellConfig:
    """Read what `CellConfig.text` wrote. The model is named but not loaded."""
    type_name, model_id, *figures = json.loads(text)
    return CellConfig(type_name, CellSpec(*figures), model_id)


def stored_config(connection: Connection, text: str) -> CellConfig:
    """Load the configuration that a cell was worked out with, whatever the reader's own settings say."""
    config = parse_config(text)
    return replace(config, model=load_model(connection, config.model_id)) if config.model_id else config


def _model_id(data: bytes, prefix: str) -> str:
    return f"{prefix}-{hashlib.sha256(data).hexdigest()[:10]}"


def add_model(connection: Connection, type_name: str, data: bytes, source: str, prefix: str = "lab") -> str:
    """Check a model's file, store it for this type, and return its id."""
    model, model_id = from_bytes(data), _model_id(data, prefix)
    models.add(connection, type_name, model_id, source, len(model.training_cells), finite(model.scores), data)
    return model_id


def finite(scores: dict[str, float]) -> dict[str, float]:
    """Leave out the scores that JSON cannot hold."""
    return {name: float(score) for name, score in scores.items() if np.isfinite(score)}


def activate(lab: Lab, connection: Connection, type_name: str, model_id: str) -> None:
    """Make a stored model the type's active one, and queue its cells to be forecast again."""
    models.choose(connection, type_name, model_id)
    _update_configs(lab, connection, None)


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
        _update_configs(lab, connection, lab.daemon, mark_cells)
    lab.has_adopted_settings = True


def _update_configs(lab: Lab, connection: Connection, daemon: str | None, mark_cells: bool = True) -> None:
    configs = {}
    for name, entry in lab.settings.cell_types.items():
        low_v, high_v = entry.min_voltage, entry.max_voltage
        spec = _ANY_CELL if low_v is None or high_v is None else CellSpec(1.0, low_v, high_v)
        configs[name] = config_of(connection, name, spec)
        models.set_bounds(connection, name, dict(zip(VARIABLES, configs[name].bounds, strict=True)))
    if mark_cells:
        active = {name: config.model_id for name, config in configs.items()}
        found = cells.all_cells(connection, daemon)
        cells.mark_pending(connection, [cell.id for cell in found if is_stale(lab.settings, cell, active)])


def is_stale(settings: Settings, cell: Cell, active: Mapping[str, str | None]) -> bool:
    """Tell whether a cell's results follow other settings, or another model than its type's active one."""
    if cell.recipe is None or cell.entry != settings.entry_text(cell.cell_id):
        return True
    config = parse_config(cell.recipe)
    is_regrouped = cell.group_name != settings.group_of(cell.cell_id, cell.named_group)
    return is_regrouped or (config.model_id != active.get(config.type_name) and not cell.is_table)
