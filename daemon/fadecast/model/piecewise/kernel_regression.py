"""A second opinion on remaining life: kernel regression on the cell's state.

It is a Gaussian process (Matérn 3/2, plus a straight line) on a fixed number of centres, so the cost is
linear in rows. It errs in other ways than the similar cells do, and the two together beat either.
"""

import msgspec
import numpy as np
from numpy.typing import NDArray

from fadecast.samples import Floats

_CENTRES = 1000  # at most, which bounds the size of the model file
_LENGTH = 2.0  # in standard deviations, as a root mean square over the figures
_LINE = 0.3  # the straight line's prior scale
_NOISE = 0.025  # the target's variance about the fit
_FAR = 3.0  # no figure counts as farther than this, so a few noisy ones do not make a cell strange


class KernelFit(msgspec.Struct, frozen=True, eq=False):
    """The fitted regression."""

    centres: NDArray[np.float32]
    weights: Floats  # for each centre, then each figure, then the constant

    def predict(self, figures: Floats) -> tuple[float, float]:
        """Give the target for one row of figures, and how far that row is from the nearest centre."""
        offsets = self.centres - figures.astype(np.float32)
        distance = np.sqrt(np.einsum("ij,ij->i", offsets, offsets) / len(figures)).astype(np.float64)
        terms = np.concatenate([_matern(distance), figures, [1.0]])
        return float((terms * self.weights).sum()), float(np.abs(offsets[distance.argmin()]).clip(0, _FAR).mean())


def _matern(distance: Floats) -> Floats:
    return (1 + distance / _LENGTH) * np.exp(-distance / _LENGTH)


def _kernel(rows: Floats, centres: Floats) -> Floats:
    squares = (rows**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1) - 2 * rows @ centres.T
    return _matern(np.sqrt(np.maximum(squares, 0) / rows.shape[1]))


def fit_kernel(figures: Floats, target: Floats, weights: Floats, seed: int) -> KernelFit:
    """Fit by weighted least squares under the process's prior, on centres that are drawn from the rows."""
    count = min(_CENTRES, len(figures) // 4 + 1)
    chosen = np.random.default_rng(seed).choice(len(figures), count, replace=False, p=weights / weights.sum())
    stored = figures[chosen].astype(np.float32)
    centres = stored.astype(np.float64)
    mean, width = np.average(target, weights=weights), figures.shape[1]
    root = np.sqrt(weights / weights.mean())
    design = np.c_[_kernel(figures, centres), figures] * root[:, None]
    # The inverse of the weights' prior. The small term keeps it positive where two centres coincide.
    precision = np.diag(np.r_[np.full(count, 1e-5), np.full(width, width / _LINE**2)])
    precision[:count, :count] += _kernel(centres, centres)
    solved = np.linalg.solve(design.T @ design + _NOISE * precision, design.T @ (root * (target - mean)))
    return KernelFit(stored, np.r_[solved, mean])
