"""Whether a newly fitted model should replace the active one."""

from collections.abc import Sequence
from dataclasses import dataclass

from fadecast.features.history import CellRecord
from fadecast.features.spec import CellSpec
from fadecast.model.artifact import Model
from fadecast.model.training import Options, is_finished, train


@dataclass(frozen=True, slots=True)
class Decision:
    candidate: Model
    promoted: bool
    reason: str
    scores: dict[str, float]


def challenge(records: Sequence[CellRecord], spec: CellSpec, options: Options, active: Model | None) -> Decision:
    candidate = train(records, spec, options)
    if active is None:
        return Decision(candidate, True, "There was no model before.", candidate.scores)
    new = any(is_finished(r, spec) and r.cell_id not in active.training_cells for r in records)
    return Decision(candidate, new, "There are new cells." if new else "There are no new cells.", candidate.scores)
