"""The scorer of both models: live forecasts are held against what came true, from samples or from capacity tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import fmean, median

import numpy as np

from fadecast.features import regions
from fadecast.features.spec import CellSpec
from fadecast.health import Health, assess
from fadecast.health.curve import knee
from fadecast.model.calendar import usual_duty
from fadecast.model.forecast import forecast
from fadecast.model.general.forecast import Peers, no_peers, table_forecast
from fadecast.model.general.parameters import GeneralModel
from fadecast.model.history import CellRecord, History
from fadecast.model.life import age_at, life_days
from fadecast.model.piecewise.model_file import Model
from fadecast.model.results import Forecast
from fadecast.samples import Floats

SHARES = {"25 %": 0.25, "50 %": 0.5, "75 %": 0.75, "90 %": 0.9}  # of life: the stages at which cells are scored
CYCLE_100 = "cycle 100"
MISS_PERCENT = 100.0  # the error of a forecast with no date
_LINE_CAP_PERCENT = 1000.0  # a line that never comes down
_MOST_MOVES = 100  # in one life, so that a long life costs no more to score
_LINE_SPAN = 0.15  # the straight-line baseline is drawn through this last share of the age
LEAST_FORECASTS = 30  # a data set with fewer is too noisy to count in the overall figures

Figures = dict[str, dict[str, float]]  # by stage, and then by name, as `evaluate --json` prints them


@dataclass(frozen=True, slots=True)
class Outcome:
    """How one cell's forecast at one stage turned out. Errors are in percent of its life on test, or NaN."""

    cell_id: str
    stage: str
    basis: str
    life_days: float
    forecast_days: float
    low_days: float
    high_days: float
    curve_rmse: float  # percent of nominal capacity
    curve_held: float  # the share of later capacities inside the band
    knee_error: float
    line_error: float
    fleet_error: float

    @property
    def error(self) -> float:
        """The error of the likeliest end, in percent of life."""
        error = 100 * abs(self.forecast_days / self.life_days - 1)
        return MISS_PERCENT if np.isnan(error) else error

    @property
    def held(self) -> bool:
        """Whether the true end lay inside the 90 % interval."""
        return self.low_days <= self.life_days <= self.high_days

    @property
    def width(self) -> float:
        """The width of that interval, in percent of life."""
        return 100 * (self.high_days - self.low_days) / self.life_days


def score_tables(
    cells: Mapping[str, Health],
    peers_of: Callable[[str], Peers],
    model: GeneralModel | None = None,
    stages: Mapping[str, float] = SHARES,
) -> Figures:
    """Score the table cells that ended, at each stage by which they had three values."""
    ends: dict[str, list[list[float]]] = {stage: [] for stage in stages}
    for name, whole in cells.items():
        life, by_cycle = whole.life or 0.0, whole.curve.by_cycle
        for stage, share in stages.items() if life else ():
            if (count := whole.rows_by(share * life)) < 3:
                continue
            made = table_forecast(assess(whole.table[:count], whole.spec), peers_of(name), model)
            cycles = made.eol_cycle_low, made.eol_cycle, made.eol_cycle_high
            ages = cycles if by_cycle else (made.eol_day_low, made.eol_day, made.eol_day_high)
            ends[stage].append([np.nan if end is None else end / life for end in ages])
    return {stage: _end_figures(np.array(rows)) for stage, rows in ends.items() if rows}


def score_cell(model: Model | None, record: CellRecord, spec: CellSpec, peers: Peers = no_peers) -> list[Outcome]:
    """Score a finished cell's last forecast before each stage. A pause that came later is not held against it."""
    history, age, life = record.history, record.history.age_days, life_days(record, spec)
    assert life is not None
    rows = {stage: int(np.searchsorted(age, share * life, "right")) - 1 for stage, share in SHARES.items()}
    row_100 = int(np.searchsorted(np.cumsum(history.cycles), 100, "right")) - 1
    if 0 <= row_100 < np.searchsorted(age, life) - 1:
        rows[CYCLE_100] = row_100
    made = _forecasts(model, record, [max(row, 0) for row in rows.values()], peers)
    lives = model.lives.life_days[[model.seen[at].finished for at in model.life_cells]] if model else age[:0]
    return [
        _outcome(record, stage, max(row, 0), one if row >= 0 else Forecast("none"), lives, spec)
        for (stage, row), one in zip(rows.items(), made, strict=True)
    ]


