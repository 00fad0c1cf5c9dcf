"""Cycles, check-ups, found figures and forecasts for cells that have no model and no settings."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest

from fadecast.lab.edits import cell_edits
from fadecast.lab.queries.explanation import found_settings, peer_weights
from fadecast.pipeline import update
from fadecast.pipeline.plans import Depth
from fadecast.pipeline.refresh import refresh, work_out
from fadecast.samples import DAY_S
from fadecast.simulation.cycling import OXIDE_CELL, SimulatedCell, simulate, true_life_days
from fadecast_storage import tables
from support.cycles import START_S, Cycle, draw, fading, shifted
from support.labs import LFP, OXIDE, load, results, status, store_samples, view

LIFE_DAYS = true_life_days(OXIDE_CELL)
WHOLE = simulate(OXIDE_CELL, START_S, None, 120)
HALF = WHOLE[WHOLE.time_s < START_S + LIFE_DAYS / 2 * DAY_S]
LONG_BEFORE_S = -400 * DAY_S


def test_a_cycle_has_its_charge_energy_throughput_and_resistance(lab):
    load(lab, "c", draw([1.0] * 3, step_s=5))
    _, cycle, _ = view(lab, "cycles")
    held_ah = (2.2 + 0.05) / 2 * 120 / 3600
    wanted = {"cycle": 2, "charge_ah": 1 + held_ah, "discharge_ah": 1.0, "coulombic_efficiency": 1 / (1 + held_ah)}
    wanted |= {"charge_wh": 3.25 + 3.6 * held_ah, "discharge_wh": 2.65, "throughput_ah": 2 * (2 + held_ah)}
    wanted |= {"resistance_ohm": 0.3 / 2.25, "temperature_c": 30, "is_reference": 1, "end_voltage": 2.0}
    assert {name: cycle[name] for name in wanted} == pytest.approx(wanted, rel=2e-3)


def test_in_storage_the_end_lies_between_two_check_ups_and_time_is_age(make_lab):
    lab, checkups = make_lab(cell_types={"t": LFP}), [Cycle(ah, gap_s=30 * DAY_S) for ah in fading(1.1, 0.85, 11)]
    row = load(lab, "young", draw(checkups[:6]))
    assert row["capacity_ah"] == pytest.approx(0.975, rel=1e-3) and row["eol_cycle"] is None
    assert row["eol_day_low"] < 264 < row["eol_day_high"] and row["eol_day"] == pytest.approx(264, rel=0.25)
    row = load(lab, "c", draw(checkups))
    assert (row["state"], row["end_reason"]) == ("end_of_life", "fade")
    assert [row[f"eol_day{end}"] for end in ("_low", "", "_high")] == pytest.approx([240.4, 264.4, 270.4], abs=0.3)


def test_capacity_from_chooses_between_everyday_cycles_and_check_ups(make_lab):
    samples = draw(([1.0] * 25 + [Cycle(1.03, amps=0.5)]) * 3 + [1.0] * 4)
    for source, ah, count in (("auto", 1.0, 79), ("cycles", 1.0, 79), ("checkups", 1.03, 3)):
        lab = make_lab(cell_types={"t": LFP | {"capacity_from": source}})
        assert load(lab, "c", samples)["capacity_ah"] == pytest.approx(ah, rel=1e-3)
        assert len(view(lab, "cycles", is_reference=1)) == count


def test_what_was_found_can_be_pasted_into_the_settings(lab, make_lab):
    row = load(lab, "rack[1]", HALF)
    entry = tomllib.loads(found_settings(lab, "rack[1]"))["cell_types"]
    figures = [entry["my-cell"][key] for key in ("nominal_capacity_ah", "min_voltage", "max_voltage")]
    assert row["cell_type"] == "auto" and figures == pytest.approx([1.96, 2.7, 4.2], abs=0.03)
    pasted = make_lab(cell_types=entry)
    again = load(pasted, "rack[1]", HALF)
    assert again["cell_type"] == "my-cell" and again["soh_percent"] == pytest.approx(row["soh_percent"], abs=0.01)
    assert found_settings(pasted, "rack[1]") is None


def test_a_large_cell_is_not_told_that_its_amperes_are_milliamperes(lab, make_lab):
    large = replace(HALF, current_a=140 * HALF.current_a)
    assert load(lab, "c", large)["capacity_ah"] == pytest.approx(
        140 * load(lab, "small", HALF)["capacity_ah"], rel=1e-3
    )
    warning = load(make_lab(cell_types={"t": OXIDE}), "c", large)["warning"]
    assert "nominal_capacity_ah" in warning and "mA" not in warning


def test_health_relative_to_first_capacity_still_gets_the_shipped_model(make_lab):
    samples = simulate(SimulatedCell(), START_S, 15, 60)
    nominal, first = (
        load(make_lab(cell_types={"t": LFP | {"eol_reference": r}}), "c", samples) for r in ("nominal", "first")
    )
    assert first["basis"] == "model" and first["capacity_ah"] == nominal["capacity_ah"]
    assert first["soh_percent"] > nominal["soh_percent"] + 2 and first["eol_day"] > nominal["eol_day"]


def test_a_finished_cell_helps_the_present_at_once_and_the_past_only_if_it_had_finished_by_then(make_lab):
    histories = []

    def forecast_beside(peer):
        lab = make_lab(cell_types={"t": OXIDE})
        if peer is not None:
            load(lab, "peer", peer)
        row = load(lab, "c", HALF)
        histories.append(view(lab, "forecast_history", cell_id="c"))
        return row, peer_weights(lab, "c")

    (alone, _), (helped, names) = forecast_beside(None), forecast_beside(shifted(WHOLE, LONG_BEFORE_S))
    assert [name for name, _ in names] == ["peer"] and (helped["basis"], helped["warning"]) == ("trend", None)
    assert abs(helped["eol_day"] - LIFE_DAYS) < abs(alone["eol_day"] - LIFE_DAYS)
    assert helped["eol_day_high"] - helped["eol_day_low"] < alone["eol_day_high"] - alone["eol_day_low"]
    assert forecast_beside(shifted(WHOLE, -LONG_BEFORE_S))[0]["eol_day"] == pytest.approx(helped["eol_day"], rel=1e-3)
    assert histories[2] == histories[0] != histories[1]
    # Of a cell that runs beside it, what came later makes no difference to the past.
    forecast_beside(WHOLE), forecast_beside(HALF)
    assert histories[3] == histories[4] != histories[0]


def test_the_order_of_an_import_has_no_bearing_on_the_forecasts(make_lab):
    cells, outcomes = {"c": HALF, "old": shifted(WHOLE, LONG_BEFORE_S)}, []
    for order in (["c", "old"], ["old", "c"]):
        lab = make_lab()
        for name in order:
            store_samples(lab, name, cells[name])
            work_out(lab, [name], Depth.CURVES)
        refresh(lab)
        outcomes.append(results(lab))
    assert outcomes[0] == outcomes[1] and peer_weights(lab, "c")


def test_a_later_cell_moves_no_past_forecast_and_the_track_record_scores_them(any_lab):
    ended = load(any_lab, "c", WHOLE)
    issued = view(any_lab, "forecast_history", cell_id="c")
    load(any_lab, "hindsight", shifted(WHOLE, -LONG_BEFORE_S))
    cell_edits.rebuild(any_lab, "c")
    assert view(any_lab, "forecast_history", cell_id="c") == issued
    record = view(any_lab, "track_record", cell_id="c")
    assert len(record) > 5 and max(row["day"] for row in record) <= ended["eol_day"]
    for row in record:
        assert row["error_percent"] == pytest.approx(100 * (row["eol_day"] / ended["eol_day"] - 1))
        assert row["held"] == (row["eol_day_low"] <= ended["eol_day"] <= row["eol_day_high"])


def test_a_damaged_model_in_the_database_stops_nothing(lab, monkeypatch):
    monkeypatch.setattr("fadecast.pipeline.cell_config._loaded", {})
    monkeypatch.setattr("fadecast.pipeline.cell_config._damaged", set())
    work_out(lab, ["nobody"])
    with lab.db.write() as connection:
        connection.execute(tables.model_store.update().values(data=b"fadecast model\n\x01spoilt"))
    monkeypatch.setattr("fadecast.pipeline.cell_config._loaded", {})
    lab.has_adopted_settings = False
    load(lab, "c", simulate(SimulatedCell(), START_S, 3, 60))
    assert status(lab)["basis"] == "trend" and "is damaged" in status(lab)["warning"]
    assert np.isfinite(status(lab)["soh_percent"])


@pytest.mark.parametrize("offset_a", [-0.02, 0.02])
def test_an_offset_is_removed_if_there_are_rests_and_named_if_there_are_none(lab, offset_a):
    samples = simulate(replace(OXIDE_CELL, charge_policy=((0.3, 1.0),), discharge_c=0.3), START_S, 3, 60)
    true_ah, off = load(lab, "true", samples)["capacity_ah"], replace(samples, current_a=samples.current_a + offset_a)
    assert load(lab, "rests", off)["capacity_ah"] == pytest.approx(true_ah, rel=0.002)
    assert "offset" in load(lab, "none", off[np.abs(samples.current_a) > 0.05])["warning"]


def test_a_cell_at_the_threshold_is_told_that_its_end_is_not_yet_confirmed(make_lab):
    lab, capacities = make_lab(cell_types={"t": LFP | {"pretrained": None}}), fading(1.05, 0.876, 60)
    row = load(lab, "c", draw([*capacities[:-1], Cycle(capacities[-1], rest_s=50_000)]))
    assert row["state"] == "running" and "too few cycles have confirmed" in row["warning"]


def test_a_cell_that_cannot_be_worked_out_holds_up_no_other(lab, monkeypatch):
    for name in ("odd", "plain"):
        store_samples(lab, name, draw(fading(1.05, 1.0, 20), step_s=200))
    plan = update.plan_update
    monkeypatch.setattr(
        "fadecast.pipeline.refresh.plan_update", lambda *given: 1 / 0 if given[2].cell_id == "odd" else plan(*given)
    )
    refresh(lab)
    assert status(lab, "plain")["state"] == "running" and "ZeroDivisionError" in status(lab, "odd")["warning"]
