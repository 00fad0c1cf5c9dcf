"""A cell's live forecast: by the lab's piecewise model where that applies, and otherwise by the general model."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from fadecast.features.history import History
from fadecast.features.spec import CellSpec, unlike
from fadecast.model.blending import blend_lines
from fadecast.model.general.forecast import Peers, general_forecast, no_peers, remaining_days
from fadecast.model.piecewise.forecast import PiecewiseForecaster, in_model_terms, unlike_warning
from fadecast.model.piecewise.model_file import Model
from fadecast.model.results import Forecast
from fadecast.samples import Floats


def forecast(
    model: Model | None, history: History, shares: Floats, spec: CellSpec, rows: Sequence[int], peers: Peers = no_peers
) -> list[Forecast]:
    """Forecast a cell at each of these windows. Each forecast is the same whatever follows it in `history`."""
    if model is None or history.definition.is_storage:
        return [general_forecast(history.first(row + 1), spec.eol_percent, peers) for row in rows]
    if difference := unlike(spec, model.spec):
        # Cells with no settings of their own are of many kinds, and the model is not meant for them all.
        why = None if spec.limits_found and model.spec.limits_found else unlike_warning([difference])
        return [general_forecast(history.first(row + 1), spec.eol_percent, peers, why) for row in rows]
    history, spec, scale = in_model_terms(model, history, spec)
    piecewise = PiecewiseForecaster(model, history, shares, spec.eol_percent, rows)
    made = [_by_either_model(piecewise, history.first(row + 1), peers) for row in rows]
    return made if scale == 1 else [_rescaled(one, 1 / scale) for one in made]


def uses_peers(model: Model | None, spec: CellSpec) -> bool:
    """Tell whether the forecasts of such a cell usually rest on the curves of the lab's other cells."""
    return model is None or model.general_share > 0 or unlike(spec, model.spec) is not None


def _by_either_model(piecewise: PiecewiseForecaster, past: History, peers: Peers) -> Forecast:
    row, threshold, unmeasured = len(past) - 1, piecewise.threshold, np.isnan(past.soh_percent)
    if unmeasured.all():
        made = general_forecast(past, threshold, peers)
        return piecewise.with_health(made, past) if made.warning and not piecewise.unfamiliar[row] else made
    if differences := piecewise.unfamiliar[row]:
        made = general_forecast(past, threshold, peers, unlike_warning(differences))
        return piecewise.with_health(made, past) if made.basis == "none" and unmeasured[-1] else made
    if why := piecewise.why_not(past):
        return piecewise.with_health(general_forecast(past, threshold, peers, why), past)
    lines, leaned_on = piecewise.lines(row), []
    # The general forecast's weight was chosen with peers, so a lab that has none does not blend.
    if (weight := piecewise.model.general_share) and (general := remaining_days(past, threshold, peers)):
        lines = blend_lines(lines, general[0], weight, float(past.age_days[-1]), threshold)
        leaned_on = [(name, weight * its_weight) for name, its_weight in general[1]]
    return replace(piecewise.forecast(past, lines), leaned_on=leaned_on)


def _rescaled(made: Forecast, scale: float) -> Forecast:
    band = {name: [scale * soh for soh in getattr(made.curve, name)] for name in ("soh_percent", "soh_low", "soh_high")}
    return replace(made, soh_percent=made.soh_percent and scale * made.soh_percent, curve=replace(made.curve, **band))
