"""A lab's results as DataFrames, and a DataFrame as an import."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from fadecast.errors import FadecastError, UsageError
from fadecast.lab.attributes import checked_attributes
from fadecast.lab.imports.importer import Importer
from fadecast.lab.queries.listing import list_cells
from fadecast.lab.queries.samples import all_samples
from fadecast.pipeline.refresh import refresh
from fadecast.readers.discovery import Discovered, discover, read_chunks
from fadecast.readers.recording import ReadOptions, ReadReport
from fadecast.samples import join_samples
from fadecast.workspace import Lab, find_cell
from fadecast_storage.records import CellStatus, Selection
from fadecast_storage.views import queries

_TIMES = ("last_seen", "first_seen", "eol_at", "eol_at_low", "eol_at_high")
_TEXTS = ("cell_type", "warning", "model_id", "capacity_basis", "note", "group_name", "end_reason", "channel")
_FILE_STEM = "cell"  # and so the id of a cell that the frame does not name
_HEADINGS = (
    "In a frame, call the columns time, current_a and voltage_v, or capacity_ah with cycle, day or date, "
    "and convert them to those units."
)


def view_frame(lab: Lab, view: str, order_by: str, cell_id: str | None = None) -> pd.DataFrame:
    """Return a view, or one cell's rows of it. A column has the same type whether or not it has any values."""
    with lab.db.read() as connection:
        where = {} if cell_id is None else {"cell_id": find_cell(connection, cell_id).cell_id}
        rows = queries.read_view(connection, view, order_by, **where)
        frame = pd.DataFrame(rows, columns=queries.columns_of(connection, view))
    for name in frame.columns:
        if name in _TIMES:
            frame[name] = pd.to_datetime(frame[name], utc=True, format="ISO8601")
        elif (
            name not in ("cell_id", "state", "basis", "role", "capacity_unit", "name", "value", *_TEXTS)
            and frame[name].isna().all()
        ):
            frame[name] = frame[name].astype(float)
    # A capacity table may have cycles and no days.
    by_cycle = cell_id is not None and order_by == "day" and frame["day"].isna().any() and frame["cycle"].notna().all()
    return frame.sort_values("cycle", kind="stable", ignore_index=True) if by_cycle else frame


def status_frame(lab: Lab, attributes: Mapping[str, str]) -> pd.DataFrame:
    """Return the rows of `cell_status` for the cells that have these attributes."""
    frame = view_frame(lab, "cell_status", "cell_id")
    if not attributes:
        return frame
    chosen = [cell.cell_id for cell in list_cells(lab, Selection(attributes=checked_attributes(attributes)))]
    return frame[frame["cell_id"].isin(chosen)].reset_index(drop=True)


def samples_frame(lab: Lab, cell_id: str) -> pd.DataFrame:
    """Return all of a cell's stored samples, with their times in UTC."""
    found = join_samples(list(all_samples(lab, cell_id)))
    time = pd.DatetimeIndex(np.rint(found.time_s * 1e6).astype(np.int64).view("datetime64[us]"), tz="UTC")
    names = ("current_a", "voltage_v", "temperature_c")
    return pd.DataFrame({"time": time, **dict(zip(names, found.columns[1:], strict=True))})


def import_frame(lab: Lab, frame: pd.DataFrame, cell: str | None = None, replace: bool = False) -> tuple[str, ...]:
    """Import a frame of samples, capacities or attributes, under the id `cell` if given. Returns the readers' notes."""
    with _as_file(frame, ReadOptions(cell_id=cell)) as (path, found):
        if cell is None and _FILE_STEM in _names(found) and _FILE_STEM not in frame.to_numpy():
            raise UsageError("The frame does not name its cell. Give cell=, or add a column called cell.")
        return _store(Importer(lab, [path], replace=replace), found)


def forecast_frame(lab: Lab, frame: pd.DataFrame, cell: str | None) -> tuple[CellStatus, tuple[str, ...]]:
    """Import a frame into an empty lab. Returns the status of the chosen one of its cells, and the readers' notes."""
    with _as_file(frame, ReadOptions()) as (path, found):
        if not (names := _names(found)):
            raise FadecastError(f"The frame has one row a cell, and no samples or capacities. {_HEADINGS}")
        # The readers put the file's name before the names of its channels.
        chosen = [name for name in names if name in (str(cell), f"{_FILE_STEM}-{cell}") or names == [_FILE_STEM]]
        if len(chosen := names if cell is None else chosen) != 1:
            raise UsageError(f"The frame holds {len(names)} cells. Choose one with cell=, such as {names[0]!r}.")
        notes = _store(Importer(lab, [path]), found)
    with lab.db.read() as connection:
        statuses = queries.cell_status(connection, cell_id=chosen[0])
    if not statuses:
        raise FadecastError("No row of the frame has a time, a current and a voltage.")
    return statuses[0], notes


@contextmanager
def _as_file(frame: pd.DataFrame, options: ReadOptions) -> Iterator[tuple[Path, Discovered]]:
    """Read a frame by way of a file, as any other is read."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"A pandas DataFrame is needed, not a {type(frame).__name__}")
    if frame.empty:
        raise UsageError("The frame has no rows.")

    def fail(_: str, error: FadecastError) -> None:
        raise FadecastError(f"The frame cannot be read: {error} {_HEADINGS}") from None

    with TemporaryDirectory(prefix="fadecast-frame-") as folder:
        _plain(frame).to_parquet(path := Path(folder, f"{_FILE_STEM}.parquet"), index=False)
        yield path, discover([path], options, fail)


def _names(found: Discovered) -> list[str]:
    return list(dict.fromkeys([one.cell_id for one in found.cells] + [one.cell_id for one in found.curves]))


def _store(importer: Importer, found: Discovered) -> tuple[str, ...]:
    report = ReadReport()
    try:
        for one in found.cells:
            chunks = (chunk for part in one.recordings for chunk in read_chunks(part, report))
            importer.add_samples(one.cell_id, chunks, any(part.is_dated for part in one.recordings))
        outcomes = [importer.add_tables(found.curves), *map(importer.add_attributes, found.attributes.values())]
    finally:
        refresh(importer.lab)
    if refusals := [str(one) for some in outcomes for one in some.values() if isinstance(one, FadecastError)]:
        raise FadecastError("\n".join(refusals).replace("--replace", "replace=True"))
    return tuple(dict.fromkeys([*report.lines(), *(note for one in found.curves for note in one.notes)]))


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn a meaningful index into columns, and whatever Parquet cannot hold into text."""
    if isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    frame = frame.rename(columns=str).infer_objects()
    if frame.columns.has_duplicates:
        raise UsageError("Two columns of the frame have the same name. Keep one of them.")
    return frame.astype({name: "string" for name, kind in frame.dtypes.items() if kind == np.dtype(object)})
