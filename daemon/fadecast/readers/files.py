"""From a file to its recordings and capacity curves. What a file is comes from its content, not its name."""

import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from pathlib import Path

from fadecast.errors import FadecastError
from fadecast.readers.binary.isolation import binary_sheets
from fadecast.readers.cell_ids import checked, name_of, summary_name_of
from fadecast.readers.columns.channels import split_channels
from fadecast.readers.columns.long_form import is_long_form, pivot
from fadecast.readers.columns.read_plan import Plan, make_plan
from fadecast.readers.columns.sample_columns import match_columns, missing_roles
from fadecast.readers.columns.sheet import Sheet
from fadecast.readers.errors import NoHeaderError, NoSamplesError
from fadecast.readers.recording import ReadOptions, ReadReport, Recording
from fadecast.readers.tables.capacity_table import read_curves
from fadecast.readers.tables.curves import CapacityCurve
from fadecast.readers.tables.cycler_summaries import has_a_row_a_cycle, has_a_row_a_step
from fadecast.readers.text.delimited import GZIP_MAGIC, Dialect, text_sheet
from fadecast.readers.to_samples import read_samples
from fadecast.samples import Samples

NO_SAMPLES = "it is a capacity table, so it holds no samples. `fadecast import` takes it."
_BY_STEP = "it is a cycler's summary with a row for each step, so it holds no samples. Use the test's records."
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_MAGIC = {  # the modules of `binary`
    "parquet": re.compile(b"PAR1"),
    "neware": re.compile(b"NEWARE"),
    "workbook": re.compile(b"PK\3\4|\xd0\xcf\x11\xe0"),
    "biologic": re.compile(b"BIO-LOGIC MODULAR FILE"),
    "arbin": re.compile(b"\0\1\0\0Standard (Jet|ACE) DB"),
    "matlab": re.compile(rb"MATLAB \d"),
}
_DAMAGE = (OSError, EOFError, KeyError, ValueError, OverflowError, RuntimeError, zipfile.BadZipFile, zlib.error)
_SUMMARY_SHEET = re.compile(r"statis|step|cycle|info|global", re.I)  # these may repeat the headings of the records


@dataclass(frozen=True, slots=True)
class Contents:
    """What one file holds: each cell's samples or, only if it has none, each cell's capacities."""

    recordings: list[Recording] = field(default_factory=list)
    curves: list[CapacityCurve] = field(default_factory=list)
    names_its_cells: bool = False


def open_file(path: Path, options: ReadOptions, beside: Sequence[Path] = (), is_growing: bool = False) -> Contents:
    """`beside` are other files that a cell in this one may have begun in."""
    with plain_errors():
        kind = kind_of(path)
        if kind == "matr":
            from fadecast.readers.binary.matr import batch_recordings

            recordings = batch_recordings(path, options, beside)
        else:
            sheets = _sheets(path, kind, options, is_growing)
            if not (plans := _plans(sheets, options)):
                return _capacities(path, sheets, options)
            recordings = [_recording(path, part, plan, len(plans) > 1) for part, plan in plans.items()]
    return Contents([replace(part, read=partial(_read_plainly, part.read)) for part in recordings])


def open_recordings(path: Path, options: ReadOptions, is_growing: bool = False) -> list[Recording]:
    """For callers that can use only samples."""
    if recordings := open_file(path, options, (), is_growing).recordings:
        return recordings
    raise NoSamplesError(NO_SAMPLES)


def growing_text(path: Path, options: ReadOptions, is_final: bool) -> tuple[str, Dialect, Plan] | None:
    """The cell id and how to read it, if the file is plain text with one cell's samples, a row each."""
    with plain_errors():
        with path.open("rb") as file:
            if file.read(2) == GZIP_MAGIC or kind_of(path) != "text":
                return None
        sheet, dialect = text_sheet(path, options, is_growing=not is_final)
        plans = list(_plans([sheet], options).values())
    if len(plans) != 1 or plans[0].sheet is not sheet:
        return None
    return _recording(path, "", plans[0], False).cell_id, dialect, plans[0]


