"""Correlation-limited feature selection (the paper's "Data generation and selection")."""

import numpy as np

from fadecast.samples import Floats

_CONSTANT = 1e-4  # a share that varies less than this is rounding
_LEAST_KNOWN = 0.9  # of the rows: a feature that is known in fewer is never chosen


def select_features(inputs: Floats, delta_q: Floats, count: int, correlation_limit: float) -> list[int]:
    """Choose the columns that correlate best with ΔQ, best first, with no two more alike than the limit."""
    known = ~np.isnan(inputs)
    centred = np.where(known, inputs - np.nansum(inputs, axis=0) / np.maximum(known.sum(axis=0), 1), 0.0)
    spread = centred.std(axis=0)
    open_ = (spread > _CONSTANT) & (known.mean(axis=0) >= _LEAST_KNOWN)
    unit = centred / np.maximum(spread, _CONSTANT)
    strength = np.abs(unit.T @ (delta_q - delta_q.mean()))
    chosen: list[int] = []
    while len(chosen) < count and open_.any():
        best = int(np.argmax(np.where(open_, strength, -1.0)))
        chosen.append(best)
        open_ &= np.abs(unit.T @ unit[:, best]) / len(unit) <= correlation_limit
        open_[best] = False
    return chosen
