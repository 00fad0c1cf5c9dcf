"""Finding the cells in a set of files and folders, each with all its files, and streaming their samples."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import combinations
from math import inf
from pathlib import Path

from fadecast.errors import FadecastError, UsageError
from fadecast.readers.cell_ids import cell_id_by_folder, name_of_test, table_name
from fadecast.readers.errors import pass_over_note
from fadecast.readers.files import open_file
from fadecast.readers.folders import files_under, is_data_file
from fadecast.readers.join_files import OnError, join_recordings
from fadecast.readers.recording import EARLIEST_TIME_S, ReadOptions, ReadReport, Recording
from fadecast.readers.tables.attributes import CellAttributes
from fadecast.readers.tables.curves import CapacityCurve, curves_disagree
from fadecast.readers.tables.table_files import FileContents
from fadecast.samples import DAY_S, Samples, join_samples

CHUNK_ROWS = 400_000  # most files have fewer, and so are stored whole or not at all


def raise_error(source: str, error: FadecastError) -> None:
    """Stop at the first bad file, when given to `discover` as its `on_error`."""
    raise FadecastError(f"{source}: {error}") from None


@dataclass(slots=True)
class CellRecordings:
    """One cell's samples, as its parts of one or more files."""

    cell_id: str
    recordings: list[Recording]


@dataclass(slots=True)
class Discovered:
    """What a set of files and folders holds."""

    cells: list[CellRecordings] = field(default_factory=list)
    curves: list[CapacityCurve] = field(default_factory=list)  # in the order given; those with one id are one cell
    attributes: dict[str, list[CellAttributes]] = field(default_factory=dict)  # by file
    passed_over: list[str] = field(default_factory=list)  # lines for the user; these are no failures


def read_capacities(path: Path, options: ReadOptions | None = None) -> list[CapacityCurve]:
    """Read each cell of the capacity tables in a file or folder. The first bad file raises FadecastError."""
    return discover([path], options or ReadOptions(), raise_error).curves


def discover(paths: Sequence[Path], options: ReadOptions, on_error: OnError, only_samples: bool = False) -> Discovered:
    """Group the files by cell. Those that cannot be understood, or cannot be one cell, go to `on_error`.

    A file that holds nothing of use is passed over, unless nothing else was given: then it is an error too.
    """
    found, opened, unused = Discovered(), dict[Path, FileContents](), []
    depths = _list_files(paths, found)
    for file, depth in depths.items():
        try:
            opened[file] = open_file(file, options.for_file(file), list(depths), only_samples=only_samples)
        except FadecastError as error:
            if note := pass_over_note(error, file, depth):
                unused.append((file, error, note))
            else:
                on_error(str(file), error)
    for file, reason, note in unused:
        if opened:
            found.passed_over.append(f"{file}: {note}")
        else:
            on_error(str(file), reason)
    for file, contents in opened.items():
        for why in dict.fromkeys(contents.skipped.values()):
            names = [name for name, reason in contents.skipped.items() if reason == why]
            found.passed_over.append(f"{file} [{', '.join(names)}]: passed over: {why}")
    found.cells = _cells(opened, depths, options, on_error)
    found.curves = _curves(opened, options, found)
    found.attributes = {str(file): contents.attributes for file, contents in opened.items() if contents.attributes}
    return found


def _list_files(paths: Sequence[Path], found: Discovered) -> dict[Path, int]:
    """List the files to read, each with how many folders deep it was found: 0 for one that was named."""
    depths: dict[Path, int] = {}
    for path in paths:
        if not path.exists():
            raise UsageError(f"{path} does not exist.")
        if not path.is_dir():
            depths[path] = 0
            continue
        try:
            inside = {file: is_data_file(file) for file in files_under(path)}
        except OSError as error:
            raise FadecastError(f"Cannot list {path}: {error.strerror}.") from None
        if not any(inside.values()):
            raise UsageError(f"{path} has no data files in it, at any depth. Name the files, or a folder that has.")
        depths |= {f: len(f.relative_to(path).parts) for f, is_data in inside.items() if is_data and f not in depths}
        if others := [str(file.relative_to(path)) for file, is_data in inside.items() if not is_data]:
            more = f" and {len(others) - 5} more" * (len(others) > 5)
            found.passed_over.append(f"{path}: passed over, as not data files: {', '.join(others[:5])}{more}")
    return depths


