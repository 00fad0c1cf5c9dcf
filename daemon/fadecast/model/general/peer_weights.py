"""From a cell's shape and its matches to log(remaining / elapsed), which these modules call the outlook.

Each step works on many cases at once, so that fitting and forecasting share it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fadecast.model.general import shape as figures
from fadecast.model.general.network import Network
from fadecast.samples import Floats

_KNOTS = np.array([-2.5, -1.2, 0, 1.2, 2.5])  # outlooks by a straight line, between which the network sets a slope
_LEAST_SLOPE = 0.15
OWN_OUTPUTS = 2 * (len(_KNOTS) + 2)
ANSWERS = 5
PEER_WEIGHT, REPLICATES = 2, 7  # the columns of a summary that have the peers' share of the say, and the replicates'


def mean(networks: Sequence[Network], inputs: Floats) -> Floats:
    return sum((network(inputs) for network in networks[1:]), networks[0](inputs)) / len(networks)


def ramps(shapes: Floats, rate: Floats, final_loss: Floats) -> Floats:
    """The outlook by a straight line, cut into the stretches between _KNOTS. Each grows with the final loss."""
    straight = np.log(np.maximum(final_loss - shapes[:, figures.LOSS], figures.LEAST_HEADROOM) / rate)
    past = np.logaddexp(0, 3 * (straight[:, None] - _KNOTS)) / 3
    stretches = -np.diff(past, prepend=straight[:, None], append=0, axis=1)
    # The outlook is anchored at the second knot.
    stretches[:, 1] -= _KNOTS[1] - _KNOTS[0]
    stretches[:, 0] -= _KNOTS[0]
    return np.asarray(stretches)


def bend(outputs: Floats, stretches: Floats) -> tuple[Floats, Floats]:
    """The outlook and log scale from a network's outputs, and the slope of each stretch.

    Slopes are positive, so a lower threshold is always reached later.
    """
    count = stretches.shape[1]
    slopes = _LEAST_SLOPE + 0.6 * np.exp(np.minimum(outputs[:, 2 : 2 + count], 2))
    log_left = outputs[:, 0] + _KNOTS[1] + (slopes * stretches).sum(axis=1)
    scale = outputs[:, 1] - 1 + (outputs[:, 2 + count :] * np.tanh(stretches)).sum(axis=1)
    return np.stack([log_left, scale], axis=1), slopes - _LEAST_SLOPE


def alone(networks: Sequence[Network], shapes: Floats, final_loss: Floats) -> Floats:
    """From each shape by itself: the outlook, and the log of its scale of error."""
    inputs, rate = figures.inputs(shapes)
    return bend(mean(networks, inputs), ramps(shapes, rate, final_loss))[0]


@dataclass(frozen=True, eq=False)
class PeerFeatures:
    """What peers say, with an axis for the cases and one for the peers of each. Padding has a `seen` of zero."""

    inputs: Floats
    answers: Floats  # ways to read a peer's life as the cell's, each as a change to the cell's own outlook
    seen: Floats  # the share of the peer's remaining life, from the match, that has been measured


def peer_features(own: Floats, matched: Floats, last: Floats, facts: Floats) -> PeerFeatures:
    """`own`, `matched` and `last` come from `alone`, for the cell and for each peer at its match and its last point."""
    same_group, then, at_health, now, end, unlike, unlike_at_same_age = np.moveaxis(facts, -1, 0)
    log_left, scale = own[:, :1] + 0 * then, own[:, 1:] + 0 * then  # one for each peer, and NaN for padding
    life = np.where(np.isfinite(end), end, now * (1 + np.exp(last[..., 0])))
    left = np.maximum(life - then, 1e-3 * life)
    life = then + left
    seen = np.nan_to_num(np.clip((now - then) / left, 0, 1))
    at_health = np.clip(at_health, then / 2, np.minimum(then * 2, then + 0.9 * left))
    theirs = np.log(left / then)
    answers = {
        "what the network missed on the peer": theirs - matched[..., 0],
        "the same share left as at the match": theirs - log_left,
        "the same share left as at this health": np.log((life - at_health) / at_health) - log_left,
        "the same time left as at this health": np.log(life - at_health) - log_left,
        "the same life": np.log(np.maximum(life - 1, 0.3 * np.exp(np.minimum(log_left, 0)))) - log_left,
    }
    answer = 3 * np.tanh(np.stack(list(answers.values()), axis=-1) / 3)
    total = seen.sum(axis=1, keepdims=True)

    def usual(values: Floats) -> Floats:
        return np.asarray(np.nansum(seen * values, axis=1, keepdims=True) / (total + 1e-9) + 0 * then)

    stretch, log_life, distance = np.log(then), np.log(life), np.log(unlike + 0.05)
    columns = [
        same_group,
        usual(same_group),
        seen,
        np.log1p(total) + 0 * then,
        log_left,
        scale,
        np.arcsinh(3 * stretch),
        np.log(np.abs(stretch) + 0.05),
        np.arcsinh(3 * log_life),
        distance,
        distance - usual(distance),
        np.log(unlike_at_same_age + 0.05),
        np.log(np.abs(matched[..., 0] - log_left) + 0.05),
        np.log(np.abs(answer[..., 0] - usual(answer[..., 0])) + 0.1),
        np.log(usual(np.abs(log_life - usual(log_life))) + 0.05),
        np.log(usual(np.abs(answer[..., 1] - usual(answer[..., 1]))) + 0.05),
        answer[..., 0],
        answer[..., 4] - answer[..., 1],
    ]
    return PeerFeatures(np.stack(columns, axis=-1), np.nan_to_num(answer), seen)


def pooled(outputs: Floats, answers: Floats, seen: Floats) -> tuple[Floats, Floats, Floats]:
    """Each peer's share of the say, its change to the outlook, and their sum. The cell's own curve has the rest."""
    outputs = np.nan_to_num(outputs)
    weight = seen * np.exp(np.clip(outputs[..., 0], -20, 8))
    share = weight / (1 + weight.sum(axis=1, keepdims=True))
    change = ((outputs[..., 1:] + 1 / ANSWERS) * answers).sum(axis=-1)
    return share, change, (share * change).sum(axis=1)


def summary(own: Floats, features: PeerFeatures, share: Floats, change: Floats, shift: Floats) -> Floats:
    """What the width of the interval depends on. The first column is the outlook."""
    peer_weight = share.sum(axis=1)
    discord = np.sqrt((share * (change - shift[:, None]) ** 2).sum(axis=1) + (1 - peer_weight) * np.exp(2 * own[:, 1]))
    inputs = (share[..., None] * np.nan_to_num(features.inputs)).sum(axis=1)
    columns = [
        own[:, 0] + shift,
        own[:, 1],
        peer_weight,
        np.log(1.01 - peer_weight),
        np.log(discord + 0.02),
        shift,
        np.abs(shift),
    ]
    return np.concatenate([np.array(columns).T, inputs[:, [0, 2, 3, 7, 9, 11, 14, 15]]], axis=1)


def summary_alone(own: Floats) -> Floats:
    """The summary of cells that have no peers."""
    result = np.zeros((len(own), 15))
    result[:, :2], result[:, 3], result[:, 4] = own, np.log(1.01), np.log(np.exp(own[:, 1]) + 0.02)
    return result


def with_shape(summaries: Floats, standard_inputs: Floats) -> Floats:
    """Add the shape, as far as the cell is young and no peer speaks for it. Elsewhere it would only add noise."""
    weight = (1 - summaries[:, PEER_WEIGHT]) ** 2 * (1 + np.tanh(summaries[:, 0] + 1)) / 2
    return np.concatenate([summaries, weight[:, None] * standard_inputs], axis=1)


def interval(outputs: Floats, log_left: Floats) -> Floats:
    """The low, likeliest and high outlook."""
    middle = log_left + outputs[:, 0]
    return np.stack([middle - np.exp(outputs[:, 1]), middle, middle + np.exp(outputs[:, 2])], axis=1)
