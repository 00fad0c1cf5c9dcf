"""Fitting the piecewise model to a lab's cells, finished and running."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from fadecast.errors import FadecastError
from fadecast.features import regions
from fadecast.features.spec import CellSpec
from fadecast.model.blending import BlendTrial, best_weight
from fadecast.model.general.forecast import remaining_days
from fadecast.model.history import CellRecord, History
from fadecast.model.life import WINDOW_DAYS, fingerprint, life_days
from fadecast.model.piecewise.cell_state import describe, with_logger_noise
from fadecast.model.piecewise.fit import Piecewise, fit_piecewise, stack, transitions
from fadecast.model.piecewise.intervals import UNCALIBRATED, Trial, calibrate
from fadecast.model.piecewise.model_file import GENERAL_SHARE, Model, SeenCell
from fadecast.model.piecewise.options import Options
from fadecast.model.piecewise.similar_cells import MAX_CELLS, STEPS, TrainingLife, TrainingLives, index_lives, project
from fadecast.model.piecewise.smoothing import Projector
from fadecast.model.piecewise.trained_range import TrainedRange, conditions, learn_range, unfamiliar_conditions
from fadecast.samples import Floats
from fadecast.training.peer_pool import PeerPool

MIN_FINISHED = 3  # so that two are left to forecast from when one is held out
FOLDS = 5  # into which cells are split, to be held out in turn
_TRIAL_SHARES = np.arange(0.04, 1, 0.08)  # of a held-out life
_SCATTER_ROWS = 600  # training rows that are kept for the model page's plot
_BLEND_CELLS = 8  # of each fold: enough to choose one number


def train(records: Sequence[CellRecord], spec: CellSpec, options: Options) -> Model:
    """Fit a model, then calibrate its intervals and choose its blend, on cells that are held out in turn."""
    finished = sum(life_days(record, spec) is not None for record in records)
    if finished < MIN_FINISHED:
        raise FadecastError(
            f"Training needs {MIN_FINISHED} cells that have reached their end of life, and there are {finished}. "
            "Import past tests, or wait for more to finish."
        )
    model, lives = _fit(records, spec, options)
    trials, blends = _hold_out(model, lives)
    age, ours, true = np.array(
        [(t.projection.age_days, t.projection.remaining_days, t.remaining_days) for t in trials]
    ).T
    percent = 100 * np.abs(ours - true) / (age + true)
    scores = {"held_out_eol_median_percent": np.median(percent), "held_out_eol_p95_percent": np.percentile(percent, 95)}
    scores = model.scores | {name: float(score) for name, score in scores.items()}
    scores[GENERAL_SHARE] = best_weight(blends, finished)
    return replace(model, calibration=calibrate(trials, finished), scores=scores)


def train_uncalibrated(records: Sequence[CellRecord], spec: CellSpec, options: Options) -> Model:
    """Fit a model with no calibration, in a fifth of the time of `train`. One finished cell is enough."""
    return _fit(records, spec, options)[0]


def split_into_folds(count: int, folds: int, seed: int) -> list[list[int]]:
    """Shuffle the positions 0 to count - 1 into at most so many folds."""
    order = np.random.default_rng(seed).permutation(count)
    return [sorted(order[fold::folds].tolist()) for fold in range(min(folds, count))]


def _fit(
    records: Sequence[CellRecord], spec: CellSpec, options: Options
) -> tuple[Model, list[tuple[TrainingLife, History]]]:
    # In an order of their own, so that a cell's name has no bearing on the model.
    records = sorted((r for r in records if len(r.history.measured()[0]) >= 2), key=fingerprint)
    trained_range = learn_range([(r.history, end) for r in records if (end := life_days(r, spec))])
    records = [r for r in records if life_days(r, spec) or _is_run_alike(r.history, trained_range, spec)]
    total_s = regions.total_seconds(histogram for record in records for histogram in record.histograms)
    bounds, threshold = regions.region_bounds(total_s), spec.eol_percent
    cells = [(r.history, regions.shares(r.histograms, bounds), life_days(r, spec)) for r in records]
    rows = [transitions(history, shares, (end or np.inf) + WINDOW_DAYS) for history, shares, end in cells]
    fit, (features, delta_q) = fit_piecewise(rows, options), stack(rows)
    first_soh = float(np.median([record.history.measured()[1][0] for record in records]))
    rng, measured = np.random.default_rng(options.seed), []
    for history, shares, end in cells:
        states = describe(history, shares, fit, first_soh, threshold)
        noisy = describe(with_logger_noise(history, rng), shares, fit, first_soh, threshold).figures
        usable = np.flatnonzero(~np.isnan(history.soh_percent) & (states.age_days < (end or np.inf)))
        life = TrainingLife(states, noisy, usable, states.age_days[usable], states.soh_percent[usable], bool(end))
        measured.append(_extended(life, end, threshold) if end else life)
    lives = _whole_lives(measured, fit, threshold, options.seed)
    model = Model(
        spec=spec,
        options=options,
        percentiles=regions.percentiles(total_s),
        bounds=bounds,
        piecewise=fit,
        scatter=np.c_[fit.select(features)[:, 0], delta_q][:: 1 + len(delta_q) // _SCATTER_ROWS],
        training_cells=[record.cell_id for record in records],
        scores={"finished_cells": float(sum(life.finished for life in measured)), "delta_q_rmse_percent": fit.rmse},
        seen=[SeenCell(fingerprint(r), float(r.history.day[-1]), bool(life_days(r, spec))) for r in records],
        first_soh_percent=first_soh,
        lives=index_lives(list(lives.values()), options.seed),
        life_cells=list(lives),
        calibration=UNCALIBRATED,
        trained_range=trained_range,
    )
    return model, [(life, records[at].history) for at, life in lives.items()]


def _is_run_alike(running: History, trained_range: TrainedRange, spec: CellSpec) -> bool:
    """A running cell's end has to be forecast, which the finished cells allow only if it is run as they were."""
    is_above = bool(running.measured()[1][-1] > spec.eol_percent)
    return is_above and not unfamiliar_conditions(trained_range, conditions(running), len(running) - 1)


