"""Matching a cell with its peers: when each one's curve looked most like the cell's, and what became of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fadecast.health import HealthCurve
from fadecast.model.general.curves import crossings, usable, without_glitches
from fadecast.model.general.shape import LOSS, LOSSES, RATES, shapes_at
from fadecast.samples import Floats, Ints

MOST_MATCHES = 12  # of the chosen peers: only the best matches are weighed
_MOMENTS = (np.arange(1, 49) / 48) ** 1.4  # shares of a record, closer together while the cell is young
_STEP = 0.25  # percent
_LEVELS = np.arange(105, 30, -_STEP)  # of health, which span any threshold


@dataclass(frozen=True, eq=False)
class PreparedCurve:
    """A curve made ready to serve as a peer for any cell and threshold. It takes about 15 kB."""

    elapsed: Floats  # at each moment, since the first point
    shapes: Floats
    looks: Floats
    reached: Floats  # the time elapsed when each of _LEVELS was first crossed, or infinity


@dataclass(frozen=True, eq=False)
class Peer:
    """Another cell, finished or running, as far as it had got. Its ages are in the same unit as the cell's."""

    name: str
    curve: HealthCurve | PreparedCurve | None
    same_group: bool = False


def prepare_curve(curve: HealthCurve) -> PreparedCurve | None:
    """Work out what matching needs of a peer's curve, so that it can be kept. It takes three points."""
    curve = usable(curve)
    if len(curve.age) < 3:
        return None
    age, health = line = without_glitches(curve)
    reached = crossings(age, health, _LEVELS) - age[0]
    span = reached[-1] if 0 < reached[-1] < np.inf else age[-1] - age[0]
    shapes = shapes_at(curve, line, age[0] + span * _MOMENTS)
    return PreparedCurve(span * _MOMENTS, shapes, _looks(shapes), reached)


def _looks(shapes: Floats) -> Floats:
    """Scale the figures so that a difference of one is a clear difference between two curves."""
    losses, rates = np.arcsinh(shapes[:, LOSSES] / 3), np.arcsinh(shapes[:, RATES] / 1.5)
    return np.concatenate([10 * losses[:, :1], 2 * losses[:, 1:], rates], axis=1)


def time_to(reached: Floats, levels: Floats) -> Floats:
    """Give the time that each curve took to reach each level, from its row of `reached`, or else infinity."""
    place = np.clip((_LEVELS[0] - levels) / _STEP, 0, len(_LEVELS) - 1.001)
    above = place.astype(np.int64)
    share = np.clip(place - above, 1e-9, 1 - 1e-9)
    return np.asarray(reached[:, above] * (1 - share) + reached[:, above + 1] * share)


@dataclass(frozen=True, eq=False)
class Matches:
    """A row for each of the peers that are most like a cell. Times are multiples of the time that cell has run."""

    place: Ints  # among the peers given
    shape: Floats  # at the moment when it looked most like the cell
    last_shape: Floats
    facts: Floats  # the columns that `match` lists


def match(
    shape: Floats, elapsed: float, threshold: float, curves: Sequence[PreparedCurve], same_group: Floats
) -> Matches:
    """Find the peers that are most like a cell of this shape, and the moment at which each was most like it."""
    times = np.array([one.elapsed for one in curves]) / elapsed
    health = 100 - shape[LOSS]
    at_health, end = time_to(np.array([one.reached for one in curves]), np.array([health, threshold])).T / elapsed
    apart = np.array([one.looks for one in curves]) - _looks(shape[None])
    unlike = np.einsum("pmf,pmf->pm", apart, apart)
    stretch = np.log(times)
    # A moment after a peer's end says nothing of what is left of a life.
    cost = unlike + 0.5 * stretch**2 + 1e3 * (times >= end[:, None])
    least = cost.min(axis=1)
    rank = (
        np.log(least + 0.3) - 2 * same_group + np.where(np.isfinite(end), 0, 1 + 2 * (at_health >= times[:, -1] / 1.2))
    )
    kept = np.argsort(rank, kind="stable")[:MOST_MATCHES]
    kept = kept[least[kept] < 1e3]
    # Blending neighbouring moments lets the match glide as the cell ages.
    blend = np.exp((least[kept, None] - cost[kept]) / (0.1 + 0.15 * least[kept, None]))
    blend /= blend.sum(axis=1, keepdims=True)
    shapes = np.array([curves[place].shapes for place in kept]).reshape(len(kept), len(_MOMENTS), len(shape))
    same_age = np.exp(-np.minimum(stretch[kept] ** 2 * 200, 50))
    facts = [
        same_group[kept],
        np.exp((blend * stretch[kept]).sum(axis=1)),
        at_health[kept],
        times[kept, -1],
        end[kept],
        (blend * unlike[kept]).sum(axis=1),
        (same_age * unlike[kept]).sum(axis=1) / same_age.sum(axis=1),
    ]
    return Matches(kept, np.einsum("pm,pmf->pf", blend, shapes), shapes[:, -1], np.array(facts).T)
