"""Each group's median life, and the chance that one group outlives another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fadecast.health import HealthCurve
from fadecast.model.general.matching import PreparedCurve, prepare_curve
from fadecast.model.general.parameters import GeneralModel
from fadecast.model.general.prognosis import EndAge
from fadecast.model.general.shape import LOSS, STEADY
from fadecast.samples import Floats

_Z = 1.645  # standard deviations to each end of a 90 % interval
_NORMAL_LOGIT = 1.7  # for each standard deviation, in the logistic curve nearest to a normal one
_SCATTER = 0.06  # of log life between replicates, until a group's own cells say otherwise
_SCATTER_CELLS = 2  # how many cells that figure counts for


@dataclass(frozen=True, eq=False)
class Member:
    """A cell of a group. One that has ended has the same three ages in `end`."""

    end: EndAge
    curve: HealthCurve | PreparedCurve | None = None


@dataclass(frozen=True, eq=False)
class Comparison:
    median_life: dict[str, EndAge]  # a group with no members is left out
    outlives: dict[tuple[str, str], float]  # the chance that the first group's median life is the longer


def compare(model: GeneralModel, groups: Mapping[str, Sequence[Member]]) -> Comparison:
    """All ages are in one unit. The chances allow for scatter between replicates, so even ended groups may be level."""
    filled = {name: members for name, members in groups.items() if members}
    if not filled:
        return Comparison({}, {})
    lives = [median_life(members) for members in filled.values()]
    chance = chances(model.odds, contrasts(list(filled.values())))
    return Comparison(
        dict(zip(filled, lives, strict=True)),
        {(a, b): float(chance[i, j]) for i, a in enumerate(filled) for j, b in enumerate(filled) if i != j},
    )


def _log_life(members: Sequence[Member]) -> tuple[Floats, float]:
    """The medians of the low, likeliest and high log lives, and the sampling error of such a median."""
    ends = np.log(np.maximum([(cell.end.low, cell.end.likeliest, cell.end.high) for cell in members], 1e-9))
    middle, count = np.median(ends, axis=0), len(members)
    scatter = 1.48 * np.median(np.abs(ends[:, 1] - middle[1]))
    variance = (_SCATTER_CELLS * _SCATTER**2 + (count - 1) * scatter**2) / (_SCATTER_CELLS + count - 1)
    return middle, float(np.sqrt(variance / count))


def median_life(members: Sequence[Member]) -> EndAge:
    """Replicates share most of their forecast error, so more of them do not narrow that part of the interval."""
    (low, middle, high), sampling = _log_life(members)
    below, above = np.hypot([middle - low, high - middle], _Z * sampling)
    return EndAge(*np.exp([middle - below, middle, middle + above]).tolist())


def contrasts(groups: Sequence[Sequence[Member]]) -> Floats:
    """For every ordered pair of groups, the figures that `chances` takes."""
    medians, errors = zip(*map(_log_life, groups), strict=True)
    (low, life, high), sampling = np.array(medians).T, np.array(errors)
    doubt = (high - low) / (2 * _Z)
    ready = [
        [prepare_curve(c.curve) if isinstance(c.curve, HealthCurve) else c.curve for c in group] for group in groups
    ]
    tracks = [[track for track in group if track] for group in ready]
    elapsed = np.array([np.median([track.elapsed[-1] for track in group]) if group else np.nan for group in tracks])
    # Forecasts lean towards a typical life and so hide differences that the curves show at an age both have reached.
    faded = np.full((2, len(groups), len(groups)), np.nan)
    for row, group in enumerate(tracks):
        common = np.minimum(elapsed[row], elapsed)
        for place, column in enumerate((LOSS, STEADY) if group else ()):
            values = [np.interp(common, track.elapsed, track.shapes[:, column]) for track in group]
            faded[place, row] = np.arcsinh(np.median(values, axis=0))
    a, b = doubt[:, None], doubt
    columns = [
        life[:, None] - life,
        *np.nan_to_num(faded.transpose(0, 2, 1) - faded) * np.minimum(a, b),
        np.hypot(sampling[:, None], sampling),
        np.hypot(a, b),
        np.abs(a - b),
    ]
    return np.stack(columns, axis=-1)


def chances(odds: Floats, contrast: Floats) -> Floats:
    """Errors that two groups share cancel, so the fitted `odds` count only a part of each group's doubt."""
    lead = contrast[..., 0] + contrast[..., 1:3] @ odds[:2]
    error = np.sqrt(contrast[..., 3] ** 2 + contrast[..., 4:] ** 2 @ odds[2:4] ** 2)
    # The inverse sinh keeps room for the surprises of a forecast. Lives that were measured hold none.
    measured = np.exp(-contrast[..., 4] / contrast[..., 3])
    logit = (1 - measured) * odds[4] * np.arcsinh(lead / error) + measured * _NORMAL_LOGIT * lead / error
    return np.asarray(0.5 + 0.5 * np.tanh(logit / 2))
