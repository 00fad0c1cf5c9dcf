"""The paper's trials. Each test cell's features are known for its whole life, so these are not forecasts."""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, get_args

import numpy as np

from fadecast.errors import FadecastError
from fadecast.features import regions
from fadecast.features.spec import CellSpec
from fadecast.health.curve import crossing
from fadecast.model.history import CellRecord
from fadecast.model.life import WINDOW_DAYS, fingerprint, life_days
from fadecast.model.piecewise.fit import Piecewise, fit_piecewise, fit_steps, paper_features, stack, transitions
from fadecast.model.piecewise.options import Options, Splitter
from fadecast.samples import Floats
from fadecast.training.scoring import MISS_PERCENT

METRICS = ("delta_q_rmse", "capacity_rmse", "eol_error")
TRAINING_CELLS = "training_cells"
SWEEPS: dict[str, tuple[Any, ...]] = {
    "correlation_limit": (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 1.0),
    "improvement_threshold": (0.0, 0.01, 0.03, 0.1, 0.3, 0.5, 1.0),
    "feature_count": (1, 2, 3, 4, 5, 6, 8, 10),
    "max_submodels": (1, 2, 3, 4, 6, 10),
    TRAINING_CELLS: (5, 10, 20, 50, 100),
}
_TUNING_ROWS, _PROCESS_ROWS = 400, 3000  # an exact Gaussian process costs the cube of its rows
_FINAL_WINDOWS = 2  # whose rate carries on a curve that ends above the threshold

Predict = Callable[[Floats], Floats]  # from rows of all 74 features to ΔQ
_Rows = tuple[Floats, Floats]  # a cell's training features, and their ΔQ
Scores = list[tuple[float, float, float]]  # METRICS for each test cell of each split


@dataclass(frozen=True, slots=True)
class _Cell:
    """One cell under one split's region bounds."""

    life_days: float
    features: Floats  # the training rows, and their ΔQ
    delta_q: Floats
    all_features: Floats  # every window from the first measured one on
    age_days: Floats
    soh_percent: Floats  # NaN after the end of life


@dataclass
class PaperResults:
    """The scores of every method and sweep, gathered over all the splits."""

    cell_count: int
    training_count: int
    splits: int
    methods: dict[str, Scores] = field(default_factory=dict)  # each splitter, and the Gaussian process
    sweeps: dict[str, dict[float, Scores]] = field(default_factory=dict)
    first_features: Counter[str] = field(default_factory=Counter)
    submodel_counts: Counter[int] = field(default_factory=Counter)


def median_and_p95(scores: Scores) -> dict[str, tuple[float, float]]:
    """Give each metric's median and 95th percentile, as the paper reports them."""
    middle, high = np.percentile(scores, [50, 95], axis=0).tolist()
    return dict(zip(METRICS, zip(middle, high, strict=True), strict=True))


def summarise(results: PaperResults) -> dict[str, dict[str, tuple[float, float]]]:
    """Give those figures for each method, and for each step of each sweep."""
    steps = {f"{name} = {value:g}": one for name, sweep in results.sweeps.items() for value, one in sweep.items()}
    return {name: median_and_p95(scores) for name, scores in (results.methods | steps).items()}


