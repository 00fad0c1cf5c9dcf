"""How well the general model does on families that it was not fitted to, through the forecast that the daemon makes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fadecast.model.general.curves import observed_end
from fadecast.model.general.matching import Peer, prepare_curve
from fadecast.model.general.parameters import GeneralModel
from fadecast.model.general.prognosis import forecast_curve
from fadecast.samples import Floats
from fadecast.training.general.examples import DataSet, draw_examples
from fadecast.training.general.fitting import fit_examples

STAGES = (0.25, 0.5, 0.75, 0.9)
LABS = ("none", "1", "3", "10", "all", "replicate", "running replicate", "strangers")
_LEAST_FORECASTS = 30  # for a data set to count in the overall figures
_LEAD = 1.5  # a running replicate has run this many times as long as the cell


@dataclass(frozen=True, eq=False)
class Score:
    """In percent, with a value for each stage, or NaN. Error and width are medians, as shares of true life."""

    error: Floats
    width: Floats
    held: Floats
    dated: Floats
    forecasts: int


def held_out_models(data_sets: Sequence[DataSet], seed: int = 0) -> Iterator[tuple[DataSet, GeneralModel]]:
    """Each data set, with a model that has seen no cell of its family."""
    examples = draw_examples(data_sets, seed)
    for family in dict.fromkeys(data.family for data in data_sets):
        model = fit_examples(examples, seed, without=[family])
        yield from ((data, model) for data in data_sets if data.family == family)


def score(
    model: GeneralModel, data: DataSet, lab: str, strangers: DataSet | None = None, stages: Sequence[float] = STAGES
) -> Score:
    """Forecast each cell that ended at each stage, with the peers that `lab`, one of LABS, names.

    A number is that many other finished cells of the data set, at random. `strangers` gives three of its cells.
    """
    rng, threshold = np.random.default_rng(0), data.score_at_percent or 0
    ended = [(cell, end) for cell in data.cells if (end := observed_end(cell.curve, threshold))]
    pool = list(strangers.cells) if strangers and lab == "strangers" else [cell for cell, _ in ended]
    tracks = {cell: prepare_curve(cell.curve) for cell in pool if lab != "none"}
    results: list[list[Floats]] = [[] for _ in stages]
    for cell, end in ended:
        others = [pool[place] for place in rng.permutation(len(pool)) if pool[place] is not cell]
        if "replicate" in lab and not (others := [other for other in others if other.group == cell.group][:1]):
            continue
        others = others[: int(lab) if lab.isdigit() else {"none": 0, "strangers": 3}.get(lab)]
        peers = [Peer("", tracks[other], lab != "strangers" and other.group == cell.group) for other in others]
        for stage, rows in zip(stages, results, strict=True):
            if len((past := cell.curve.until(stage * end)).age) < 3:
                continue
            if lab == "running replicate":
                peers = [replace(peers[0], curve=others[0].curve.until(_LEAD * stage * end))]
            found = forecast_curve(model, past, threshold, peers)
            rows.append(found.ages[:, -1] / end if found else np.full(3, np.nan))
    error, width, held, dated = 100 * np.array([_figures(np.array(rows)) for rows in results]).T
    return Score(error, width, held, dated, sum(map(len, results)))


def _figures(ends: Floats) -> list[float]:
    if not len(ends):
        return [np.nan] * 4
    low, likeliest, high = ends.T
    error, width = np.nan_to_num(np.abs(likeliest - 1), nan=1), np.nan_to_num(high - low, nan=np.inf)
    return [np.median(error), np.median(width), np.mean((low <= 1) & (high >= 1)), np.mean(np.isfinite(likeliest))]


def overall(scores: Sequence[Score]) -> Score:
    """The median error and width, and the mean shares, of the data sets that have enough forecasts."""
    counted = [each for each in scores if each.forecasts >= _LEAST_FORECASTS] or scores
    table = np.array([(each.error, each.width, each.held, each.dated) for each in counted])
    (error, width), (held, dated) = np.nanmedian(table[:, :2], axis=0), np.nanmean(table[:, 2:], axis=0)
    return Score(error, width, held, dated, sum(each.forecasts for each in counted))


def outlived(model: GeneralModel, data: DataSet) -> tuple[int, int]:
    """For cells that never ended, at STAGES of their records: the intervals that were outlived, and all of them."""
    threshold = data.score_at_percent or 80
    results = [
        found.end.high < cell.curve.age[-1]
        for cell in data.cells
        if len(cell.curve.age) and observed_end(cell.curve, threshold) is None
        for stage in STAGES
        if (found := forecast_curve(model, cell.curve.until(stage * cell.curve.age[-1]), threshold))
    ]
    return sum(results), len(results)
