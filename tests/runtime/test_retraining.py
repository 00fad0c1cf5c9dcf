"""The daemon learns a new cell type by itself, while ingest goes on."""

import json

import pytest

from fadecast.simulation.cycling import OXIDE_CELL, fleet, simulate, true_life_days
from support.cycles import START_S
from support.labs import OXIDE
from support.processes import wait_for

FLEET = fleet(16, seed=1, like=OXIDE_CELL)
# A training run begins by lowering its priority, which on a busy machine would leave it almost no time. Here it keeps
# its priority, and stands still at that point for as long as a file exists.
HOLDABLE = """
import os, time
def hold(_):
    while os.path.exists("hold"):
        time.sleep(0.05)
os.nice = hold
"""


def lives(numbers):
    return {f"cell{n}": simulate(FLEET[n], START_S, None, 60) for n in numbers}


def decisions(site):
    return site.sql("SELECT * FROM training_decisions ORDER BY id")


def active(site):
    return [row["model_id"] for row in site.sql("SELECT model_id FROM models WHERE is_active")]


def deliver(site, cells):
    total = site.sample_count() + sum(map(len, cells.values()))
    site.send(cells)
    site.settle(total)


def test_the_daemon_retrains_promotes_and_refuses_a_worse_candidate(make_site):
    site = make_site(cell_types={"oxide": OXIDE}).start()
    life_days = true_life_days(FLEET[15])
    running = simulate(FLEET[15], START_S, 0.8 * life_days, 60)
    deliver(site, lives(range(8)) | {"running": running[:-2000]})
    assert site.sql("SELECT model_id FROM cell_status WHERE cell_id = 'running'") == [{"model_id": None}]
    site.stop()

    # A run that is killed changes nothing, and says so.
    site.configure(training={"automatic": True, "check_every_minutes": 0.01})
    (hold := site.folder / "hold").touch()
    site.start(prepare=HOLDABLE).wait_for_child("train").kill()
    assert [row["outcome"] for row in wait_for(lambda: decisions(site))] == ["failed"] and not active(site)
    assert site.sql("SELECT cleared_at FROM alerts WHERE kind = 'retraining_failed'") == [{"cleared_at": None}]

    # One more finished cell makes another run due. Samples are stored while it is held up.
    site.send(lives([8]))
    site.wait_for_child("train")
    site.send({"running": running})
    site.settle(sum(map(len, lives(range(9)).values())) + len(running))
    hold.unlink()
    first = wait_for(lambda: decisions(site)[1:], site.log)[0]
    assert first["outcome"] == "promoted" and first["candidate_id"] in active(site)
    query = "SELECT * FROM cell_status WHERE cell_id = 'running' AND model_id IS NOT NULL"
    [now] = wait_for(lambda: site.sql(query))
    assert now["basis"] == "model" and now["eol_day"] == pytest.approx(life_days, rel=0.1)
    assert site.sql("SELECT cleared_at FROM alerts WHERE kind = 'retraining_failed'")[0]["cleared_at"]

    # With the cells that it learnt from excluded, a candidate has only three new ones to learn from.
    site.stop()
    site.configure(training={"automatic": False})
    for name in ("running", *lives(range(9))):
        site.run("cell", "exclude", name)
    deliver(site.start(), lives(range(9, 13)))
    site.stop()
    good, count = active(site), len(decisions(site))
    site.configure(training={"automatic": True})
    site.start(prepare=HOLDABLE)
    [second] = wait_for(lambda: decisions(site)[count:], site.log)
    assert second["outcome"] == "refused" and json.loads(second["scores"]) and active(site) == good

    # `train` follows the same rule unless forced, and `models` goes back.
    wait_for(lambda: not site.child("train"))  # it holds the training lock until just after its decision
    assert "was refused" in site.run("train").stdout and active(site) == good
    assert "was promoted" in site.run("train", "--force", "--splitter", "kmeans").stdout and active(site) != good
    site.run("models", "activate", good[0])
    assert site.sql("SELECT DISTINCT model_id FROM cell_status") == [{"model_id": good[0]}]