def run_trials(
    records: Sequence[CellRecord],
    spec: CellSpec,
    options: Options,
    training_count: int,
    splits: int,
    advance: Callable[[float], None],
) -> PaperResults:
    """Run the trials on random splits. Bounds, features and fit all come from a split's training cells."""
    finished = sorted((record for record in records if life_days(record, spec)), key=fingerprint)
    most = len(finished) - max(len(finished) // 10, 1)  # at least a tenth of the cells are left to test on
    if most < 2:
        raise FadecastError(
            f"The paper's trials need 3 cells that have reached their end of life, and there are {len(finished)}. "
            "Import past tests, or widen --life-days."
        )
    results = PaperResults(len(finished), min(training_count, most), splits)
    rng = np.random.default_rng(options.seed)
    for _ in range(splits):
        shuffled = [finished[at] for at in rng.permutation(len(finished))]
        _one_split(results, shuffled, spec, options, most)
        advance(1 / splits)
    return results


def _one_split(
    results: PaperResults, shuffled: Sequence[CellRecord], spec: CellSpec, options: Options, most: int
) -> None:
    def score(fit: Piecewise, cells: Sequence[_Cell]) -> Scores:
        return _score(lambda rows: fit.predict(fit.select(rows)), cells, spec.eol_percent)

    training, tests = _split(shuffled, results.training_count, spec)
    by_steps = fit_steps(*stack(training), options)
    results.first_features[by_steps.features[0]] += 1
    results.submodel_counts[len(by_steps.breaks) + 1] += 1
    methods = {way: score(fit_piecewise(training, replace(options, splitter=way)), tests) for way in get_args(Splitter)}
    methods[f"{options.splitter}, steps only"] = score(by_steps, tests)
    process = _gaussian_process(by_steps, *stack(training), options.seed)
    methods["Gaussian process, steps only"] = _score(process, tests, spec.eol_percent)
    for name, scores in methods.items():
        results.methods.setdefault(name, []).extend(scores)
    for name, values in SWEEPS.items():
        for value in values:
            if name != TRAINING_CELLS:
                scores = score(fit_piecewise(training, replace(options, **{name: value})), tests)
            elif value <= most:
                some, others = _split(shuffled, value, spec)
                scores = score(fit_piecewise(some, options), others)
            else:
                continue
            results.sweeps.setdefault(name, {}).setdefault(value, []).extend(scores)


def _split(shuffled: Sequence[CellRecord], count: int, spec: CellSpec) -> tuple[list[_Rows], list[_Cell]]:
    """Give the first `count` cells' training rows, and the other cells to test on."""
    bounds = regions.region_bounds(regions.total_seconds(h for record in shuffled[:count] for h in record.histograms))
    cells = [_prepare(record, bounds, spec) for record in shuffled]
    return [(cell.features, cell.delta_q) for cell in cells[:count]], cells[count:]


def _prepare(record: CellRecord, bounds: Floats, spec: CellSpec) -> _Cell:
    history, life = record.history, life_days(record, spec) or 0.0
    shares, age = regions.shares(record.histograms, bounds), history.age_days
    first = np.argmax(~np.isnan(history.soh_percent))
    soh = np.where(age < life + WINDOW_DAYS, history.soh_percent, np.nan)
    training = transitions(history, shares, life + WINDOW_DAYS)
    return _Cell(life, *training, paper_features(shares, age)[first:], age[first:], soh[first:])


def _score(predict: Predict, cells: Sequence[_Cell], threshold: float) -> Scores:
    """Sum ΔQ from each cell's first capacity, and compare that curve with the true one."""
    scores = []
    for cell in cells:
        delta_q = predict(cell.all_features[1:])
        curve = cell.soh_percent[0] + np.r_[0, np.cumsum(delta_q * np.diff(cell.age_days) / WINDOW_DAYS)]
        end = crossing(cell.age_days, curve, threshold)
        if end is None and (final := delta_q[-_FINAL_WINDOWS:].mean()) < 0:
            end = cell.age_days[-1] + (threshold - curve[-1]) / final * WINDOW_DAYS
        delta_q_rmse = float(np.sqrt(np.mean((predict(cell.features) - cell.delta_q) ** 2)))
        eol_error = MISS_PERCENT if end is None else min(100 * abs(end / cell.life_days - 1), MISS_PERCENT)
        scores.append((delta_q_rmse, float(np.sqrt(np.nanmean((curve - cell.soh_percent) ** 2))), eol_error))
    return scores


def _gaussian_process(fit: Piecewise, features: Floats, delta_q: Floats, seed: int) -> Predict:
    """Fit an RBF kernel to the piecewise model's inputs, with a length scale for each, by marginal likelihood."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

    inputs = fit.select(features)
    spread, order = inputs.std(axis=0), np.random.default_rng(seed).permutation(len(inputs))
    kernel = ConstantKernel() * RBF(np.full(len(spread), 2.0), (0.05, 1e3)) + WhiteKernel(0.1)
    for count, optimizer in ((_TUNING_ROWS, "fmin_l_bfgs_b"), (_PROCESS_ROWS, None)):
        process = GaussianProcessRegressor(kernel, optimizer=optimizer, normalize_y=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # an idle input's length scale goes to its bound
            kernel = process.fit(inputs[order[:count]] / spread, delta_q[order[:count]]).kernel_
    return lambda rows: np.asarray(process.predict(fit.select(rows) / spread))
