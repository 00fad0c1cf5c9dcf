"""Writing a cell's stored data to a file that `import` reads back, or its cycles with what was made of them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np
from numpy.typing import NDArray

from fadecast.errors import FadecastError
from fadecast.lab.queries.samples import all_samples
from fadecast.pipeline.table_join import join_parts
from fadecast.readers import bdf
from fadecast.samples import Floats, Samples, join_samples
from fadecast.workspace import Lab, find_cell
from fadecast_storage.table_parts import read_parts
from fadecast_storage.views import queries

_Columns = dict[str, NDArray[Any]]
_TEXTS = ("role", "capacity_unit")
_UNIT_HEADINGS = {"Ah": "ah", "mAh/g": "mah_g", "mAh/cm2": "mah_cm2", "%": "percent"}
_GROUP_ROWS = 500_000  # a window alone is too small a row group to compress well


def export(lab: Lab, cell_id: str, output: Path | TextIO, as_cycles: bool = False) -> None:
    """Write samples in Battery Data Format, a capacity table's rows, or with `as_cycles` the rows of `cycles`.

    The file is CSV, unless its name says Parquet.
    """
    table = _cycles_of(lab, cell_id) if as_cycles else _table_of(lab, cell_id)
    if not isinstance(output, Path):
        _write_csv(lab, cell_id, table, output)
    elif output.suffix.lower() in (".parquet", ".pq"):
        with new_file(output), output.open("wb") as file:
            _write_parquet([table] if table else _batches(all_samples(lab, cell_id)), file)
    else:
        with new_file(output), output.open("w", encoding="utf-8", newline="") as text:
            _write_csv(lab, cell_id, table, text)


@contextmanager
def new_file(path: Path) -> Iterator[None]:
    """Create a file, and remove it if it is left unfinished, since it could pass for the whole."""
    try:
        path.touch(exist_ok=False)
        try:
            yield
        except BaseException:
            path.unlink()
            raise
    except OSError as error:
        raise FadecastError(f"Cannot write {path}: {error.strerror or error}. Give a name for a new file.") from None


def _cycles_of(lab: Lab, cell_id: str) -> _Columns:
    """Return the cell's rows of `cycles`. Its id is left out, so that no text of a user's is in the file."""
    with lab.db.read() as connection:
        rows = queries.select_rows(connection, "cycles", "day, cycle", cell_id=find_cell(connection, cell_id).cell_id)
        names = [name for name in queries.columns_of(connection, "cycles") if name != "cell_id"]
    return {name: np.array([getattr(row, name) for row in rows], str if name in _TEXTS else float) for name in names}


def _table_of(lab: Lab, cell_id: str) -> dict[str, Floats]:
    """Return a table's columns that have values, under the headings that `import` knows, or none for samples."""
    with lab.db.read() as connection:
        cell = find_cell(connection, cell_id)
        unit, columns = join_parts(read_parts(connection, cell.id)) if cell.is_table else ("Ah", {})
    suffix = _UNIT_HEADINGS[unit]
    headings = {"time_s": "unix_time", "capacity": f"capacity_{suffix}", "charge": f"charge_capacity_{suffix}"}
    first = [name for name in ("cycle", "day", "time_s", "throughput_ah", "capacity", "is_checkup") if name in columns]
    return {headings.get(name, name): columns[name] for name in [*first, *sorted(columns.keys() - first)]}


def _write_csv(lab: Lab, cell_id: str, table: _Columns, out: TextIO) -> None:
    if not table:
        bdf.write_csv(all_samples(lab, cell_id), out)
        return
    out.write(",".join(table) + "\n")
    for row in zip(*(values.tolist() for values in table.values()), strict=True):
        out.write(",".join("" if value != value else str(value).removesuffix(".0") for value in row) + "\n")


def _batches(chunks: Iterable[Samples]) -> Iterator[dict[str, Floats]]:
    def columns(held: list[Samples]) -> dict[str, Floats]:
        part = join_samples(held)
        values = (part.time_s - first_s).round(6), part.voltage_v, part.current_a, part.time_s, part.temperature_c
        return dict(zip(bdf.HEADER.split(","), values, strict=True))

    held: list[Samples] = []
    first_s = 0.0
    for chunk in filter(len, chunks):
        first_s = first_s or float(chunk.time_s[0])
        if sum(map(len, held)) >= _GROUP_ROWS:
            yield columns(held)
            held = []
        held.append(chunk)
    yield columns(held)


def _write_parquet(batches: Iterable[_Columns], file: BinaryIO) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    tables = (pa.table({name: pa.array(v, mask=v != v) for name, v in batch.items()}) for batch in batches)
    first = next(tables)
    with pq.ParquetWriter(file, first.schema, compression="zstd") as writer:
        for table in chain([first], tables):
            writer.write_table(table)
