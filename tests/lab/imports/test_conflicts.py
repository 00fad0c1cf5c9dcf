"""An import that cannot be of the stored cell is refused whole, and one that can is let in."""

from dataclasses import replace

import numpy as np
import pytest

from fadecast.lab.imports.importer import Importer, RefusedError
from fadecast.lab.queries.listing import list_imports
from support.cycles import START_S, draw, fading, shifted
from support.exports import export_text, short_test, write
from support.labs import status

CELL = draw(fading(1.05, 1.0, 30))
OTHER = draw(fading(1.05, 0.9, 30))  # a replicate that starts in step with it
SHORT = CELL[:100]


def add(lab, *chunks, **options):
    return Importer(lab, []).add_samples("c", chunks, **options)


@pytest.mark.parametrize(
    ("stored", "chunks", "cause"),
    [
        (CELL, [OTHER], "other values"),
        (CELL[2000:], [OTHER[:1000], OTHER[1000:]], "other values"),  # only the second chunk shows it
        (SHORT, [replace(SHORT, voltage_v=SHORT.voltage_v + 0.004)], "other values"),
        (CELL, [replace(CELL, current_a=-CELL.current_a)], "other values"),
        (CELL, [replace(CELL, current_a=CELL.current_a / 1000)], "other values"),
        (CELL, [shifted(CELL, 3600)], "1 h earlier"),
        (SHORT, [shifted(SHORT, -5.75 * 3600)], "5.75 h later"),
        (SHORT, [shifted(SHORT, 25 * 3600)], "25 h earlier"),
        (SHORT, [shifted(CELL, 8 * 3600)], "8 h earlier"),  # the file has grown since
    ],
)
def test_a_conflict_stores_nothing(lab, stored, chunks, cause):
    add(lab, stored)
    with pytest.raises(RefusedError, match=cause):
        add(lab, *chunks)
    assert status(lab)["sample_count"] == len(stored) and len(list_imports(lab, 9)) == 1


def another_logger(samples):
    time_s = np.arange(samples.time_s[0] + 3, samples.time_s[-1], 47.0)
    noise = np.random.default_rng(0).normal(0, 0.002, len(time_s))
    current, voltage, degrees = (np.interp(time_s + 2, samples.time_s, one) for one in samples.columns[1:])
    return type(samples)(time_s, current * 1.01, voltage + noise + 0.005, degrees)


RESTING = replace(SHORT, time_s=START_S + 9.0 * np.arange(100), current_a=np.zeros(100), voltage_v=np.full(100, 3.3))


@pytest.mark.parametrize(
    ("stored", "new"),
    [
        (CELL[:2000], CELL[1000:]),
        (CELL[::2], CELL[1::2]),
        (CELL[::20], CELL),
        (CELL[np.r_[:500, 700:900]], CELL[500:700]),
        (CELL, replace(CELL, voltage_v=CELL.voltage_v.round(3))),
        (CELL, another_logger(CELL)),
        (RESTING, shifted(RESTING, 900)),
    ],
)
def test_more_of_the_same_test_is_stored(lab, stored, new):
    add(lab, stored)
    assert add(lab, new) > 0


def test_an_undated_file_is_known_again_under_another_start(lab):
    add(lab, SHORT, is_dated=False)
    with pytest.raises(RefusedError, match="same --start"):
        add(lab, shifted(SHORT, 1e7), is_dated=False)


def test_a_cell_that_appears_while_the_files_are_read_is_compared_too(lab):
    def slow_file():
        add(lab, CELL)
        yield OTHER

    with pytest.raises(RefusedError):
        Importer(lab, []).add_samples("c", slow_file())


def test_the_command_refuses_another_time_zone_and_goes_on_to_other_cells(make_site, tmp_path):
    site = make_site()
    a, b = (write(tmp_path / name, export_text("Arbin", short_test())) for name in ("a.csv", "b.csv"))
    site.run("import", a)
    errors = site.run("import", a, b, "--timezone", "Asia/Tokyo", status=1).stderr
    assert "9 h later" in errors and "--timezone" in errors and site.sample_count() == 120
    site.run("import", a, "--timezone", "Asia/Tokyo", "--force")
    assert site.sample_count() == 180
