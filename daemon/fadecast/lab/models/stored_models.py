"""The stored models: listing, choosing, exporting and loading them."""

from fadecast.errors import UsageError
from fadecast.lab.queries.listing import view_records
from fadecast.model.piecewise.model_file import Model
from fadecast.pipeline import cell_config
from fadecast.settings.cell_types import SHIPPED
from fadecast.workspace import Lab
from fadecast_storage import cells, models
from fadecast_storage.records import ModelRow


def choose_type(lab: Lab, name: str | None) -> str:
    """Return the named cell type, or else the only one that has cells."""
    known = list(lab.settings.cell_types)
    if name is None:
        with lab.db.read() as connection:
            used = {lab.settings.type_of(cell.cell_id) or cell.cell_type for cell in cells.all_cells(connection)}
        own = [one for one in known if lab.settings.cell_types[one].cells]
        candidates = [one for one in known if one in used] or own or [SHIPPED]
        if len(candidates) == 1:
            return candidates[0]
    elif name in known:
        return name
    problem = "Name the cell type with --type" if name is None else f"There is no cell type called {name!r}"
    raise UsageError(f"{problem}. The settings have: {', '.join(known) or 'none'}.")


def model_of(lab: Lab, model_id: str) -> Model:
    """Load a stored model."""
    with lab.db.read() as connection:
        return cell_config.load_model(connection, model_id)


def stored_models(lab: Lab) -> list[ModelRow]:
    """List the models, oldest first. A new lab first stores the pretrained ones that its settings name."""
    if not view_records(lab, ModelRow, "created_at"):
        cell_config.adopt_settings(lab, mark_cells=False)
    return view_records(lab, ModelRow, "created_at")


def activate(lab: Lab, model_id: str, type_name: str | None) -> str:
    """Make a stored model the active one, and return the cell type that now uses it. Its cells are then pending."""
    with lab.db.read() as connection:
        data = cell_config.model_bytes(connection, model_id)
    stored = view_records(lab, ModelRow, "cell_type", model_id=model_id)
    name = choose_type(lab, type_name or (stored[0].cell_type if len(stored) == 1 else None))
    with lab.db.write() as connection:
        cell_config.add_model(connection, name, data, stored[0].source, model_id.partition("-")[0])
        cell_config.activate(lab, connection, name, model_id)
    return name


def model_file(lab: Lab, name: str) -> bytes:
    """Return a model's file. `name` is its id, or a cell type for its active model."""
    with lab.db.read() as connection:
        return cell_config.model_bytes(connection, models.active_id(connection, name) or name)


def store_model(lab: Lab, type_name: str, data: bytes) -> str:
    """Store a model's file for a cell type without activating it, and return its id."""
    with lab.db.write() as connection:
        return cell_config.add_model(connection, type_name, data, "loaded")
