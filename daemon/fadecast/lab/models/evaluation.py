"""Scoring the method on a lab's own cells."""

from collections.abc import Callable
from dataclasses import dataclass

from fadecast.errors import FadecastError
from fadecast.features.spec import CellSpec
from fadecast.health import Health
from fadecast.lab.models.retraining import options_of
from fadecast.lab.models.stored_models import choose_type
from fadecast.lab.models.training_cells import load_records
from fadecast.model.history import CellRecord
from fadecast.model.life import life_days
from fadecast.model.piecewise.options import Options
from fadecast.pipeline.cell_data import read_health
from fadecast.training import paper
from fadecast.training.peer_pool import PeerPool, peer_order
from fadecast.training.scoring import Figures, score_tables
from fadecast.training.validation import Validation, cross_validate
from fadecast.workspace import Lab
from fadecast_storage import cells

_MIN_FINISHED = 2  # one to score, and one to learn from

Advance = Callable[[float], None]  # is told each share of the work that gets done


@dataclass(frozen=True, slots=True)
class Evaluation:
    """The stored cells of one type, loaded and ready to be scored."""

    type_name: str
    spec: CellSpec
    options: Options
    records: list[CellRecord]
    tables: dict[str, Health]
    groups: dict[str, str | None]

    def live(self, folds: int, advance: Advance) -> tuple[Validation, Figures]:
        """Score live forecasts, first for the cells that have samples and then for those with only a table."""
        finished = [record.cell_id for record in self.records if life_days(record, self.spec)]
        finished += [name for name, cell in self.tables.items() if cell.life]
        if len(finished) < _MIN_FINISHED:
            raise FadecastError(
                f"Evaluation needs {_MIN_FINISHED} cells that have reached their end of life, and there are "
                f"{len(finished)}. Import past tests, or wait for more to finish."
            )
        curves = {record.cell_id: record.history.health.curve for record in self.records}
        curves |= {name: cell.curve for name, cell in self.tables.items()}
        pool = PeerPool({name: curves[name] for name in [*sorted(finished, key=peer_order), *curves]}, self.groups)
        by_samples = cross_validate(self.records, pool, self.spec, self.options, folds, advance)
        return by_samples, score_tables(self.tables, lambda name: pool.peers(pool.names, name))

    def features_known(
        self, lived_days: tuple[float, float] | None, training_cells: int, splits: int, advance: Advance
    ) -> paper.PaperResults:
        """Run the paper's trials on the cycled cells whose lives lie within `lived_days`."""
        least, most = lived_days or (0, float("inf"))
        cycled = [record for record in self.records if not record.health.curve.is_storage]
        chosen = [record for record in cycled if least <= (life_days(record, self.spec) or 0) <= most]
        return paper.run_trials(chosen, self.spec, self.options, training_cells, splits, advance)


def load_evaluation(lab: Lab, type_name: str | None, seed: int | None) -> Evaluation:
    """Load the cells of the named type, or of the only type, that are not excluded."""
    name = choose_type(lab, type_name)
    spec, records = load_records(lab, name, with_storage=True)
    tables: dict[str, Health] = {}
    with lab.db.read() as connection:
        usable = [cell for cell in cells.all_cells(connection) if cell.cell_type == name and not cell.excluded]
        for cell in usable:
            if cell.is_table and (health := read_health(connection, cell)) and len(health.points):
                tables[cell.cell_id] = health
    groups = {cell.cell_id: cell.group_name for cell in usable}
    return Evaluation(name, spec, options_of(lab.settings, seed=seed), records, tables, groups)
