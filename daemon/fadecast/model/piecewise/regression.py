"""Bayesian linear sub-models between given break points (the paper's "Linear Regression")."""

from collections.abc import Sequence

import numpy as np

from fadecast.samples import Floats

_PRIOR_VARIANCE = 10.0**2  # of each weight
_ROWS_A_WEIGHT = 4  # a sub-model with fewer rows would fit their noise
_TOTAL_WEIGHT = 40.0  # of the total over a life, divided by its steps, against one step


def _posterior_mean(design: Floats, delta_q: Floats, count: int | None = None) -> Floats:
    """Give a weight for each column (equation 4). Noise is estimated from the residuals of `count` rows."""
    gram, moment, identity = design.T @ design, design.T @ delta_q, np.eye(design.shape[1])
    residual = delta_q
    for _ in range(3):
        noise_variance = max(float(residual @ residual) / (count or len(residual)), 1e-8)
        weights: Floats = np.asarray(np.linalg.solve(gram + noise_variance / _PRIOR_VARIANCE * identity, moment))
        residual = delta_q - design @ weights
    return weights


def fit_submodels(inputs: Floats, delta_q: Floats, breaks: Floats) -> tuple[Floats, float] | None:
    """Give a row of coefficients for each sub-model, and the RMSE, unless a sub-model has too few rows."""
    piece = np.searchsorted(breaks, inputs[:, 0])
    if len(breaks) and np.bincount(piece, minlength=len(breaks) + 1).min() < _ROWS_A_WEIGHT * (inputs.shape[1] + 1):
        return None
    design = np.c_[np.ones(len(inputs)), inputs]
    weights = np.array([_posterior_mean(design[piece == i], delta_q[piece == i]) for i in range(len(breaks) + 1)])
    residual = delta_q - np.einsum("ij,ij->i", weights[piece], design)
    return weights, float(np.sqrt(np.mean(residual**2)))


def fit_to_sums(inputs: Sequence[Floats], delta_q: Sequence[Floats], breaks: Floats) -> Floats:
    """Find coefficients that fit each cell's running total of ΔQ as well as its single steps.

    A window holds a broken number of cycles, so its shares scatter, and scatter flattens a fitted slope.
    In a running total the scatter cancels, and the total is what sets the end of life.
    """
    width = (len(breaks) + 1) * (inputs[0].shape[1] + 1)
    reduced = np.zeros((0, width + 1))
    for rows, steps in zip(inputs, delta_q, strict=True):
        design = np.zeros((len(rows), len(breaks) + 1, rows.shape[1] + 1))
        design[np.arange(len(rows)), np.searchsorted(breaks, rows[:, 0])] = np.c_[np.ones(len(rows)), rows]
        single = np.c_[design.reshape(len(rows), width), steps]
        totals = np.cumsum(single, axis=0) * _TOTAL_WEIGHT / max(len(rows), 1)
        reduced = np.asarray(np.linalg.qr(np.r_[reduced, single, totals], mode="r"))  # the same fit in fewer rows
    weights = _posterior_mean(reduced[:, :-1], reduced[:, -1], 2 * sum(map(len, delta_q)))
    return weights.reshape(len(breaks) + 1, -1)
