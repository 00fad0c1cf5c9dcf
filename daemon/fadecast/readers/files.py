"""Opening one file as recordings or capacity curves. What a file is comes from its content, not its name."""

import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path

from fadecast.errors import FadecastError
from fadecast.readers.binary.isolation import binary_sheets
from fadecast.readers.cell_ids import checked_cell_id, recording_name, whole_name
from fadecast.readers.columns.channels import split_channels
from fadecast.readers.columns.long_form import is_long_form, pivot_to_sheets
from fadecast.readers.columns.read_plan import ReadPlan
from fadecast.readers.columns.sample_columns import missing_roles
from fadecast.readers.columns.sheet import Sheet
from fadecast.readers.errors import NoSamplesError, plain_errors
from fadecast.readers.recording import ReadOptions, Recording
from fadecast.readers.tables.row_kinds import is_summary_by_cycle, is_summary_by_step
from fadecast.readers.tables.table_files import FileContents, read_tables
from fadecast.readers.text.delimited import GZIP_MAGIC, Dialect, text_sheet
from fadecast.readers.to_samples import make_plan, read_samples

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"  # at the start, or after MATLAB's header of 512 bytes
_MAGIC = {  # by the module of `binary` that reads it
    "parquet": b"PAR1",
    "neware": b"NEWARE",
    "workbook": b"PK\3\4|\xd0\xcf\x11\xe0",
    "biologic": b"BIO-LOGIC MODULAR FILE",
    "arbin": b"\0\1\0\0Standard (Jet|ACE) DB",
    "matlab": rb"MATLAB \d",
}
_LICENCES = {"arbin": "Apache-2.0", "biologic": "GPL-3.0", "neware": "BSD-3-Clause"}  # of the extras' libraries
_SUMMARY_SHEET = re.compile(r"statis|step|cycle|info|global", re.I)  # these may repeat the headings of the records


@plain_errors()
def open_file(
    path: Path, options: ReadOptions, beside: Sequence[Path] = (), is_growing: bool = False, only_samples: bool = False
) -> FileContents:
    """Find what a file holds. `beside` are other files in which one of its cells may have begun."""
    if (kind := kind_of(path)) == "matr":
        from fadecast.readers.binary.matr import batch_recordings

        contents = FileContents(batch_recordings(path, options, beside))
    else:
        sheets = _sheets(path, kind, options, is_growing)
        plans = _plans(sheets, options)
        is_one_of_several = len(plans) > 1 or bool(options.sheets and kind == "workbook")
        recordings = [_recording(path, part, plan, is_one_of_several) for part, plan in plans.items()]
        unused = [one.name for one in sheets if one.name and all(plan.sheet is not one for plan in plans.values())]
        skipped = dict.fromkeys(
            unused if len(sheets) > 1 else (), "the samples on other sheets are read instead (--sheet)"
        )
        contents = FileContents(recordings, skipped=skipped) if recordings else read_tables(path, sheets, options)
    if only_samples and not contents.recordings:
        what = "a capacity table" if contents.curves else "a list of cells"
        raise NoSamplesError(f"it is {what}, so it holds no samples. `fadecast import` takes it.")
    return contents


@plain_errors()
def open_growing_text(path: Path, options: ReadOptions, is_final: bool) -> tuple[str, Dialect, ReadPlan] | None:
    """Find the cell id and how to read on, if the file is plain text with one cell's samples, a row each."""
    with path.open("rb") as file:
        if file.read(2) == GZIP_MAGIC or kind_of(path) != "text":
            return None
    sheet, dialect = text_sheet(path, options, is_growing=not is_final)
    plans = list(_plans([sheet], options).values())
    if len(plans) != 1 or plans[0].sheet is not sheet:
        return None
    return _recording(path, "", plans[0], False).cell_id, dialect, plans[0]


@plain_errors()
def kind_of(path: Path) -> str:
    """Name the module of `binary` that reads the file, or `text` if none does."""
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
    return next((kind for kind, magic in _MAGIC.items() if re.match(magic, head)), "text")


def _sheets(path: Path, kind: str, options: ReadOptions, is_growing: bool) -> list[Sheet]:
    if kind == "text":
        return [text_sheet(path, options, is_growing)[0]]
    try:
        module = import_module(f"fadecast.readers.binary.{kind}")
    except ImportError:
        if kind not in _LICENCES:
            raise
        fix = f"whose licence is {_LICENCES[kind]}: pip install 'fadecast[{kind}]'"
        raise FadecastError(f"such files need an extra, {fix}.") from None
    sheets = [module.parquet_sheet(path)] if kind == "parquet" else binary_sheets(module.FORMAT, path, options)
    names = {sheet.name.strip().casefold(): sheet for sheet in sheets}
    if kind == "workbook" and (unknown := [name for name in options.sheets if name.strip().casefold() not in names]):
        raise FadecastError(f"--sheet {unknown[0]}: its sheets are {', '.join(sheet.name for sheet in sheets)}.")
    return [names[name.strip().casefold()] for name in options.sheets if kind == "workbook"] or sheets


def _plans(sheets: Sequence[Sheet], options: ReadOptions) -> dict[str, ReadPlan]:
    """Plan the reading of each channel that has samples, by its name within the file."""
    parts, plans = [], {}
    for sheet in sheets:
        if missing_roles(sheet.columns, options):
            if is_long_form(sheet.columns):
                parts += [(one, replace(options, columns={})) for one in pivot_to_sheets(sheet, options)]
        elif not (is_summary_by_cycle(sheet.columns, options) or is_summary_by_step(sheet.columns, options)):
            parts.append((sheet, options))
    for sheet, own in [part for part in parts if not _SUMMARY_SHEET.match(part[0].name)] or parts:
        name = sheet.name if len(parts) > 1 or options.sheets else ""
        for tag, columns in split_channels(sheet.columns, own).items():
            plans["-".join(filter(None, (name, tag)))] = make_plan(sheet, columns, own)
    return plans


def _recording(path: Path, part: str, plan: ReadPlan, is_one_of_several: bool) -> Recording:
    cell_id, source = recording_name(path, plan.columns.format, plan.options), str(path)
    if not plan.options.cell_id and re.match(rf"{re.escape(cell_id)}(?<=\d)\.\d+[^\d.]", whole_name(path)):
        plan.notes.append("assumed: the cell's id ends at the first dot, though that is in a number (--whole-names)")
    if is_one_of_several:
        cell_id, source = f"{cell_id}-{part}", f"{path} [{part}]"
    cell_id = checked_cell_id(cell_id, plan.options)
    return Recording(cell_id, source, partial(read_samples, plan), plan.is_dated, plan.uses)
