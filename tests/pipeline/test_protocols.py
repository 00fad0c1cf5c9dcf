"""Simulated protocols, failures and sensor faults, alone and mixed, against their truth."""

import pytest

from support.labs import load, view
from support.protocols import FAULTS, PROTOCOLS, draw_mix

# Words that name the true cause, in a warning that excuses a figure.
CAUSES = {
    "frozen": ("stuck",),
    "scale": ("scale", "Ah flowed"),
    "unsigned": ("no sign", "reversed"),  # discharges alone, with no sign, are indeed reversed
    "on_change": ("gaps", "scatters"),
    "rate_change": ("discharge current",),
    "varying_rate": ("discharge current",),
    "temperature_change": ("temperature",),
    "dead_short": ("short circuit",),
}


def run(make_lab, mix, given=True):
    figures = (
        {"nominal_capacity_ah": mix.nominal_ah, "min_voltage": mix.min_v, "max_voltage": mix.max_v} if given else {}
    )
    # Where full everyday cycles differ from the check-ups in rate alone, which is the truth is the lab's choice.
    lab = make_lab(
        cell_types={"t": figures | {"capacity_from": "checkups" if mix.protocol == "other_rate" else "auto"}}
    )
    return lab, load(lab, "c", mix.samples)


def problems(lab, row, mix):
    warning, truth = row["warning"] or "", mix.truth
    is_excused = any(words in warning for name in (mix.protocol, mix.fault) for words in CAUSES.get(name, ()))
    if not is_excused and abs(100 * (row["capacity_ah"] or 0) / mix.nominal_ah - 100 * truth.health) > 1.5:
        yield f"health {row['capacity_ah'] and row['capacity_ah'] / mix.nominal_ah} for {truth.health}: {warning}"
    ever_ended = row["state"] == "end_of_life" or view(lab, "alerts", "id", kind="eol_reached")
    if ever_ended and truth.eol_day is None and truth.health > 0.815:
        yield "a false end of life"
    if "new cell" in warning and not mix.protocol.endswith("_cell"):
        yield "a false new cell"


@pytest.mark.parametrize("seed", range(40))
def test_any_mix_gives_the_true_health_or_names_the_cause_and_never_a_false_end(make_lab, seed):
    mix = draw_mix(seed, PROTOCOLS[seed % len(PROTOCOLS)], (*FAULTS, "none", "none", "none")[seed // 2 % 10])
    assert not list(problems(*run(make_lab, mix), mix))


@pytest.mark.parametrize("protocol", ["plain", "partial_depth", "drive", "pulsed", "discharge_only", "calendar"])
def test_with_no_settings_the_capacity_and_the_cycles_are_right(make_lab, protocol):
    mix = draw_mix(100, protocol, "none")
    lab, row = run(make_lab, mix, given=False)
    assert row["capacity_ah"] / mix.nominal_ah == pytest.approx(mix.truth.health, abs=0.015)
    assert row["cycle"] == len(view(lab, "cycles")) == pytest.approx(mix.truth.cycles, abs=1)


@pytest.mark.parametrize(
    ("protocol", "state", "reason", "alert"),
    [
        ("sudden_loss", "end_of_life", "sudden_loss", "sudden_loss"),
        ("dead_short", "end_of_life", "short", "short"),
        ("soft_short", "running", None, "soft_short"),
        ("removed", "stopped", None, None),
    ],
)
def test_a_failure_raises_its_alert_and_ends_the_cell_with_its_reason(make_lab, protocol, state, reason, alert):
    lab, row = run(make_lab, draw_mix(3, protocol, "none"))
    raised = {one["kind"] for one in view(lab, "alerts", "id")} & {"sudden_loss", "short", "soft_short"}
    assert (row["state"], row["end_reason"], raised) == (state, reason, {alert} - {None})
    assert (row["eol_day"] is None) == (state == "stopped")


@pytest.mark.parametrize("protocol", ["stronger_cell", "weaker_cell"])
def test_a_change_of_cell_is_seen_whichever_is_the_stronger(make_lab, protocol):
    _, row = run(make_lab, draw_mix(4, protocol, "none"))
    assert row["state"] == "running" and "new cell" in row["warning"]


@pytest.mark.parametrize(("protocol", "words"), [("temperature_change", "°C"), ("rate_change", "discharge current")])
def test_a_lasting_change_of_conditions_is_carried_across_and_named(make_lab, protocol, words):
    mix = draw_mix(13, protocol, "none")
    _, row = run(make_lab, mix)
    assert row["capacity_basis"] == "carried" and words in row["warning"] and "new cell" not in row["warning"]
    assert row["soh_percent"] == pytest.approx(100 * mix.truth.health, abs=2.5)
