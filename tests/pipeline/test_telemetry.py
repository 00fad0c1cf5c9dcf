"""Telemetry as labs really send it, each kind with its right result."""

from dataclasses import replace

import numpy as np
import pytest

from fadecast.lab.edits import cell_edits
from fadecast.lab.settings_check import settings_notes
from fadecast.pipeline.cell_config import adopt_settings
from fadecast.samples import join_samples
from fadecast.settings import Source
from fadecast.simulation.cycling import SimulatedCell, simulate
from support.cycles import START_S, documents, sample, shifted
from support.labs import LFP, load, receive, results, status, view

DAY_S = 86_400
CELL = simulate(SimulatedCell(), START_S, 8.2, 20)
DERIVED = ("window_features", "discharges", "forecast_history")
ALWAYS = (-np.inf, np.inf)


@pytest.fixture
def clean(lab):
    row = load(lab, "clean", CELL)
    assert row["basis"] == "model" and row["warning"] is None
    return row


def arrays(samples):
    return dict(zip(("time", "current", "voltage", "temperature"), (c.tolist() for c in samples.columns), strict=True))


@pytest.mark.parametrize("wrong_s", [0.0, 37.5, START_S + 30 * DAY_S, START_S + 4000 * DAY_S])
@pytest.mark.parametrize("first", [True, False])
def test_one_sample_with_a_wrong_clock_is_kept_but_changes_nothing(lab, clean, wrong_s, first):
    parts = [CELL[:9000], sample(wrong_s, -4.4, 2.0), CELL[9000:]]
    row = load(lab, "c", *(parts[1::-1] + parts[2:] if first else parts))
    assert row == clean | {"cell_id": "c", "sample_count": len(CELL) + 1, "stray_count": 1}
    assert results(lab, views=DERIVED) == results(lab, "clean", DERIVED)


def test_a_logger_that_reboots_to_1970_is_named_in_a_warning(lab, clean):
    row = load(lab, "c", CELL, shifted(CELL[:3000], -START_S))
    assert (row["day"], row["eol_day"], row["stray_count"]) == (clean["day"], clean["eol_day"], 3000)
    assert "clock" in row["warning"]


def test_a_clock_that_steps_back_spoils_only_the_cycles_that_overlap(lab, clean):
    cut = int(np.searchsorted(CELL.time_s, START_S + 7.8 * DAY_S))
    row = load(lab, "c", CELL[:cut], shifted(CELL[cut:], -3607))
    assert row["sample_count"] == len(CELL) and row["state"] == "running" and "stepped back" in row["warning"]
    assert row["capacity_ah"] == pytest.approx(clean["capacity_ah"], rel=0.002)
    assert min(d["capacity_ah"] for d in view(lab, "discharges", cell_id="c", is_full=1)) > 0.99 * clean["capacity_ah"]


def test_a_retained_message_is_stored_once_however_often_the_broker_repeats_it(lab):
    for _ in range(3):
        receive(lab, documents(CELL[:1])[0], retained=True)
    assert status(lab)["sample_count"] == 1


@pytest.mark.parametrize("error_c", [-127.0, 85.0, -2501.0, 9999.0])
def test_probe_errors_are_not_temperatures(lab, error_c):
    failed = np.arange(len(CELL)) % 3 == 0
    row = load(lab, "c", replace(CELL, temperature_c=np.where(failed, error_c, CELL.temperature_c)))
    load(lab, "blank", replace(CELL, temperature_c=np.where(failed, np.nan, CELL.temperature_c)))
    assert results(lab, views=DERIVED) == results(lab, "blank", DERIVED)
    assert "probe" in row["warning"] and not view(lab, "alerts", "id", kind="over_temperature")


def test_a_missing_temperature_still_gets_a_forecast(lab, clean):
    row = load(lab, "c", replace(CELL, temperature_c=np.full(len(CELL), np.nan)))
    assert row["basis"] == "model" and row["eol_day_low"] < clean["eol_day"] < row["eol_day_high"]
    assert view(lab, "window_features", cell_id="c")[0]["temperature_2_3"] is None


WRONG = {
    "milliamperes": (replace(CELL, current_a=CELL.current_a * 1000), "current_unit", "mA"),
    "millivolts": (replace(CELL, voltage_v=CELL.voltage_v * 1000), "voltage_unit", "mV"),
    "reversed": (replace(CELL, current_a=-CELL.current_a), "current_sign", "discharge-positive"),
}


