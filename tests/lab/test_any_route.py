"""By any route of imports and edits, a lab shows what a new one would that was given the surviving inputs once.

`make soak` sets FADECAST_ROUTES, for that many longer routes on each kind of database.
"""

import os
import shutil

import pytest

from fadecast.workspace import open_lab
from support.lab_routes import Route, differences, figures
from support.labs import settings_for

SOAK_ROUTES = int(os.environ.get("FADECAST_ROUTES", 0))
KINDS, SEEDS, STEP_COUNT = (["sqlite", "postgresql"], SOAK_ROUTES, 36) if SOAK_ROUTES else (["sqlite"], 2, 20)


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("database_url", KINDS, indirect=True)
def test_after_each_step_every_figure_is_that_of_a_fresh_lab(database_url, seed, tmp_path):
    with open_lab(settings_for(f"sqlite:///{tmp_path}/empty.db")):
        pass
    with Route(database_url, seed, has_daemon=seed % 2 == 1) as route:
        for number in range(STEP_COUNT):
            route.take_step()
            fresh = shutil.copy(tmp_path / "empty.db", tmp_path / f"fresh{number}.db")
            found = differences(figures(route.lab), route.fresh_figures(f"sqlite:///{fresh}"))
            assert not found, "\n".join(map(str, [*route.taken, *found]))