def _extended(life: TrainingLife, age_days: Floats | float, soh_percent: Floats | float) -> TrainingLife:
    age_days, soh_percent = np.r_[life.age_days, age_days], np.r_[life.soh_percent, soh_percent]
    return dataclasses.replace(life, age_days=age_days, soh_percent=soh_percent)


def _whole_lives(cells: list[TrainingLife], fit: Piecewise, threshold: float, seed: int) -> dict[int, TrainingLife]:
    """Short-lived cells finish first. So running cells that are old enough count too, completed by their forecasts."""
    lives = dict([(at, life) for at, life in enumerate(cells) if life.finished][:MAX_CELLS])
    old_enough = min(life.days for life in lives.values()) / 2
    running = [at for at, life in enumerate(cells) if not life.finished and life.days > old_enough]
    if running := running[: MAX_CELLS - len(lives)]:
        finished = index_lives(list(lives.values()), seed)
        for at in running:
            [ahead] = project(finished, fit, cells[at].states, [cells[at].usable[-1]], threshold)
            ages = ahead.age_days + max(ahead.remaining_days, 0.01) * STEPS[1:]
            lives[at] = _extended(cells[at], ages, ahead.soh_percent[1:])
    return lives


def _hold_out(model: Model, cells: Sequence[tuple[TrainingLife, History]]) -> tuple[list[Trial], list[BlendTrial]]:
    """Forecast each cell from the others, for the intervals and for the blend."""
    trials, blends = [], []
    finished, running = ([at for at, cell in enumerate(cells) if cell[0].finished == is_so] for is_so in (True, False))
    pool = PeerPool({str(at): history.health.curve for at, (_, history) in enumerate(cells)})
    folds = split_into_folds(len(finished), FOLDS, model.options.seed)
    for number, fold in enumerate(folds):
        held = [finished[at] for at in fold] + running[number :: len(folds)]
        others = [at for at in range(len(cells)) if at not in held]
        known, peers = index_lives([cells[at][0] for at in others], model.options.seed), pool.peers([*map(str, others)])
        for place, (life, history) in enumerate(cells[at] for at in held):
            own = _trials(model, known, life)
            trials += [trial for _, trial in own]
            # A running cell's end is the piecewise model's own forecast, so it cannot decide between the two models.
            for row, trial in own[1::2] if life.finished and place < _BLEND_CELLS else ():
                if general := remaining_days(history.first(row + 1), peers):
                    ours = trial.projection
                    blends.append(BlendTrial(ours.age_days, ours.remaining_days, general[0][1], trial.remaining_days))
    return trials, blends


def _trials(model: Model, known: TrainingLives, life: TrainingLife) -> list[tuple[int, Trial]]:
    """Forecast one life at several windows. A running cell is tried only where it has long run since."""
    ahead, trials = Projector(known, model.piecewise, life.states, model.threshold), []
    ages: Floats = life.states.age_days[life.usable]
    wanted = _TRIAL_SHARES * life.days
    for age in wanted if life.finished else wanted[wanted < ages[-1] / 2]:
        projection = ahead.at(row := int(life.usable[np.abs(ages - age).argmin()]))
        remaining = life.days - projection.age_days
        truth = np.interp(projection.age_days + remaining * STEPS, life.age_days, life.soh_percent)
        trials.append((row, Trial(projection, remaining, truth)))
    return trials
