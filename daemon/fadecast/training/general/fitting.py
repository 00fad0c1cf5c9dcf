"""Fitting the general model. Its later steps learn from the errors that the first makes on families it has not seen."""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from fadecast.errors import FadecastError
from fadecast.model.general import peer_weights
from fadecast.model.general.matching import MOST_MATCHES
from fadecast.model.general.network import Network, mean_output, train
from fadecast.model.general.own_curve import OWN_OUTPUTS, apply_slopes, from_own_curve, line_segments
from fadecast.model.general.parameters import GeneralModel
from fadecast.model.general.shape import IN_PERCENT, network_inputs
from fadecast.samples import Floats
from fadecast.training.general.examples import SIMULATED, DataSet, Example, draw_examples
from fadecast.training.general.pairs import FIRST_ODDS, draw_pairs, fit_odds

_FOLDS = 5  # of families: each own-curve network is blind to one fold
# A life that is only bracketed counts for less: such tests are mostly of a few families, and mostly of storage.
_VAGUE_WEIGHT = 0.2
_OWN_DECAY = 0.012  # strong, since the families are few and a network would soon learn to tell them apart
# An interval fitted to all ages alike holds too often in mid-life, and too seldom in youth and near the end. These
# weights of its low and high end by share of life, and the quantiles that go with them, bring each stage near 90 %.
_STAGES = (0.1, 0.2, 0.3, 0.5, 0.75, 0.9, 1)
_STAGE_WEIGHTS = ((1, 1, 0.7, 0.4, 0.5, 2, 1.5), (1,) * len(_STAGES), (1.6, 1.1, 0.8, 0.5, 0.5, 1.3, 1.3))
_QUANTILES = np.array([0.05, 0.45, 0.915])  # the likeliest life is under the median, as lives have a long tail
_WIDER_WITH_PEERS, _WIDER_WITH_REPLICATES, _WIDER_NEAR_END = -0.017, 0.024, 0.033
_SOONER_NEAR_END = 0.07  # an old cell more often ends sooner than its curve suggests


def fit(data_sets: Sequence[DataSet], seed: int = 0) -> GeneralModel:
    """Fit the whole general model to these data sets: its networks, and then the odds that compare groups."""
    model = fit_examples(draw_examples(data_sets, seed), seed)
    pairs = []
    for data in data_sets:
        if data.family in model.families:
            blind = model.own[model.families.index(data.family) % len(model.own)]
            pairs.append(draw_pairs(replace(model, own=[blind]), data, most_groups=16, seed=seed))
    return replace(model, odds=fit_odds(pairs))


def held_out_models(data_sets: Sequence[DataSet], seed: int = 0) -> Iterator[tuple[DataSet, GeneralModel]]:
    """Yield each data set with a model that has seen no cell of its family."""
    examples = draw_examples(data_sets, seed)
    for family in dict.fromkeys(data.family for data in data_sets):
        model = fit_examples(examples, seed, without=[family])
        yield from ((data, model) for data in data_sets if data.family == family)


