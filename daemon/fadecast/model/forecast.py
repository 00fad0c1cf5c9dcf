"""The live forecast, from a cell's past alone: by the model where that applies, else by the general one."""

from collections.abc import Sequence
from dataclasses import replace as copied

import numpy as np
from msgspec.structs import replace

from fadecast.features.history import History
from fadecast.features.spec import CellSpec, unlike
from fadecast.model.blending import retimed
from fadecast.model.calendar import calendar_day, dated
from fadecast.model.life import knee
from fadecast.model.piecewise.explanation import states_of
from fadecast.model.piecewise.intervals import band
from fadecast.model.piecewise.model_file import Model
from fadecast.model.piecewise.smoothing import Projector
from fadecast.model.piecewise.trained_range import conditions, other_use
from fadecast.model.results import Forecast
from fadecast.model.trend import Peers, doubts, fade_of, no_peers, pace_of, prognosis_of, remaining_days
from fadecast.samples import Floats

_UNMEASURED_SHARE = 0.2  # of the age
_UNUSUAL_NOVELTY, _STRANGE_NOVELTY = 1.5, 2.5  # times the usual
_BEYOND_PERCENT = 0.5
NEVER_ABOVE = (
    "Capacity has never been above the end-of-life threshold. Check nominal_capacity_ah, or set "
    'eol_reference = "first".'
)
_NO_CAPACITY = (
    "No discharge has run from max_voltage to min_voltage, so capacity is not measured and there is no date. "
    "Check those settings, or add a full cycle now and then."
)


def forecast(
    model: Model | None, history: History, shares: Floats, spec: CellSpec, rows: Sequence[int], peers: Peers = no_peers
) -> list[Forecast]:
    """A forecast at each of these windows. Each is the same whatever follows it in `history`."""
    if model is None or history.basis.is_storage:
        return [_by_trend(history.first(row + 1), spec, peers) for row in rows]
    if difference := unlike(spec, model.spec):
        # Cells with no settings of their own are of many kinds, and the model is not meant for them all.
        why = None if spec.limits_found and model.spec.limits_found else _unlike([difference])
        return [_by_trend(history.first(row + 1), spec, peers, why) for row in rows]
    history, spec, scale = in_terms_of(model, history, spec)
    ahead = Projector(model.precedents, model.piecewise, states_of(model, history, shares), model.threshold)
    table = conditions(history)
    differences = {row: other_use(model.trained_range, table, row) for row in rows}
    ahead.raw([row for row in rows if not differences[row]])
    made = [_at(model, history.first(row + 1), ahead, differences[row], spec, peers) for row in rows]
    return made if scale == 1 else [_rescaled(one, 1 / scale) for one in made]


def leans_on_peers(model: Model | None, spec: CellSpec) -> bool:
    """Whether such a cell's forecasts usually rest on the lab's other cells' curves."""
    return model is None or model.general_share > 0 or unlike(spec, model.spec) is not None


def in_terms_of(model: Model, history: History, spec: CellSpec) -> tuple[History, CellSpec, float]:
    """Health as a share of what the model's cells' was, first or nominal capacity, and the factor that this takes."""
    basis = history.basis
    full_ah = basis.first_ah if model.spec.of_first else spec.nominal_ah
    if (scale := basis.full_ah / full_ah) == 1:
        return history, spec, 1.0
    measures = copied(history.measures, soh_percent=history.measures.soh_percent * scale)
    history = copied(
        history, soh_percent=history.soh_percent * scale, measures=measures, basis=copied(basis, full_ah=full_ah)
    )
    return history, copied(spec, eol_fraction=spec.eol_fraction * scale), scale


def _rescaled(made: Forecast, scale: float) -> Forecast:
    band = {name: [scale * soh for soh in getattr(made.curve, name)] for name in ("soh_percent", "soh_low", "soh_high")}
    return replace(made, soh_percent=made.soh_percent and scale * made.soh_percent, curve=replace(made.curve, **band))


def _unlike(differences: list[str]) -> str:
    return f"This cell is unlike the model's training cells: {'; '.join(differences)}."


