"""Every finished cell of a lab, forecast without it: by a model of the others, and by the general model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fadecast.features.history import CellRecord
from fadecast.features.spec import CellSpec
from fadecast.model.capacity_tables import observed_end, table_fade, table_forecast
from fadecast.model.general.forecast import Fade, Peers
from fadecast.model.general.parameters import GeneralModel
from fadecast.model.life import fingerprint, life_days
from fadecast.model.piecewise.options import Options
from fadecast.training.peer_pool import PeerPool
from fadecast.training.piecewise import MIN_FINISHED, split_into_folds, train
from fadecast.training.scoring import SHARES, Outcome, date_moves, end_figures, score_cell

Figures = dict[str, dict[str, float]]  # by stage, and then by name

STEADY_PERCENT = 2.5  # of life: a smaller move of the date would change nobody's plans


@dataclass(frozen=True, slots=True)
class Validation:
    by_model: list[Outcome] = field(default_factory=list)  # empty if there are too few cells to fit one
    by_general: list[Outcome] = field(default_factory=list)
    moves: list[float] = field(default_factory=list)  # of the model's dates, or else the general model's
    general_shares: list[float] = field(default_factory=list)  # in each fold's model

    def steadiness(self) -> dict[str, float]:
        """In percent of life, but for the share of moves that are small."""
        if not self.moves:
            return {}
        median, p95 = np.percentile(self.moves, [50, 95]).tolist()
        small = 100 * float(np.mean(np.array(self.moves) < STEADY_PERCENT))
        return {"moves": len(self.moves), "move_median": median, "move_p95": p95, "small_moves": small}


@dataclass(frozen=True, slots=True)
class TableCell:
    """A cell that is known only by its capacity table."""

    fade: Fade
    threshold_percent: float  # of first capacity

    @property
    def life(self) -> float | None:
        """In cycles, or in days if the curve is not by cycle. None unless it has ended."""
        end = observed_end(self.fade, self.threshold_percent)
        span = end and (end.cycles if self.fade.by_cycle else end.days)
        return span[1] if span and span[1] > 0 else None


def cross_validate(
    records: Sequence[CellRecord],
    pool: PeerPool,
    spec: CellSpec,
    options: Options,
    folds: int,
    advance: Callable[[float], None],
) -> Validation:
    """A held-out cell's peers are the cells of `pool` outside its fold. Storage cells have no piecewise model."""
    found, cycled = Validation(), [record for record in records if not record.history.definition.is_storage]
    finished = sorted((r for r in cycled if life_days(r, spec)), key=fingerprint)
    dealt = split_into_folds(len(finished), folds, options.seed)
    if dealt and len(finished) - len(dealt[0]) < MIN_FINISHED:
        dealt = split_into_folds(len(finished), len(finished), options.seed)
    stored = [[record] for record in records if record.history.definition.is_storage and life_days(record, spec)]
    parts = [[finished[at] for at in fold] for fold in dealt] + stored
    for number, part in enumerate(parts):
        held, model = {record.cell_id for record in part}, None
        if number < len(dealt) and len(finished) > MIN_FINISHED:
            model = train([record for record in cycled if record.cell_id not in held], spec, options)
            found.general_shares.append(model.general_share)
        for record in part:
            peers = pool.peers([name for name in pool.names if name not in held], record.cell_id)
            found.by_general.extend(score_cell(None, record, spec, peers))
            found.by_model.extend(score_cell(model, record, spec, peers) if model else [])
            found.moves.extend(date_moves(model, record, spec, peers))
        advance(1 / len(parts))
    return found


def score_tables(
    cells: Mapping[str, TableCell], peers_of: Callable[[str], Peers], model: GeneralModel | None = None
) -> Figures:
    """Each figure by stage, for the cells that ended and had three values by that stage."""
    ends: dict[str, list[list[float]]] = {stage: [] for stage in SHARES}
    for name, cell in cells.items():
        if (life := cell.life) is None:
            continue
        whole = cell.fade
        for stage, share in SHARES.items():
            if (count := int(np.searchsorted(whole.cycle if whole.by_cycle else whole.day, share * life, "right"))) < 3:
                continue
            past = table_fade(whole.cycle[:count], whole.day[:count], whole.percent[:count], whole.checkups)[0]
            made = table_forecast(past, cell.threshold_percent, 1.0, peers_of(name), None, model)
            cycles = made.eol_cycle_low, made.eol_cycle, made.eol_cycle_high
            said = cycles if whole.by_cycle else (made.eol_day_low, made.eol_day, made.eol_day_high)
            ends[stage].append([np.nan if end is None else end / life for end in said])
    return {stage: end_figures(np.array(rows)) for stage, rows in ends.items() if rows}
