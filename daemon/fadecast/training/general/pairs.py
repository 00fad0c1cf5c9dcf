"""Pairs of measured groups as a lab would have seen them in mid-test, to fit and to score their comparison."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fadecast.health import HealthCurve
from fadecast.model.general.groups import Member, chances, contrasts, median_life
from fadecast.model.general.matching import Peer, PreparedCurve, prepare_curve
from fadecast.model.general.parameters import GeneralModel
from fadecast.model.general.prognosis import EndAge, forecast_curve
from fadecast.samples import Bools, Floats
from fadecast.training.general.examples import DataSet

STAGES = (0.25, 0.5, 0.75)
FIRST_ODDS = np.array([1.0, 0.0, 0.5, 0.5, 2.0])


@dataclass(frozen=True, eq=False)
class Pairs:
    """The pairs of groups in one data set. The first group of each pair lived longer."""

    stage: Floats  # the share of the shorter median life at which both were compared
    contrast: Floats  # NaN if a group had no forecast yet
    held: Bools  # for each shorter-lived group and stage, whether the interval held its median life


def draw_pairs(model: GeneralModel, data: DataSet, most_groups: int, seed: int = 0) -> Pairs:
    """Compare groups whose median life was measured, as if all had started together and were each other's peers."""
    threshold = data.score_at_percent or 0
    cells: dict[str, list[tuple[HealthCurve, float]]] = {}
    for cell in data.cells:
        cells.setdefault(cell.group, []).append((cell.curve, cell.life or np.inf))
    lives = {name: float(np.median([end for _, end in group])) for name, group in cells.items()}
    names = [name for name in np.random.default_rng(seed).permutation(list(cells)) if np.isfinite(lives[name])]
    names = sorted(names[:most_groups], key=lives.__getitem__)

    def members(name: str, age: float, lab: list[tuple[str, HealthCurve, float, PreparedCurve]]) -> Iterator[Member]:
        for group, past, end, prepared in lab:
            if group == name and end <= age:
                yield Member(EndAge(end, end, end), prepared)
            elif group == name:
                peers = [Peer("", other, its == name) for its, _, _, other in lab if other is not prepared]
                if prognosis := forecast_curve(model, past, threshold, peers):
                    yield Member(prognosis.end, prepared)

    stages, rows, held = [], [], []
    for shorter in names:
        compared = [shorter, *(name for name in names if lives[name] > lives[shorter])]
        for stage in STAGES if len(compared) > 1 else ():
            age = stage * lives[shorter]
            shown = [(name, curve.until(age), end) for name in names for curve, end in cells[name]]
            lab = [(name, past, end, prepared) for name, past, end in shown if (prepared := prepare_curve(past))]
            groups = [list(members(name, age, lab)) for name in compared]
            found = np.full((len(compared), 6), np.nan)
            if groups[0]:
                found[[bool(group) for group in groups]] = contrasts([group for group in groups if group])[:, 0]
                life = median_life(groups[0])
                held.append(life.low <= lives[shorter] <= life.high)
            rows += list(found[1:])
            stages += [stage] * (len(compared) - 1)
    return Pairs(np.array(stages), np.array(rows).reshape(-1, 6), np.array(held, bool))


def fit_odds(data_sets: list[Pairs]) -> Floats:
    """Fit the odds by likelihood, in which data sets count equally unless they have very few pairs."""
    from scipy.optimize import minimize

    tables = [pairs.contrast[np.isfinite(pairs.contrast[:, 0])] for pairs in data_sets]
    if not any(map(len, tables)):
        return FIRST_ODDS
    contrast = np.concatenate(tables)
    weight = np.concatenate([np.full(len(table), 1 / max(len(table), 30)) for table in tables])

    def loss(odds: Floats) -> float:
        return float(-weight @ np.log(chances(odds, contrast) + 1e-9) + 0.01 * np.sum((odds - FIRST_ODDS) ** 2))

    return np.asarray(minimize(loss, FIRST_ODDS).x)
