"""Model files."""

import zlib

import numpy as np
import pytest
from msgspec.structs import replace

from fadecast.errors import FadecastError
from fadecast.model.piecewise.model_file import MAX_BYTES, from_bytes, pretrained_bytes, to_bytes
from support.fleets import fleet_model, forecasts, record

HEAD = b"fadecast model\n"


def test_a_model_forecasts_the_same_after_saving_and_loading():
    assert forecasts(from_bytes(to_bytes(fleet_model())), record(20)) == forecasts(fleet_model(), record(20))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda data: b"", "not a fadecast model"),
        (lambda data: b"\x80\x04K\x01.", "not a fadecast model"),
        (lambda data: data[:-100], "damaged"),
        (lambda data: data[:5000] + b"xx" + data[5002:], "damaged"),
        (lambda data: HEAD + b"\x09" + data[len(HEAD) + 1 :], "newer fadecast"),
        (lambda data: HEAD + b"\x01" + zlib.compress(bytes(MAX_BYTES + 1), 1), "over the limit"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(spoil, words):
    with pytest.raises(FadecastError, match=words):
        from_bytes(spoil(pretrained_bytes()))


def test_a_file_whose_parts_do_not_fit_together_is_refused():
    model = from_bytes(pretrained_bytes())
    lives = model.lives
    for broken in (
        replace(model, bounds=model.bounds[:2]),
        replace(model, life_cells=model.life_cells[:3]),
        replace(model, piecewise=replace(model.piecewise, features=["unknown"] * 5)),
        replace(model, lives=replace(lives, row_cell=lives.row_cell + np.int16(1000))),
        replace(model, lives=replace(lives, tracks=lives.tracks * np.nan)),
        replace(model, lives=replace(lives, forest=replace(lives.forest, depth=10**9))),
    ):
        with pytest.raises(FadecastError, match="damaged"):
            from_bytes(to_bytes(broken))
