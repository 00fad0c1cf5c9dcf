"""Fit a model to a lab's cells, finished and running."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from fadecast.errors import FadecastError
from fadecast.features import regions
from fadecast.features.history import CellRecord, History
from fadecast.features.spec import CellSpec
from fadecast.model.blending import BlendTrial, best_share
from fadecast.model.general.forecast import Peers, fade_of, remaining_days
from fadecast.model.life import WINDOW_DAYS, fingerprint, life_days
from fadecast.model.piecewise.cell_state import CellStates, describe, with_logger_noise
from fadecast.model.piecewise.fit import Piecewise, fit_piecewise, stack, transitions
from fadecast.model.piecewise.intervals import UNCALIBRATED, Trial, calibrate
from fadecast.model.piecewise.model_file import GENERAL_SHARE, Model, SeenCell
from fadecast.model.piecewise.options import Options
from fadecast.model.piecewise.similar_cells import MAX_CELLS, STEPS, TrainingLife, TrainingLives, index_lives, project
from fadecast.model.piecewise.smoothing import Projector
from fadecast.model.piecewise.trained_range import TrainedRange, conditions, learn_range, unfamiliar_conditions
from fadecast.samples import Floats
from fadecast.training.peer_pool import PeerPool

MIN_FINISHED = 3
_FOLDS = 5
_TRIAL_SHARES = np.arange(0.04, 1, 0.08)  # of a held-out life
_SCATTER_ROWS = 600
_BLEND_CELLS = 8  # of each fold: enough to choose one number


def train(records: Sequence[CellRecord], spec: CellSpec, options: Options) -> Model:
    """Fit, then calibrate the intervals and choose the general forecast's share, on cells held out in turn."""
    finished = sum(life_days(record, spec) is not None for record in records)
    if finished < MIN_FINISHED:
        raise FadecastError(
            f"Training needs {MIN_FINISHED} cells that have reached their end of life, and there are {finished}. "
            "Import past tests, or wait for more to finish."
        )
    model, lives = _fit(records, spec, options)
    trials, rivals = _hold_out(model, lives)
    errors = np.array(
        [(t.projection.remaining_days - t.remaining_days, t.projection.age_days + t.remaining_days) for t in trials]
    )
    percent = 100 * np.abs(errors[:, 0]) / errors[:, 1]
    scores = {"held_out_eol_median_percent": np.median(percent), "held_out_eol_p95_percent": np.percentile(percent, 95)}
    scores = model.scores | {name: float(score) for name, score in scores.items()}
    scores[GENERAL_SHARE] = best_share(rivals, finished)
    return replace(model, calibration=calibrate(trials, finished), scores=scores)


def train_uncalibrated(records: Sequence[CellRecord], spec: CellSpec, options: Options) -> Model:
    """The piecewise dates of `train` in a fifth of the time, for comparing. One finished cell is enough."""
    return _fit(records, spec, options)[0]


def split_into_folds(count: int, folds: int, seed: int) -> list[list[int]]:
    """Positions 0 to count - 1, shuffled into at most so many folds."""
    order = np.random.default_rng(seed).permutation(count)
    return [sorted(order[fold::folds].tolist()) for fold in range(min(folds, count))]


