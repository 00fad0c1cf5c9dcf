"""Fit a model to a lab's cells."""

from collections.abc import Sequence

import numpy as np

from fadecast.errors import FadecastError
from fadecast.features import regions
from fadecast.features.history import CellRecord
from fadecast.features.spec import CellSpec
from fadecast.model.artifact import Model
from fadecast.model.options import Options
from fadecast.model.piecewise import fit_piecewise, paper_features

__all__ = ["MIN_FINISHED", "Options", "is_finished", "train"]

MIN_FINISHED = 3


def is_finished(record: CellRecord, spec: CellSpec) -> bool:
    soh = record.discharge_soh_percent
    return record.eol_day is not None or (len(soh) > 9 and soh[-3:].max() < 100 * spec.eol_fraction + 1)


def train(records: Sequence[CellRecord], spec: CellSpec, options: Options) -> Model:
    done = [r for r in records if is_finished(r, spec)]
    if len(done) < MIN_FINISHED:
        raise FadecastError(f"Training needs {MIN_FINISHED} finished cells, and there are {len(done)}.")
    total = regions.total_seconds(h for r in done for h in r.histograms)
    bounds = regions.region_bounds(total)
    xs, ys, paths = [], [], []
    for r in done:
        age, known = np.cumsum(r.history.active_days), ~np.isnan(r.history.soh_percent)
        soh = r.history.soh_percent[known]
        xs.append(paper_features(regions.shares(r.histograms, bounds), age)[1:])
        ys.append(np.diff(np.interp(age, age[known], soh)))
        paths.append(np.interp(np.arange(300) / 2, [*age[known], age[-1] + 150], [*soh, soh[-1] - 400]))
    x, y = np.concatenate(xs), np.concatenate(ys)
    fit = fit_piecewise(x, y, options)
    scatter = np.c_[fit.select(x)[:, 0], y][:: max(len(y) // 600, 1)]
    lives = np.array([r.history.active_days.sum() for r in done])
    names = [r.cell_id for r in done]
    scores = {"delta_q_rmse": fit.rmse}
    return Model(spec, options, regions.percentiles(total), bounds, fit, scatter, names, scores, lives, np.array(paths))
