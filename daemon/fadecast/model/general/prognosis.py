"""One cell's end of life, future curve and knee, from its own curve and whatever peers the lab has."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fadecast.health import HealthCurve
from fadecast.health.curve import knee
from fadecast.model.general import peer_weights
from fadecast.model.general.curves import crossings, usable, without_glitches
from fadecast.model.general.matching import Peer, PreparedCurve, match, prepare_curve, time_to
from fadecast.model.general.network import mean_output
from fadecast.model.general.own_curve import from_own_curve
from fadecast.model.general.parameters import GeneralModel
from fadecast.model.general.peer_weights import PEER_WEIGHT
from fadecast.model.general.shape import LEAST_HEADROOM, LOSS, STEADY, WOBBLE, network_inputs, shapes_at
from fadecast.samples import Floats

_LEVEL_SHARES = np.array([0.06, 0.14, 0.25, 0.38, 0.52, 0.67, 0.83, 1])  # shares of the headroom, for the future curve
_LAGS = np.linspace(0, 0.25, 24)  # shares of the time run, or of the time left if that is shorter
_TOO_WIDE = (3.0, 5.0)  # times the time run, with no peers and resting wholly on them: a wider interval is too early
_RECOVERY = 0.6  # percent: what a rest gives back is soon lost again, so a recovery this small does not count
_LEAST_SHARE = 0.01  # a peer that weighs less is not worth naming


@dataclass(frozen=True)
class EndAge:
    """An age at end of life, with its 90 % interval."""

    low: float
    likeliest: float
    high: float


@dataclass(frozen=True, eq=False)
class Prognosis:
    """What the general model says of one capacity curve, in that curve's own unit of age."""

    end: EndAge
    health_percent: Floats  # falls from the present health to the threshold
    ages: Floats  # when each of those is reached: rows for low, likeliest and high, from the present age to `end`
    knee_age: float | None  # past or future
    too_early: bool  # the curve has shown too little of the life to plan on
    unfamiliar: bool  # the curve is unlike those that the model was fitted to, so the interval may not hold
    leaned_on: list[tuple[str, float]]  # peers and their shares, largest first; the cell's own curve has the rest

    def band(self, ages: Floats) -> Floats:
        """Give the low, likeliest and high health at later ages. Past the threshold each goes straight on to zero."""
        health, rows = self.health_percent, []
        for line in self.ages:
            rate = (health[-2] - health[-1]) / max(line[-1] - line[-2], 1e-12)
            rows.append(np.interp(ages, line, health) - rate * np.maximum(ages - line[-1], 0))
        return np.sort(np.maximum(rows, 0), axis=0)


def forecast_curve(
    model: GeneralModel, curve: HealthCurve, threshold_percent: float, peers: Sequence[Peer] = (), headroom: float = 0.0
) -> Prognosis | None:
    """Forecast a curve of three points or more. One that is now under the threshold ends where it first crossed.

    If the cell is known to be `headroom` above the threshold, at least half of that counts, wherever its curve lies.
    """
    curve = usable(curve)
    if len(curve.age) < 3:
        return None
    age, health = line = without_glitches(curve)
    now, elapsed = curve.age[-1], curve.age[-1] - curve.age[0]
    if headroom > 0:
        threshold_percent = min(threshold_percent, health[-1] - headroom / 2)
    if health[-1] <= threshold_percent:
        return _ended(age, health, threshold_percent)
    if not curve.checkups:
        best = np.argmax(health)
        health[best:] = np.maximum(np.minimum.accumulate(health[best:]), health[best:] - _RECOVERY)
    shape = shapes_at(curve, line, curve.age[-1:])
    present = max(100 - shape[0, LOSS], threshold_percent + LEAST_HEADROOM)
    levels = present + _LEVEL_SHARES * (threshold_percent - present)
    by_level = from_own_curve(model.own, shape.repeat(len(levels), axis=0), 100 - levels)
    own, pace = by_level[-1:], np.exp(by_level[:, 0] - by_level[-1, 0])
    inputs = network_inputs(shape)[0]
    unfamiliar = bool(np.linalg.norm(model.own[0].standardise(inputs) @ model.whitening) > 1)
    steady, inputs = (own, inputs) if curve.checkups else _smoothed(model, curve, line, own, 100 - threshold_percent)

    ready = [(peer, prepare_curve(peer.curve) if isinstance(peer.curve, HealthCurve) else peer.curve) for peer in peers]
    known = [peer for peer, one in ready if one]
    prepared = [one for _, one in ready if one]
    summary, leaned_on = peer_weights.summary_alone(steady), []
    same_group = np.array([float(peer.same_group) for peer in known])
    if prepared and len((found := match(shape[0], elapsed, threshold_percent, prepared, same_group)).place):
        both = np.concatenate([found.shape, found.last_shape])
        theirs = from_own_curve(model.own, both, np.full(len(both), 100 - threshold_percent))
        at_match, at_last = np.split(theirs[None], 2, axis=1)
        features = peer_weights.peer_features(own, at_match, at_last, found.facts[None])
        # The unmeasured rest of a running peer's life is this model's own guess. Cells that started together share
        # its error, so at full weight they would agree each other into a narrow interval around a late date.
        outputs, trust = mean_output(model.peer_weights, features.inputs), features.seen**2
        share, change, shift = peer_weights.pooled(outputs, features.answers, trust)
        # Peers are matched at the present moment, so the average over past moments counts for less beside them.
        summary = peer_weights.summary(own + (1 - 0.35 * share.sum()) * (steady - own), features, share, change, shift)
        pace = _pace_with_peers(pace, present, levels, [prepared[place] for place in found.place], share[0])
        named = [(known[place].name, float(weight)) for place, weight in zip(found.place, share[0], strict=True)]
        leaned_on = sorted((pair for pair in named if pair[1] >= _LEAST_SHARE), key=lambda pair: -pair[1])

    summary = peer_weights.with_shape(summary, model.own[0].standardise(inputs))
    log_left = peer_weights.interval(mean_output(model.bounds, summary), summary[:, 0])[0]
    log_left += (1 - summary[0, PEER_WEIGHT]) * _widening(shape[0], present - threshold_percent, log_left)
    pace = np.concatenate([[0], np.maximum.accumulate(np.minimum(pace, 1)) * 0.98 + 0.02 * _LEVEL_SHARES])
    ages, future = now + elapsed * np.exp(log_left)[:, None] * pace, np.concatenate([[present], levels])
    end = EndAge(*ages[:, -1].tolist())
    knee_age = knee(np.concatenate([age, ages[1, 1:]]), np.concatenate([health, levels]))
    too_early = bool(end.high - end.low > np.interp(summary[0, PEER_WEIGHT], (0, 1), _TOO_WIDE) * elapsed)
    return Prognosis(end, future, ages, knee_age, too_early, unfamiliar, leaned_on)