def _fit(
    records: Sequence[CellRecord], spec: CellSpec, options: Options
) -> tuple[Model, list[tuple[TrainingLife, History]]]:
    # In an order of their own, so that a cell's name has no bearing on the model.
    records = sorted((r for r in records if (~np.isnan(r.history.soh_percent)).sum() >= 2), key=fingerprint)
    ends = [life_days(record, spec) for record in records]
    trained_range = learn_range(
        [r.history for r, end in zip(records, ends, strict=True) if end], list(filter(None, ends))
    )
    kept = [(r, end) for r, end in zip(records, ends, strict=True) if end or _is_run_alike(r, trained_range, spec)]
    records, ends = [record for record, _ in kept], [end for _, end in kept]
    total_s = regions.total_seconds(histogram for record in records for histogram in record.histograms)
    bounds, threshold = regions.region_bounds(total_s), spec.eol_percent
    shares = [regions.shares(record.histograms, bounds) for record in records]
    rows = [
        transitions(record.history, table, (end or np.inf) + WINDOW_DAYS)
        for record, table, end in zip(records, shares, ends, strict=True)
    ]
    fit, (features, delta_q) = fit_piecewise(rows, options), stack(rows)
    first_soh = float(np.median([r.history.soh_percent[~np.isnan(r.history.soh_percent)][0] for r in records]))
    states = [describe(r.history, table, fit, first_soh, threshold) for r, table in zip(records, shares, strict=True)]
    rng = np.random.default_rng(options.seed)
    noisy = [
        describe(with_logger_noise(r.history, rng), table, fit, first_soh, threshold).figures
        for r, table in zip(records, shares, strict=True)
    ]
    lives = _lives(records, ends, states, noisy, fit, threshold, options.seed)
    model = Model(
        spec=spec,
        options=options,
        percentiles=regions.percentiles(total_s),
        bounds=bounds,
        piecewise=fit,
        scatter=np.c_[fit.select(features)[:, 0], delta_q][:: 1 + len(delta_q) // _SCATTER_ROWS],
        training_cells=[record.cell_id for record in records],
        scores={"finished_cells": float(sum(map(bool, ends))), "delta_q_rmse_percent": fit.rmse},
        seen=[SeenCell(fingerprint(r), float(r.history.day[-1]), bool(end)) for r, end in kept],
        first_soh_percent=first_soh,
        lives=index_lives(list(lives.values()), options.seed),
        life_cells=list(lives),
        calibration=UNCALIBRATED,
        trained_range=trained_range,
    )
    return model, [(life, records[at].history) for at, life in lives.items()]


def _is_run_alike(running: CellRecord, trained_range: TrainedRange, spec: CellSpec) -> bool:
    """A running cell's end has to be forecast, which the finished cells allow only if it is run as they were."""
    history = running.history
    above = history.soh_percent[~np.isnan(history.soh_percent)][-1] > spec.eol_percent
    return bool(above) and not unfamiliar_conditions(trained_range, conditions(history), len(history) - 1)


def _lives(
    records: Sequence[CellRecord],
    ends: Sequence[float | None],
    states: Sequence[CellStates],
    noisy: Sequence[Floats],
    fit: Piecewise,
    threshold: float,
    seed: int,
) -> dict[int, TrainingLife]:
    """The precedents' cells, by their place among the records.

    In a young lab the short-lived cells finish first. So the running ones that are old enough to tell count
    too, each completed by what the finished ones forecast for it.
    """
    measured = [np.flatnonzero(~np.isnan(record.history.soh_percent)) for record in records]
    lives = {}
    for at, end in [(at, end) for at, end in enumerate(ends) if end][:MAX_CELLS]:
        rows = measured[at][states[at].age_days[measured[at]] < end]
        curve = np.r_[states[at].age_days[rows], end], np.r_[states[at].soh_percent[rows], threshold]
        lives[at] = TrainingLife(states[at], noisy[at], rows, *curve, finished=True)
    old_enough = min(life.days for life in lives.values()) / 2
    running = [at for at, end in enumerate(ends) if not end and states[at].age_days[measured[at][-1]] > old_enough]
    if running := running[: MAX_CELLS - len(lives)]:
        known = index_lives(list(lives.values()), seed)
        lives |= {at: _completed(known, fit, states[at], noisy[at], measured[at], threshold) for at in running}
    return lives


def _completed(
    known: TrainingLives, fit: Piecewise, states: CellStates, noisy: Floats, rows: NDArray[np.intp], threshold: float
) -> TrainingLife:
    [projection] = project(known, fit, states, [rows[-1]], threshold)
    ahead = projection.age_days + max(projection.remaining_days, 0.01) * STEPS[1:]
    curve = np.r_[states.age_days[rows], ahead], np.r_[states.soh_percent[rows], projection.soh_percent[1:]]
    return TrainingLife(states, noisy, rows, *curve, finished=False)


def _hold_out(model: Model, cells: Sequence[tuple[TrainingLife, History]]) -> tuple[list[Trial], list[BlendTrial]]:
    """Forecasts for each cell from the others. A running cell is tried only where it has long run since."""
    trials, rivals = [], []
    lives = {str(at): life for at, (life, _) in enumerate(cells)}
    histories = {str(at): history for at, (_, history) in enumerate(cells)}
    finished, running = ([name for name in lives if lives[name].finished == wanted] for wanted in (True, False))
    pool = PeerPool({name: fade_of(history) for name, history in histories.items()})
    folds = min(_FOLDS, len(finished))
    for number, fold in enumerate(split_into_folds(len(finished), folds, model.options.seed)):
        held = [finished[at] for at in fold] + running[number::folds]
        others = [name for name in lives if name not in held]
        known = index_lives([lives[name] for name in others], model.options.seed)
        for place, name in enumerate(held):
            own = _trials(model, known, lives[name])
            trials += [trial for _, trial in own]
            # A running cell's end is the piecewise model's own forecast, so it cannot judge between the two.
            if lives[name].finished and place < _BLEND_CELLS:
                rivals += _rivals(own[1::2], histories[name], model.threshold, pool.peers(others))
    return trials, rivals


def _trials(model: Model, known: TrainingLives, life: TrainingLife) -> list[tuple[int, Trial]]:
    """Each with its window."""
    ahead, trials = Projector(known, model.piecewise, life.states, model.threshold), []
    ages: Floats = life.states.age_days[life.usable]
    wanted = _TRIAL_SHARES * life.days
    for age in wanted if life.finished else wanted[wanted < ages[-1] / 2]:
        projection = ahead.at(row := int(life.usable[np.abs(ages - age).argmin()]))
        remaining = life.days - projection.age_days
        truth = np.interp(projection.age_days + remaining * STEPS, life.age_days, life.soh_percent)
        trials.append((row, Trial(projection, remaining, truth)))
    return trials


def _rivals(trials: Sequence[tuple[int, Trial]], history: History, threshold: float, peers: Peers) -> list[BlendTrial]:
    return [
        BlendTrial(trial.projection.age_days, trial.projection.remaining_days, found[0][1], trial.remaining_days)
        for row, trial in trials
        if (found := remaining_days(history.first(row + 1), threshold, peers))
    ]
