"""A cell's shares and forecasts, brought up to date with its windows."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
from msgspec.structs import replace
from sqlalchemy import Connection

from fadecast.features.faults import MISREAD
from fadecast.features.history import definitions_of, to_history
from fadecast.features.regions import SHARE_NAMES, shares
from fadecast.features.spec import WINDOW_S
from fadecast.features.tracker import Ending
from fadecast.features.windows import Summary
from fadecast.model.forecast import forecast, uses_peers
from fadecast.model.general.forecast import Peers, fade_of
from fadecast.model.life import WINDOW_DAYS, fingerprint_of
from fadecast.model.results import Forecast
from fadecast.pipeline.cell_config import CellConfig, parse_config
from fadecast.pipeline.peer_curves import lab_peers, pack_peer_curve
from fadecast.pipeline.stored_formats import unpack_histogram, unpack_summary
from fadecast.pipeline.windows import WindowPlan, has_new_checkup
from fadecast.samples import DAY_S, Floats
from fadecast_storage import derived, records
from fadecast_storage.records import Cell, Window

_NONE = Forecast("none")
_NEVER = 2**31 - 1  # a window after all others


@dataclass
class ForecastPlan:
    """What an update will write of a cell's shares, its forecasts and the curve that it offers as a peer."""

    reshared: list[Window] = field(default_factory=list)  # for windows that were not rebuilt
    since: int = _NEVER  # the history from this window on is replaced by `rows`
    rows: list[records.Forecast] = field(default_factory=list)
    new_from: int = _NEVER  # the first window that has never had a forecast
    latest: Forecast = _NONE
    peer_curve: tuple[float, bytes] | None = None
    is_deferred: bool = False


def plan_forecasts(
    connection: Connection, cell: Cell, plan: WindowPlan, config: CellConfig, defer: bool = False
) -> ForecastPlan | None:
    """Fill in the shares of the rebuilt windows and make their forecasts, or return None if the last one stands.

    With `defer`, forecasts that use peers are left for a later call, when those have their curves.
    """
    if plan.is_only_open:
        return None
    if plan.first_s is None:
        return ForecastPlan(since=-_NEVER)
    rows, first_s = plan.rows, plan.first_s
    *closed, _ = rows
    result = ForecastPlan(_fill_shares(connection, cell, plan, config))
    # What was issued stands, unless the samples or the settings that it rested on have changed.
    issued = [row.window_index for row in derived.last_forecasts(connection, cell.id, 1)]
    result.new_from = issued[0] + 1 if issued else -_NEVER
    is_redefined = cell.first_s != first_s or (cell.recipe and parse_config(cell.recipe).spec != config.spec)
    result.since = min(result.new_from, plan.changed_from, -_NEVER if is_redefined else _NEVER)
    summaries = [unpack_summary(row.summary) for row in rows.values()]
    listed = list(rows.values())
    if listed[-1].new_cell_s is None and not any(MISREAD.intersection(one.faults) for one in summaries):
        definition = definitions_of(summaries, config.spec.nominal_ah)[-1]
        threshold = config.spec.eol_percent * definition.full_ah / definition.first_ah
        if summaries[-1].ending is None or summaries[-1].ending.reason == "fade":  # a failure tells nothing of fade
            result.peer_curve = pack_peer_curve(fade_of(to_history(summaries, first_s, definition)), threshold)
    if defer and uses_peers(config.model, config.spec):
        result.is_deferred = True
        return result
    first = bisect_left(closed, result.since)
    # The next check-up may be weeks away, and no sample may close this one's window until then.
    last = len(closed) - (not has_new_checkup(summaries[-1]))
    peers = lab_peers(connection, cell, config.type_name, config.spec, first_s)
    made, seen_day = _forecasts(listed, summaries, first_s, config, range(max(min(first, last), 0), last + 1), peers)
    result.latest = made.get(last, _NONE)
    for at in range(first, len(closed)):
        row = forecast_row(listed[at], summaries[at], made[at], first_s, config)
        is_hindsight = row.basis == "model" and seen_day > window_end_day(closed[at], first_s) + WINDOW_DAYS
        result.rows.append(replace(row, trained_on=int(is_hindsight)))
    return result


