"""The training cells' lives, and the future that they suggest for a running cell.

The piecewise model needs features that a running cell does not have yet. So it is run over the later
features of similar cells, moved by how this cell's use differs from theirs, and corrected by what it
missed on those cells. The mean path is then timed between its own end and the kernel's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import msgspec
import numpy as np
from numpy.typing import NDArray

from fadecast.model.life import WINDOW_DAYS
from fadecast.model.piecewise.cell_state import CellStates
from fadecast.model.piecewise.fit import Piecewise
from fadecast.model.piecewise.forest import Forest, grow_forest
from fadecast.model.piecewise.kernel_regression import KernelFit, fit_kernel
from fadecast.samples import Floats

MAX_CELLS, _MAX_ROWS, _CELL_ROWS = 1000, 8000, 64  # cells, windows and windows of one cell: these bound a model's size
TRACK_STEPS = 97  # at which each life is stored
_TRACK = np.linspace(0, 1, TRACK_STEPS)  # shares of a life
STEPS = np.linspace(0, 1, 25)  # shares of a remaining life
NEIGHBOURS = 20  # the most similar training windows, which a forecast follows
_KERNEL_SHARE = 0.3  # the kernel's weight in the time of the end; the paths have the rest
_LEAST_SCALE = 0.3  # of a figure: `cell_state` makes this the least difference that means anything
_FARTHEST = 6.0  # standard deviations: a figure beyond this counts as this
_SHIFT = 0.2  # of a difference in use is carried forward; the rest is taken for noise


@dataclass(frozen=True, slots=True)
class TrainingLife:
    """A training cell. One that is still running is completed by its forecast."""

    states: CellStates
    noisy_figures: Floats  # its figures after `with_logger_noise`
    usable: NDArray[np.intp]  # its measured windows before the end
    age_days: Floats  # the capacity curve, which ends at the threshold
    soh_percent: Floats
    finished: bool

    @property
    def days(self) -> float:
        """The length of the life, in days on test."""
        return float(self.age_days[-1])


class TrainingLives(msgspec.Struct, frozen=True, eq=False):
    """The training cells' lives, and the means to find those that were like a running cell."""

    centre: Floats  # of each state figure
    scale: Floats
    forest: Forest
    kernel: KernelFit = msgspec.field(name="pace")  # its name in a model file
    life_days: Floats  # a row for each cell
    tracks: NDArray[np.float32]  # and for each step of its life: capacity, then the piecewise model's inputs
    row_cell: NDArray[np.int16]  # a row for each training window
    row_age_days: NDArray[np.float32]
    row_inputs: NDArray[np.float32]

    def standardise(self, figures: Floats) -> Floats:
        """Express figures in standard deviations of the training windows. A missing one counts as usual."""
        return _standardise(figures, self.centre, self.scale)


@dataclass(frozen=True, slots=True)
class Projection:
    """A cell's future up to the threshold that the model was fitted to, before calibration."""

    age_days: float
    remaining_days: float
    soh_percent: Floats  # at STEPS of the remaining life
    soh_spread: Floats  # how far the similar cells' shapes differ there
    uncertainty: float  # how far the paths and the kernel differ on the end, on the scale of `to_log`
    novelty: float  # distance from the training windows


def to_log(remaining_days: Floats | float, age_days: Floats | float) -> Floats:
    """Put remaining life on a scale where errors are of like size from the first day to the last."""
    return np.asarray(np.log(remaining_days + 0.03 * age_days + 0.1))


def from_log(value: float, age_days: float) -> float:
    """Turn a value of `to_log` back into remaining days on test."""
    return max(float(np.exp(value)) - 0.03 * age_days - 0.1, 0.0)


def _standardise(figures: Floats, centre: Floats, scale: Floats) -> Floats:
    scaled = (figures - centre) / scale
    return np.where(np.isnan(scaled), 0.0, scaled).clip(-_FARTHEST, _FARTHEST)


