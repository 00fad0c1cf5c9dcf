from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fadecast.health import HealthCurve
from fadecast.model.general.matching import Peer, prepare_curve
from fadecast.model.general.parameters import shipped
from fadecast.model.general.prognosis import forecast_curve
from support.fade_curves import fading


def width(prognosis):
    return prognosis.end.high - prognosis.end.low


@pytest.mark.parametrize("checkups", [False, True])
def test_the_interval_holds_and_narrows_with_age(model, checkups):
    curve = fading(800, knee=0.3, points=34 if checkups else None, checkups=checkups)
    found = [forecast_curve(model, curve.until(age), 80) for age in (400, 600, 730)]
    assert all(each.end.low < 800 < each.end.high and not each.unfamiliar for each in found)
    assert width(found[0]) > width(found[1]) > width(found[2])
    assert found[2].end.likeliest == pytest.approx(800, rel=0.05)


def test_the_unit_of_age_does_not_matter(model):
    def ends(unit):
        cell, peer = (HealthCurve.against(c.age * unit, c.percent) for c in (fading(800).until(400), fading(700)))
        return np.array(astuple(forecast_curve(model, cell, 80, [Peer("a", peer)]).end)) / unit

    assert ends(1e-3) == pytest.approx(ends(1), rel=1e-6)


def test_a_lower_threshold_is_reached_later(model):
    past = fading(2000).until(200)
    ends = [forecast_curve(model, past, threshold).end.likeliest for threshold in (97, 95, 90, 80, 70, 60, 50)]
    assert ends == sorted(ends)


def test_two_points_give_no_date_and_a_crossed_threshold_gives_its_crossing(model):
    assert forecast_curve(model, fading(800).until(1), 80) is None
    assert astuple(forecast_curve(model, fading(800), 80).end) == pytest.approx([800] * 3, rel=0.01)
    assert forecast_curve(model, fading(800), 105).end.high == 0


@pytest.mark.parametrize("loss", [-1, 0, 0.2])
@pytest.mark.parametrize(("points", "checkups"), [(3, True), (12, True), (5, False), (300, False), (20_000, False)])
def test_a_cell_that_has_hardly_faded_is_too_early_to_tell(model, loss, points, checkups):
    age = np.linspace(0, 100, points)
    found = forecast_curve(model, HealthCurve.against(age, 100 - loss * age / 100, checkups), 80)
    assert found.too_early
    assert found.end.high > 5000


@pytest.mark.parametrize("power", [0.4, 0.5, 0.7])
@pytest.mark.parametrize("checkups", [False, True])
@pytest.mark.parametrize("share", [0.05, 0.08, 0.12])
def test_a_young_cell_whose_fade_slows_gets_no_confident_early_date(model, power, checkups, share):
    age = np.arange(0.0, 1000 * share + 1, 20 if checkups else 1)
    found = forecast_curve(model, HealthCurve.against(age, 100 - 20 * (age / 1000) ** power, checkups), 80)
    assert found.too_early or found.end.high > 1000


def test_a_cell_past_mid_life_is_not_too_early_to_tell(model):
    assert not forecast_curve(model, fading(800).until(500), 80).too_early


def test_a_recovery_after_a_rest_moves_the_date_little(model):
    plain = fading(800)
    rested = HealthCurve.against(
        plain.age, plain.percent + 0.5 * (plain.age > 480) * np.exp(-abs(plain.age - 480) / 10)
    )
    for age in range(484, 560, 8):
        ends = [forecast_curve(model, curve.until(age), 80).end.likeliest for curve in (plain, rested)]
        assert abs(ends[1] - ends[0]) < 0.06 * 800


def test_glitches_change_little(model):
    clean, glitched = fading(800).until(500), fading(800).until(500)
    glitched.percent[[0, 90, 91, 300, 480, -1]] = [30, 0, 0, 180, np.nan, 60]
    ends = [forecast_curve(model, curve, 80).end.likeliest for curve in (clean, glitched)]
    assert ends[1] == pytest.approx(ends[0], rel=0.02)


@pytest.mark.parametrize("lives", [(), (700, 850, 1000)])
def test_the_date_moves_little_from_one_cycle_to_the_next(model, lives):
    curve, peers = fading(800), [Peer(str(life), prepare_curve(fading(life, seed=life))) for life in lives]
    ends = [forecast_curve(model, curve.until(age), 80, peers).end.likeliest for age in range(200, 790, 4)]
    moves = np.abs(np.diff(ends)) / 800
    assert np.quantile(moves, 0.95) < 0.015
    assert moves.max() < 0.04


