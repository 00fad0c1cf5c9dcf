"""The present forecast of a cell with samples, and the row of its forecast history for each closed window.

The newest window's row is issued, and stays as it is, if the window has only just closed. Any other row is a backtest,
which rests on nothing later than its window and is made again when what it rests on changes.
"""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace
from sqlalchemy import Connection

from fadecast.features.faults import MISREAD
from fadecast.features.regions import SHARE_NAMES, shares
from fadecast.features.spec import WINDOW_S
from fadecast.features.windows import Summary
from fadecast.health import Health
from fadecast.health.end_of_life import End, end_by_short
from fadecast.model.forecast import forecast
from fadecast.model.history import History, history_of
from fadecast.model.life import WINDOW_DAYS, fingerprint_of
from fadecast.model.piecewise.model_file import Model
from fadecast.model.results import Forecast
from fadecast.pipeline.cell_config import CellConfig
from fadecast.pipeline.peer_curves import LabPeers
from fadecast.pipeline.stored_formats import unpack_histogram, unpack_summary
from fadecast.pipeline.windows import WindowPlan
from fadecast.samples import DAY_S, Floats
from fadecast_storage import derived, models, records
from fadecast_storage.records import Cell, Window

NONE = Forecast("none")
ISSUED_WITHIN_S = DAY_S  # of its moment, by the server's clock; a later forecast was worked out afterwards
_NEWS_PERCENT = 1.0  # health that is further from the forecast curve does not wait for its window to close
_AT_ONCE = 64  # backtests, so that a long history's pasts are not all in memory together


@dataclass(frozen=True, slots=True)
class Moment:
    """A cell as it stood at the end of a window, or stands now."""

    health: Health
    forecast: Forecast
    summary: Summary | None = None  # of that window; a capacity table has none
    first_s: float | None = None

    @property
    def end(self) -> End | None:
        """The end of life, if it had been seen."""
        collapse = self.summary.channel.collapse if self.summary else None
        if self.health.end or not (collapse and collapse.is_dead_short):
            return self.health.end
        return end_by_short(self.health.table, (collapse.since_s - (self.first_s or 0.0)) / DAY_S)

    @property
    def start_day(self) -> float:
        """The day on which the present cell's first cycle ended, if another cell had the channel before."""
        return float(np.nan_to_num(self.health.table.day[0])) if self.health.earlier_cycles else 0.0

    def row(self, index: int, model_id: str | None = None) -> records.Forecast:
        """Give the forecast in its stored form. An end of life that has been seen overrules it."""
        made, health, end = self.forecast, self.health, self.end
        days = known(end.day) if end else (made.eol_day_low, made.eol_day, made.eol_day_high)
        cycles = known(end.cycle) if end else (made.eol_cycle_low, made.eol_cycle, made.eol_cycle_high)
        day, cycle = known([health.table.day[-1], health.table.cycle[-1]] if len(health.table) else [np.nan, 0])
        return records.Forecast(
            index,
            "observed" if end else made.basis,
            health.percent if made.soh_percent is None else made.soh_percent,
            eol_day=days[1],
            eol_day_low=days[0],
            eol_day_high=days[2],
            knee_day=health.knee_day if health.end else made.knee_day,
            warning=None if end else made.warning,
            model_id=model_id,
            day=None if self.summary else day,
            cycle=cycle,
            eol_cycle=cycles[1],
            eol_cycle_low=cycles[0],
            eol_cycle_high=cycles[2],
            trained_on=0,
            eol_capacity=health.spec.eol_fraction * health.full,
        )


@dataclass
class HistoryPlan:
    """What an update changes in a cell's forecast history, and what the backtests now rest on."""

    dropped: list[int] = field(default_factory=list)
    rows: list[records.Forecast] = field(default_factory=list)
    backtest_s: float | None = None
    backtest_digest: int | None = None


def known(values: Sequence[float]) -> list[float | None]:
    """Give values as storage takes them, with None for NaN."""
    return [float(value) if value == value else None for value in values]


def window_end_day(index: int, first_s: float) -> float:
    """Give the day, counted from the cell's first sample, on which a window ends."""
    return ((index + 1) * WINDOW_S - first_s) / DAY_S


def fill_shares(connection: Connection, cell: Cell, plan: WindowPlan, config: CellConfig) -> list[Window]:
    """Give the plan's closed windows their shares, and return those that were not rebuilt but have new ones."""
    *closed, _ = plan.rows
    histograms = {k: plan.rebuilt[k].features.histogram for k in closed if k in plan.rebuilt}
    if (cell.recipe != config.text or cell.first_s != plan.first_s) and len(histograms) < len(closed):
        stored = derived.read_histograms(connection, cell.id)
        histograms |= {k: unpack_histogram(stored[k]) for k in closed if k not in histograms}
    table = shares(list(histograms.values()), config.bounds).astype(np.float32).tolist()
    for index, values in zip(histograms, table, strict=True):
        sqrt_day = math.sqrt(window_end_day(index, plan.first_s or 0.0))
        plan.rows[index] = replace(plan.rows[index], shares=tuple(known(values)), sqrt_day=sqrt_day)
    return [plan.rows[index] for index in histograms if index not in plan.rebuilt]


