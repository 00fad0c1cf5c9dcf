"""The live forecast, from a cell's past alone."""

from collections.abc import Sequence

import numpy as np

from fadecast.features.history import History
from fadecast.features.spec import CellSpec
from fadecast.model.artifact import Model
from fadecast.model.piecewise import paper_features
from fadecast.model.results import Curve, Explanation, FeaturePart, Forecast, SimilarCell
from fadecast.samples import Floats

__all__ = ["Curve", "Explanation", "Forecast", "explain", "forecast"]


def _nearest(model: Model, history: History, row: int) -> tuple[Floats, Floats]:
    soh = history.soh_percent[: row + 1]
    soh = soh[~np.isnan(soh)]
    step = min(round(2 * history.active_days[: row + 1].sum()), model.paths.shape[1] - 1)
    order = np.argsort(np.abs(model.paths[:, step] - model.paths[:, 0] - soh[-1] + soh[0]))[:15]
    return order, model.paths[order, step:] - model.paths[order, step, None] + soh[-1]


def forecast(
    model: Model | None, history: History, shares: Floats, spec: CellSpec, rows: Sequence[int]
) -> list[Forecast]:
    results = []
    for row in rows:
        if model is None or np.isnan(history.soh_percent[: row + 1]).all():
            results.append(Forecast("none", "No model, or no full discharge yet."))
            continue
        paths = _nearest(model, history, row)[1]
        day = history.day[row] + np.arange(paths.shape[1]) / 2
        ends = [np.interp(-100 * spec.eol_fraction, np.maximum.accumulate(-p), day) for p in paths]
        low, eol, high = np.percentile(ends, [5, 50, 95]).tolist()
        band = np.percentile(paths, [50, 5, 95], axis=0)
        shown = (day > day[0]) & (day <= eol + 0.5)
        curve = Curve(day[shown].tolist(), *band[:, shown].tolist())
        cycles = float(2 * history.cycles[row] * (eol - day[0]))
        results.append(
            Forecast("model", None, float(paths[0, 0]), False, eol, low, high, None, None, None, cycles, curve)
        )
    return results


def explain(model: Model | None, history: History, shares: Floats, spec: CellSpec) -> Explanation | None:
    if model is None or np.isnan(history.soh_percent).all():
        return None
    fit = model.piecewise
    inputs = fit.select(paper_features(shares, np.cumsum(history.active_days)))[-1]
    piece = int(np.searchsorted(fit.breaks, inputs[0]))
    parts = 2 * fit.coefficients[piece, 1:] * (inputs - fit.means)
    rate = 2 * float(fit.predict(inputs))
    edges = [None, *fit.breaks.tolist(), None]
    near = _nearest(model, history, len(history) - 1)[0]
    return Explanation(
        piece + 1,
        len(edges) - 1,
        fit.features[0],
        edges[piece],
        edges[piece + 1],
        rate,
        rate - float(parts.sum()),
        [FeaturePart(*part) for part in zip(fit.features, inputs.tolist(), parts.tolist(), strict=True)],
        [SimilarCell(model.training_cells[i], 1 / len(near), float(model.lives_days[i]), True) for i in near[:5]],
    )
