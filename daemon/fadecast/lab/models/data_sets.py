"""Folders of capacity tables, read as data sets to which the general model is fitted, or on which it is scored."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fadecast.errors import FadecastError, UsageError
from fadecast.features.spec import CellSpec
from fadecast.health import assess
from fadecast.lab.imports.capacity_tables import to_part
from fadecast.model.general.forecast import no_peers
from fadecast.model.general.parameters import GeneralModel, shipped, to_bytes
from fadecast.pipeline.cell_data import table_of
from fadecast.pipeline.table_join import join_parts
from fadecast.readers import CapacityCurve, read_capacities
from fadecast.readers.folders import files_under, is_data_file
from fadecast.training.general.examples import CellCurve, DataSet
from fadecast.training.general.fitting import fit, held_out_models
from fadecast.training.peer_pool import PeerPool, peer_order
from fadecast.training.scoring import Figures, score_tables

INDEX = "datasets.csv"
_DEFAULT_PERCENT = 80.0  # of first capacity: the usual end of life, for a folder with no index


@dataclass(frozen=True, slots=True)
class SetScore:
    """The general model's figures on one data set."""

    name: str
    is_familiar: bool  # the model was fitted to this family, so the figures flatter it
    alone: Figures
    with_peers: Figures


def read_sets(folder: Path) -> list[DataSet]:
    """Read a folder's data sets: those that its index lists, or else one for each table that has several cells."""
    if not folder.is_dir():
        raise UsageError(f"{folder} is not a folder. Give a folder of capacity tables.")
    files = {file: file.name.partition(".")[0] for file in files_under(folder) if is_data_file(file)}
    if (folder / INDEX).is_file():
        sets = []
        for name, family, percent in _read_index(folder / INDEX):
            own = [file for file, stem in files.items() if stem == name]
            if not (own := own or [file for file in files if file.parent == folder / name]):
                raise FadecastError(f"{INDEX} lists {name!r}, which has no table. Add the table or remove the row.")
            sets.append(_data_set(name, family, percent, [curve for file in own for curve in read_capacities(file)]))
        return sets
    tables = {str(file.relative_to(folder)): read_capacities(file) for file in files}
    singles = [curves[0] for curves in tables.values() if len(curves) == 1]  # these make one set together
    tables = {name: curves for name, curves in tables.items() if len(curves) > 1} | {folder.resolve().name: singles}
    return [_data_set(name, name, _DEFAULT_PERCENT, curves) for name, curves in tables.items() if curves]


def _read_index(file: Path) -> list[tuple[str, str, float | None]]:
    """Read each set's name, family and threshold."""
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


def _data_set(name: str, family: str, percent: float | None, curves: Sequence[CapacityCurve]) -> DataSet:
    healths, cells = [], []
    for number, curve in enumerate(curves):
        columns = join_parts([to_part(curve, 0)])[1]
        if "throughput_ah" in columns and not {"cycle", "day"} & columns.keys():
            columns["cycle"] = columns["throughput_ah"] / curve.capacity[0]
        # The test is over, so a last value that surprises is all that will ever be known.
        table = replace(table_of(columns), is_vouched=np.append(np.zeros(len(columns["capacity"]) - 1), 1.0))
        healths.append(
            health := assess(table, CellSpec(1.0, 2.5, 4.2, (percent or _DEFAULT_PERCENT) / 100, of_first=True))
        )
        cells.append(CellCurve(curve.group or f"\0{number}", health.curve, health.life))
    return DataSet(name, family, percent, cells, healths)


def fit_general(folders: Sequence[Path], without: Sequence[str]) -> bytes:
    """Fit the general model to these folders' data sets, but for the families in `without`, and return its file."""
    sets = [data for folder in folders for data in read_sets(folder)]
    if unknown := set(without) - (families := {data.family for data in sets}):
        raise UsageError(f"No family is called {min(unknown)!r}. Choose from: {', '.join(sorted(families))}.")
    return to_bytes(fit([data for data in sets if data.family not in without]))


def score_sets(sets: Sequence[DataSet], refit: bool, seed: int, advance: Callable[[float], None]) -> list[SetScore]:
    """Score each cell with and without peers. With `refit`, its model is fitted to the other families alone."""
    if refit and len({data.family for data in sets}) < 3:
        raise UsageError("--refit needs tables of at least three families. Add tables, or leave it out.")
    scores = []
    for data, model in held_out_models(sets, seed) if refit else ((data, shipped()) for data in sets):
        if data.score_at_percent and (score := _score_set(data, model)).alone:
            scores.append(score)
        advance(1 / len(sets))
    if not scores:
        raise FadecastError("No cell in these tables has reached its end of life. Add tables of finished cells.")
    return scores


def _score_set(data: DataSet, model: GeneralModel) -> SetScore:
    cells = {str(at): health for at, health in enumerate(data.healths)}
    pool = PeerPool({name: cells[name].curve for name in cells}, {str(at): c.group for at, c in enumerate(data.cells)})
    names = sorted(cells, key=lambda name: (cells[name].life is None, peer_order(name)))
    alone = score_tables(cells, lambda _: no_peers, model)
    with_peers = score_tables(cells, lambda name: pool.peers(names, name), model)
    return SetScore(data.name, data.family in model.families, alone, with_peers)
