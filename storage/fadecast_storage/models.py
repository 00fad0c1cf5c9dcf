"""Stored models, which one each cell type uses, and the record of training runs."""

import time
from collections.abc import Mapping, Sequence
from math import isnan

from msgspec.structs import asdict
from sqlalchemy import Connection, bindparam, func, insert, select

from fadecast_storage.database import insert_into, upsert
from fadecast_storage.records import Scores, TrainingRun
from fadecast_storage.tables import bound_rows, cells, model_store, statuses, training_runs, type_models, windows

_ACTIVE = select(func.coalesce(type_models.c.chosen_id, type_models.c.pretrained_id)).where(
    type_models.c.cell_type == bindparam("name")
)


def add(
    connection: Connection, cell_type: str, model_id: str, source: str, cell_count: int, scores: Scores, data: bytes
) -> None:
    row = (cell_type, model_id, source, time.time(), cell_count, scores, data)
    connection.execute(insert_into(connection.dialect.name, model_store).values(row).on_conflict_do_nothing())


def read_file(connection: Connection, model_id: str) -> bytes | None:
    data: bytes | None = connection.scalar(
        select(model_store.c.data).where(model_store.c.model_id == model_id).limit(1)
    )
    return data


def active_id(connection: Connection, cell_type: str) -> str | None:
    found: str | None = connection.scalar(_ACTIVE, {"name": cell_type})
    return found


def pretrained_ids(connection: Connection) -> dict[str, str | None]:
    return {
        name: model for name, model in connection.execute(select(type_models.c.cell_type, type_models.c.pretrained_id))
    }


def set_pretrained(connection: Connection, cell_type: str, model_id: str | None) -> None:
    upsert(connection, type_models, [{"cell_type": cell_type, "pretrained_id": model_id}])


def choose(connection: Connection, cell_type: str, model_id: str) -> None:
    upsert(connection, type_models, [{"cell_type": cell_type, "chosen_id": model_id}])


def set_bounds(connection: Connection, cell_type: str, by_variable: Mapping[str, Sequence[float]]) -> None:
    rows = [
        {"cell_type": cell_type, "variable": variable}
        | {f"bound_{place}": None if isnan(bound) else float(bound) for place, bound in enumerate(bounds, 1)}
        for variable, bounds in by_variable.items()
    ]
    upsert(connection, bound_rows, rows)


def record_run(connection: Connection, run: TrainingRun) -> None:
    connection.execute(insert(training_runs), asdict(run))


def last_run(connection: Connection, cell_type: str) -> TrainingRun | None:
    query = select(*(training_runs.c[name] for name in TrainingRun.__struct_fields__))
    query = query.where(training_runs.c.cell_type == cell_type)
    row = connection.execute(query.order_by(training_runs.c.id.desc()).limit(1)).first()
    return TrainingRun(*row) if row else None


def training_counts(connection: Connection, cell_type: str, near_percent: float) -> tuple[int, int]:
    """How many usable cells are at or near their end of life, and how many windows all of them have."""
    usable = (cells.c.cell_type == cell_type) & ~cells.c.excluded & ~cells.c.is_table
    ended = (statuses.c.state == "end_of_life") | (statuses.c.soh_percent <= statuses.c.eol_percent + near_percent)
    finished = connection.execute(select(func.count()).select_from(cells.join(statuses)).where(usable, ended))
    rows = connection.execute(select(func.count()).select_from(cells.join(windows)).where(usable))
    return finished.scalar_one(), rows.scalar_one()
