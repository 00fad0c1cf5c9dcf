"""Where to split the first feature: by curvature, K-means or Nelder-Mead ("Piecewise-Linear splitting")."""

from collections.abc import Iterator

import numpy as np

from fadecast.model.piecewise.options import Options
from fadecast.model.piecewise.regression import fit_submodels
from fadecast.samples import Floats

_GRID = 201  # points along the first feature, on which rows are binned so that the cost is linear in rows
_SPARSE_END_PERCENT = 1.0  # of the rows at each end, which are too few to place a break among


def candidate_breaks(inputs: Floats, delta_q: Floats, options: Options) -> Iterator[Floats]:
    """Yield sorted break points for one sub-model, then two, and so on up to the most allowed."""
    yield np.empty(0)
    peaks = curvature_peaks(inputs[:, 0], delta_q)
    for count in range(1, options.max_submodels):
        if options.splitter == "kmeans":
            yield _kmeans(inputs[:, :2], count + 1, options.seed)
        elif options.splitter == "nelder-mead":
            yield _nelder_mead(inputs, delta_q, count)
        elif count <= len(peaks):
            yield np.sort(peaks[:count])


def curvature_peaks(x: Floats, delta_q: Floats) -> Floats:
    """Find the peaks of density times the absolute curvature of smoothed ΔQ, highest first (equations 1 to 3)."""
    grid, step = np.linspace(x.min(), x.max(), _GRID, retstep=True)
    length = (x.max() - x.min()) / 10
    bins = np.rint((x - x.min()) / step).astype(np.intp)
    counts, sums = np.bincount(bins, minlength=_GRID), np.bincount(bins, delta_q, _GRID)
    distance = np.abs(grid[:, None] - grid)
    weight = np.exp(-((distance / length) ** 2))
    average = weight @ sums / (weight @ counts)
    density = (distance < length / 2) @ counts / len(x)
    score = density * np.abs(np.gradient(np.gradient(average)))
    low, high = np.percentile(x, [_SPARSE_END_PERCENT, 100 - _SPARSE_END_PERCENT])
    peaks = 1 + np.flatnonzero((score[1:-1] > score[:-2]) & (score[1:-1] >= score[2:]))
    peaks = peaks[(grid[peaks] > low) & (grid[peaks] < high)]
    # The density's steps make ripples, so a peak close to a higher one is the same peak.
    kept: list[float] = []
    for at in grid[peaks[np.argsort(-score[peaks], kind="stable")]].tolist():
        if all(abs(at - other) > length / 2 for other in kept):
            kept.append(at)
    return np.array(kept)


def _kmeans(first_two: Floats, clusters: int, seed: int) -> Floats:
    """Cluster on two features, and break midway between the centres along the first."""
    from sklearn.cluster import KMeans

    clusters = min(clusters, len(np.unique(first_two, axis=0)))
    spread = first_two.std(axis=0)
    found = KMeans(clusters, n_init=1, random_state=seed).fit(first_two / spread)
    centres: Floats = np.sort(found.cluster_centers_[:, 0]) * spread[0]
    return (centres[1:] + centres[:-1]) / 2


def _nelder_mead(inputs: Floats, delta_q: Floats, count: int) -> Floats:
    """Move the break points to where the training RMSE is least, starting from equal shares of rows."""
    from scipy.optimize import minimize

    def rmse(breaks: Floats) -> float:
        fit = fit_submodels(inputs, delta_q, np.sort(breaks))
        return 1e9 if fit is None else fit[1]

    start = np.quantile(inputs[:, 0], np.arange(1, count + 1) / (count + 1))
    limits = {"maxfev": 25 * count, "xatol": 1e-3, "fatol": 1e-4}
    return np.sort(np.array(minimize(rmse, start, method="Nelder-Mead", options=limits).x, dtype=np.float64))
