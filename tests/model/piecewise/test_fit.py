"""The paper's method, on rows whose rule is known."""

import numpy as np
import pytest

from fadecast.model.piecewise.breakpoints import curvature_peaks
from fadecast.model.piecewise.fit import FEATURE_NAMES, fit_piecewise, fit_steps
from fadecast.model.piecewise.options import Options
from fadecast.model.piecewise.selection import select_features


def rows(count=3000, seed=0):
    rng = np.random.default_rng(seed)
    return rng.random((count, len(FEATURE_NAMES))), rng.normal(0, 0.01, count)


def kinked(features):
    return -4 * np.maximum(0.4 - features[:, 9], 0) - 0.3 * features[:, 20]


def test_there_are_74_features():
    assert len(set(FEATURE_NAMES)) == 74


def test_selection_passes_over_near_copies_constants_and_missing_columns():
    features, noise = rows()
    delta_q = -2 * features[:, 9] - features[:, 20] + noise
    features[:, 10], features[:, 11] = features[:, 9] + 10 * noise[::-1], 0.5
    features[:, 12] = np.where(features[:, 0] < 0.5, delta_q, np.nan)
    assert select_features(features, delta_q, 2, 0.85) == [9, 20]
    assert select_features(features, delta_q, 2, 1.0) == [9, 10]
    assert not {11, 12} & set(select_features(features, delta_q, 74, 1.0))


def test_the_highest_curvature_peak_is_at_the_kink():
    features, noise = rows()
    assert curvature_peaks(features[:, 9], kinked(features) + noise)[0] == pytest.approx(0.4, abs=0.03)


@pytest.mark.parametrize("splitter", ["curvature", "kmeans", "nelder-mead"])
def test_each_splitter_predicts_unseen_rows_of_a_kinked_rule(splitter):
    (features, noise), unseen = rows(), rows(500, seed=1)[0]
    options = Options(splitter, feature_count=2, max_submodels=6)
    fit = fit_steps(features, kinked(features) + noise, options)
    assert fit.features == [FEATURE_NAMES[9], FEATURE_NAMES[20]]
    assert np.std(fit.predict(fit.select(unseen)) - kinked(unseen)) < 0.1 * np.std(kinked(unseen))


def test_a_straight_rule_gets_one_submodel_with_its_intercept_and_slope():
    features, noise = rows()
    fit = fit_steps(features, 0.5 - 2 * features[:, 9] + noise, Options(feature_count=1))
    np.testing.assert_allclose(fit.coefficients, [[0.5, -2]], atol=0.005)


def test_running_totals_undo_the_flattening_that_scattered_shares_cause():
    rng, cells = np.random.default_rng(0), []
    for level in rng.uniform(0.3, 0.5, 40):
        features = np.zeros((50, len(FEATURE_NAMES)))
        features[:, 9] = level + np.diff(rng.normal(0, 0.05, 51))  # what one window gains, the next one loses
        cells.append((features, np.full(50, -level)))
    options = Options(feature_count=1, max_submodels=1)
    by_steps = fit_steps(*map(np.concatenate, zip(*cells, strict=True)), options)
    assert by_steps.coefficients[0, 1] > -0.6
    assert fit_piecewise(cells, options).coefficients[0, 1] == pytest.approx(-1, abs=0.02)
