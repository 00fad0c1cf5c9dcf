"""What a cell's present forecast rests on: its model, its peers and the figures that were found from its cycles."""

import glob
import json
import re

from fadecast.model.history import history_of
from fadecast.model.piecewise.explanation import explain
from fadecast.model.piecewise.forecast import in_model_terms
from fadecast.model.results import Explanation
from fadecast.pipeline.cell_config import parse_config, stored_config
from fadecast.pipeline.cell_data import read_channel
from fadecast.pipeline.forecasts import share_table
from fadecast.pipeline.stored_formats import unpack_forecast
from fadecast.samples import DAY_S
from fadecast.settings.cell_types import AUTO, SHIPPED
from fadecast.workspace import Lab, find_cell
from fadecast_storage import derived
from fadecast_storage.views import queries


def explain_cell(lab: Lab, cell_id: str) -> Explanation | None:
    """Say why the piecewise model gave this date, or return None if another model made it."""
    with lab.db.read() as connection:
        cell = find_cell(connection, cell_id)
        if not (cell.recipe and cell.first_s is not None and derived.read_status(connection, cell.id).basis == "model"):
            return None
        config = stored_config(connection, cell.recipe)
        rows = derived.read_windows(connection, cell.id)
        channel = read_channel(connection, cell.id, config.spec)
    if config.model is None or channel is None or not len(history := history_of(channel, len(rows) - 1)):
        return None
    shares = share_table(list(rows.values())[history.start : -1])
    return explain(config.model, in_model_terms(config.model, history)[0], shares)


def age_at_cell_change(lab: Lab, cell_id: str) -> tuple[float, int]:
    """Return the days and cycles that earlier cells spent on this channel."""
    with lab.db.read() as connection:
        day = derived.read_status(connection, find_cell(connection, cell_id).id).start_day
        # That day may be the very end of the new cell's first discharge.
        return (day, queries.cycle_on_day(connection, cell_id, day - 1 / DAY_S) or 0) if day else (0.0, 0)


def peer_weights(lab: Lab, cell_id: str) -> list[tuple[str, float]]:
    """Return the peers that the present forecast rests on, each with its weight from 0 to 1."""
    with lab.db.read() as connection:
        status = derived.read_status(connection, find_cell(connection, cell_id).id)
    return unpack_forecast(status.forecast).leaned_on if status.basis in ("model", "trend") else []


def found_settings(lab: Lab, cell_id: str) -> str | None:
    """Write what was found from the cell's first cycles as an entry for config.toml, unless the settings give all."""
    with lab.db.read() as connection:
        cell = find_cell(connection, cell_id)
        status = derived.read_status(connection, cell.id)
    if cell.is_table or cell.recipe is None or status.capacity_ah is None:
        return None
    spec, given = parse_config(cell.recipe).spec, lab.settings.cell_types.get(lab.settings.type_of(cell_id) or AUTO)
    if given is None or None not in (given.nominal_capacity_ah, given.min_voltage, given.max_voltage):
        return None
    nominal_ah = float(f"{status.full_ah if given.nominal_capacity_ah is None else spec.nominal_ah:.3g}")
    name = lab.settings.type_of(cell_id) or (SHIPPED if cell.cell_type == SHIPPED else "my-cell")
    values = {
        "cells": given.cells or [glob.escape(cell_id)],
        "nominal_capacity_ah": nominal_ah,
        "min_voltage": spec.min_v,
        "max_voltage": spec.max_v,
        "eol_reference": "first" if spec.of_first else "nominal",
        "pretrained": "matr" if cell.cell_type == SHIPPED else None,
    } | given.model_dump(exclude_defaults=True, exclude={"cells"})
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in values.items() if value is not None]
    return "\n".join([f"[cell_types.{name if re.fullmatch(r'[A-Za-z0-9_-]+', name) else json.dumps(name)}]", *lines])