def test_a_long_curve_gives_the_same_date_as_it_begins_to_be_thinned(model):
    ends = [forecast_curve(model, fading(1000).until(age), 80).end.likeliest for age in range(596, 606)]
    assert np.ptp(ends) < 15


def test_the_curve_runs_from_the_present_to_the_end_inside_its_band(model):
    past = fading(800).until(500)
    found = forecast_curve(model, past, 80)
    band = found.band(np.linspace(500, 3000, 200))
    assert band[:, 0] == pytest.approx(past.percent[-1], abs=0.2)
    assert (np.diff(band, axis=1) <= 0).all()
    assert np.diag(found.band(np.array(astuple(found.end)))) == pytest.approx(80)


def test_a_knee_is_found_once_past_foretold_by_a_replicate_and_not_invented(model):
    sharp = fading(800, knee=0.8)
    assert 480 < forecast_curve(model, sharp.until(760), 80).knee_age < 620
    assert 450 < forecast_curve(model, sharp.until(350), 80, [Peer("a", fading(810, knee=0.8), True)]).knee_age < 700
    assert forecast_curve(model, fading(800, knee=0).until(700), 80).knee_age is None


def test_a_wild_curve_is_unfamiliar(model):
    age = np.arange(400.0)
    assert forecast_curve(model, HealthCurve.against(age, 100 + 12 * np.sin(age / 25)), 80).unfamiliar


def test_a_finished_cell_helps_and_a_replicate_helps_most(model):
    past, peer = fading(800, knee=0.7).until(350), fading(820, knee=0.7, seed=1)
    alone, helped, most = (forecast_curve(model, past, 80, p) for p in ([], [Peer("a", peer)], [Peer("a", peer, True)]))
    assert width(alone) > width(helped) > width(most)
    assert abs(most.end.likeliest - 800) < min(80, abs(alone.end.likeliest - 800) / 2)
    assert alone.leaned_on == [] and most.leaned_on[0][0] == "a"


def test_a_running_cell_helps_only_if_it_is_further_along(model):
    past, peer = fading(800, knee=0.7).until(350), fading(820, knee=0.7, seed=1)
    alone = forecast_curve(model, past, 80).end.likeliest
    behind, ahead = (
        forecast_curve(model, past, 80, [Peer("a", peer.until(age), True)]).end.likeliest for age in (200, 720)
    )
    assert behind == pytest.approx(alone, rel=0.02)
    assert abs(ahead - 800) < abs(alone - 800) / 2


@pytest.mark.parametrize("knee", [0.3, 0.5, 0.7])
def test_young_cells_that_started_together_do_not_make_each_other_sure(model, knee):
    past = fading(800, knee=knee).until(300)
    peers = [Peer(str(life), fading(life, knee=knee, seed=life).until(300)) for life in range(620, 1000, 12)]
    found = forecast_curve(model, past, 80, peers)
    assert found.end.low < 800 < found.end.high
    assert sum(share for _, share in found.leaned_on) < 0.5


def test_unlike_cells_do_not_drown_a_like_one(model):
    past = fading(800, knee=0.7).until(400)
    unlike = [Peer(f"unlike {life}", prepare_curve(fading(life, knee=0))) for life in range(60, 160)]
    found = forecast_curve(model, past, 80, [*unlike, Peer("like", fading(820, knee=0.7, seed=1))])
    assert found.leaned_on[0][0] == "like"
    assert found.end.low < 800 < found.end.high
    assert sum(share for _, share in found.leaned_on) < 1


points = st.lists(st.tuples(st.floats(0, 1e6, width=32), st.floats(-10, 300) | st.just(np.nan)), max_size=25)
curves = st.builds(
    lambda rows, flag: HealthCurve.against(*np.array(rows).reshape(-1, 2).T, flag), points, st.booleans()
)


@pytest.mark.filterwarnings("error")
@settings(max_examples=150, derandomize=True, deadline=None)
@given(curves, st.floats(1, 110), st.lists(curves, max_size=3))
def test_any_curves_give_an_ordered_finite_answer_or_none(curve, threshold, others):
    found = forecast_curve(shipped(), curve, threshold, [Peer("a", other) for other in others])
    if found:
        assert 0 <= found.end.low <= found.end.likeliest <= found.end.high < np.inf
        assert np.isfinite(found.band(np.array([0, 1e7]))).all()
