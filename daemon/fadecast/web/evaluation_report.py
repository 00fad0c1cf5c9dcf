"""The results of `evaluate` as tables, and as one HTML file that needs no network."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader
from plotly.offline import get_plotlyjs

from fadecast.lab.models.data_sets import SetScore
from fadecast.training import paper
from fadecast.training.paper import METRICS, PaperResults, median_and_p95
from fadecast.training.scoring import SHARES, Figures, Outcome, summarise
from fadecast.training.validation import STEADY_PERCENT, Validation

Chart = dict[str, Any]  # the JSON of a Plotly figure
Trace = dict[str, Any]  # and of one line in it

_LIVE_ROWS = {
    "eol_median": "End-of-life error, median (% of life)",
    "eol_p95": "  95th percentile",
    "eol_mean": "  mean",
    "line_median": "  baseline: straight line, median",
    "fleet_median": "  baseline: fleet's median life, median",
    "coverage": "90 % interval holds the end (% of cells)",
    "width_median": "  its median width (% of life)",
    "curve_rmse_median": "Capacity curve RMSE, median (% of nominal)",
    "curve_coverage": "  90 % band holds (% of points)",
    "knee_median": "Knee error, median (% of life)",
    "cells": "Cells",
    "not_by_model": "  forecast by the general model alone",
}
_END_ROWS = ("eol_median", "eol_p95", "eol_mean", "coverage", "width_median", "cells")
_STEADY_ROWS = {
    "move_median": "Move between windows, median (% of life)",
    "move_p95": "  95th percentile",
    "small_moves": f"Moves under {STEADY_PERCENT:g} % of life (%)",
    "moves": "Moves",
}
_RULES = "Columns are the share of life gone. A forecast with no date counts as 100 % wrong."
_METRIC_WORDS = ("ΔQ RMSE (%)", "Capacity RMSE (%)", "End-of-life error (%)")


@dataclass(frozen=True, slots=True)
class Section:
    """Holds one table of results, with its method and its charts."""

    title: str
    method: str
    headings: list[str]
    rows: list[list[str]]
    charts: list[Chart] = field(default_factory=list)


def _figure(value: float) -> str:
    return str(value) if isinstance(value, int) else "-" if np.isnan(value) else f"{value:.{2 if value < 10 else 1}f}"


def _chart(title: str, x_title: str, y_title: str, traces: Sequence[Trace], x_type: str = "-") -> Chart:
    axes = {"xaxis": {"title": {"text": x_title}, "type": x_type}, "yaxis": {"title": {"text": y_title}}}
    return {"title": title, "data": traces, "layout": axes}


def _line(name: str, x: Sequence[float], y: Sequence[float]) -> Trace:
    return {"name": name, "x": x, "y": y, "mode": "lines"}


def _by_stage(title: str, method: str, table: Figures, names: Iterable[str], charts: list[Chart]) -> Section:
    rows = [[_LIVE_ROWS[name], *(_figure(table[stage][name]) for stage in table)] for name in names]
    return Section(title, f"{method} {_RULES}", ["", *table], rows, charts)


def live_sections(found: Validation, tables: Figures, folds: int) -> list[Section]:
    """Present the scores of live forecasts: by the lab's model, by the general model and of capacity tables."""
    sections, general = [], summarise(found.by_general)
    if found.by_model:
        method = (
            f"Up to {folds} folds by cell. Each forecast uses the cell's past alone, from a model fitted without that "
            f"cell. The general forecast had {100 * np.mean(found.general_shares):.0f} % of the say in these models."
        )
        table = summarise(found.by_model)
        sections.append(_by_stage("Live", method, table, _LIVE_ROWS, _live_charts(found.by_model, table, general)))
    if general:
        method = "The general model, from each cell's capacity curve so far, with the cells outside its fold as peers."
        charts = [] if found.by_model else [_parity(stage, found.by_general) for stage in SHARES]
        sections.append(_by_stage("Live: the general model", method, general, _END_ROWS, charts))
    if steadiness := found.steadiness():
        rows = [[words, _figure(steadiness[name])] for name, words in _STEADY_ROWS.items()]
        method = "How far each cell's date moved from one window to the next, after a quarter of its life."
        sections.append(Section("Live: steadiness", method, ["", "All cells"], rows))
    if tables:
        method = "The general model, from each table's rows so far, with the type's other cells as peers."
        sections.append(_by_stage("Live: capacity tables", method, tables, _END_ROWS, []))
    return sections