def kind_of(path: Path) -> str:
    """`text`, `matr`, or the module of `binary` that reads it."""
    if path.exists() and not path.is_file():
        raise FadecastError("it is read more than once, so it cannot be a pipe. Save it to a file first.")
    with path.open("rb") as file:
        head = file.read(520)
    if _HDF5_MAGIC in (head[:8], head[512:]):
        return "matr"
    if head.startswith(b"PK\3\4"):
        with zipfile.ZipFile(path) as archive:
            if any(name.endswith(".ndc") for name in archive.namelist()):
                return "neware"
    return next((kind for kind, magic in _MAGIC.items() if magic.match(head)), "text")


def _sheets(path: Path, kind: str, options: ReadOptions, is_growing: bool) -> list[Sheet]:
    if kind == "text":
        return [text_sheet(path, options, is_growing)[0]]
    module = import_module(f"fadecast.readers.binary.{kind}")
    return [module.parquet_sheet(path)] if kind == "parquet" else binary_sheets(module.FORMAT, path, options)


def _plans(sheets: Sequence[Sheet], options: ReadOptions) -> dict[str, Plan]:
    """How to read each channel that has samples, by its name within the file."""
    parts = []
    for sheet in sheets:
        if missing_roles(sheet.fields, options):
            if is_long_form(sheet.fields):
                parts += [(one, replace(options, columns={})) for one in pivot(sheet, options)]
        elif not (has_a_row_a_cycle(sheet.fields, options) or has_a_row_a_step(sheet.fields, options)):
            parts.append((sheet, options))
    plans = {}
    for sheet, own in [part for part in parts if not _SUMMARY_SHEET.match(part[0].name)] or parts:
        for tag, fields in split_channels(sheet.fields, own).items():
            name = "-".join(filter(None, (sheet.name * (len(parts) > 1), tag)))
            plans[name] = make_plan(sheet, match_columns(fields, own), own)
    return plans


def _recording(path: Path, part: str, plan: Plan, is_one_of_several: bool) -> Recording:
    cell_id, source = name_of(path, plan.layout.format), str(path)
    if is_one_of_several:
        cell_id, source = f"{cell_id}-{part}", f"{path} [{part}]"
    return Recording(checked(plan.options.cell_id or cell_id), source, partial(read_samples, plan), plan.is_dated)


def _capacities(path: Path, sheets: Sequence[Sheet], options: ReadOptions) -> Contents:
    tables, errors = {}, list[FadecastError]()
    for sheet in sheets:
        if has_a_row_a_step(sheet.fields, options):
            errors.append(NoSamplesError(_BY_STEP))
            continue
        try:
            tables[sheet.name] = read_curves(sheet, options)
        except NoHeaderError as error:
            errors.append(error)
    # A workbook whose records have unknown headings is not to be taken for its summary alone.
    near_misses = [error for error in errors if isinstance(error, NoHeaderError) and error.has_records]
    if near_misses or not tables:
        raise (near_misses or errors)[0]
    curves, is_named = [], False
    for name, table in tables.items():
        stem, source = summary_name_of(path), str(path)
        if len(tables) > 1:
            stem, source = f"{stem}-{name}", f"{path} [{name}]"
        for curve in table:
            has_name = not re.fullmatch(r"(\0\d+)?", curve.cell_id)
            is_named |= has_name
            cell_id = curve.cell_id if has_name else stem + curve.cell_id.replace("\0", "-")
            curves.append(replace(curve, cell_id=cell_id, source=source))
    if options.cell_id and (count := len({curve.cell_id for curve in curves})) > 1:
        raise FadecastError(f"it holds {count} cells, which --cell would merge. Leave --cell out.")
    return Contents([], [replace(one, cell_id=checked(options.cell_id or one.cell_id)) for one in curves], is_named)


def _read_plainly(read: Callable[[ReadReport], Iterator[Samples]], report: ReadReport) -> Iterator[Samples]:
    with plain_errors():
        yield from read(report)


@contextmanager
def plain_errors() -> Iterator[None]:
    """What the file system, gzip, zip, pyarrow and h5py raise for a missing or damaged file."""
    try:
        yield
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.filename:
            raise FadecastError(f"cannot open it: {error.strerror}.") from None
        raise FadecastError(f"it is damaged or cut short ({error}). Copy or export it again.") from None