def date_moves(model: Model | None, record: CellRecord, spec: CellSpec, peers: Peers = no_peers) -> list[float]:
    """Measure how far a finished cell's date moved between windows after a quarter of life, in percent of life."""
    history, age, life = record.history, record.history.age_days, life_days(record, spec)
    assert life is not None
    rows = np.flatnonzero((age[:-1] >= life / 4) & (age[1:] < life) & (history.active_days[1:] > 0))
    starts = rows[:: 1 + len(rows) // _MOST_MOVES].tolist()
    asked = sorted({*starts, *(row + 1 for row in starts)})
    made = _forecasts(model, record, asked, peers)
    ends = {row: _on_test(history, row, one.eol_day) for row, one in zip(asked, made, strict=True)}
    return [100 * abs(move) / life for row in starts if not np.isnan(move := ends[row + 1] - ends[row])]


def _forecasts(model: Model | None, record: CellRecord, rows: list[int], peers: Peers) -> list[Forecast]:
    shares = regions.shares(record.histograms, model.bounds) if model else np.empty(0)
    return forecast(model, [record.history.first(row + 1) for row in rows], shares, peers)


def _on_test(history: History, row: int, day: float | None) -> float:
    """Turn a calendar day, as forecast at this window, into days on test."""
    if day is None or day < history.day[row]:
        return np.nan if day is None else age_at(history, day)
    return float(history.active_days[: row + 1].sum() + (day - history.day[row]) * usual_duty(history.first(row + 1)))


def _outcome(record: CellRecord, stage: str, row: int, made: Forecast, lives: Floats, spec: CellSpec) -> Outcome:
    history, threshold = record.history, spec.eol_percent
    all_ages, life = history.age_days, life_days(record, spec) or 0.0
    known = ~np.isnan(history.soh_percent) & (all_ages < life)
    age, soh, now = all_ages[known], history.soh_percent[known], all_ages[row]
    on_test, later = partial(_on_test, history, row), age > now
    curve_rmse = curve_held = np.nan
    if made.curve.day and later.any():
        steps = now + (np.array(made.curve.day) - history.day[row]) * usual_duty(history.first(row + 1))
        middle, low, high = (
            np.interp(age[later], [now, *steps], [made.soh_percent or line[0], *line])
            for line in (made.curve.soh_percent, made.curve.soh_low, made.curve.soh_high)
        )
        curve_rmse = float(np.sqrt(np.mean((middle - soh[later]) ** 2)))
        curve_held = float(np.mean((low <= soh[later]) & (soh[later] <= high)))
    true_knee = knee(np.r_[age, life], np.r_[soh, threshold], threshold)
    rate = _fade_rate(age[~later], soh[~later]) if (~later).any() else 0.0
    by_line = now + (soh[~later][-1] - threshold) / rate if rate > 0 else np.inf
    by_fleet = np.median(lives[lives > now]) if (lives > now).any() else now
    return Outcome(
        record.cell_id,
        stage,
        made.basis,
        life,
        forecast_days=on_test(made.eol_day),
        low_days=on_test(made.eol_day_low),
        high_days=on_test(made.eol_day_high),
        curve_rmse=curve_rmse,
        curve_held=curve_held,
        knee_error=100 * abs(on_test(made.knee_day) - (true_knee or np.nan)) / life,
        line_error=float(min(100 * abs(by_line / life - 1), _LINE_CAP_PERCENT)),
        fleet_error=float(100 * abs(by_fleet / life - 1)),
    )


def _end_figures(ends: Floats) -> dict[str, float]:
    """Each row of `ends` has a cell's low, likeliest and high end as shares of its true life, or NaN with no date."""
    low, likeliest, high = ends.T
    errors = np.nan_to_num(100 * np.abs(likeliest - 1), nan=MISS_PERCENT)
    return {
        "cells": len(ends),
        "eol_median": float(np.median(errors)),
        "eol_mean": float(np.mean(errors)),
        "eol_p95": float(np.percentile(errors, 95)),
        "coverage": 100 * float(np.mean((low <= 1) & (high >= 1))),
        "width_median": _median((100 * (high - low)).tolist()),
    }


def summarise(outcomes: Sequence[Outcome]) -> Figures:
    """Gather the outcomes of cells with samples into figures for each stage."""
    table: Figures = {}
    for stage in (*SHARES, CYCLE_100):
        if part := [outcome for outcome in outcomes if outcome.stage == stage]:
            ends = np.array([np.array([o.low_days, o.forecast_days, o.high_days]) / o.life_days for o in part])
            table[stage] = _end_figures(ends) | {
                "curve_rmse_median": _median([one.curve_rmse for one in part]),
                "curve_coverage": 100 * float(np.mean(np.nan_to_num([one.curve_held for one in part]))),
                "knee_median": _median([one.knee_error for one in part]),
                "not_by_model": sum(one.basis != "model" for one in part),
                "line_median": _median([one.line_error for one in part]),
                "fleet_median": _median([one.fleet_error for one in part]),
            }
    return table


def overall(data_sets: Sequence[Figures]) -> Figures:
    """Give the data sets' median errors and widths, and their mean coverage. Small sets count only if all are."""
    large = [one for one in data_sets if sum(stage["cells"] for stage in one.values()) >= LEAST_FORECASTS] or data_sets
    middles: dict[str, Callable[[list[float]], float]] = {
        "eol_median": median,
        "width_median": median,
        "coverage": fmean,
    }
    return {
        stage: {name: middle([one[name] for one in own]) for name, middle in middles.items()}
        for stage in sorted({stage for table in large for stage in table})
        if (own := [table[stage] for table in large if stage in table])
    }


def _median(values: Sequence[float]) -> float:
    known = [value for value in values if not np.isnan(value)]
    return float(np.median(known)) if known else np.nan


def _fade_rate(age: Floats, soh: Floats) -> float:
    """Find the recent loss for each day on test, from medians so that outliers cannot pull it."""
    count = max(int((age >= (1 - _LINE_SPAN) * age[-1]).sum()), min(4, len(age)))
    half = count // 2
    if not half:
        return 0.0
    loss, days = soh[-count:][:half] - soh[-half:], age[-half:] - age[-count:][:half]
    return float(np.median(loss / np.maximum(days, 1e-6)))
