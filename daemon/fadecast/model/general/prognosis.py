"""One cell's end of life, future curve and knee, from its own curve and whatever peers the lab has."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fadecast.model.general import peer_weights
from fadecast.model.general import shape as figures
from fadecast.model.general.curves import FadeCurve, crossings, knee, usable, without_glitches
from fadecast.model.general.matching import Peer, PreparedCurve, match, prepare_curve, time_to
from fadecast.model.general.parameters import GeneralModel
from fadecast.samples import Floats

_WAY = np.array([0.06, 0.14, 0.25, 0.38, 0.52, 0.67, 0.83, 1])  # shares of the headroom, for the future curve
_LAGS = np.linspace(0, 0.25, 24)  # shares of the time run, or of the time left if that is shorter
_TOO_WIDE = (3.0, 5.0)  # the width of the interval over the time run, if peers have none and all of the say
_RECOVERY = 0.6  # percent
_LEAST_SHARE = 0.01  # a peer with less of the say is not named


@dataclass(frozen=True)
class EndAge:
    """An age at end of life, with its 90 % interval."""

    low: float
    likeliest: float
    high: float


@dataclass(frozen=True, eq=False)
class Prognosis:
    end: EndAge
    health_percent: Floats  # falls from the present health to the threshold
    ages: Floats  # when each of those is reached: rows for low, likeliest and high, from the present age to `end`
    knee_age: float | None  # past or future
    too_early: bool  # the curve has shown too little of the life to plan on
    unfamiliar: bool  # the curve is unlike those that the model was fitted to, so the interval may not hold
    leaned_on: list[tuple[str, float]]  # peers and their shares, largest first; the cell's own curve has the rest

    def band(self, ages: Floats) -> Floats:
        """Low, likeliest and high health at later ages. Past the threshold each goes on straight, to zero."""
        health, rows = self.health_percent, []
        for line in self.ages:
            rate = (health[-2] - health[-1]) / max(line[-1] - line[-2], 1e-12)
            rows.append(np.interp(ages, line, health) - rate * np.maximum(ages - line[-1], 0))
        return np.sort(np.maximum(rows, 0), axis=0)


def forecast_curve(
    model: GeneralModel, curve: FadeCurve, threshold_percent: float, peers: Sequence[Peer] = ()
) -> Prognosis | None:
    """None until the curve has three points. A curve that is now under the threshold ends where it first crossed."""
    curve = usable(curve)
    if len(curve.age) < 3:
        return None
    age, health = line = without_glitches(curve)
    now, elapsed = curve.age[-1], curve.age[-1] - curve.age[0]
    if health[-1] <= threshold_percent:
        return _ended(age, health, threshold_percent)
    if not curve.checkups:
        # What a rest gives back is soon lost again, so a small recovery does not count.
        best = np.argmax(health)
        health[best:] = np.maximum(np.minimum.accumulate(health[best:]), health[best:] - _RECOVERY)
    shape = figures.shapes(curve, line, curve.age[-1:])
    present = max(100 - shape[0, figures.LOSS], threshold_percent + figures.LEAST_HEADROOM)
    levels = present + _WAY * (threshold_percent - present)
    own_way = peer_weights.alone(model.own, shape.repeat(len(levels), axis=0), 100 - levels)
    own, pace = own_way[-1:], np.exp(own_way[:, 0] - own_way[-1, 0])
    inputs = figures.inputs(shape)[0]
    unfamiliar = bool(np.linalg.norm(model.own[0].standard(inputs) @ model.whitening) > 1)
    steady, inputs = (own, inputs) if curve.checkups else _steadied(model, curve, line, own, 100 - threshold_percent)

    ready = [(peer, prepare_curve(peer.curve) if isinstance(peer.curve, FadeCurve) else peer.curve) for peer in peers]
    known = [peer for peer, track in ready if track]
    tracks = [track for _, track in ready if track]
    summary, leaned_on = peer_weights.summary_alone(steady), []
    same_group = np.array([float(peer.same_group) for peer in known])
    if tracks and len((found := match(shape[0], elapsed, threshold_percent, tracks, same_group)).place):
        both = np.concatenate([found.shape, found.last_shape])
        theirs = peer_weights.alone(model.own, both, np.full(len(both), 100 - threshold_percent))
        features = peer_weights.peer_features(
            own, theirs[None, : len(both) // 2], theirs[None, len(both) // 2 :], found.facts[None]
        )
        # The unmeasured rest of a running peer's life is this model's own guess. Cells that started together share
        # its error, so at full weight they would agree each other into a narrow interval around a late date.
        trust = features.seen**2
        share, change, shift = peer_weights.pooled(
            peer_weights.mean(model.judges, features.inputs), features.answers, trust
        )
        # Peers are matched at the present moment, so the average over past moments counts for less beside them.
        summary = peer_weights.summary(own + (1 - 0.35 * share.sum()) * (steady - own), features, share, change, shift)
        pace = _with_peers(pace, present, levels, [tracks[place] for place in found.place], share[0])
        named = [(known[place].name, float(weight)) for place, weight in zip(found.place, share[0], strict=True)]
        leaned_on = sorted((pair for pair in named if pair[1] >= _LEAST_SHARE), key=lambda pair: -pair[1])

    summary = peer_weights.with_shape(summary, model.own[0].standard(inputs))
    log_left = peer_weights.interval(peer_weights.mean(model.bounds, summary), summary[:, 0])[0]
    log_left += (1 - summary[0, peer_weights.PEER_WEIGHT]) * _doubt(shape[0], present - threshold_percent, log_left)
    pace = np.concatenate([[0], np.maximum.accumulate(np.minimum(pace, 1)) * 0.98 + 0.02 * _WAY])
    ages, future = now + elapsed * np.exp(log_left)[:, None] * pace, np.concatenate([[present], levels])
    end = EndAge(*ages[:, -1].tolist())
    bend = knee(np.concatenate([age, ages[1, 1:]]), np.concatenate([health, levels]))
    too_early = bool(end.high - end.low > np.interp(summary[0, peer_weights.PEER_WEIGHT], (0, 1), _TOO_WIDE) * elapsed)
    return Prognosis(end, future, ages, bend, too_early, unfamiliar, leaned_on)


def _steadied(
    model: GeneralModel, curve: FadeCurve, line: tuple[Floats, Floats], own: Floats, final_loss: float
) -> tuple[Floats, Floats]:
    """The outlook and the inputs, averaged over the last few moments, so that noise does not move the date."""
    lags = _LAGS * min(np.exp(own[0, 0]), 1)
    shapes = figures.shapes(curve, line, curve.age[-1] - lags * (curve.age[-1] - curve.age[0]))
    log_left, scale = peer_weights.alone(model.own, shapes, np.full(len(lags), final_loss)).T
    left = np.maximum((1 - lags) * np.exp(log_left) - lags, np.exp(own[0, 0]) / 3)
    weights = 1 - _LAGS / (_LAGS[-1] + _LAGS[1])
    mean = weights[None] @ np.column_stack([np.log(left), scale, figures.inputs(shapes)[0]]) / weights.sum()
    return mean[:, :2], mean[:, 2:]


def _ended(age: Floats, health: Floats, threshold: float) -> Prognosis:
    end = float(crossings(age, health, np.array([threshold]))[0])
    bend = knee(np.append(age[age < end], end), np.append(health[age < end], threshold))
    return Prognosis(EndAge(end, end, end), np.full(2, float(threshold)), np.full((3, 2), end), bend, False, False, [])


def _with_peers(pace: Floats, present: float, levels: Floats, tracks: list[PreparedCurve], share: Floats) -> Floats:
    """The share of the remaining life that has gone by at each level, blended with that of finished peers."""
    times = time_to(np.array([track.reached for track in tracks]), np.concatenate([[present], levels]))
    finished = np.isfinite(times[:, -1]) & (times[:, -1] > times[:, 0])
    taken = times[finished, 1:] - times[finished, :1]
    return np.asarray(pace + share[finished] @ (taken / taken[:, -1:] - pace))


def _doubt(shape: Floats, headroom: float, log_left: Floats) -> Floats:
    """What to add to a young cell's outlooks, for what the measured families show too seldom.

    A flat curve may never speed up, and tests that go nowhere are not published. Or it may be close to a knee.
    A curve that wobbles has shown less of its fade than it seems to.
    """
    progress = max(shape[figures.LOSS], 0) / headroom
    steady = np.log(headroom / max(shape[figures.STEADY], headroom / 100))
    later = np.clip(2 - progress / 0.04, 0, 1) * max(steady - log_left[2], 0)
    later += min(shape[figures.WOBBLE], 0.7) * np.clip(log_left[2] - 0.5, 0, 1)
    return np.array([-0.7 * max(log_left[0] - 0.3, 0) * max(1 - 2 * progress, 0), 0, later])
