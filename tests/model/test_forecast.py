"""Live forecasts for simulated cells that the model never saw."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest

from fadecast.features import regions
from fadecast.model.forecast import forecast
from fadecast.model.piecewise.explanation import explain
from fadecast.simulation.cycling import OXIDE_CELL, simulate, true_capacities, true_life_days
from fadecast.training.peer_pool import PeerPool
from fadecast.training.promotion import record_until
from fadecast.training.scoring import date_moves, score_cell, summarise
from support.cycles import SPEC, START_S
from support.fleets import FLEET, HELD_OUT, fleet_model, forecasts, record, record_from
from support.records import record_of

CELL = FLEET[HELD_OUT[0]]


def test_a_forecast_uses_nothing_that_came_later():
    whole = record(HELD_OUT[0])
    with_hindsight = forecasts(fleet_model(), whole)
    for row in range(0, len(whole.history), 3):
        assert forecasts(fleet_model(), record_until(whole, whole.history.day[row]), [row]) == [with_hindsight[row]]


def test_it_beats_both_baselines_and_its_intervals_hold():
    table = summarise([outcome for n in HELD_OUT for outcome in score_cell(fleet_model(), record(n), SPEC)])
    for stage in ("50 %", "75 %", "90 %"):
        assert table[stage]["eol_median"] < min(table[stage]["line_median"], table[stage]["fleet_median"], 10)
    assert np.mean([figures["coverage"] for figures in table.values()]) >= 80


def test_dates_are_steady_from_window_to_window():
    assert np.percentile([move for n in HELD_OUT for move in date_moves(fleet_model(), record(n), SPEC)], 95) < 2.5


def test_a_blend_lies_between_the_two_forecasts_and_names_its_peers():
    cell, pool = record(HELD_OUT[0]), PeerPool({f"sim{n}": record(n).history.health.curve for n in range(3)})
    shares, rows = regions.shares(cell.histograms, fleet_model().bounds), [len(cell.history) // 2]
    models = [msgspec.structs.replace(fleet_model(), scores={"general_share": share}) for share in (0, 0.5, 1)]
    ours, blend, theirs, general = (
        forecast(model, [cell.history.first(rows[0] + 1)], shares, pool.peers(pool.names))[0]
        for model in (*models, None)
    )
    assert blend.basis == "model" and blend.eol_day_low < blend.eol_day < blend.eol_day_high
    assert min(ours.eol_day, theirs.eol_day) < blend.eol_day < max(ours.eol_day, theirs.eol_day)
    assert theirs.eol_day == pytest.approx(general.eol_day)
    assert np.interp(blend.eol_day, blend.curve.day, blend.curve.soh_percent) == pytest.approx(80, abs=0.1)
    assert not ours.leaned_on and len(blend.leaned_on) == 3
    assert dict(blend.leaned_on) == pytest.approx({name: say / 2 for name, say in general.leaned_on})
    # With no share no peer is asked for, and with no peer the share is not given.
    assert (
        forecast(models[0], [cell.history.first(rows[0] + 1)], shares, None)
        == [ours]
        == forecasts(models[1], cell, rows)
    )


def test_dates_curve_and_cycles_agree_with_each_other():
    cell = record(HELD_OUT[0])
    row = int(0.6 * len(cell.history))
    [made], today = forecasts(fleet_model(), cell, [row]), cell.history.day[row]
    assert (made.basis, made.warning) == ("model", None)
    assert today < made.eol_day_low < made.eol_day < made.eol_day_high
    assert 0.5 * made.eol_day < made.knee_day < made.eol_day
    assert np.interp(made.eol_day, made.curve.day, made.curve.soh_percent) == pytest.approx(80, abs=0.1)
    assert np.all(np.diff([made.curve.soh_low, made.curve.soh_percent, made.curve.soh_high], axis=0) >= 0)
    day = true_capacities(CELL)[0]
    assert made.eol_cycle - (day <= today).sum() == pytest.approx(((day > today) & (day < made.eol_day)).sum(), rel=0.1)


def test_another_threshold_moves_the_date_and_says_when_it_is_beyond_the_training_data():
    cell = record(HELD_OUT[0])
    early, usual, late = (
        forecasts(fleet_model(), cell, [len(cell.history) // 2], replace(SPEC, eol_fraction=share))[0]
        for share in (0.9, 0.8, 0.7)
    )
    assert early.eol_day < usual.eol_day < late.eol_day
    assert early.eol_day_low < true_life_days(replace(CELL, eol_fraction=0.9)) < early.eol_day_high
    assert early.warning is None and "beyond the training data" in late.warning


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"ambient_c": 50.0}, "mean temperature"),
        ({"discharge_c": 1.0}, "discharged at 1C"),
        ({"charge_policy": ((1.0, 1.0),)}, "charged at"),
        ({"rest_s": 1800.0}, "rests"),
        ({"open_circuit": OXIDE_CELL.open_circuit}, "voltage plateau"),
    ],
)
def test_a_cell_that_is_run_another_way_is_told_so_and_gets_no_confident_date(change, words):
    cell = replace(CELL, **change)
    life_days = true_life_days(cell)
    made = forecasts(fleet_model(), record_from(cell, 0.97 * life_days))[2:]
    assert words in made[0].warning
    assert all(one.basis != "model" and one.warning for one in made)
    # A 90 % interval misses a cell at some of its ages. These knees come sooner than most, but never by much.
    dated = [one for one in made if one.eol_day]
    assert np.mean([one.eol_day_low <= life_days <= one.eol_day_high for one in dated]) >= 0.8
    assert max(one.eol_day_low for one in dated) < 1.1 * life_days


def test_a_cell_that_has_outlived_the_training_cells_is_told_so():
    cell = record_from(replace(CELL, ageing=0.25), fleet_model().trained_range.longest_life_days + 2)
    made = forecasts(fleet_model(), cell)
    assert made[-1].basis != "model" and "outlived" in made[-1].warning


def test_with_no_more_full_discharges_the_model_carries_the_capacity_and_says_so():
    samples = simulate(CELL, START_S, 14, 60)
    shallow = np.where(samples.time_s > START_S + 10 * 86_400, np.maximum(samples.voltage_v, 2.3), samples.voltage_v)
    cell = record_of("c", replace(samples, voltage_v=shallow), SPEC)
    made = forecasts(fleet_model(), cell)
    assert not made[18].soh_estimated and made[-1].soh_estimated
    assert made[-1].soh_percent == pytest.approx(record(HELD_OUT[0]).history.soh_percent[len(made) - 1], abs=1)
    assert made[-1].basis != "model" and "estimated since" in made[-1].warning


def test_the_explanations_parts_add_up_and_its_cells_are_training_cells():
    model, cell = fleet_model(), record_until(record(HELD_OUT[0]), 0.9 * true_life_days(CELL))
    told = explain(model, cell.history, regions.shares(cell.histograms, model.bounds))
    parts = told.base_percent_per_day + sum(part.percent_per_day for part in told.features)
    assert parts == pytest.approx(told.percent_per_day) and parts < 0
    assert (told.split_low or -np.inf) <= told.features[0].value <= (told.split_high or np.inf)
    assert told.similar_cells and {one.cell_id for one in told.similar_cells} <= set(model.training_cells)
