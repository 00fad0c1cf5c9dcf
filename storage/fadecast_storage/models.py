"""Stored models, which one each cell type uses, and the record of training runs."""

import time
from collections.abc import Mapping, Sequence
from math import isnan

from msgspec.structs import asdict
from sqlalchemy import Connection, bindparam, func, insert, select

from fadecast_storage.database import columns_for, insert_into, upsert
from fadecast_storage.records import Scores, TrainingRun
from fadecast_storage.tables import bound_rows, cells, model_store, statuses, training_runs, type_models, windows

_ACTIVE_ID = func.coalesce(type_models.c.chosen_id, type_models.c.pretrained_id)
_ACTIVE = select(_ACTIVE_ID).where(type_models.c.cell_type == bindparam("name"))


def add(
    connection: Connection, cell_type: str, model_id: str, source: str, cell_count: int, scores: Scores, data: bytes
) -> None:
    """Store a model's file for a cell type, unless it is already there."""
    statement = insert_into(connection.dialect.name, model_store).on_conflict_do_nothing()
    statement = statement.values(cell_type=cell_type, model_id=model_id, source=source, created_s=time.time())
    if (newest_s := newest_data_s(connection, model_id)) is None and source == "trained":
        newest_s = connection.scalar(select(func.max(cells.c.last_s)).where(cells.c.cell_type == cell_type))
    connection.execute(statement.values(cell_count=cell_count, scores=scores, data=data, newest_s=newest_s))


def newest_data_s(connection: Connection, model_id: str) -> float | None:
    """Return the time of the newest of this lab's data that a model was fitted to, if it was fitted to any."""
    newest_s: float | None = connection.scalar(select(func.max(model_store.c.newest_s)).filter_by(model_id=model_id))
    return newest_s


def read_file(connection: Connection, model_id: str) -> bytes | None:
    """Return a stored model's file, or None if there is no such model."""
    return connection.scalars(select(model_store.c.data).filter_by(model_id=model_id).limit(1)).first()


def active_id(connection: Connection, cell_type: str) -> str | None:
    """Return the model that a cell type uses: the chosen one, or else its pretrained one."""
    return connection.scalars(_ACTIVE, {"name": cell_type}).first()


def pretrained_ids(connection: Connection) -> dict[str, str | None]:
    """Return the pretrained model of each known cell type."""
    return {row.cell_type: row.pretrained_id for row in connection.execute(select(type_models))}


def set_pretrained(connection: Connection, cell_type: str, model_id: str | None) -> None:
    """Record the model that a cell type uses until another is chosen."""
    upsert(connection, type_models, [{"cell_type": cell_type, "pretrained_id": model_id}])


def choose(connection: Connection, cell_type: str, model_id: str) -> None:
    """Make a stored model the active one of a cell type."""
    upsert(connection, type_models, [{"cell_type": cell_type, "chosen_id": model_id}])


def set_bounds(connection: Connection, cell_type: str, by_variable: Mapping[str, Sequence[float]]) -> None:
    """Store the four bounds of each variable's regions, for the `region_bounds` view."""
    rows = [
        {"cell_type": cell_type, "variable": variable}
        | {f"bound_{place}": None if isnan(bound) else float(bound) for place, bound in enumerate(bounds, 1)}
        for variable, bounds in by_variable.items()
    ]
    upsert(connection, bound_rows, rows)


def read_bounds(connection: Connection, cell_type: str | None) -> dict[str, list[float | None]]:
    """Return the four bounds of each variable's regions, for a cell type."""
    rows = connection.execute(select(bound_rows).filter_by(cell_type=cell_type))
    return {row.variable: [row.bound_1, row.bound_2, row.bound_3, row.bound_4] for row in rows}


def record_run(connection: Connection, run: TrainingRun) -> None:
    """Add a training run and its decision to the log."""
    connection.execute(insert(training_runs), asdict(run))


def last_run(connection: Connection, cell_type: str) -> TrainingRun | None:
    """Return a cell type's latest training run, if it has had one."""
    query = select(*columns_for(TrainingRun, training_runs)).filter_by(cell_type=cell_type)
    row = connection.execute(query.order_by(training_runs.c.id.desc()).limit(1)).first()
    return TrainingRun(*row) if row else None


def training_counts(connection: Connection, cell_type: str, near_percent: float) -> tuple[int, int]:
    """Count a type's usable cells within `near_percent` of their end of life, and the windows of all usable ones."""
    usable = (cells.c.cell_type == cell_type) & ~cells.c.excluded & ~cells.c.is_table
    ended = (statuses.c.state == "end_of_life") | (statuses.c.soh_percent <= statuses.c.eol_percent + near_percent)
    finished = connection.execute(select(func.count()).select_from(cells.join(statuses)).where(usable, ended))
    rows = connection.execute(select(func.count()).select_from(cells.join(windows)).where(usable))
    return finished.scalar_one(), rows.scalar_one()
