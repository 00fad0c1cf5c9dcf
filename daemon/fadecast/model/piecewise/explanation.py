"""What a forecast by the piecewise model rests on."""

import numpy as np

from fadecast.model.history import History
from fadecast.model.life import WINDOW_DAYS
from fadecast.model.piecewise.model_file import Model
from fadecast.model.piecewise.similar_cells import NEIGHBOURS
from fadecast.model.results import Explanation, FeaturePart, SimilarCell
from fadecast.samples import Floats

_SHOWN_CELLS = 5


def explain(model: Model, history: History, shares: Floats) -> Explanation:
    """Explain the forecast at the last window. Features are their recent means, since one window's are noisy."""
    fit, lives, states = model.piecewise, model.lives, model.states_of(history, shares)
    inputs = states.recent_inputs[-1]
    piece = int(np.searchsorted(fit.breaks, inputs[0]))
    parts = fit.coefficients[piece, 1:] * (inputs - fit.means) / WINDOW_DAYS
    rate = float(fit.predict(inputs)) / WINDOW_DAYS
    edges = [None, *fit.breaks.tolist(), None]
    [(near, weights)] = lives.forest.nearest(lives.standardise(states.figures[-1:]), NEIGHBOURS)
    by_cell = np.bincount(lives.row_cell[near], weights)
    similar = [
        SimilarCell(model.training_cells[at], float(by_cell[i]), float(lives.life_days[i]), model.seen[at].finished)
        for i in np.argsort(-by_cell, kind="stable")[: min(_SHOWN_CELLS, np.count_nonzero(by_cell))]
        for at in [model.life_cells[i]]
    ]
    return Explanation(
        submodel=piece + 1,
        submodel_count=len(edges) - 1,
        split_feature=fit.features[0],
        split_low=edges[piece],
        split_high=edges[piece + 1],
        percent_per_day=rate,
        base_percent_per_day=rate - float(parts.sum()),
        features=[FeaturePart(*part) for part in zip(fit.features, inputs.tolist(), parts.tolist(), strict=True)],
        similar_cells=similar,
    )
