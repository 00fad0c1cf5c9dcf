"""Parquet files, read a batch of rows at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fadecast.errors import FadecastError
from fadecast.readers.columns.numbers import Values
from fadecast.readers.columns.sheet import EXAMPLE_ROWS, LINE, Block, Grid, Sheet
from fadecast.readers.recording import ReadReport

_BATCH_ROWS = 200_000


def parquet_sheet(path: Path) -> Sheet:
    """Open a Parquet file as a sheet, with time stamps and durations in seconds."""
    with pq.ParquetFile(path) as file:
        names, rows = file.schema_arrow.names, file.metadata.num_rows
        if (head := next(file.iter_batches(EXAMPLE_ROWS, use_threads=False), None)) is None:
            raise FadecastError("it has a header but no rows of data.")
    units = ["s" if pa.types.is_duration(column.type) else "" for column in head.columns]

    def blocks(indexes: Sequence[int], report: ReadReport) -> Iterator[Block]:
        with pq.ParquetFile(path) as file:
            done, wanted = 0, {index: names[index] for index in indexes if index != LINE}
            for batch in file.iter_batches(_BATCH_ROWS, columns=list(wanted.values())):
                lines: Block = {LINE: np.arange(done + 1, done + 1 + len(batch), dtype=np.float64)}
                done += len(batch)
                report.share_done = done / max(rows, done, 1)
                yield lines | {index: _values(batch.column(name)) for index, name in wanted.items()}

    columns = Grid(names, list(map(_values, head.columns)), units=units).columns()
    return Sheet(columns, blocks, modified_s=path.stat().st_mtime)


def _values(column: Any) -> Values:
    kind, scale = column.type, 1.0
    if pa.types.is_duration(kind) or (pa.types.is_timestamp(kind) and kind.tz):
        column, scale = column.view(pa.int64()), {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
    elif not (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
        return ["" if value is None else str(value) for value in column.to_pylist()]
    if column.type != pa.float64():
        column = column.cast(pa.float64(), safe=False)
    # The buffers are read directly, because pyarrow's own to_numpy spends half a second importing pandas.
    validity, data = column.buffers()
    rows = slice(column.offset, column.offset + len(column))
    values = np.frombuffer(data, np.float64, rows.stop)[rows] / scale
    if column.null_count:
        values[np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[rows] == 0] = np.nan
    return values
