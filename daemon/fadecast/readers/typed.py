"""Tables whose columns have types: Parquet, and Neware's binary files."""

import logging
import shutil
import tempfile
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fadecast.errors import FadecastError
from fadecast.readers.columns import match_columns
from fadecast.readers.numbers import Column
from fadecast.readers.recording import ReadOptions, Report
from fadecast.readers.table import EXAMPLE_ROWS, Block, Table, find_header

_BATCH_ROWS = 200_000


def parquet_table(path: Path, options: ReadOptions) -> Table:
    with pq.ParquetFile(path) as file:
        names, rows = file.schema_arrow.names, file.metadata.num_rows
        find_header([[names]], options)
        if not rows:
            raise FadecastError("it has a header but no rows of data.")
        head = next(file.iter_batches(EXAMPLE_ROWS, use_threads=False))
    units = ["s" if pa.types.is_duration(column.type) else "" for column in head.columns]
    examples = [list(map(str, row)) for row in zip(*map(_values, head.columns), strict=True)]
    layout = match_columns(names, units, examples, options)

    def blocks(report: Report) -> Iterator[Block]:
        with pq.ParquetFile(path) as file:
            done = 0
            for batch in file.iter_batches(_BATCH_ROWS, columns=[names[index] for index in layout.indexes]):
                done += len(batch)
                report.share_done = done / rows
                yield {index: _values(batch.column(names[index])) for index in layout.indexes}

    return Table(layout, blocks)


def _values(column: Any) -> Column:
    kind, scale = column.type, 1.0
    if pa.types.is_duration(kind) or (pa.types.is_timestamp(kind) and kind.tz):
        column, scale = column.view(pa.int64()), {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
    elif not (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
        return ["" if value is None else str(value) for value in column.to_pylist()]
    if column.type != pa.float64():
        column = column.cast(pa.float64(), safe=False)
    # Straight from the buffers, because pyarrow's own to_numpy spends half a second importing pandas.
    validity, data = column.buffers()
    rows = slice(column.offset, column.offset + len(column))
    values = np.frombuffer(data, np.float64, rows.stop)[rows] / scale
    if column.null_count:
        values[np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[rows] == 0] = np.nan
    return values


def neware_table(path: Path, suffix: str, options: ReadOptions) -> Table:
    """An nda or ndax file, whichever `suffix` says it holds."""
    stamp = path.stat().st_mtime_ns
    columns = _neware_columns(path, suffix, stamp)
    examples = [list(map(str, row)) for row in zip(*(c[:EXAMPLE_ROWS] for c in columns.values()), strict=True)]
    layout = match_columns(list(columns), [], examples, options)

    def blocks(report: Report) -> Iterator[Block]:
        report.share_done = 1.0
        yield dict(enumerate(_neware_columns(path, suffix, stamp).values()))

    return Table(layout, blocks)


@lru_cache(maxsize=1)
def _neware_columns(path: Path, suffix: str, _modified_ns: int) -> dict[str, Column]:
    try:
        import NewareNDA
    except ImportError:
        raise FadecastError("Neware's binary files need an extra: pip install 'fadecast[neware]'.") from None
    logging.getLogger("newarenda").addHandler(logging.NullHandler())
    with tempfile.TemporaryDirectory() as folder:
        # The library goes by the file's extension, in lower case.
        named = path if path.suffix == suffix else shutil.copy(path, Path(folder, f"test{suffix}"))
        try:
            frame = NewareNDA.read(str(named), software_cycle_number=False, log_level="ERROR")
        except Exception as error:  # it has no error type of its own
            raise FadecastError(f"NewareNDA cannot read it ({error}). Export the test as CSV or xlsx.") from None
    if frame.empty:
        raise FadecastError("it has no records.")
    # Older files hold the local clock's reading, and newer ones an instant.
    columns: dict[str, Column] = {
        "Date": [stamp.isoformat() for stamp in frame["Timestamp"]],
        "Relative Time(s)": frame["Time"].to_numpy(float).round(3),
        "Current(mA)": frame["Current(mA)"].to_numpy(float),
        "Voltage(V)": frame["Voltage"].to_numpy(float),
    }
    return columns | {f"{name}(C)": frame[name].to_numpy(float) for name in frame.filter(regex=r"^T\d+$")}