def _cells(
    opened: dict[Path, FileContents], depths: dict[Path, int], options: ReadOptions, on_error: OnError
) -> list[CellRecordings]:
    namesakes: dict[str, list[tuple[Path, Recording]]] = {}
    for file, contents in opened.items():
        for part in contents.recordings:
            cell_id = options.for_file(file).cell_id or cell_id_by_folder(file, depths[file], part.cell_id)
            namesakes.setdefault(cell_id, []).append((file, part))
    cells = []
    for cell_id, parts in namesakes.items():
        own = options.for_file(parts[0][0])
        folders = dict.fromkeys(file.parent for file, _ in parts)
        faults: list[tuple[str, FadecastError]] = []
        cell = _cell(cell_id, [part for _, part in parts], own, lambda *fault: faults.append(fault))  # noqa: B023
        if faults and len(folders) > 1 and not own.cell_id and any(depths[file] > 1 for file, _ in parts):
            for folder in folders:  # They are not of one cell, so their folders tell them apart.
                here = [(file, part) for file, part in parts if file.parent == folder]
                name = "-".join([*here[0][0].parts[-max(depths[here[0][0]], 1) : -1], cell_id])
                cells.append(_cell(name, [part for _, part in here], own, on_error))
            continue
        for fault in faults:
            on_error(*fault)
        cells.append(cell)
    return [cell for cell in cells if cell.recordings]


def _cell(cell_id: str, parts: list[Recording], options: ReadOptions, on_error: OnError) -> CellRecordings:
    parts = [replace(part, cell_id=cell_id) for part in parts]
    return CellRecordings(cell_id, join_recordings(parts, options, on_error) if len(parts) > 1 else parts)


def _curves(opened: dict[Path, FileContents], options: ReadOptions, found: Discovered) -> list[CapacityCurve]:
    sampled = {cell.cell_id for cell in found.cells}
    tests = {(file.parent, name_of_test(table_name(file))) for file, one in opened.items() if one.recordings}
    test_names = {test for _, test in tests} - {""}
    namesakes: dict[str, list[tuple[Path, CapacityCurve]]] = {}
    for file, contents in opened.items():
        test, is_sampled = name_of_test(table_name(file)), any(curve.cell_id in sampled for curve in contents.curves)
        is_summary = test in test_names or (file.parent, test) in tests or is_sampled
        if contents.curves and is_summary and not contents.names_its_cells:
            found.passed_over.append(f"{file}: passed over: it sums up a test whose samples are read instead.")
            continue
        for curve in contents.curves:
            namesakes.setdefault(curve.cell_id, []).append((file, curve))
    curves = []
    for cell_id, parts in namesakes.items():
        own = [part for _, part in parts]
        is_told = all(options.for_file(file).cell_id for file, _ in parts)
        are_several = not is_told and any(curves_disagree(*pair) for pair in combinations(own, 2))
        curves += _told_apart(cell_id, parts) if are_several else own
    return curves


def _told_apart(cell_id: str, parts: list[tuple[Path, CapacityCurve]]) -> list[CapacityCurve]:
    """Rename curves that share a name but disagree, as when a lab numbers each batch's cells from 1."""
    choices = (
        [table_name(file) for file, _ in parts],
        [file.parent.name for file, _ in parts],
        [curve.source.rpartition("[")[2].rstrip("]") if curve.source.endswith("]") else "" for _, curve in parts],
        [str(number) for number in range(1, len(parts) + 1)],
    )
    prefixes = next(names for names in choices if len(set(names)) == len(parts))
    note = "corrected: another table has other capacities under the same cell names, so these were renamed"
    return [
        replace(curve, cell_id=f"{prefix}-{cell_id}".strip("-"), notes=(*curve.notes, note))
        for prefix, (_, curve) in zip(prefixes, parts, strict=True)
    ]


def read_chunks(recording: Recording, report: ReadReport, until_s: float = inf) -> Iterator[Samples]:
    """Stream a recording in chunks of about CHUNK_ROWS, leaving out the samples after `until_s`."""
    held: list[Samples] = []
    for part in recording.read(report):
        if until_s < inf:
            report.count("left out: after --until-day", (part.time_s > until_s).sum())
            part = part[part.time_s <= until_s]
        if len(part):
            held.append(part)
        if sum(map(len, held)) >= CHUNK_ROWS:
            yield join_samples(held)
            held = []
    if held:
        yield join_samples(held)


def time_at_day_s(cell: CellRecordings, day: float) -> float:
    """Find the Unix time `day` days after a cell's first sample. Rows may be in any order, so this reads them all."""
    first_s = inf
    for recording in cell.recordings:
        with suppress(FadecastError):  # The pass that uses the samples meets the same fault, and reports it.
            for part in recording.read(ReadReport()):
                first_s = min(first_s, part.time_s.min(where=part.time_s >= EARLIEST_TIME_S, initial=inf))
    return float(first_s) + day * DAY_S
