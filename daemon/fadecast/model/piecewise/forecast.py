"""The piecewise model's live forecast, and the checks that say when a cell is beyond what it was fitted to."""

from collections.abc import Sequence
from dataclasses import replace

import msgspec
import numpy as np

from fadecast.health.curve import knee
from fadecast.model.calendar import calendar_day, with_dates
from fadecast.model.history import History
from fadecast.model.life import Line
from fadecast.model.piecewise.intervals import band
from fadecast.model.piecewise.model_file import Model
from fadecast.model.piecewise.smoothing import Projector
from fadecast.model.piecewise.trained_range import conditions, unfamiliar_conditions
from fadecast.model.results import Forecast
from fadecast.samples import Floats

# As multiples of the held-out cells' usual novelty: above the first there is a warning, and above the second no date.
_UNUSUAL_NOVELTY, _STRANGE_NOVELTY = 1.5, 2.5
_TOLERANCE = 1.5  # times the training cells' extreme, plus a day or a percent, since a few cells show too little range
_BEYOND_PERCENT = 0.5  # a threshold no further than this under the model's needs no warning


class PiecewiseForecaster:
    """Forecasts one cell at the given windows, and shares the work between them. A `past` is a start of its history."""

    def __init__(self, model: Model, history: History, shares: Floats, rows: Sequence[int]) -> None:
        history, self._scale = in_model_terms(model, history)
        self.model, self.threshold, table = model, self._scale * history.channel.spec.eol_percent, conditions(history)
        shares = shares[history.start :][: len(history)]
        self.unfamiliar = {row: unfamiliar_conditions(model.trained_range, table, row) for row in rows}
        self._projector = Projector(model.lives, model.piecewise, model.states_of(history, shares), model.threshold)
        self._projector.raw([row for row in rows if not self.unfamiliar[row]])

    def why_not(self, past: History) -> str | None:
        """Say why the model cannot forecast a measured cell that is run as its training cells were, if it cannot."""
        model, trained, now = self.model, self.model.trained_range, past.age_days[-1]
        age, soh = past.measured()[0], self._scale * past.measured()[1]
        if now > trained.longest_life_days:
            return (
                f"This cell has outlived all the model's training cells ({trained.longest_life_days:.0f} days on test)."
            )
        if now - age[-1] > _TOLERANCE * trained.longest_unmeasured_days + 1:
            return f"Capacity was last measured {now - age[-1]:.0f} days on test ago, and is estimated since."
        if len(soh) > 1 and -np.diff(soh[-4:]).min() > _TOLERANCE * trained.steepest_drop_percent + 1:
            return (
                "Capacity fell more suddenly than in any training cell. Check the cell, its contacts and its chamber."
            )
        if soh.max() <= max(self.threshold, model.threshold) or self.threshold < soh[-1] < model.threshold:
            return f"This cell is beyond the training data, which ends at {model.threshold:g} % of nominal capacity."
        if self._is_novel(past, _STRANGE_NOVELTY):
            return unlike_warning(["its capacity or the shape of its cycles has moved as none of theirs did"])
        return None

    def lines(self, row: int) -> list[Line]:
        """Return the low, likeliest and high capacity curves from this window on."""
        return [(days, soh / self._scale) for days, soh in band(self._projector.at(row), self.model.calibration)]

    def forecast(self, past: History, lines: list[Line]) -> Forecast:
        """Turn those lines, or a blend of them, into a forecast with its dates, knee and warning."""
        model, notes = self.model, []
        if self._is_novel(past, _UNUSUAL_NOVELTY):
            notes.append("Few training cells behaved like this one, so its interval is widened.")
        if self.threshold < model.threshold - _BEYOND_PERCENT:
            notes.append(
                f"The threshold of {self.threshold:g} % lies beyond the training data, which ends at "
                f"{model.threshold:g} %. The forecast goes on from there in a straight line."
            )
        (age, soh), (days, curve), now = past.measured(), lines[1], float(past.age_days[-1])
        knee_age = knee(np.r_[age, now + days[1:]], np.r_[soh, curve[1:]], model.threshold / self._scale)
        knee_day = None if knee_age is None else calendar_day(past, knee_age - now)
        made = Forecast("model", " ".join(notes) or None, knee_day=knee_day)
        return self.with_health(with_dates(made, lines, past, self.threshold / self._scale), past)

    def with_health(self, made: Forecast, past: History) -> Forecast:
        """Give a forecast the present health, which the model's ΔQ carries on from the last measurement."""
        age, soh = past.measured()[0], float(self._projector.states.soh_percent[len(past) - 1])
        is_estimated = not len(age) or bool(past.age_days[-1] > age[-1])
        return msgspec.structs.replace(made, soh_percent=soh / self._scale, soh_estimated=is_estimated)

    def _is_novel(self, past: History, multiple: float) -> bool:
        return self._projector.raw([len(past) - 1])[0].novelty > multiple * self.model.calibration.usual_novelty


def unlike_warning(differences: list[str]) -> str:
    """Word the warning for a cell that differs from the training cells in these ways."""
    return f"This cell is unlike the model's training cells: {'; '.join(differences)}."


def in_model_terms(model: Model, history: History) -> tuple[History, float]:
    """Restate health against first or nominal capacity, as the model's cells had it, and give the factor applied."""
    health = history.health
    scale = health.full / (health.first if model.spec.of_first else health.spec.nominal_ah)
    return replace(history, soh_percent=history.soh_percent * scale), scale