def _fill_shares(connection: Connection, cell: Cell, plan: WindowPlan, config: CellConfig) -> list[Window]:
    """Put shares into the plan's rows, and return the windows that have new ones although they were not rebuilt."""
    *closed, _ = plan.rows
    histograms = {k: plan.rebuilt[k].features.histogram for k in closed if k in plan.rebuilt}
    if (cell.recipe != config.text or cell.first_s != plan.first_s) and len(histograms) < len(closed):
        stored = derived.read_histograms(connection, cell.id)
        histograms |= {k: unpack_histogram(stored[k]) for k in closed if k not in histograms}
    table = shares(list(histograms.values()), config.bounds).astype(np.float32).tolist()
    for index, values in zip(histograms, table, strict=True):
        known = tuple(None if math.isnan(value) else value for value in values)
        sqrt_day = math.sqrt(window_end_day(index, plan.first_s or 0.0))
        plan.rows[index] = replace(plan.rows[index], shares=known, sqrt_day=sqrt_day)
    return [plan.rows[index] for index in histograms if index not in plan.rebuilt]


def window_end_day(index: int, first_s: float) -> float:
    """Give the cell's day on which this window ends."""
    return ((index + 1) * WINDOW_S - first_s) / DAY_S


def share_table(rows: Sequence[Window]) -> Floats:
    """Give the stored shares of these windows as an array, with NaN where there are none."""
    blank = (None,) * len(SHARE_NAMES)
    return np.array([row.shares or blank for row in rows], dtype=np.float64).reshape(-1, len(SHARE_NAMES))


def life_start(indexes: Sequence[int], new_cell_s: float | None) -> int:
    """Find the first of these windows that is wholly the present cell's, on a channel that was reused."""
    return 0 if new_cell_s is None else bisect_left(indexes, new_cell_s / WINDOW_S)


def _forecasts(
    rows: list[Window], summaries: list[Summary], first_s: float, config: CellConfig, wanted: range, peers: Peers
) -> tuple[dict[int, Forecast], float]:
    """Forecast the wanted rows, and give the day up to which the model was fitted to this very cell."""
    indexes, table = [row.window_index for row in rows], share_table(rows)
    made, seen_day = dict.fromkeys(wanted, _NONE), -math.inf
    for start, life in groupby(wanted, lambda at: life_start(indexes, rows[at].new_cell_s)):
        definitions = dict(enumerate(definitions_of(summaries[start:], config.spec.nominal_ah), start))
        asked = [at for at in life if at >= start and summaries[at].can_be_forecast]
        for definition, group in groupby(asked, definitions.__getitem__):
            *_, last = alike = list(group)
            history = to_history(summaries[start : last + 1], first_s, definition)
            places = [at - start for at in alike]
            answers = forecast(config.model, history, table[start : last + 1], config.spec, places, peers)
            made |= zip(alike, answers, strict=True)
            fingerprint = fingerprint_of(history.measures.day, history.measures.soh_percent)
            seen = config.model.seen if config.model else []
            seen_day = max([seen_day, *(one.day for one in seen if one.fingerprint == fingerprint)])
    return made, seen_day


def forecast_row(
    window: Window, summary: Summary, made: Forecast, first_s: float, config: CellConfig
) -> records.Forecast:
    """Give a forecast the form in which it is stored. An end of life that has been seen overrules it."""
    days = made.eol_day_low, made.eol_day, made.eol_day_high
    cycles = made.eol_cycle_low, made.eol_cycle, made.eol_cycle_high
    basis: records.Basis = made.basis
    if window.eol_s is not None:
        end, basis = summary.ending or Ending("fade", window.eol_s), "observed"
        low_s, high_s = end.span_s or (end.at_s, end.at_s)
        low, at, high = ((time_s - first_s) / DAY_S for time_s in (low_s, end.at_s, high_s))
        cycle = summary.last_cycle if end.reason == "short" and end.cycle is None else end.cycle
        least, most = end.span_cycles or (cycle, cycle)
        days, cycles = (low, at, high), (least, cycle, most)
    return records.Forecast(
        window.window_index,
        basis,
        made.soh_percent,
        eol_day=days[1],
        eol_day_low=days[0],
        eol_day_high=days[2],
        knee_day=made.knee_day,
        warning=None if basis == "observed" else made.warning,
        model_id=config.model_id,
        cycle=summary.last_cycle,
        eol_cycle=cycles[1],
        eol_cycle_low=cycles[0],
        eol_cycle_high=cycles[2],
    )
