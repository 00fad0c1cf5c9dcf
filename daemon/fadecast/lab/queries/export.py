"""Writing a cell's stored data to a file that `import` reads back."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import BinaryIO, TextIO

import numpy as np

from fadecast.errors import FadecastError
from fadecast.lab.queries.samples import all_samples
from fadecast.pipeline.table_join import join_parts
from fadecast.readers import bdf
from fadecast.samples import Floats, Samples, join_samples
from fadecast.workspace import Lab, find_cell
from fadecast_storage.table_parts import read_parts

_UNIT_HEADINGS = {"Ah": "ah", "mAh/g": "mah_g", "mAh/cm2": "mah_cm2", "%": "percent"}
_GROUP_ROWS = 500_000  # a window alone is too small a row group to compress well


def export(lab: Lab, cell_id: str, output: Path | TextIO) -> None:
    """Write samples in Battery Data Format, or a capacity table's rows: as CSV, unless the name says Parquet."""
    table = _table_of(lab, cell_id)
    if not isinstance(output, Path):
        _write_csv(lab, cell_id, table, output)
    elif output.suffix.lower() in (".parquet", ".pq"):
        with _new_file(output), output.open("wb") as file:
            _write_parquet([table] if table else _batches(all_samples(lab, cell_id)), file)
    else:
        with _new_file(output), output.open("w", encoding="utf-8", newline="") as text:
            _write_csv(lab, cell_id, table, text)


@contextmanager
def _new_file(path: Path) -> Iterator[None]:
    """Create a file, and remove it if it is left unfinished, since it could pass for the whole."""
    try:
        path.touch(exist_ok=False)
        try:
            yield
        except BaseException:
            path.unlink()
            raise
    except OSError as error:
        raise FadecastError(f"Cannot write {path}: {error.strerror or error}. Choose another --output.") from None


def _table_of(lab: Lab, cell_id: str) -> dict[str, Floats]:
    """Return a table's columns that have values, under the headings that `import` knows, or none for samples."""
    with lab.db.read() as connection:
        cell = find_cell(connection, cell_id)
        unit, columns = join_parts(read_parts(connection, cell.id)) if cell.is_table else ("Ah", {})
    suffix = _UNIT_HEADINGS[unit]
    headings = {"time_s": "unix_time", "capacity": f"capacity_{suffix}", "charge": f"charge_capacity_{suffix}"}
    first = [name for name in ("cycle", "day", "time_s", "throughput_ah", "capacity", "is_checkup") if name in columns]
    return {headings.get(name, name): columns[name] for name in [*first, *sorted(columns.keys() - first)]}


def _write_csv(lab: Lab, cell_id: str, table: dict[str, Floats], out: TextIO) -> None:
    if not table:
        bdf.write_csv(all_samples(lab, cell_id), out)
        return
    out.write(",".join(table) + "\n")
    for row in zip(*(values.tolist() for values in table.values()), strict=True):
        out.write(",".join("" if np.isnan(value) else repr(value).removesuffix(".0") for value in row) + "\n")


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


def _write_parquet(batches: Iterable[dict[str, Floats]], file: BinaryIO) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    tables = (pa.table({name: pa.array(v, mask=np.isnan(v)) for name, v in batch.items()}) for batch in batches)
    first = next(tables)
    with pq.ParquetWriter(file, first.schema, compression="zstd") as writer:
        for table in chain([first], tables):
            writer.write_table(table)
