"""The paper's model: ΔQ over 12 hours as a piecewise-linear function of a few selected features."""

from collections.abc import Sequence

import msgspec
import numpy as np

from fadecast.errors import FadecastError
from fadecast.features.regions import SHARE_NAMES
from fadecast.model.history import History
from fadecast.model.life import WINDOW_DAYS
from fadecast.model.piecewise.breakpoints import candidate_breaks
from fadecast.model.piecewise.options import Options
from fadecast.model.piecewise.regression import fit_submodels, fit_to_sums
from fadecast.model.piecewise.selection import select_features
from fadecast.samples import Floats

FEATURE_NAMES = (*SHARE_NAMES, *(f"change_{name}" for name in SHARE_NAMES), "time", "sqrt_time")


class Piecewise(msgspec.Struct, frozen=True, eq=False):
    """The fitted model. Its ΔQ is in percent of nominal capacity for 12 hours on test, and loss is negative."""

    features: list[str]  # among FEATURE_NAMES; the break points are values of the first
    breaks: Floats
    coefficients: Floats  # a row for each sub-model: the intercept, then a weight for each feature
    means: Floats  # of the features in training; they stand in for one that was not measured
    rmse: float

    def select(self, all_features: Floats) -> Floats:
        """Pick this model's inputs by name out of rows of all 74 features."""
        inputs = all_features[:, [FEATURE_NAMES.index(name) for name in self.features]]
        return np.where(np.isnan(inputs), self.means, inputs)

    def predict(self, inputs: Floats) -> Floats:
        """Give ΔQ for inputs that lie along the last axis (equation 5)."""
        weights = self.coefficients[np.searchsorted(self.breaks, inputs[..., 0])]
        delta_q: Floats = weights[..., 0]
        for column in range(len(self.features)):
            delta_q = delta_q + weights[..., column + 1] * inputs[..., column]
        return delta_q


def paper_features(shares: Floats, age_days: Floats) -> Floats:
    """Give all 74 features for each window, in the order of FEATURE_NAMES."""
    return np.column_stack([shares, np.diff(shares, axis=0, prepend=shares[:1]), age_days, np.sqrt(age_days)])


def transitions(history: History, shares: Floats, until_days: float = np.inf) -> tuple[Floats, Floats]:
    """Give a cell's training rows up to an age: all 74 features, and ΔQ for 12 hours on test.

    Loss between two measurements is spread evenly. A window that was mostly a pause is left out.
    """
    active, age = history.active_days, history.age_days
    known = ~np.isnan(history.soh_percent)
    if known.sum() < 2:
        return np.empty((0, len(FEATURE_NAMES))), np.empty(0)
    change = np.diff(np.interp(age, age[known], history.soh_percent[known]), prepend=np.nan)
    rows = (age > age[known][0]) & (age <= min(age[known][-1], until_days)) & (active > np.median(active[known]) / 2)
    return paper_features(shares, age)[rows], change[rows] * WINDOW_DAYS / active[rows]


def fit_piecewise(cells: Sequence[tuple[Floats, Floats]], options: Options) -> Piecewise:
    """Fit to each cell's `transitions`, with the paper's features and breaks, and weights fitted to whole curves."""
    fit = fit_steps(*stack(cells), options)
    inputs, delta_q = [fit.select(rows) for rows, _ in cells], [steps for _, steps in cells]
    fit = msgspec.structs.replace(fit, coefficients=fit_to_sums(inputs, delta_q, fit.breaks))
    residual = fit.predict(np.concatenate(inputs)) - np.concatenate(delta_q)
    return msgspec.structs.replace(fit, rmse=float(np.sqrt(np.mean(residual**2))))


def stack(cells: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Join the cells' `transitions` into one table of features and one column of ΔQ."""
    return np.concatenate([rows for rows, _ in cells]), np.concatenate([steps for _, steps in cells])


def fit_steps(all_features: Floats, delta_q: Floats, options: Options) -> Piecewise:
    """Fit as the paper does: select features, then take the fewest sub-models that come near the best (Table 2)."""
    columns = select_features(all_features, delta_q, options.feature_count, options.correlation_limit)
    if not columns:
        raise FadecastError("No feature varies between these cells' windows. Train when they have run longer.")
    means = np.nanmean(all_features[:, columns], axis=0)
    inputs = np.where(np.isnan(all_features[:, columns]), means, all_features[:, columns])
    names = [FEATURE_NAMES[column] for column in columns]
    models = [
        Piecewise(names, breaks, fit[0], means, fit[1])
        for breaks in candidate_breaks(inputs, delta_q, options)
        if (fit := fit_submodels(inputs, delta_q, breaks))
    ]
    good_enough = min(model.rmse for model in models) * (1 + options.improvement_threshold)
    return next(model for model in models if model.rmse <= good_enough)
