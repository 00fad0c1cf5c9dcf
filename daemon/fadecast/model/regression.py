"""Bayesian linear sub-models between given break points (the paper's "Linear Regression")."""

import numpy as np

from fadecast.samples import Floats

_PRIOR_VARIANCE = 10.0**2


def posterior_mean(inputs: Floats, delta_q: Floats) -> Floats:
    """The intercept, then a weight for each input (equation 4). Noise is estimated from the residuals."""
    design = np.c_[np.ones(len(inputs)), inputs]
    gram, moment, identity = design.T @ design, design.T @ delta_q, np.eye(design.shape[1])
    residual = delta_q
    for _ in range(3):
        noise_variance = max(float(np.mean(residual**2)), 1e-8)
        weights: Floats = np.linalg.solve(gram + noise_variance / _PRIOR_VARIANCE * identity, moment)
        residual = delta_q - design @ weights
    return weights


def fit_submodels(inputs: Floats, delta_q: Floats, breaks: Floats) -> tuple[Floats, float] | None:
    """A row of coefficients for each sub-model, and the RMSE. None if a sub-model has too few rows."""
    piece = np.searchsorted(breaks, inputs[:, 0])
    if len(breaks) and np.bincount(piece, minlength=len(breaks) + 1).min() < 4 * (inputs.shape[1] + 1):
        return None
    weights = np.array([posterior_mean(inputs[piece == i], delta_q[piece == i]) for i in range(len(breaks) + 1)])
    residual = delta_q - weights[piece, 0] - (weights[piece, 1:] * inputs).sum(axis=1)
    return weights, float(np.sqrt(np.mean(residual**2)))
