import json
from importlib.resources import files

import numpy as np
import pytest

from fadecast.errors import FadecastError
from fadecast.model.general import parameters
from fadecast.model.general.prognosis import forecast_curve
from fadecast.training.general import scores
from fadecast.training.general.examples import Cell, DataSet, draw_examples
from fadecast.training.general.fitting import fit, fit_examples
from support.fade_curves import fading

SHIPPED = (files("fadecast.model.general") / parameters.FILE_NAME).read_bytes()


def family(name, knee):
    lives = [(group, round(100 * 1.4**group) + 3 * replicate) for group in range(3) for replicate in range(2)]
    return DataSet(name, name, 80, [Cell(str(group), fading(life, knee, seed=life)) for group, life in lives])


def test_a_fitted_model_forecasts_a_family_that_it_never_saw():
    model = parameters.from_bytes(parameters.to_bytes(fit([family("a", 0.2), family("b", 0.5)])))
    assert model.families == ["a", "b"]
    alone, helped = (scores.score(model, family("c", 0.35), lab) for lab in ("none", "replicate"))
    assert alone.forecasts == 24 and (alone.dated == 100).all()
    assert alone.error[3] < 4
    assert helped.error.max() < 10


def test_a_family_that_is_left_out_leaves_no_trace_even_as_peers():
    examples = draw_examples([family("a", 0.2), family("b", 0.5)], seed=0, count=200)
    assert ("a", "b") in {example.families for example in examples}
    with pytest.raises(FadecastError, match="two families"):
        fit_examples(examples, without=["b"])


def test_overall_figures_are_medians_of_the_data_sets_with_enough_forecasts():
    each = [scores.Score(*np.full((4, 4), value), count) for value, count in [(1, 30), (2, 30), (9, 900), (99, 29)]]
    overall = scores.overall(each)
    assert (overall.error[0], overall.held[0], overall.forecasts) == (2, 4, 960)


def test_the_shipped_file_is_small_and_survives_a_round_trip(model):
    assert len(SHIPPED) < 500_000
    assert parameters.to_bytes(model) == SHIPPED
    assert forecast_curve(model, fading(800).until(700), 80).end.likeliest == pytest.approx(800, rel=0.05)


def changed(change):
    document = json.loads(SHIPPED)
    change(document)
    return json.dumps(document).encode()


@pytest.mark.parametrize(
    "damage",
    [
        lambda: b"",
        lambda: SHIPPED[:5000],
        lambda: SHIPPED + b" " * parameters.MAX_BYTES,
        lambda: changed(lambda model: model["own"][0]["weights"].pop()),
        lambda: changed(lambda model: model["judges"].clear()),
        lambda: changed(lambda model: model["bounds"][0]["centre"].pop()),
        lambda: changed(lambda model: model["own"][1]["weights"].__setitem__(0, None)),
        lambda: changed(lambda model: model.update(odds="many")),
    ],
)
def test_a_damaged_file_is_refused(damage):
    with pytest.raises(FadecastError, match="damaged"):
        parameters.from_bytes(damage())


def test_a_file_of_another_version_is_refused():
    with pytest.raises(FadecastError, match="another version"):
        parameters.from_bytes(b'{"version": 2}')