def fit_examples(examples: Sequence[Example], seed: int = 0, without: Sequence[str] = ()) -> GeneralModel:
    """Fit to the examples in which no cell, peers included, is of a family in `without`."""
    rng = np.random.default_rng(seed)
    kept = [examples[place] for place in rng.permutation(len(examples))]
    kept = [example for example in kept if not set(example.families) & set(without)]
    families = sorted({example.families[0] for example in kept} - {SIMULATED})
    if len(families) < 2:
        raise FadecastError("The general model needs cells of at least two families. Add data sets.")
    folds = min(_FOLDS, len(families))
    fold_of = {family: place % folds for place, family in enumerate(families)}
    fold = np.array([fold_of.get(example.families[0], -1) for example in kept])
    shapes, final_loss = np.array([case.shape for case in kept]), np.array([case.final_loss for case in kept])
    truth = np.array([example.log_left for example in kept])
    weight = 1 - (1 - _VAGUE_WEIGHT) * np.minimum(truth[:, 1] - truth[:, 0], 1)
    own_networks = [
        _fit_own(shapes[rows], final_loss[rows], truth[rows], weight[rows], rng)
        for rows in (fold != number for number in range(folds))
    ]

    # Only measured lives say how far peers and intervals can be trusted.
    kept = [example for example in kept if example.families[0] != SIMULATED]
    shapes, final_loss, truth, weight, fold = (each[fold >= 0] for each in (shapes, final_loss, truth, weight, fold))
    table = np.full((len(kept), MOST_MATCHES, 2, shapes.shape[1]), np.nan)
    facts = np.full((len(kept), MOST_MATCHES, 7), np.nan)
    for row, example in enumerate(kept):
        if found := example.matches:
            table[row, : len(found.place)] = np.stack([found.shape, found.last_shape], axis=1)
            facts[row, : len(found.place)] = found.facts
    own, theirs = np.empty((len(kept), 2)), np.full((len(kept), MOST_MATCHES, 2, 2), np.nan)
    for number, network in enumerate(own_networks):
        rows = fold == number
        own[rows] = from_own_curve([network], shapes[rows], final_loss[rows])
        real = rows[:, None, None] & np.isfinite(table[..., 0])
        theirs[real] = from_own_curve([network], table[real], final_loss[real.nonzero()[0]])
    features = peer_weights.peer_features(own, theirs[:, :, 0], theirs[:, :, 1], facts)
    weighers = [_fit_peer_weights(own, features, truth, weight, rng) for _ in range(3)]
    summary = peer_weights.summary(
        own, features, *peer_weights.pooled(mean_output(weighers, features.inputs), features.answers, features.seen)
    )
    inputs = own_networks[0].standardise(network_inputs(shapes)[0])
    bounds = [_fit_bounds(peer_weights.with_shape(summary, inputs), truth, weight, rng) for _ in range(3)]
    whitening = np.linalg.cholesky(np.linalg.inv(np.cov(inputs.T) + 0.05 * np.eye(inputs.shape[1])))
    whitening /= np.quantile(np.linalg.norm(inputs @ whitening, axis=1), 0.995)
    return GeneralModel(families, own_networks, weighers, bounds, whitening, FIRST_ODDS)


def own_loss(outputs: Floats, segments: Floats, truth: Floats) -> Floats:
    """Give each case's loss: minus the log of the chance that a logistic `log_left` lies in its true bracket."""
    log_left, log_scale = apply_slopes(outputs, segments)[0].T
    low, high = (truth.T - log_left) * np.exp(-log_scale)
    return np.asarray(np.logaddexp(0, low) + np.logaddexp(0, -high) - np.log(-np.expm1(low - high)))


def own_loss_gradient(outputs: Floats, segments: Floats, truth: Floats, weight: Floats) -> Floats:
    """Differentiate `weight * own_loss` by the outputs. A slope at its cap is pulled as if it had no cap."""
    own, slopes = apply_slopes(outputs, segments)
    inverse = np.exp(-own[:, 1])
    low, high = (truth.T - own[:, 0]) * inverse
    narrow = 1 / np.expm1(np.clip(high - low, 1e-6, 30))
    by_low, by_high = (np.tanh(low / 2) + 1) / 2 + narrow, (np.tanh(high / 2) - 1) / 2 - narrow
    by_log_left, by_scale = np.array([(by_low + by_high) * inverse, by_low * low + by_high * high]) * -weight
    by_slopes = by_log_left[:, None] * slopes * segments
    return np.column_stack([by_log_left, by_scale, by_slopes, by_scale[:, None] * np.tanh(segments)])


