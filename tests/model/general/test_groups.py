import pytest

from fadecast.model.general.groups import Member, compare
from fadecast.model.general.prognosis import EndAge, forecast_curve
from support.fade_curves import fading


def running(model, lives, age):
    curves = [fading(life, seed=life).until(age) for life in lives]
    return [Member(forecast_curve(model, curve, 80).end, curve) for curve in curves]


def ended(*lives):
    return [Member(EndAge(life, life, life)) for life in lives]


def test_a_clear_lead_is_called_at_half_life_and_a_level_race_is_not(model):
    lives = {"short": (590, 600, 610), "twin": (585, 603, 615), "long": (1150, 1200, 1250)}
    found = compare(model, {name: running(model, each, 300) for name, each in lives.items()})
    assert found.outlives["long", "short"] > 0.9
    assert 0.3 < found.outlives["twin", "short"] < 0.7
    assert found.outlives["short", "long"] == pytest.approx(1 - found.outlives["long", "short"])
    assert found.median_life["short"].low < 600 < found.median_life["short"].high


def test_ended_groups_are_judged_against_the_scatter_of_replicates(model):
    groups = {"a": ended(500), "b": ended(505), "c": ended(690, 700, 720), "none": []}
    found = compare(model, groups)
    assert 0.5 < found.outlives["b", "a"] < 0.65
    assert found.outlives["c", "a"] > 0.95
    assert found.median_life["c"].likeliest == pytest.approx(700)
    assert "none" not in found.median_life
    assert compare(model, {}).outlives == {}


def test_a_group_that_runs_on_long_after_another_ended_outlives_it(model):
    found = compare(model, {"ended": ended(290, 300, 310), "running": running(model, (950, 1000, 1050), 500)})
    assert found.outlives["running", "ended"] > 0.95
