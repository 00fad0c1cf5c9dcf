"""What is learnt from, and which of two models is kept."""

from dataclasses import replace

import numpy as np
import pytest

from fadecast.errors import FadecastError
from fadecast.model.blending import BlendTrial, best_weight
from fadecast.model.life import life_days
from fadecast.model.piecewise.options import Options
from fadecast.training.piecewise import train, train_uncalibrated
from fadecast.training.promotion import compare_with_active, record_until
from fadecast.training.scoring import score_cell
from support.cycles import SPEC
from support.fleets import HELD_OUT, TRAINING, fleet_model, forecasts, record


def stopped_at(cell, soh_percent):
    return record_until(
        cell, cell.health.table.day[np.argmax(100 * cell.health.table.capacity / cell.health.full <= soh_percent)]
    )


def at_mid_life(model):
    return [one for n in HELD_OUT for one in score_cell(model, record(n), SPEC) if one.stage == "50 %"]


def test_a_test_stopped_just_above_the_threshold_is_finished_and_one_well_above_is_not():
    nearly = stopped_at(record(0), 80.3)
    assert nearly.health.end is None
    assert life_days(nearly, SPEC) == pytest.approx(life_days(record(0), SPEC), rel=0.005)
    assert life_days(stopped_at(record(0), 83), SPEC) is None


def test_three_finished_cells_are_enough_and_give_wider_intervals():
    with pytest.raises(FadecastError, match=r"needs 3 cells .* there are 2"):
        train([record(0), record(1), record_until(record(2), 8)], SPEC, Options())
    few, many = at_mid_life(train([record(n) for n in range(3)], SPEC, Options())), at_mid_life(fleet_model())
    assert np.nanmedian([one.width for one in few]) > 2 * np.median([one.width for one in many])
    assert all(one.held for one in few if not np.isnan(one.forecast_days))


def test_the_general_forecasts_share_follows_held_out_errors_the_more_so_the_more_cells_there_are():
    piecewise_wins, general_wins = [BlendTrial(10, 21, 30, 20)], [BlendTrial(10, 30, 21, 20)]
    assert 0.5 < best_weight(piecewise_wins, 3) < best_weight(general_wins, 3) < best_weight(general_wins, 300)
    assert best_weight(piecewise_wins, 30) == best_weight([BlendTrial(10, 25, 24.9, 20)], 300) == 0
    assert best_weight(general_wins, 300) > 0.9
    assert train([record(n) for n in range(3)], SPEC, Options()).general_share > 0.5 > fleet_model().general_share


def test_running_cells_lessen_a_young_labs_bias_to_short_lives():
    today = sorted(life_days(record(n), SPEC) for n in TRAINING)[6] + 0.5
    lab = [record_until(record(n), today) for n in TRAINING]
    finished = [cell for cell in lab if life_days(cell, SPEC)]

    def bias(cells):
        model = train_uncalibrated(cells, SPEC, Options())
        return np.mean(
            [forecasts(model, record(n), [12])[0].eol_day / life_days(record(n), SPEC) - 1 for n in HELD_OUT]
        )

    assert bias(finished) < bias(lab) and abs(bias(lab)) < abs(bias(finished))


def test_names_and_order_have_no_bearing_on_the_model():
    cells = [record(n) for n in range(5)]
    renamed = [replace(cell, cell_id=f"z{9 - n}") for n, cell in enumerate(cells)][::-1]
    first, second = (train(some, SPEC, Options()) for some in (cells, renamed))
    assert forecasts(first, record(20)) == forecasts(second, record(20))


def test_more_cells_win_on_judges_that_neither_model_saw_and_fewer_lose():
    small = train([record(n) for n in range(3)], SPEC, Options())
    better = compare_with_active([record(n) for n in range(14)], SPEC, Options(), small)
    assert better.promoted and better.scores["judging_cells"] == 11
    worse = compare_with_active([record(n) for n in HELD_OUT[:4]], SPEC, Options(), fleet_model())
    assert not worse.promoted
    assert worse.scores["candidate_eol_mean_percent"] > worse.scores["active_eol_mean_percent"]


def test_the_same_cells_again_are_no_improvement():
    cells = [record(n) for n in range(5)]
    again = compare_with_active(cells, SPEC, Options(), train(cells, SPEC, Options()))
    assert not again.promoted
    assert again.scores["candidate_eol_mean_percent"] == again.scores["active_eol_mean_percent"]