def index_lives(lives: Sequence[TrainingLife], seed: int) -> TrainingLives:
    """Store these lives, and fit the forest and the kernel that find the windows most like a running cell's."""
    most = min(_CELL_ROWS, _MAX_ROWS // len(lives))
    rows = [_evenly(life.usable, most) for life in lives]
    cell = np.repeat(np.arange(len(lives)), [len(part) for part in rows])
    figures, age, inputs = (
        np.concatenate([getattr(life.states, name)[part] for life, part in zip(lives, rows, strict=True)])
        for name in ("figures", "age_days", "recent_inputs")
    )
    noisy = np.concatenate([life.noisy_figures[part] for life, part in zip(lives, rows, strict=True)])
    both = np.r_[figures, noisy]
    known = np.ma.masked_invalid(both)
    centre, scale = known.mean(axis=0).filled(0), np.maximum(known.std(axis=0).filled(np.inf), _LEAST_SCALE)
    both = _standardise(both, centre, scale)
    life_days = np.array([life.days for life in lives])
    target = to_log(life_days[cell] - age, age)
    # Each life counts the same, so a cell that is a third through its own counts a third.
    seen = np.array([life.states.age_days[life.usable[-1]] for life in lives]) / life_days
    weights = (seen / np.bincount(cell))[cell] + 1e-9
    return TrainingLives(
        centre,
        scale,
        grow_forest(both[: len(cell)], target, weights, seed),
        fit_kernel(both, np.tile(target, 2), np.tile(weights, 2), seed),
        life_days,
        np.array([_resampled(life) for life in lives], np.float32),
        cell.astype(np.int16),
        age.astype(np.float32),
        inputs.astype(np.float32),
    )


def _evenly(rows: NDArray[np.intp], most: int) -> NDArray[np.intp]:
    return rows[np.rint(np.linspace(0, len(rows) - 1, min(most, len(rows)))).astype(np.intp)]


def _resampled(life: TrainingLife) -> Floats:
    at, age = _TRACK * life.days, life.states.age_days
    middle = age - np.diff(age, prepend=0) / 2
    inputs = [np.interp(at, middle, column) for column in life.states.inputs.T]
    return np.column_stack([np.interp(at, life.age_days, life.soh_percent), *inputs])


def project(
    lives: TrainingLives, fit: Piecewise, states: CellStates, rows: Sequence[int], threshold: float
) -> list[Projection]:
    """Project a cell from each of these windows. Several cost little more than one, and each is independent."""
    figures = lives.standardise(states.figures[rows])
    near, weights = zip(*lives.forest.nearest(figures, NEIGHBOURS), strict=True)
    counts = [len(part) for part in near]
    of_row = np.repeat(rows, counts)
    days, paths = _paths(lives, fit, np.concatenate(near), states.recent_inputs[of_row])
    ends, shapes = _to_threshold(days, paths, np.maximum(states.soh_percent[of_row] - threshold, 1e-3))
    logs, stops = to_log(ends, states.age_days[of_row]), accumulate(counts)
    return [
        _weighed(states, row, own, logs[stop - len(own) : stop], shapes[stop - len(own) : stop], kernel)
        for row, own, stop, kernel in zip(rows, weights, stops, map(lives.kernel.predict, figures), strict=True)
    ]


def _weighed(
    states: CellStates, row: int, weights: Floats, logs: Floats, shapes: Floats, of_kernel: tuple[float, float]
) -> Projection:
    age, soh = float(states.age_days[row]), float(states.soh_percent[row])
    by_paths, (by_kernel, novelty) = float((weights * logs).sum()), of_kernel
    shape = (weights[:, None] * shapes).sum(axis=0)
    return Projection(
        age,
        from_log(by_paths + _KERNEL_SHARE * (by_kernel - by_paths), age),
        soh + shape,
        np.sqrt((weights[:, None] * (shapes - shape) ** 2).sum(axis=0)),
        float(np.sqrt((weights * (logs - by_paths) ** 2).sum() + (by_paths - by_kernel) ** 2)),
        novelty,
    )


def _paths(lives: TrainingLives, fit: Piecewise, near: NDArray[np.intp], inputs: Floats) -> tuple[Floats, Floats]:
    """For each similar window, give the days in a step of its remaining life, and capacity's change by each."""
    cell, then = lives.row_cell[near], lives.row_age_days[near].astype(np.float64)
    life_days = lives.life_days[cell]
    gone = np.minimum(then / life_days, 0.98)
    place = (gone[:, None] + (1 - gone[:, None]) * STEPS) * (len(_TRACK) - 1)
    under = np.minimum(place.astype(np.intp), len(_TRACK) - 2)
    lower, upper = lives.tracks[cell[:, None], under], lives.tracks[cell[:, None], under + 1]
    later = lower + (upper - lower) * (place - under)[..., None]
    step_days = life_days * (1 - gone) / (len(STEPS) - 1)
    use = later[:, :-1, 1:]
    windows = step_days[:, None] / WINDOW_DAYS
    missed = np.diff(later[..., 0]) - fit.predict(use) * windows
    delta_q = fit.predict(use + _SHIFT * (inputs - lives.row_inputs[near])[:, None]) * windows + missed
    return step_days, np.cumsum(np.c_[np.zeros(len(near)), delta_q], axis=1)


def _to_threshold(step_days: Floats, paths: Floats, headroom: Floats) -> tuple[Floats, Floats]:
    """Give the days until each path has lost the headroom, and its course at STEPS of that time."""
    last, each = len(STEPS) - 1, np.arange(len(paths))
    # A path that ends short goes on at its final rate, but for no more than as long again.
    final = np.minimum((paths[:, -1] - paths[:, -3]) / 2, np.minimum(paths[:, -1], -headroom - paths[:, -1]) / last)
    paths = np.c_[paths, paths[:, -1:] + final[:, None] * np.arange(1, last + 2)]
    at = np.argmax(paths <= -headroom[:, None], axis=1)
    end = at - (paths[each, at] + headroom) / (paths[each, at] - paths[each, at - 1])
    place = end[:, None] * STEPS
    under = np.minimum(place.astype(np.intp), 2 * last)
    lower = paths[each[:, None], under]
    return end * step_days, lower + (paths[each[:, None], under + 1] - lower) * (place - under)
