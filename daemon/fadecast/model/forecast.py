"""A cell's live forecast: by the lab's piecewise model where that applies, and otherwise by the general model."""

from collections.abc import Sequence

from msgspec.structs import replace

from fadecast.features.spec import unlike
from fadecast.health.assessment import UNMEASURED_CYCLES
from fadecast.model.blending import blend_lines
from fadecast.model.general.forecast import Peers, general_forecast, no_peers, remaining_days
from fadecast.model.history import History
from fadecast.model.piecewise.forecast import PiecewiseForecaster, unlike_warning
from fadecast.model.piecewise.model_file import Model
from fadecast.model.results import Forecast
from fadecast.samples import Floats


def forecast(model: Model | None, pasts: Sequence[History], shares: Floats, peers: Peers = no_peers) -> list[Forecast]:
    """Forecast a cell from each of these pasts. `shares` has a row for each of the channel's windows.

    Each forecast is the same whichever others are asked for. Pasts that are starts of one history share their work.
    """
    made: dict[History, Forecast] = {}
    # A cell that has ended has no forecast, and nor has one whose capacity is unsettled.
    left = [past for past in pasts if len(past) and not past.health.end and not past.health.is_unsettled]
    while left:
        longest = max(left, key=len)
        together = [past for past in left if past is longest or past.is_start_of(longest)]
        made |= _forecast_together(model, longest, together, shares, peers)
        left = [past for past in left if past not in made]
    return [made.get(past) or Forecast("none", soh_percent=past.health.percent) for past in pasts]


def _forecast_together(
    model: Model | None, history: History, pasts: Sequence[History], shares: Floats, peers: Peers
) -> dict[History, Forecast]:
    spec, why = history.channel.spec, None
    if model and (difference := unlike(spec, model.spec)):
        # Cells with no settings of their own are of many kinds, and the model is not meant for them all.
        why = None if spec.limits_found and model.spec.limits_found else unlike_warning([difference])
        model = None
    if model is None or history.health.curve.is_storage:
        return {past: general_forecast(past, peers, why) for past in pasts}
    piecewise = PiecewiseForecaster(model, history, shares, [len(past) - 1 for past in pasts])
    return {past: _by_either_model(piecewise, past, peers) for past in pasts}


def _by_either_model(piecewise: PiecewiseForecaster, past: History, peers: Peers) -> Forecast:
    row, (age, _) = len(past) - 1, past.measured()
    if differences := piecewise.unfamiliar[row]:
        made = general_forecast(past, peers, unlike_warning(differences) if len(age) else None)
        is_carried = made.basis == "none" and len(age) and age[-1] < past.age_days[-1]
        return piecewise.with_health(made, past) if is_carried else made
    if not len(age):
        return (
            piecewise.with_health(Forecast("none"), past)
            if past.cycles.sum() >= UNMEASURED_CYCLES
            else Forecast("none")
        )
    if why := piecewise.why_not(past):
        return piecewise.with_health(general_forecast(past, peers, why), past)
    lines, leaned_on = piecewise.lines(row), []
    # The general forecast's weight was chosen with peers, so a lab that has none does not blend.
    if (weight := piecewise.model.general_share) and (general := remaining_days(past, peers)):
        lines = blend_lines(lines, general[0], weight, float(past.age_days[-1]), past.channel.spec.eol_percent)
        leaned_on = [(name, weight * its_weight) for name, its_weight in general[1]]
    return replace(piecewise.forecast(past, lines), leaned_on=leaned_on)
