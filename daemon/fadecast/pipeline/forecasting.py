"""A cell's shares and forecasts, brought up to date with its windows."""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
from msgspec.structs import replace
from sqlalchemy import Connection

from fadecast.features.faults import MISREAD
from fadecast.features.history import History, to_history
from fadecast.features.regions import SHARE_NAMES, shares
from fadecast.features.spec import WINDOW_S
from fadecast.model.forecast import forecast
from fadecast.model.results import Forecast
from fadecast.pipeline.packing import unpack_histogram, unpack_summary
from fadecast.pipeline.recipes import Recipe
from fadecast.pipeline.windowing import WindowPlan
from fadecast.samples import DAY_S, Floats
from fadecast_storage import derived, records
from fadecast_storage.records import Cell, Window

_NONE = Forecast("none")


@dataclass
class ForecastPlan:
    reshared: list[Window] = field(default_factory=list)  # for windows that were not rebuilt
    rows: list[records.Forecast] = field(default_factory=list)  # of the history
    latest: Forecast = _NONE


def plan_forecasts(connection: Connection, cell: Cell, plan: WindowPlan, recipe: Recipe) -> ForecastPlan | None:
    """None if the last forecast still stands. Fills in the shares of the plan's rebuilt rows."""
    closed = list(plan.rows)[:-1]
    changed = [k for k in closed if k in plan.rebuilt] + plan.gone
    all_shares_move = cell.recipe != recipe.text or (closed and cell.first_s != plan.first_s)
    if not (changed or all_shares_move):
        return None
    result = ForecastPlan()
    if not closed or plan.first_s is None:
        return result
    histograms = {k: built.features.histogram for k in closed if (built := plan.rebuilt.get(k)) and built.features}
    if all_shares_move and len(histograms) < len(closed):
        stored = derived.read_histograms(connection, cell.id)
        histograms |= {k: unpack_histogram(stored[k]) for k in closed if k not in histograms}
    table = shares(list(histograms.values()), recipe.bounds).astype(np.float32).tolist()
    for index, values in zip(histograms, table, strict=True):
        known = tuple(None if math.isnan(value) else value for value in values)
        plan.rows[index] = replace(plan.rows[index], shares=known, sqrt_day=math.sqrt(end_day(index, plan.first_s)))
        if index not in plan.rebuilt:
            result.reshared.append(plan.rows[index])
    # A new model alone leaves the history as it is: those rows say what was known on their days.
    first = bisect_left(closed, min(changed)) if changed else len(closed)
    rows = {k: plan.rows[k] for k in closed}
    made = _forecasts(rows, plan.first_s, recipe, range(min(first, len(closed) - 1), len(closed)))
    result.latest = made[len(closed) - 1]
    result.rows = [
        verdict(closed[at], made[at], rows[closed[at]].eol_s, plan.first_s, recipe) for at in range(first, len(closed))
    ]
    return result


def end_day(index: int, first_s: float) -> float:
    return ((index + 1) * WINDOW_S - first_s) / DAY_S


def model_inputs(rows: Mapping[int, Window], first_s: float, recipe: Recipe) -> tuple[History, Floats]:
    summaries = [unpack_summary(row.summary) for row in rows.values()]
    table = np.array([row.shares for row in rows.values()], dtype=np.float64)
    return to_history(summaries, first_s, recipe.spec.nominal_ah), table.reshape(-1, len(SHARE_NAMES))


def life_start(indexes: Sequence[int], new_cell_s: float | None) -> int:
    """The first of these windows that is wholly the present cell's, on a channel that was reused."""
    return 0 if new_cell_s is None else bisect_left(indexes, new_cell_s / WINDOW_S)


def _forecasts(rows: Mapping[int, Window], first_s: float, recipe: Recipe, wanted: range) -> dict[int, Forecast]:
    history, table = model_inputs(rows, first_s, recipe)
    indexes, listed = list(rows), list(rows.values())
    made = dict.fromkeys(wanted, _NONE)
    for start, group in groupby(wanted, lambda at: life_start(indexes, listed[at].new_cell_s)):
        asked = [
            at
            for at in group
            if at >= start
            and not MISREAD.intersection(unpack_summary(listed[at].summary).faults)
            and (listed[at].eol_s is None or at == wanted[-1])  # past its end, only the knee is of use
        ]
        if asked:
            life = slice(start, asked[-1] + 1)
            answers = forecast(recipe.model, history[life], table[life], recipe.spec, [at - start for at in asked])
            made |= zip(asked, answers, strict=True)
    return made


def verdict(index: int, made: Forecast, eol_s: float | None, first_s: float, recipe: Recipe) -> records.Forecast:
    """A forecast as it is stored. An end of life that has been seen overrules it."""
    dates = made.eol_day, made.eol_day_low, made.eol_day_high
    row = records.Forecast(index, made.basis, made.soh_percent, *dates, made.knee_day, made.warning, recipe.model_id)
    if eol_s is None:
        return row
    day = (eol_s - first_s) / DAY_S
    return replace(row, basis="observed", warning=None, eol_day=day, eol_day_low=day, eol_day_high=day)
