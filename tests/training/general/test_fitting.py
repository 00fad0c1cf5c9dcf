from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import logistic

from fadecast.errors import FadecastError
from fadecast.features.spec import CellSpec
from fadecast.health import CycleTable, assess
from fadecast.model.general import parameters
from fadecast.model.general.forecast import no_peers
from fadecast.model.general.network import backward, forward
from fadecast.model.general.own_curve import OWN_OUTPUTS, apply_slopes
from fadecast.training.general.examples import CellCurve, DataSet, draw_examples
from fadecast.training.general.fitting import fit, fit_examples, own_loss, own_loss_gradient
from fadecast.training.peer_pool import PeerPool
from fadecast.training.scoring import MISS_PERCENT, score_tables
from support.fade_curves import fading


def family(name, knee):
    lives = [(group, round(100 * 1.4**group) + 3 * replicate) for group in range(3) for replicate in range(2)]
    cells = [CellCurve(str(group), fading(life, knee, seed=life), life) for group, life in lives]
    return DataSet(name, name, 80, cells)


def test_a_fitted_model_forecasts_a_family_that_it_never_saw():
    model = parameters.from_bytes(parameters.to_bytes(fit([family("a", 0.2), family("b", 0.5)])))
    assert model.families == ["a", "b"]
    curves = {str(at): cell.curve for at, cell in enumerate(family("c", 0.35).cells)}
    spec = CellSpec(1.0, 2.5, 4.2, of_first=True)
    cells = {name: assess(CycleTable.of(curve.percent, cycle=curve.age), spec) for name, curve in curves.items()}
    pool = PeerPool({name: cell.curve for name, cell in cells.items()}, dict.fromkeys(curves, "group"))
    alone = score_tables(cells, lambda _: no_peers, model)
    helped = score_tables(cells, lambda name: pool.peers([str(int(name) ^ 1)], name), model)  # its one replicate
    assert [stage["cells"] for stage in alone.values()] == [6] * 4
    assert all(stage["eol_p95"] < MISS_PERCENT for stage in alone.values())
    assert alone["90 %"]["eol_median"] < 4
    assert max(stage["eol_median"] for stage in helped.values()) < 10


def finite_differences(function, values, step=1e-6):
    nudges = step * np.eye(values.size).reshape(-1, *values.shape)
    return np.reshape([function(values + one) - function(values - one) for one in nudges], values.shape) / (2 * step)


def own_curve_cases(rng, count=12):
    """Segments, true brackets from an exact life's to a stopped test's, and weights."""
    low = rng.normal(0, 1, count)
    truth = np.column_stack([low, low + np.geomspace(0.04, 3, count)])
    return rng.normal(0, 0.5, (count, OWN_OUTPUTS // 2 - 1)), truth, rng.uniform(0.2, 1, count)


def test_the_own_curve_loss_is_minus_the_log_of_the_chance_of_the_true_bracket():
    rng = np.random.default_rng(0)
    (segments, truth, _), outputs = own_curve_cases(rng), rng.normal(0, 0.5, (12, OWN_OUTPUTS))
    log_left, log_scale = apply_slopes(outputs, segments)[0].T
    low, high = logistic.cdf(truth.T, log_left, np.exp(log_scale))
    np.testing.assert_allclose(own_loss(outputs, segments, truth), -np.log(high - low), rtol=1e-6)


def test_the_written_gradient_is_that_of_the_own_curve_loss():
    rng = np.random.default_rng(1)
    (segments, truth, weight), outputs = own_curve_cases(rng), rng.normal(0, 0.5, (12, OWN_OUTPUTS))
    expected = finite_differences(lambda nudged: weight @ own_loss(nudged, segments, truth), outputs)
    np.testing.assert_allclose(own_loss_gradient(outputs, segments, truth, weight), expected, atol=1e-6)


def test_back_propagation_gives_the_gradient_of_that_loss_by_every_weight(model):
    rng = np.random.default_rng(2)
    network = replace(model.own[0], weights=rng.normal(0, 0.1, len(model.own[0].weights)))
    (segments, truth, weight), inputs = own_curve_cases(rng), rng.normal(0, 1, (12, len(network.centre)))

    def loss(weights):
        return weight @ own_loss(forward(replace(network, weights=weights).layers, inputs)[2], segments, truth)

    first, second, outputs = forward(network.layers, inputs)
    written = backward(network.layers, inputs, first, second, own_loss_gradient(outputs, segments, truth, weight))
    np.testing.assert_allclose(written, finite_differences(loss, network.weights), atol=1e-5)


def test_a_family_that_is_left_out_leaves_no_trace_even_as_peers():
    examples = draw_examples([family("a", 0.2), family("b", 0.5)], seed=0, count=200)
    assert ("a", "b") in {example.families for example in examples}
    with pytest.raises(FadecastError, match="two families"):
        fit_examples(examples, without=["b"])
