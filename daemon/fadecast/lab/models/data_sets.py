"""A folder of capacity tables as data sets, and the general model's errors on each."""

import csv
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, median

import numpy as np

from fadecast.errors import FadecastError, UsageError
from fadecast.lab.imports.capacity_tables import points_of
from fadecast.model.capacity_tables import table_fade
from fadecast.model.general.curves import FadeCurve
from fadecast.model.general.forecast import Fade, no_peers
from fadecast.model.general.parameters import GeneralModel, shipped
from fadecast.pipeline.table_cells import reference_rows
from fadecast.readers import CapacityCurve, read_capacities
from fadecast.readers.folders import files_under, is_data_file
from fadecast.training.general.examples import Cell, DataSet
from fadecast.training.general.scores import held_out_models
from fadecast.training.peer_pool import PeerPool, peer_order
from fadecast.training.scoring import SHARES
from fadecast.training.validation import Figures, TableCell, score_tables

INDEX = "datasets.csv"
_DEFAULT_PERCENT = 80.0
_LEAST_FORECASTS = 30
_MIDDLES: dict[str, Callable[[list[float]], float]] = {"eol_median": median, "width_median": median, "coverage": fmean}


@dataclass(frozen=True, slots=True)
class TableSet:
    fades: dict[str, Fade]  # as the daemon reads them
    data: DataSet  # the same cells as the general model is fitted to them, by throughput if there is no other axis


@dataclass(frozen=True, slots=True)
class SetScore:
    name: str
    is_familiar: bool  # the model was fitted to this family, so the figures flatter it
    alone: Figures
    with_peers: Figures


def read_sets(folder: Path) -> list[TableSet]:
    """Each table is a data set, and those of a single cell make one together, unless an index lists the sets."""
    if not folder.is_dir():
        raise UsageError(f"{folder} is not a folder. Give --tables a folder of capacity tables.")
    files = {file: file.name.partition(".")[0] for file in files_under(folder) if is_data_file(file)}
    if (folder / INDEX).is_file():
        sets = []
        for name, family, percent in _read_index(folder / INDEX):
            if not (own := [file for file, stem in files.items() if stem == name]):
                raise FadecastError(f"{INDEX} lists {name!r}, which has no table. Add the table or remove the row.")
            sets.append(_table_set(name, family, percent, [curve for file in own for curve in read_capacities(file)]))
        return sets
    tables = {str(file.relative_to(folder)): read_capacities(file) for file in files}
    singles = [curves[0] for curves in tables.values() if len(curves) == 1]
    tables = {name: curves for name, curves in tables.items() if len(curves) > 1} | {folder.resolve().name: singles}
    return [_table_set(name, name, _DEFAULT_PERCENT, curves) for name, curves in tables.items() if curves]


def _read_index(file: Path) -> list[tuple[str, str, float | None]]:
    """A set with a blank threshold is learnt from, but not scored."""
    try:
        with file.open(encoding="utf-8-sig", newline="") as lines:
            rows = [(row["dataset"], row["family"], row["score_at_percent"]) for row in csv.DictReader(lines)]
        listed = [(name, family or name, float(percent) if percent else None) for name, family, percent in rows]
        if not all(percent is None or 0 < percent < 100 for *_, percent in listed):
            raise ValueError("a threshold is out of range")
    except (OSError, KeyError, ValueError, csv.Error) as error:
        raise FadecastError(
            f"Cannot read {file} ({error}). It needs the columns dataset, family and score_at_percent, "
            "which is blank or between 0 and 100."
        ) from None
    return listed


def _table_set(name: str, family: str, percent: float | None, curves: Sequence[CapacityCurve]) -> TableSet:
    fades, cells = {}, []
    for number, whole in enumerate(curves):
        series, rows = reference_rows(points_of(whole), "auto")
        curve = whole[rows]
        fade = fades[str(number)] = table_fade(curve.cycle, curve.day, curve.capacity_ah, bool(series))[0]
        by_throughput = not fade.by_cycle and not np.isfinite(fade.day).all()
        age = curve.throughput_ah if by_throughput else fade.curve(fade.by_cycle).age
        cells.append(Cell(curve.group or f"\0{number}", FadeCurve(age, fade.percent, fade.checkups)))
    return TableSet(fades, DataSet(name, family, percent, cells))


def score_sets(
    sets: Sequence[TableSet], refit: bool, seed: int, advance: Callable[[float], None]
) -> Iterator[SetScore]:
    """Each cell is held out in turn. With `refit`, so is each family, from a model of the folder's other families."""
    if refit and len({one.data.family for one in sets}) < 3:
        raise UsageError("--refit needs tables of at least three families. Add tables, or leave it out.")
    fades = {one.data: one.fades for one in sets}
    for data, model in held_out_models(list(fades), seed) if refit else ((data, shipped()) for data in fades):
        if data.score_at_percent and (score := _score_set(data, fades[data], data.score_at_percent, model)).alone:
            yield score
        advance(1 / len(sets))


def _score_set(data: DataSet, fades: dict[str, Fade], percent: float, model: GeneralModel) -> SetScore:
    cells = {name: TableCell(fade, percent) for name, fade in fades.items()}
    pool = PeerPool(fades, {name: cell.group for name, cell in zip(fades, data.cells, strict=True)})
    names = sorted(cells, key=lambda name: (cells[name].life is None, peer_order(name)))
    return SetScore(
        data.name,
        data.family in model.families,
        score_tables(cells, lambda _: no_peers, model),
        score_tables(cells, lambda name: pool.peers(names, name), model),
    )


def overall(scores: Sequence[SetScore]) -> dict[str, Figures]:
    """The median of the sets' errors and widths, and their mean coverage. Small sets count only if all are small."""
    if not scores:
        raise FadecastError("No cell in these tables has reached its end of life. Add tables of finished cells.")
    large = [one for one in scores if sum(stage["cells"] for stage in one.alone.values()) >= _LEAST_FORECASTS] or scores

    def of(tables: Sequence[Figures]) -> Figures:
        return {
            stage: {name: middle([one[name] for one in own]) for name, middle in _MIDDLES.items()}
            for stage in SHARES
            if (own := [table[stage] for table in tables if stage in table])
        }

    return {"alone": of([one.alone for one in large]), "with_peers": of([one.with_peers for one in large])}