@pytest.mark.parametrize("kind", WRONG)
def test_a_wrong_unit_or_sign_gives_no_date_and_names_the_setting_that_fixes_it(lab, clean, make_lab, kind):
    wrong, key, value = WRONG[kind]
    for part in (wrong[:200], wrong[200:]):  # within the first hours, and ever after
        receive(lab, arrays(part))
        assert f'{key} = "{value}"' in status(lab)["warning"] and status(lab)["eol_day"] is None
    assert not view(lab, "discharges", cell_id="c")

    cell_edits.correct(lab, "c", Source(**{key: value}), ALWAYS)
    assert results(lab) == results(lab, "clean")

    mended = make_lab(mqtt={"sources": [{key: value}]})
    receive(mended, arrays(wrong))
    assert results(mended) == results(lab, "clean")


def test_a_logger_that_turns_to_milliamperes_midway_loses_its_date(lab):
    row = load(lab, "c", CELL[:-400], WRONG["milliamperes"][0][-400:])
    assert "current_unit" in row["warning"] and row["eol_day"] is None
    assert not view(lab, "forecast_curve", cell_id="c")


def test_milliseconds_are_read_as_such_and_the_setting_is_named(lab, clean):
    receive(lab, arrays(replace(CELL, time_s=CELL.time_s * 1000)))
    assert 'time_unit = "ms"' in status(lab)["warning"]
    assert results(lab, views=DERIVED) == results(lab, "clean", DERIVED)


@pytest.mark.parametrize("logged", [True, False])
def test_days_of_rest_put_the_date_back_by_as_much(lab, clean, logged):
    dates = []
    for day in (3.2, 4.2, 5.2, 6.2, 7.2):
        cut = int(np.flatnonzero((np.abs(CELL.current_a) < 0.002) & (CELL.time_s < START_S + day * DAY_S))[-1])
        rest = [sample(CELL.time_s[cut] + s, 0.0, 2.9) for s in range(600, 3 * DAY_S, 600)] if logged else []
        row = load(lab, f"c{day}", join_samples([CELL[: cut + 1], *rest, shifted(CELL[cut + 1 :], 3 * DAY_S)]))
        assert row["state"] == "running" and row["capacity_ah"] == pytest.approx(clean["capacity_ah"], rel=0.002)
        assert view(lab, "forecast_curve", cell_id=f"c{day}")[0]["day"] > row["day"] - 0.5
        resting = [one for one in view(lab, "forecast_history", cell_id=f"c{day}") if day + 0.4 < one["day"] < day + 3]
        ahead = [one["eol_day"] - one["day"] for one in resting]
        assert ahead == [pytest.approx(days) for days in ahead[:1]] * 5 * logged  # a resting cell does not age
        dates.append(row["eol_day"] - 3)
    assert dates == pytest.approx([clean["eol_day"]] * 5, rel=0.04)


def test_a_reused_channel_forecasts_the_new_cell_and_can_be_split(lab):
    old = simulate(SimulatedCell(ageing=2.0), START_S, None, 30)
    new = simulate(SimulatedCell(seed=1), old.time_s[-1] + 600, 8, 30)
    ended = load(lab, "c", old)
    assert ended["state"] == "end_of_life"
    alone = load(lab, "new alone", new)

    row = load(lab, "c", new)
    assert row["state"] == "running" and "cell split c" in row["warning"]
    assert row["remaining_days"] == pytest.approx(alone["remaining_days"], rel=0.2)

    assert cell_edits.split(lab, "c", "old", None) == len(old)
    assert status(lab, "old") == ended | {"cell_id": "old"}
    assert results(lab) == results(lab, "new alone")


def test_a_cell_that_no_entry_matches_is_worked_out_and_again_once_it_has_one(lab, clean, make_lab):
    untyped = make_lab(cell_types={"lfp": LFP | {"cells": ["lfp-*"]}})
    assert load(untyped, "c", CELL) == clean | {"cell_id": "c"}

    own = {"own": LFP | {"eol_fraction": 0.9}}
    typed, fresh = make_lab(untyped.settings.storage.url, cell_types=own), make_lab(cell_types=own)
    assert not settings_notes(untyped) and "results of c were worked out with other" in settings_notes(typed)[0]
    adopt_settings(typed)
    receive(typed)
    load(fresh, "c", CELL)
    assert results(typed) == results(fresh) and not settings_notes(typed)


def test_a_changed_cell_type_gives_what_a_fresh_lab_would(lab, clean, make_lab):
    changed = {"a123-lfp": LFP | {"eol_fraction": 0.9, "nominal_capacity_ah": 1.08}}
    reopened, fresh = make_lab(lab.settings.storage.url, cell_types=changed), make_lab(cell_types=changed)
    assert cell_edits.rebuild(reopened, "clean")
    assert load(fresh, "clean", CELL)["eol_day"] < clean["eol_day"]
    assert results(reopened, "clean") == results(fresh, "clean")
