"""How much each peer weighs in a forecast, and how wide its interval is. `own_curve` defines `log_left`."""

from dataclasses import dataclass

import numpy as np

from fadecast.samples import Floats

ANSWERS = 5
PEER_WEIGHT, REPLICATES = 2, 7  # the columns of a summary that weigh all the peers, and the replicates


@dataclass(frozen=True, eq=False)
class PeerFeatures:
    """What is known of the peers, with an axis for the cases and one for their peers. Padding has `seen` zero."""

    inputs: Floats
    answers: Floats  # ways to read a peer's life as the cell's, each as a change to the cell's own `log_left`
    seen: Floats  # the share of the peer's remaining life, from the match, that has been measured


def peer_features(own: Floats, matched: Floats, last: Floats, facts: Floats) -> PeerFeatures:
    """Describe each peer, from `from_own_curve` for the cell and for the peer at its match and last point."""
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
    """Return each peer's weight, its change to `log_left`, and their sum. The cell's own curve has the rest."""
    outputs = np.nan_to_num(outputs)
    weight = seen * np.exp(np.clip(outputs[..., 0], -20, 8))
    share = weight / (1 + weight.sum(axis=1, keepdims=True))
    change = ((outputs[..., 1:] + 1 / ANSWERS) * answers).sum(axis=-1)
    return share, change, (share * change).sum(axis=1)


def summary(own: Floats, features: PeerFeatures, share: Floats, change: Floats, shift: Floats) -> Floats:
    """Gather what the width of the interval depends on. The first column is `log_left`."""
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
    """Give the summary of cells that have no peers."""
    result = np.zeros((len(own), 15))
    result[:, :2], result[:, 3], result[:, 4] = own, np.log(1.01), np.log(np.exp(own[:, 1]) + 0.02)
    return result


def with_shape(summaries: Floats, standard_inputs: Floats) -> Floats:
    """Add the shape, as far as the cell is young and no peer speaks for it. Elsewhere it would only add noise."""
    weight = (1 - summaries[:, PEER_WEIGHT]) ** 2 * (1 + np.tanh(summaries[:, 0] + 1)) / 2
    return np.concatenate([summaries, weight[:, None] * standard_inputs], axis=1)


def interval(outputs: Floats, log_left: Floats) -> Floats:
    """Give the low, likeliest and high `log_left`."""
    middle = log_left + outputs[:, 0]
    return np.stack([middle - np.exp(outputs[:, 1]), middle, middle + np.exp(outputs[:, 2])], axis=1)
