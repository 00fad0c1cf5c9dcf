"""A cell's projections averaged over its last few windows, so that the date moves on news and not on noise."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fadecast.model.piecewise.cell_state import CellStates
from fadecast.model.piecewise.fit import Piecewise
from fadecast.model.piecewise.similar_cells import Projection, TrainingLives, project

# The span is the shorter of these shares. It shrinks towards the end of life, where each window is news.
_OF_AGE, _OF_REMAINING = 0.3, 0.1
_MOST_WINDOWS = 8  # so that a long life costs no more than a short one
_AT_ONCE = 16  # more windows would no longer fit the processor's cache


class Projector:
    """Projects one cell from any of its windows. Each is worked out once, so averaging adds no cost to a history."""

    def __init__(self, lives: TrainingLives, fit: Piecewise, states: CellStates, threshold: float) -> None:
        self.states = states
        self._project = partial(project, lives, fit, states, threshold=threshold)
        self._made: dict[int, Projection] = {}
        self._active_days = np.diff(states.age_days, prepend=0.0)

    def raw(self, rows: Sequence[int]) -> list[Projection]:
        """Project from these windows with no averaging. It is quicker to ask for all of them at once."""
        new = [row for row in rows if row not in self._made]
        for part in (new[at : at + _AT_ONCE] for at in range(0, len(new), _AT_ONCE)):
            self._made |= zip(part, self._project(part), strict=True)
        return [self._made[row] for row in rows]

    def at(self, row: int) -> Projection:
        """Project from this window, with the end averaged. Windows weigh by time on test, so a rest changes nothing."""
        [latest] = self.raw([row])
        span = min(_OF_AGE * latest.age_days, _OF_REMAINING * latest.remaining_days)
        rows = np.flatnonzero(self._active_days[: row + 1] > 0)[-_MOST_WINDOWS:]
        weights = (span - latest.age_days + self.states.age_days[rows]) * self._active_days[rows]
        if not (counted := weights > 0).any():
            return latest
        recent = self.raw(rows[counted].tolist())
        figures = np.array([(np.log(one.age_days + one.remaining_days), one.uncertainty) for one in recent])
        log_end, uncertainty = weights[counted] @ figures / weights[counted].sum()
        return replace(
            latest, remaining_days=max(float(np.exp(log_end)) - latest.age_days, 0.0), uncertainty=float(uncertainty)
        )