def _at(
    model: Model, past: History, ahead: Projector, differences: list[str], spec: CellSpec, peers: Peers
) -> Forecast:
    states, row, threshold = ahead.states, len(past) - 1, 100 * spec.eol_fraction
    known = ~np.isnan(past.soh_percent)
    age, soh = states.age_days[: row + 1][known], past.soh_percent[known]
    now = float(states.age_days[row])
    carried = {"soh_percent": float(states.soh_percent[row]), "soh_estimated": not len(age) or bool(now > age[-1])}
    if differences:
        made = _by_trend(past, spec, peers, _unlike(differences))
        return replace(made, **carried) if len(soh) and made.basis == "none" and not known[-1] else made
    if not len(soh):
        made = _by_trend(past, spec, peers, _NO_CAPACITY)
        return replace(made, **carried) if made.warning else made
    if doubt := _doubt(model, age, soh, now, threshold):
        return replace(_by_trend(past, spec, peers, doubt), **carried)
    projection = ahead.at(row)
    if projection.novelty > _STRANGE_NOVELTY * model.calibration.usual_novelty:
        strange = _unlike(["its capacity or the shape of its cycles has moved as none of theirs did"])
        return replace(_by_trend(past, spec, peers, strange), **carried)
    lines, leaned_on = band(projection, model.calibration), []
    # The share was earned with peers, so a lab that has none does without it.
    if (share := model.general_share) and (second := remaining_days(past, threshold, peers)):
        lines = retimed(lines, second[0], share, now, threshold)
        leaned_on = [(name, share * say) for name, say in second[1]]
    notes = []
    if projection.novelty > _UNUSUAL_NOVELTY * model.calibration.usual_novelty:
        notes.append("Few training cells behaved like this one, so its interval is widened.")
    if threshold < model.threshold - _BEYOND_PERCENT:
        notes.append(
            f"The threshold of {threshold:g} % lies beyond the training data, which ends at {model.threshold:g} %. "
            "The forecast goes on from there in a straight line."
        )
    made = Forecast("model", " ".join(notes) or None, leaned_on=leaned_on)
    made = replace(dated(made, lines, past, threshold), **carried)
    days, curve = lines[1]
    at = knee(np.r_[age, now + days[1:]], np.r_[soh, curve[1:]], model.threshold)
    return made if at is None else replace(made, knee_day=calendar_day(past, at - now))


def _doubt(model: Model, age: Floats, soh: Floats, now: float, threshold: float) -> str | None:
    """Why the model cannot speak for a cell that is run as its training cells were."""
    trained_range = model.trained_range
    if now > trained_range.longest_life_days:
        days = trained_range.longest_life_days
        return f"This cell has outlived all the model's training cells ({days:.0f} days on test)."
    if now - age[-1] > 1.5 * trained_range.longest_unmeasured_days + 1:
        return f"Capacity was last measured {now - age[-1]:.0f} days on test ago, and is estimated since."
    if len(soh) > 1 and -np.diff(soh[-4:]).min() > 1.5 * trained_range.steepest_drop_percent + 1:
        return "Capacity fell more suddenly than in any training cell. Check the cell, its contacts and its chamber."
    if soh.max() <= max(threshold, model.threshold) or threshold < soh[-1] < model.threshold:
        return f"This cell is beyond the training data, which ends at {model.threshold:g} % of nominal capacity."
    return None


def _by_trend(past: History, spec: CellSpec, peers: Peers, why: str | None = None) -> Forecast:
    """`why` says why the lab's model does not apply, if there is one."""
    soh, threshold = past.soh_percent[~np.isnan(past.soh_percent)], 100 * spec.eol_fraction
    if not len(soh):
        return Forecast("none", _NO_CAPACITY if past.cycles.sum() >= 3 else None)
    if soh.max() <= threshold:
        return Forecast("none", NEVER_ABOVE, float(soh[-1]))
    fade, scale = fade_of(past), past.basis.first_ah / past.basis.full_ah
    if (prognosis := prognosis_of(fade, threshold / scale, peers, float(past.day[-1]))) is None:
        return Forecast("none", why, float(soh[-1]))
    notes = [f"{why} The date is from its capacity curve alone."] * bool(why) + doubts(prognosis)
    done, per_day = pace_of(past, fade)
    unmeasured = done[-1] - (fade.cycle if fade.by_cycle else fade.age_days)[-1]
    if unmeasured > _UNMEASURED_SHARE * done[-1] and not fade.checkups:
        notes.append(f"Capacity was last measured {unmeasured / per_day:.0f} days on test ago.")
    lines = []
    for ages in prognosis.ages:
        days, health = (ages - done[-1]) / per_day, scale * prognosis.health_percent
        # Past the threshold, each line goes straight on to zero.
        days_a_percent = (days[-1] - days[-2] + 1e-6) / max(health[-2] - health[-1], 1e-6)
        lines.append((np.append(days, days[-1] + health[-1] * days_a_percent), np.append(health - 1e-9, 0.0)))
    made = Forecast("trend", " ".join(notes) or None, float(soh[-1]), leaned_on=prognosis.leaned_on)
    if (bend := prognosis.knee_age) is not None:
        age = np.cumsum(past.active_days)
        ahead = (bend - done[-1]) / per_day if bend > done[-1] else float(np.interp(bend, done, age) - age[-1])
        made = replace(made, knee_day=calendar_day(past, ahead))
    return dated(made, lines, past, threshold)