def _smoothed(
    model: GeneralModel, curve: HealthCurve, line: tuple[Floats, Floats], own: Floats, final_loss: float
) -> tuple[Floats, Floats]:
    """Average the own-curve forecast and its inputs over the last few moments, so that noise does not move the date."""
    lags = _LAGS * min(np.exp(own[0, 0]), 1)
    shapes = shapes_at(curve, line, curve.age[-1] - lags * (curve.age[-1] - curve.age[0]))
    log_left, scale = from_own_curve(model.own, shapes, np.full(len(lags), final_loss)).T
    left = np.maximum((1 - lags) * np.exp(log_left) - lags, np.exp(own[0, 0]) / 3)
    weights = 1 - _LAGS / (_LAGS[-1] + _LAGS[1])
    mean = weights[None] @ np.column_stack([np.log(left), scale, network_inputs(shapes)[0]]) / weights.sum()
    return mean[:, :2], mean[:, 2:]


def _ended(age: Floats, health: Floats, threshold: float) -> Prognosis:
    end = float(crossings(age, health, np.array([threshold]))[0])
    knee_age = knee(np.append(age[age < end], end), np.append(health[age < end], threshold))
    return Prognosis(
        EndAge(end, end, end), np.full(2, float(threshold)), np.full((3, 2), end), knee_age, False, False, []
    )


def _pace_with_peers(
    pace: Floats, present: float, levels: Floats, prepared: list[PreparedCurve], share: Floats
) -> Floats:
    """Blend the share of the remaining life that has gone by at each level with that of finished peers."""
    times = time_to(np.array([one.reached for one in prepared]), np.concatenate([[present], levels]))
    finished = np.isfinite(times[:, -1]) & (times[:, -1] > times[:, 0])
    taken = times[finished, 1:] - times[finished, :1]
    return np.asarray(pace + share[finished] @ (taken / taken[:, -1:] - pace))


def _widening(shape: Floats, headroom: float, log_left: Floats) -> Floats:
    """Widen a young cell's interval, for the cases that the measured families show too seldom.

    A flat curve may never speed up, and tests that go nowhere are not published. Or it may be close to a knee.
    A curve that wobbles has shown less of its fade than it seems to.
    """
    progress = max(shape[LOSS], 0) / headroom
    steady = np.log(headroom / max(shape[STEADY], headroom / 100))
    later = np.clip(2 - progress / 0.04, 0, 1) * max(steady - log_left[2], 0)
    later += min(shape[WOBBLE], 0.7) * np.clip(log_left[2] - 0.5, 0, 1)
    return np.array([-0.7 * max(log_left[0] - 0.3, 0) * max(1 - 2 * progress, 0), 0, later])
