import time
from dataclasses import replace

import numpy as np
import pytest

from fadecast.lab.edits import cell_edits
from fadecast.pipeline import alerts
from fadecast.runtime.silence import check_silence
from fadecast.settings import Alerts
from fadecast.simulation.cycling import SimulatedCell, simulate
from fadecast_storage.records import Forecast
from support.cycles import START_S, documents, draw, fading, sample
from support.labs import load, receive, view

LIFE = simulate(SimulatedCell(), START_S - 1e8, None, 30)


def raised(lab, *kinds):
    return [row for row in view(lab, "alerts", "id") if row["kind"] in kinds or not kinds]


def kinds(lab, *wanted):
    return [row["kind"] for row in raised(lab, *wanted)]


@pytest.mark.parametrize("parts", [1, 17])
def test_a_life_raises_knee_near_and_reached_once_each_in_order(any_lab, parts):
    load(any_lab, "c", *(LIFE[rows] for rows in np.array_split(np.arange(len(LIFE)), parts)))
    cell_edits.rebuild(any_lab, "c")
    load(any_lab, "c", sample(LIFE.time_s[5000] + 1))
    wanted = ["knee_passed", "eol_near", "eol_reached"]
    assert kinds(any_lab, *wanted) == wanted


def test_imported_old_data_sends_nothing(lab):
    load(lab, "c", LIFE)
    assert {(row["mqtt"], row["webhook"]) for row in raised(lab)} == {("held", "held")}


def test_replayed_old_data_sends_only_its_allowance(make_lab):
    lab = make_lab(alerts={"old_data_per_hour": 3})
    for number in range(8):
        receive(lab, documents(sample(1.5e9, temperature_c=70)), topic=f"fadecast/cells/{number}/samples")
    receive(lab, documents(sample(time.time(), temperature_c=70)))
    assert [row["mqtt"] for row in raised(lab)] == ["due"] * 3 + ["held"] * 5 + ["due"]


def test_over_temperature_fires_once_for_each_episode(lab):
    samples = draw([1.05] * 70)
    hours = (samples.time_s - START_S) / 3600
    hot = ((hours > 2) & (hours < 14) & (hours % 1 < 0.5)) | ((hours > 50) & (hours < 51))
    samples = replace(samples, temperature_c=np.where(hot, 64.0, 30.0))
    load(lab, "c", *(samples[at : at + 400] for at in range(0, len(samples), 400)))
    first, second = raised(lab, "over_temperature")
    assert first["cleared_at"] and first["happened_at"].startswith("2026-01-01T02:00")
    assert second["happened_at"].startswith("2026-01-03T02:00") and "64.0 °C" in second["message"]


def test_a_second_cell_on_a_channel_has_its_own_alerts(lab):
    samples = draw(fading(1.07, 0.85, 80) * 2)
    load(lab, "c", *(samples[at : at + 500] for at in range(0, len(samples), 500)))
    assert kinds(lab, "eol_reached") == ["eol_reached"] * 2


def test_fade_is_faster_than_forecast_when_the_date_leaves_its_earlier_interval():
    def signals(eol_day):
        then = Forecast(4, "model", eol_day=30.0, eol_day_low=26.0)
        now = Forecast(10, "model", eol_day=eol_day, eol_day_low=20.0)
        return [one for one in alerts._forecast_signals(Alerts(), now, then, 0.0) if one.kind != "eol_near"]

    assert [(s.kind, "from day 30.0 to day 25.0" in s.message) for s in signals(25.0)] == [("fade_faster", True)]
    assert signals(28.0) == []
    assert [(s.kind, s.message) for s in signals(31.0)] == [("fade_faster", None)]


def test_a_live_cell_that_goes_quiet_is_silent_once_until_it_returns(any_lab):
    now_s = time.time()
    receive(any_lab, documents(sample(now_s - 7200)), arrived_s=now_s - 7200)
    receive(any_lab, documents(sample(1.5e9)), topic="fadecast/cells/replayed/samples", arrived_s=now_s - 7200)
    check_silence(any_lab, listening_since_s=now_s - 60)
    assert not raised(any_lab)  # it was the daemon that was away
    for _ in range(2):
        check_silence(any_lab, listening_since_s=now_s - 7200)
    assert [(row["cell_id"], row["kind"], row["cleared_at"]) for row in raised(any_lab)] == [("c", "silent", None)]
    receive(any_lab, documents(sample(now_s)))
    check_silence(any_lab, listening_since_s=now_s - 7200)
    assert [bool(row["cleared_at"]) for row in raised(any_lab)] == [True]


def test_alerts_can_be_turned_off(make_lab):
    lab = make_lab(alerts={"enabled": False})
    assert load(lab, "c", LIFE)["state"] == "end_of_life" and not raised(lab)


def test_a_healthy_cell_raises_no_failure_however_slowly_it_is_logged(lab):
    for step_s in (30, 120):
        load(lab, f"every {step_s} s", simulate(SimulatedCell(ageing=2.0), START_S, None, step_s))
    assert not raised(lab, "sudden_loss", "short", "soft_short")