def _fit_own(shapes: Floats, final_loss: Floats, truth: Floats, weight: Floats, rng: np.random.Generator) -> Network:
    # The same shapes, a little deeper or shallower, are as plausible as the measured ones.
    depth, shapes = np.exp(rng.normal(0, 0.25, len(shapes))), shapes.copy()
    shapes[:, IN_PERCENT] *= depth[:, None]
    inputs, rate = network_inputs(shapes)
    segments, weight = line_segments(shapes, rate, final_loss * depth), weight / weight.mean()

    def loss_gradient(outputs: Floats, rows: slice) -> Floats:
        return own_loss_gradient(outputs, segments[rows], truth[rows], weight[rows])

    return train(inputs, OWN_OUTPUTS, loss_gradient, rng, decay=_OWN_DECAY, steps=2000)


def _chance_below(guess: Floats, truth: Floats, blur: float = 0) -> Floats:
    """Give the chance that the true `log_left` is below each guess."""
    low, high = truth[:, :1] - blur, truth[:, 1:] + blur
    return np.clip((guess - low) / np.minimum(high - low, 3), 0, 1)


def _fit_peer_weights(
    own: Floats, features: peer_weights.PeerFeatures, truth: Floats, weight: Floats, rng: np.random.Generator
) -> Network:
    """Fit by the absolute error of the pooled `log_left`."""
    used = features.seen.any(axis=1)
    answers, seen, truth, weight = (
        features.answers[used],
        features.seen[used],
        truth[used] - own[used, :1],
        weight[used],
    )

    def loss_gradient(outputs: Floats, rows: slice) -> Floats:
        share, change, shift = peer_weights.pooled(outputs, answers[rows], seen[rows])
        pull = (2 * _chance_below(shift[:, None], truth[rows], 0.03) - 1) * weight[rows, None] * share
        # A large miss pulls less: it is mostly a knee that no peer could have foretold.
        pull /= 0.5 + np.abs(shift - np.clip(shift, *truth[rows].T))[:, None]
        return np.dstack([pull * (change - shift[:, None]), pull[..., None] * answers[rows]])

    return train(
        features.inputs[used], 1 + peer_weights.ANSWERS, loss_gradient, rng, decay=0.003, steps=1200, noise=0.25
    )


def _fit_bounds(summary: Floats, truth: Floats, weight: Floats, rng: np.random.Generator) -> Network:
    """Fit the interval by quantile regression."""
    stage = 1 / (1 + np.exp(truth[:, 0]))
    weights = weight[:, None] * np.array([np.interp(stage, _STAGES, each) for each in _STAGE_WEIGHTS]).T
    wider = (
        _WIDER_WITH_PEERS * summary[:, peer_weights.PEER_WEIGHT]
        + _WIDER_WITH_REPLICATES * summary[:, peer_weights.REPLICATES]
    )
    wider += _WIDER_NEAR_END * np.clip(-summary[:, 0] / 2, 0, 1)
    quantiles = np.clip(_QUANTILES + wider[:, None] * [-1, 0, 1.5], 0.01, 0.99)
    quantiles[:, 1] -= _SOONER_NEAR_END * np.clip(-summary[:, 0], 0, 1)

    def loss_gradient(outputs: Floats, rows: slice) -> Floats:
        reach, ends = np.exp(outputs[:, 1:]), peer_weights.interval(outputs, summary[rows, 0])
        pull = (
            (_chance_below(ends, truth[rows]) - quantiles[rows]) * weights[rows] * 6 / reach.mean(axis=1, keepdims=True)
        )
        # The likeliest life should be close for most cells, so a far miss hardly pulls it.
        miss = (ends[:, 1] - np.clip(ends[:, 1], *truth[rows].T)) / reach.mean(axis=1)
        pull[:, 1] *= 2 / (1 + (miss / 0.4) ** 2)
        return np.stack([pull.sum(axis=1), -pull[:, 0] * reach[:, 0], pull[:, 2] * reach[:, 1]], axis=1)

    return train(summary, 3, loss_gradient, rng, decay=0.02, steps=1200, noise=0.05)
