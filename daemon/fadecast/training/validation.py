"""Cross-validation: every finished cell of a lab is forecast by models that did not learn from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from fadecast.features.spec import CellSpec
from fadecast.model.history import CellRecord
from fadecast.model.life import fingerprint, life_days
from fadecast.model.piecewise.options import Options
from fadecast.training.peer_pool import PeerPool
from fadecast.training.piecewise import MIN_FINISHED, split_into_folds, train
from fadecast.training.scoring import Outcome, date_moves, score_cell

STEADY_PERCENT = 2.5  # of life: a smaller move of the date would change nobody's plans


@dataclass(frozen=True, slots=True)
class Validation:
    """The outcomes of a cross-validation, for the lab's own model and for the general model."""

    by_model: list[Outcome] = field(default_factory=list)  # empty if there are too few cells to fit one
    by_general: list[Outcome] = field(default_factory=list)
    moves: list[float] = field(default_factory=list)  # of the model's dates, or else the general model's
    general_shares: list[float] = field(default_factory=list)  # in each fold's model

    def steadiness(self) -> dict[str, float]:
        """Summarise how far dates moved between windows. Sizes are in percent of life."""
        if not self.moves:
            return {}
        median, p95 = np.percentile(self.moves, [50, 95]).tolist()
        small = 100 * float(np.mean(np.array(self.moves) < STEADY_PERCENT))
        return {"moves": len(self.moves), "move_median": median, "move_p95": p95, "small_moves": small}


def cross_validate(
    records: Sequence[CellRecord],
    pool: PeerPool,
    spec: CellSpec,
    options: Options,
    folds: int,
    advance: Callable[[float], None],
) -> Validation:
    """Score each finished cell with the cells outside its fold as peers. Storage tests have no piecewise model."""
    found, cycled = Validation(), [record for record in records if not record.health.curve.is_storage]
    finished = sorted((r for r in cycled if life_days(r, spec)), key=fingerprint)
    split = split_into_folds(len(finished), folds, options.seed)
    if split and len(finished) - len(split[0]) < MIN_FINISHED:
        split = split_into_folds(len(finished), len(finished), options.seed)
    stored = [[record] for record in records if record.health.curve.is_storage and life_days(record, spec)]
    parts = [[finished[at] for at in fold] for fold in split] + stored
    for number, part in enumerate(parts):
        held, model = {record.cell_id for record in part}, None
        if number < len(split) and len(finished) > MIN_FINISHED:
            model = train([record for record in cycled if record.cell_id not in held], spec, options)
            found.general_shares.append(model.general_share)
        for record in part:
            peers = pool.peers([name for name in pool.names if name not in held], record.cell_id)
            found.by_general.extend(score_cell(None, record, spec, peers))
            found.by_model.extend(score_cell(model, record, spec, peers) if model else [])
            found.moves.extend(date_moves(model, record, spec, peers))
        advance(1 / len(parts))
    return found
