"""Whether a newly fitted model should replace the active one: only if it does better on cells that neither saw."""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from fadecast.features.spec import CellSpec
from fadecast.health import assess
from fadecast.model.general.forecast import Peers
from fadecast.model.history import CellRecord
from fadecast.model.life import fingerprint, life_days
from fadecast.model.piecewise.model_file import GENERAL_SHARE, Model
from fadecast.model.piecewise.options import Options
from fadecast.training.peer_pool import PeerPool
from fadecast.training.piecewise import FOLDS, MIN_FINISHED, split_into_folds, train, train_uncalibrated
from fadecast.training.scoring import MISS_PERCENT, SHARES, score_cell


@dataclass(frozen=True, slots=True)
class Decision:
    """A candidate model, whether it takes the active one's place, and why."""

    candidate: Model
    promoted: bool
    reason: str
    scores: dict[str, float]


def compare_with_active(
    records: Sequence[CellRecord], spec: CellSpec, options: Options, active: Model | None
) -> Decision:
    """Fit a candidate to every cell, and compare it with the active model on cells that neither saw.

    The test cells are the finished ones that are new to the active model, and the candidate is fitted again without
    each fold of them. If they are too few, the active model is fitted again too, from its cells as they stood then.
    """
    candidate = train(records, spec, options)
    if active is None:
        return Decision(candidate, True, "There was no model before.", candidate.scores)
    finished = sorted((record for record in records if life_days(record, spec)), key=fingerprint)
    known = {*active.training_cells, *(seen.fingerprint for seen in active.seen)}
    test_cells = [record for record in finished if known.isdisjoint((record.cell_id, fingerprint(record)))]
    active_cells = _as_they_stood(active, records) if len(test_cells) < MIN_FINISHED and active.spec == spec else None
    test_cells = finished if active_cells else test_cells
    if not test_cells:
        reason = "The active model was fitted to every finished cell, so none can judge. `train --force` overrules."
        return Decision(candidate, False, reason, candidate.scores)
    ours, theirs = [], []
    pool = PeerPool({record.cell_id: record.history.health.curve for record in [*finished, *records]})
    for fold in split_into_folds(len(test_cells), FOLDS, options.seed):
        held = [test_cells[at] for at in fold]
        peers = pool.peers([name for name in pool.names if all(name != cell.cell_id for cell in held)])
        ours += _errors(_refitted_without(held, records, candidate), held, spec, peers)
        theirs += _errors(_refitted_without(held, active_cells, active) if active_cells else active, held, spec, peers)
    new, old = float(np.mean(ours)), float(np.mean(theirs))
    scores = {"judging_cells": len(test_cells), "candidate_eol_mean_percent": new, "active_eol_mean_percent": old}
    reason = (
        f"On {len(test_cells)} cell{'s' * (len(test_cells) > 1)} left out of both, its mean end-of-life error was "
        f"{new:.2f} % of life, and the active model's {old:.2f} %."
    )
    return Decision(candidate, new < old, reason, candidate.scores | scores)


def _errors(model: Model | None, test_cells: Sequence[CellRecord], spec: CellSpec, peers: Peers) -> list[float]:
    """Errors are capped, so that one wild date cannot decide."""
    if model is None:
        return [MISS_PERCENT] * len(SHARES) * len(test_cells)
    outcomes = [outcome for cell in test_cells for outcome in score_cell(model, cell, spec, peers)]
    return [min(outcome.error, MISS_PERCENT) for outcome in outcomes if outcome.stage in SHARES]


def _refitted_without(held: Sequence[CellRecord], records: Sequence[CellRecord], like: Model) -> Model | None:
    """Fit a model with the options and the blend of `like`, to the cells that are not held out."""
    left_out = {fingerprint(record) for record in held}
    rest = [record for record in records if fingerprint(record) not in left_out]
    if not any(life_days(record, like.spec) for record in rest):
        return None
    model = train_uncalibrated(rest, like.spec, like.options)
    return msgspec.structs.replace(model, scores=model.scores | {GENERAL_SHARE: like.general_share})


def _as_they_stood(model: Model, records: Sequence[CellRecord]) -> list[CellRecord] | None:
    """Cut the model's training cells back to what it saw of them, if they are all still here."""
    here = {fingerprint(record): record for record in records}
    # A cell that was seen for under a day may have had too few discharges for its fingerprint.
    if any(seen.fingerprint not in here and seen.day > 1 for seen in model.seen):
        return None
    found = [(here[seen.fingerprint], seen) for seen in model.seen if seen.fingerprint in here]
    return [record if seen.finished else record_until(record, seen.day) for record, seen in found]


def record_until(record: CellRecord, day: float) -> CellRecord:
    """Return a cell's record as it stood on that day."""
    rows = int(np.searchsorted(record.history.day, day, "right"))
    table, spec = record.history.channel.table, record.history.channel.spec
    health = assess(table[: np.searchsorted(table.day, day, "right")], spec)
    return CellRecord(record.cell_id, record.history.first(rows), record.histograms[:rows], health)
