"""From paths to recordings. What a file is comes from its content, not its name."""

import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from fadecast.errors import FadecastError, UsageError
from fadecast.ingest.topics import cell_id_problem
from fadecast.readers.converter import read_table
from fadecast.readers.formats import Format
from fadecast.readers.plan import make_plan
from fadecast.readers.recording import ReadOptions, Recording, Report
from fadecast.readers.table import Table
from fadecast.readers.text import text_table
from fadecast.samples import Samples

TEXT_SUFFIX = re.compile(r"\.(csv|tsv|txt|dat|mpt|bdf|\d{3})", re.I)  # Maccor's is the channel's number
_OTHER_SUFFIX = re.compile(r"\.(gz|parquet|pq|xls[xmb]?|ods|ndax?|mat)", re.I)
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"


def is_data_file(path: Path) -> bool:
    has_suffix = TEXT_SUFFIX.fullmatch(path.suffix) or _OTHER_SUFFIX.fullmatch(path.suffix)
    return bool(has_suffix) and not path.name.startswith((".", "~$")) and path.is_file()


def data_files(paths: Sequence[Path]) -> list[Path]:
    """The files named, and the data files directly in the folders named, with 2 before 10."""
    files = []
    for path in paths:
        if not path.exists():
            raise UsageError(f"{path} does not exist.")
        try:
            inside = sorted(filter(is_data_file, path.iterdir()), key=_natural) if path.is_dir() else [path]
        except OSError as error:
            raise FadecastError(f"Cannot list {path}: {error.strerror}.") from None
        if not inside:
            raise UsageError(f"{path} has no data files directly in it. Name the files, or the folder that has.")
        files += inside
    return list(dict.fromkeys(files))


def _natural(path: Path) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(20), path.name)


def open_recordings(path: Path, options: ReadOptions, beside: Sequence[Path] = ()) -> list[Recording]:
    """Each cell's part of the file. `beside` are other files that a cell in this one may have begun in."""
    with _plain_errors():
        if not path.is_file():
            raise FadecastError("it is read more than once, so it cannot be a pipe. Save it to a file first.")
        with path.open("rb") as file:
            head = file.read(520)
        if _HDF5_MAGIC in (head[:8], head[512:]):
            from fadecast.readers.matr import batch_recordings

            recordings = batch_recordings(path, options, beside)
        else:
            recordings = []
            tables = _tables(path, head, options)
            for part, table in tables.items():
                plan = make_plan(table, options, path.stat().st_mtime)
                cell_id, source = cell_id_of(path, table.layout.format, options), str(path)
                if len(tables) > 1:
                    cell_id, source = options.cell_id or f"{cell_id}-{part}", f"{path} [{part}]"
                recordings.append(Recording(cell_id, source, partial(read_table, table, plan), plan.is_dated))
    return [replace(part, read=partial(_read_plainly, part.read)) for part in recordings]


def cell_id_of(path: Path, form: Format, options: ReadOptions) -> str:
    match = re.match(form.id_pattern, path.name)
    cell_id = options.cell_id or (match[0] if match else "")
    if problem := cell_id_problem(cell_id):
        raise FadecastError(f"its name gives no cell id: {problem}. Give one with --cell.")
    return cell_id


def _tables(path: Path, head: bytes, options: ReadOptions) -> dict[str, Table]:
    # Each library is imported only for a file that needs it.
    if head.startswith(b"PAR1"):
        from fadecast.readers.typed import parquet_table

        return {"": parquet_table(path, options)}
    if head.startswith(b"NEWARE") or (head.startswith(b"PK\3\4") and _is_ndax(path)):
        from fadecast.readers.typed import neware_table

        return {"": neware_table(path, ".ndax" if head.startswith(b"PK") else ".nda", options)}
    if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        from fadecast.readers.workbook import workbook_tables

        return workbook_tables(path, options)
    if head.startswith(b"MATLAB"):
        raise FadecastError("it is cut short, or older than MATLAB 7.3. Only the Severson and Attia batches are read.")
    return {"": text_table(path, options)[0]}


def _is_ndax(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith(".ndc") for name in archive.namelist())


def _read_plainly(read: Callable[[Report], Iterator[Samples]], report: Report) -> Iterator[Samples]:
    with _plain_errors():
        yield from read(report)


@contextmanager
def _plain_errors() -> Iterator[None]:
    """What the file system, gzip, zip, pyarrow and h5py raise for a missing or damaged file."""
    try:
        yield
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        if isinstance(error, OSError) and error.filename:
            raise FadecastError(f"cannot open it: {error.strerror}.") from None
        raise FadecastError(f"it is damaged or cut short ({error}). Copy or export it again.") from None
