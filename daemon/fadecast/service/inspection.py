"""Looking into one cell or model, for `show`, `export` and the dashboard. Nothing here writes."""

from collections.abc import Iterator

from fadecast.features.cleaning import blank_probe_errors
from fadecast.features.regions import SHARE_NAMES
from fadecast.features.spec import WINDOW_S
from fadecast.model.artifact import Model
from fadecast.model.explanation import explain
from fadecast.model.results import Explanation
from fadecast.samples import Samples, join_samples
from fadecast.service.forecasting import life_start, model_inputs
from fadecast.service.lab import Lab, find_cell
from fadecast.service.packing import to_samples
from fadecast.service.registry import load_model, stored_recipe
from fadecast_storage import derived, samples


def model_of(lab: Lab, model_id: str) -> Model:
    with lab.db.read() as connection:
        return load_model(connection, model_id)


def explain_cell(lab: Lab, cell_id: str) -> Explanation | None:
    """What the cell's present forecast rests on. None unless that is a model."""
    with lab.db.read() as connection:
        cell = find_cell(connection, cell_id)
        outlook = derived.read_outlook(connection, cell["id"])
        if not (cell["recipe"] and outlook and outlook["basis"] == "model"):
            return None
        recipe = stored_recipe(connection, cell["recipe"])
        rows = derived.read_windows(connection, cell["id"], "summary", "new_cell_s", *SHARE_NAMES)
    closed = list(rows)[:-1]
    life = closed[life_start(closed, rows[closed[-1]]["new_cell_s"]) :]
    inputs = model_inputs({k: rows[k] for k in life}, cell["first_s"], recipe)
    return None if recipe.model is None else explain(recipe.model, *inputs)


def recent_samples(lab: Lab, cell_id: str, hours: float = 6.0) -> Samples:
    """The hours up to the cell's last sample, with probe errors blanked."""
    with lab.db.read() as connection:
        cell = find_cell(connection, cell_id)
        if cell["last_s"] is None:
            return join_samples([])
        from_s = cell["last_s"] - 3600 * hours
        indexes = range(int(from_s // WINDOW_S), cell["open_window"] + 1)
        found = join_samples([to_samples(samples.load_window(connection, cell["id"], k)) for k in indexes])
    found = found[found.time_s >= from_s]
    return Samples(found.time_s, found.current_a, found.voltage_v, blank_probe_errors(found.temperature_c))


def all_samples(lab: Lab, cell_id: str) -> Iterator[Samples]:
    """Everything stored, strays too, in order and a window at a time."""
    with lab.db.read() as connection:
        key = find_cell(connection, cell_id)["id"]
        indexes = list(samples.window_counts(connection, key))

    def read(index: int) -> Samples:
        with lab.db.read() as connection:
            return to_samples(samples.load_window(connection, key, index))

    return map(read, indexes)
