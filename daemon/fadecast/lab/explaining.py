"""What a cell's present forecast rests on, and how it has moved."""

from fadecast.model.explanation import explain
from fadecast.model.results import Explanation
from fadecast.pipeline.forecasting import end_day, life_start, model_inputs
from fadecast.pipeline.recipes import stored_recipe
from fadecast.workspace import Lab, find_cell
from fadecast_storage import derived
from fadecast_storage.records import Forecast


def explain_cell(lab: Lab, cell_id: str) -> Explanation | None:
    """None unless that is a model."""
    with lab.db.read() as connection:
        cell = find_cell(connection, cell_id)
        if not (cell.recipe and cell.first_s is not None and derived.read_status(connection, cell.id).basis == "model"):
            return None
        recipe = stored_recipe(connection, cell.recipe)
        rows = derived.read_windows(connection, cell.id)
    closed = list(rows)[:-1]
    life = closed[life_start(closed, rows[closed[-1]].new_cell_s) :]
    inputs = model_inputs({k: rows[k] for k in life}, cell.first_s, recipe)
    return None if recipe.model is None else explain(recipe.model, *inputs)


def past_forecasts(lab: Lab, cell_id: str, about: int) -> list[tuple[float, Forecast]]:
    """About so many of the cell's dated forecasts, evenly spread and with the last, each with its day."""
    with lab.db.read() as connection:
        cell = find_cell(connection, cell_id)
        history = derived.last_forecasts(connection, cell.id, 2**31 - 1)
    dated = [one for one in history if one.eol_day is not None and one.basis != "observed"]
    shown = dated[:: -max(len(dated) // about, 1)][::-1]
    return [(end_day(one.window_index, cell.first_s or 0.0), one) for one in shown]
