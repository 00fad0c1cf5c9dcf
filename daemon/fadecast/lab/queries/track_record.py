"""How right the forecasts were for the cells that have since ended."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, median

import msgspec

from fadecast.lab.queries.listing import list_cells
from fadecast.workspace import Lab
from fadecast_storage.records import ListedCell, Selection
from fadecast_storage.views import queries
from fadecast_storage.views.queries import PastForecast

STAGES = (25, 50, 75, 90)  # percent of life
MOST_CELLS = 200  # the latest to end, so that a large archive does not drown today's forecasts
_STEP_PERCENT = 5  # of life, for each forecast that is kept, so that long lives do not crowd the chart


class ScoredCell(msgspec.Struct, frozen=True):
    """Holds an ended cell with the forecasts that were issued for it."""

    cell: ListedCell
    forecasts: list[PastForecast]  # the last of each 5 % of its life
    stages: list[PastForecast | None]  # the last that was issued since the stage before, if it gave an end


# Scores the forecasts that were issued at one share of life. A docstring would change the OpenAPI text.
@dataclass(frozen=True, slots=True)
class StageScore:
    life_percent: int
    cell_count: int
    median_error_percent: float | None  # early or late
    bias_percent: float | None  # the median with its sign: positive when forecasts ran late
    held_percent: float | None


class Scorecard(msgspec.Struct, frozen=True):
    """Holds the scores at each stage, and the cells that they come from."""

    stages: list[StageScore]
    cells: list[ScoredCell]  # those with a forecast to score, the latest to end first


class TrackRecord(msgspec.Struct, frozen=True):
    """Scores the two kinds of forecast apart, since only the first kind is what the lab was really told."""

    issued: Scorecard  # at the time
    backtests: Scorecard  # worked out afterwards, as by an import
    both: Scorecard
    ended_count: int  # how many were looked at


def track_record(lab: Lab, selection: Selection) -> TrackRecord:
    """Score the selected cells that have ended, leaving out forecasts from a model that was fitted to the cell."""
    wanted = msgspec.structs.replace(selection, show="ended", sort="eol_at", descending=False, limit=MOST_CELLS)
    ended = list_cells(lab, wanted)
    with lab.db.read() as connection:
        made = queries.forecasts_by_stage(connection, [cell.cell_id for cell in ended], _STEP_PERCENT)
    issued, backtests = (_scorecard(ended, [one for one in made if one.is_backtest == kind]) for kind in (0, 1))
    return TrackRecord(issued, backtests, _scorecard(ended, made), len(ended))


def _scorecard(ended: Sequence[ListedCell], forecasts: Sequence[PastForecast]) -> Scorecard:
    by_cell = defaultdict(list)
    for one in forecasts:
        by_cell[one.cell_id].append(one)
    cells = [ScoredCell(cell, past, _at_stages(past)) for cell in ended if (past := by_cell[cell.cell_id])]
    return Scorecard([_score(stage, [record.stages[i] for record in cells]) for i, stage in enumerate(STAGES)], cells)


def _at_stages(forecasts: Sequence[PastForecast]) -> list[PastForecast | None]:
    return [
        next((one for one in reversed(forecasts) if since <= one.life_percent < stage), None)
        for since, stage in zip((0, *STAGES), STAGES, strict=False)
    ]


def _score(stage: int, forecasts: Sequence[PastForecast | None]) -> StageScore:
    scored = [(one.error_percent, one.held) for one in forecasts if one and one.error_percent is not None]
    if not scored:
        return StageScore(stage, 0, None, None, None)
    errors, held = zip(*scored, strict=True)
    return StageScore(stage, len(scored), median(map(abs, errors)), median(errors), 100 * fmean(held))