def data_set_sections(scores: Sequence[SetScore], overall: dict[str, Figures]) -> list[Section]:
    """Present the general model's scores on each data set, without peers and with them."""

    def row(name: str, table: Figures) -> list[str]:
        words = "{eol_median:.1f}, {width_median:.0f} ({coverage:.0f})"
        return [name, *(words.format(**table[stage]) if stage in table else "-" for stage in SHARES)]

    method = f"Median error and width of the 90 % interval in % of life, and (% of cells that it held). {_RULES}"
    if any(score.is_familiar for score in scores):
        method += " The shipped model was fitted to the families marked *, so use --refit to hold them out."
    sections = []
    for key, peers in (("alone", "no peers"), ("with_peers", "the set's other cells as peers")):
        rows = [row(one.name + " *" * one.is_familiar, getattr(one, key)) for one in scores]
        rows.append(row("All", overall[key]))
        sections.append(Section(f"Live, with {peers}", method, ["Data set", *SHARES], rows))
    return sections


def _live_charts(outcomes: Sequence[Outcome], table: Figures, general: Figures) -> list[Chart]:
    medians = {
        "the lab's model": (table, "eol_median"),
        "general model": (general, "eol_median"),
        "fleet": (table, "fleet_median"),
        "straight line": (table, "line_median"),
    }
    lines: list[Trace] = [
        {"name": words, "x": list(SHARES), "y": [figures[stage][name] for stage in SHARES]}
        for words, (figures, name) in medians.items()
    ]
    errors = _chart("Median end-of-life error", "Life gone", "% of life", lines, "category")
    errors["layout"]["yaxis"] |= {"type": "log", "dtick": 1}
    by_stage = {stage: sorted(one.error for one in outcomes if one.stage == stage) for stage in SHARES}
    spread = [_line(stage, x, np.linspace(0, 100, len(x) + 1)[1:].tolist()) for stage, x in by_stage.items()]
    within = _chart("Cells within an error", "Error, % of life", "% of cells", spread)
    return [errors, within, *(_parity(stage, outcomes) for stage in SHARES)]


def _parity(stage: str, outcomes: Sequence[Outcome]) -> Chart:
    dated = [one for one in outcomes if one.stage == stage and not np.isnan(one.forecast_days)]
    lives = [one.life_days for one in outcomes if one.stage == stage]
    bars = {
        "array": [one.high_days - one.forecast_days for one in dated],
        "arrayminus": [one.forecast_days - one.low_days for one in dated],
    }
    points = {
        "x": [one.life_days for one in dated],
        "y": [one.forecast_days for one in dated],
        # Plotly reads tags in hover text.
        "text": [one.cell_id.replace("&", "&amp;").replace("<", "&lt;") for one in dated],
        "error_y": bars | {"thickness": 0.5, "width": 0},
    }
    exact = _line("exact", [min(lives), max(lives)], [min(lives), max(lives)])
    traces: list[Trace] = [points | {"mode": "markers", "name": "forecast, with its 90 % interval"}, exact]
    return _chart(f"At {stage} of life", "True life, days on test", "Forecast life", traces)


def paper_sections(results: PaperResults) -> list[Section]:
    """Present the paper's trials, in which each life's features are known."""
    rows = [
        [name, *(" / ".join(map(_figure, pair)) for pair in figures.values())]
        for name, figures in paper.summarise(results).items()
    ]
    methods, sweeps = rows[: len(results.methods)], rows[len(results.methods) :]
    feature, times = results.first_features.most_common(1)[0]
    method = (
        f"{results.splits} random splits of {results.cell_count} cells, {results.training_count} for training. "
        "Features are known for each whole life, so these are not forecasts. Figures are median / 95th percentile. "
        f"The first feature was {feature} in {times} splits, and the median number of sub-models "
        f'{np.median(list(results.submodel_counts.elements())):g}. "Steps only" is fitted to single windows, '
        "as in the paper; the others are fitted to running totals too."
    )
    shares, charts, sweep_charts = list(range(1, 99)), [], []
    for at, words in enumerate(_METRIC_WORDS):
        errors = {name: np.percentile(np.array(scores)[:, at], shares) for name, scores in results.methods.items()}
        lines = [_line(name, within.tolist(), shares) for name, within in errors.items()]
        charts.append(_chart(words, words, "% of test cells within it", lines))
    for name, sweep in results.sweeps.items():
        medians, p95s = zip(*(median_and_p95(scores)[METRICS[-1]] for scores in sweep.values()), strict=True)
        lines = [{"name": key, "x": [*sweep], "y": y} for key, y in (("median", medians), ("95th percentile", p95s))]
        sweep_charts.append(_chart(name, name, _METRIC_WORDS[-1], lines))
    one_at_a_time = "The same splits, with one setting changed at a time."
    return [
        Section("Features known", method, ["Method", *_METRIC_WORDS], methods, charts),
        Section("Features known: sweeps", one_at_a_time, ["Setting", *_METRIC_WORDS], sweeps, sweep_charts),
    ]


def render(subject: str, sections: Sequence[Section]) -> str:
    """Write the sections as one HTML page that has Plotly's script inside it."""
    template = Environment(loader=PackageLoader("fadecast.web"), autoescape=True).get_template("evaluation_report.html")
    return template.render(subject=subject, sections=sections, plotly=get_plotlyjs())