def share_table(rows: Sequence[Window]) -> Floats:
    """Gather stored windows' shares of time into one array, with NaN for those that have none."""
    blank = (None,) * len(SHARE_NAMES)
    return np.array([row.shares or blank for row in rows], dtype=np.float64).reshape(-1, len(SHARE_NAMES))


class Forecaster:
    """Forecasts one cell with samples, now and at its closed windows."""

    def __init__(self, plan: WindowPlan, whole: History, closed: History, config: CellConfig, peers: LabPeers) -> None:
        self._rows, self._whole, self._config, self._peers = list(plan.rows.values()), whole, config, peers
        self._shares = share_table(self._rows) if config.model else np.empty(0)
        self._closed = closed
        self._at_close = self._present(self._closed, len(self._rows) - 2)

    def _present(self, past: History, at: int) -> Forecast:
        is_misread = at < 0 or MISREAD.intersection(unpack_summary(self._rows[at].summary).faults)
        return NONE if is_misread else forecast(self._config.model, [past], self._shares, self._peers.present)[0]

    def present(self) -> tuple[Forecast, bool]:
        """Give the present forecast, and whether news in the open window made it differ from the last window's."""
        now, then, made = self._whole.health, self._closed.health, self._at_close
        if MISREAD.intersection(unpack_summary(self._rows[-1].summary).faults):
            return NONE, False
        if len(now.roles) == len(then.roles):
            return made, False
        if made.soh_estimated and len(now.points) > len(then.points):
            made = replace(made, soh_estimated=False)
        is_news = now.earlier_cycles != then.earlier_cycles or now.is_unsettled != then.is_unsettled
        is_news |= bool(now.end) != bool(then.end)
        # The next check-up may be weeks away, and no sample may close this one's window until then.
        is_news |= now.checkups and now.points.row[-1] >= len(then.table)
        if now.percent is not None and made.curve.day:
            days = [float(self._closed.day[-1]), *(day or 0.0 for day in made.curve.day)]
            line = [made.soh_percent or now.percent, *made.curve.soh_percent]
            is_news |= abs(np.interp(now.table.day[now.points.row[-1]], days, line) - now.percent) > _NEWS_PERCENT
        return (self._present(self._whole, len(self._rows) - 1), True) if is_news else (made, False)

    def at_closes(self, connection: Connection, places: list[int]) -> Iterator[tuple[Moment, records.Forecast]]:
        """Give the cell's state and its history's row at these closed windows, by their place on the timeline."""
        rows, config, last = self._rows, self._config, len(self._rows) - 2
        is_live = last in places[-1:] and abs(time.time() - (rows[last].window_index + 1) * WINDOW_S) < ISSUED_WITHIN_S
        # With no peers asked for, the present forecast used nothing later than its window either.
        is_alone = self._peers.present_digest is None
        backtests = places[: len(places) - is_live]
        newest_s = models.newest_data_s(connection, config.model_id) if config.model_id and backtests else None
        for part in (backtests[at : at + _AT_ONCE] for at in range(0, len(backtests), _AT_ONCE)):
            later, pasts = self._closed, {}
            for at in reversed(part):
                later = pasts[at] = history_of(later.channel, at + 1, later)
            # A model that was fitted to later data, of any cell, would flatter the track record.
            early = [at for at in part if newest_s is not None and (rows[at].window_index + 1) * WINDOW_S < newest_s]
            for own, model in ((early, None), ([at for at in part if at not in early], config.model)):
                made = {last: self._at_close} if last in own and is_alone and model is config.model else {}
                wanted = [at for at in own if at not in made]
                made |= zip(
                    wanted, forecast(model, [pasts[at] for at in wanted], self._shares, self._peers.past), strict=True
                )
                yield from (self._row(at, pasts[at], made[at], model) for at in own)
        if is_live:
            moment, row = self._row(last, self._closed, self._at_close, config.model)
            yield moment, replace(row, is_backtest=0)

    def _row(self, at: int, past: History, made: Forecast, model: Model | None) -> tuple[Moment, records.Forecast]:
        summary, first_s = unpack_summary(self._rows[at].summary), self._rows[0].first_s
        moment = Moment(past.health, NONE if MISREAD.intersection(summary.faults) else made, summary, first_s)
        row = moment.row(summary.index, self._config.model_id if model is self._config.model else None)
        if model and row.basis == "model":  # a model from elsewhere may still have been fitted to this very test
            mark, day = fingerprint_of(past.health, model.spec), window_end_day(summary.index, first_s) + WINDOW_DAYS
            row = replace(row, trained_on=int(any(one.fingerprint == mark and one.day > day for one in model.seen)))
        return moment, row
