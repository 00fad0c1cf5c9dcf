"""The general model's file."""

import json
from importlib.resources import files

import pytest

from fadecast.errors import FadecastError
from fadecast.model.general import parameters
from fadecast.model.general.prognosis import forecast_curve
from support.fade_curves import fading

SHIPPED = (files("fadecast.model.general") / parameters.FILE_NAME).read_bytes()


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
