"""Scoring the method on a lab's own cells."""

from collections.abc import Callable
from dataclasses import dataclass

from fadecast.features.history import CellRecord
from fadecast.features.spec import CellSpec
from fadecast.lab.models import choose_type
from fadecast.lab.retraining import options_of
from fadecast.lab.training_cells import load_records
from fadecast.model.life_marks import life_days
from fadecast.model.piecewise.options import Options
from fadecast.model.training import paper, scoring
from fadecast.workspace import Lab

Advance = Callable[[float], None]  # is told each share of the work that gets done


@dataclass(frozen=True, slots=True)
class Evaluation:
    type_name: str
    spec: CellSpec
    options: Options
    records: list[CellRecord]

    def live(self, folds: int, advance: Advance) -> list[scoring.Outcome]:
        return scoring.cross_validate(self.records, self.spec, self.options, folds, advance)

    def features_known(
        self, lived_days: tuple[float, float] | None, training_cells: int, splits: int, advance: Advance
    ) -> paper.PaperResults:
        least, most = lived_days or (0, float("inf"))
        chosen = [record for record in self.records if least <= (life_days(record, self.spec) or 0) <= most]
        return paper.run_trials(chosen, self.spec, self.options, training_cells, splits, advance)


def prepare(lab: Lab, type_name: str | None, seed: int | None) -> Evaluation:
    name = choose_type(lab, type_name)
    spec, records = load_records(lab, name)
    return Evaluation(name, spec, options_of(lab.settings, seed=seed), records)
