"""Whole cells through a real broker into a running daemon, read back with plain sqlite3."""

import io
import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from fadecast.feeds.replay import replay_cells
from fadecast.simulation.cycling import fleet, simulate, true_capacities, true_life_days
from support.cycles import START_S, write_parquet
from support.data import data_folder
from support.exports import short_test
from support.labs import LFP
from support.processes import Site
from support.recorded import Recorded, nearest, severson_and_attia


def simulated(folder):
    cells = []
    for number, cell in enumerate(fleet(10, seed=3)):
        samples = simulate(cell, START_S - 1e8 + 9000 * number, None, 15 if number < 2 else 60)
        path = write_parquet(folder / f"sim{number}.bdf.parquet", samples)
        day, capacity_ah = true_capacities(cell)
        seen = day < np.ptp(samples.time_s) / 86400
        cells.append(Recorded(f"sim{number}", path, day[seen], capacity_ah[seen], true_life_days(cell)))
    return cells[2:], cells[:2]


def replayed(folder, make_cells):
    """A daemon that was restarted partway through a replay, with a model fitted to other cells."""
    training, cells = make_cells(folder)
    types = {"lfp": {key: value for key, value in LFP.items() if key != "pretrained"}}
    teacher, site = Site(folder / "teacher", cell_types=types), Site(folder / "lab", cell_types=types)
    teacher.run("import", *(cell.path for cell in training))
    teacher.run("train")
    teacher.run("models", "export", "lfp", folder / "other.model")
    site.run("models", "load", folder / "other.model", "--activate")
    try:
        site.start().run("replay", *(cell.path for cell in cells), "--until-day", 17.5)
        site.stop()
        site.start().run("replay", *(cell.path for cell in cells))
        site.settle(sum(len(cell.table()) for cell in cells))
        site.stop()
    finally:
        site.kill()
    return site, cells


@pytest.mark.parametrize("make_cells", [simulated, severson_and_attia])
def test_whole_cells_replay_to_the_right_results(tmp_path, make_cells):
    site, cells = replayed(tmp_path, make_cells)
    [model] = site.sql("SELECT * FROM models WHERE is_active")
    for cell in cells:
        check_every_sample_is_stored_once(site, cell)
        check_capacities(site, cell)
        check_features(site, cell)
        check_forecasts(site, cell, model["model_id"])
        check_alerts(site, cell)
    assert {row["cell_id"] for row in json.loads(site.run("status", "--json").stdout)} == {c.cell_id for c in cells}


def check_every_sample_is_stored_once(site, cell):
    sent, stored = cell.table(), pd.read_csv(io.StringIO(site.run("export", cell.cell_id).stdout))
    assert site.sql("SELECT sample_count FROM cell_status WHERE cell_id = ?", cell.cell_id)[0] == {
        "sample_count": len(sent)
    }
    for name, label in (("unix_time_second", "Unix Time / s"), ("current_ampere", "Current / A")):
        np.testing.assert_allclose(stored[label], sent[name], rtol=0, atol=1e-6)


def check_capacities(site, cell):
    found = pd.DataFrame(site.sql("SELECT * FROM discharges WHERE cell_id = ? AND is_full ORDER BY day", cell.cell_id))
    counted_ah = found.capacity_ah.to_numpy()[nearest(cell.end_day, found.day)]
    assert np.mean(np.abs(counted_ah / cell.capacity_ah - 1) < 0.002) >= 0.99


def check_features(site, cell):
    """Against the paper's definition, worked directly on the samples with no histogram."""
    table = cell.table()
    time_s, volts = table.unix_time_second.to_numpy(), table.voltage_volt.to_numpy()
    c_rate = table.current_ampere.to_numpy() / 1.1
    variables = {"current": c_rate, "voltage": volts, "temperature": table.surface_temperature_celsius.to_numpy()}
    variables |= {"power": c_rate * volts, "abs_current": abs(c_rate), "abs_power": abs(c_rate * volts)}
    bounds = {row["variable"]: row for row in site.sql("SELECT * FROM region_bounds")}
    halfway_s = np.r_[time_s[0], (time_s[1:] + time_s[:-1]) / 2, time_s[-1]]
    windows = site.sql("SELECT * FROM window_features WHERE cell_id = ?", cell.cell_id)
    assert len(windows) == time_s[-1] // 43_200 - time_s[0] // 43_200
    for window in windows:
        start_s = pd.Timestamp(window["window_start"]).timestamp()
        seconds = np.diff(np.clip(halfway_s, start_s, start_s + 43_200))
        inside = np.flatnonzero(seconds)
        for name, values in variables.items():
            for low, high in combinations(range(1, 5), 2):
                value = values[inside] + 1e-9  # one that lies on a bound counts above it
                between = (value >= bounds[name][f"bound_{low}"]) & (value < bounds[name][f"bound_{high}"])
                share = seconds[inside] @ between / seconds.sum()
                assert window[f"{name}_{low}_{high}"] == pytest.approx(share, abs=0.002)


def check_forecasts(site, cell, model_id):
    history = site.sql("SELECT * FROM forecast_history WHERE cell_id = ? ORDER BY day", cell.cell_id)
    assert {row["model_id"] for row in history} == {model_id}
    late = [row for row in history if row["day"] <= 0.9 * cell.eol_day][-1]
    assert late["eol_day_low"] < late["eol_day"] < late["eol_day_high"]
    assert late["eol_day"] == pytest.approx(cell.eol_day, rel=0.06)
    [now] = site.sql("SELECT * FROM cell_status WHERE cell_id = ?", cell.cell_id)
    assert now["eol_day"] == pytest.approx(cell.eol_day, rel=0.01)
    assert (now["state"] == "end_of_life") == (cell.capacity_ah[-5:].max() < 0.88)


def check_alerts(site, cell):
    query = "SELECT kind FROM alerts WHERE cell_id = ? AND kind LIKE 'eol%' ORDER BY id"
    crossed = int(cell.capacity_ah[-5:].max() < 0.88)
    assert [row["kind"] for row in site.sql(query, cell.cell_id)] == ["eol_near", "eol_reached"][: 1 + crossed]


def test_the_measured_calce_and_nasa_cells_go_through_the_daemon(make_site):
    calce, nasa = data_folder("calce"), data_folder("nasa")
    types = {
        "calce": {"cells": ["CS2*"], "nominal_capacity_ah": 1.1, "min_voltage": 2.7, "max_voltage": 4.2},
        "nasa-2v7": {"cells": ["B0005"], "nominal_capacity_ah": 2.0, "min_voltage": 2.7, "max_voltage": 4.2},
        "nasa-2v5": {"nominal_capacity_ah": 2.0, "min_voltage": 2.5, "max_voltage": 4.2},
    }
    site = make_site(cell_types=types).start()
    site.run("replay", calce, nasa)
    tables = {file: pd.read_parquet(file) for folder in (calce, nasa) for file in sorted(folder.glob("*.parquet"))}
    measured = [t.dropna(subset=["current_ampere", "voltage_volt"]) for t in tables.values()]  # B0018 has blank rows
    distinct = [t.drop(columns="test_time_second").drop_duplicates() for t in measured]
    site.settle(sum(map(len, distinct)))
    assert len(tables) == 6 and site.sample_count() == sum(map(len, distinct))
    for file, table in tables.items():
        name = file.name.split(".")[0]
        nominal_ah = 1.1 if file.parent == calce else 2.0
        truth = pd.read_csv(file.parent / f"truth/{name}.csv")
        truth["day"] = (truth.end_unix_second - table.unix_time_second.min()) / 86400
        full = pd.DataFrame(site.sql("SELECT * FROM discharges WHERE cell_id = ? AND is_full ORDER BY day", name))
        if name not in ("B0006", "B0018"):  # their truth counts to another cut-off
            error_ah = full.capacity_ah - truth.capacity_ah.to_numpy()[nearest(full.day, truth.day)]
            assert (error_ah.abs() < 0.01 * nominal_ah).sum() >= 0.95 * len(truth)
        # End of life is declared where the cycler's own capacity, glitches aside, has come to the threshold.
        [now] = site.sql("SELECT * FROM cell_status WHERE cell_id = ?", name)
        lasting_ah = truth.capacity_ah.rolling(5, center=True).median()[nearest(now["eol_day"], truth.day) + 2]
        assert now["state"] == "end_of_life" and 0.77 < lasting_ah / nominal_ah < 0.803
        history = site.sql("SELECT * FROM forecast_history WHERE cell_id = ? AND basis = 'observed'", name)
        assert {row["eol_day"] for row in history} == {now["eol_day"]}


def test_import_until_a_day_gives_the_forecasts_that_the_full_history_had_then(make_site, tmp_path):
    path = write_parquet(tmp_path / "cell.parquet", simulate(fleet(1)[0], START_S, None, 30))
    site = make_site()
    site.run("import", path, "--cell", "whole")
    site.run("import", path, "--cell", "part", "--until-day", 12.3)
    query = (
        "SELECT day, eol_day, eol_day_low, eol_day_high, model_id FROM forecast_history WHERE cell_id = ? AND day <= ?"
    )
    part = site.sql(query, "part", 1000)
    assert len(part) == 24 and part[-1]["eol_day"] and part == site.sql(query, "whole", 12.3)


def test_paced_cells_begin_together_and_no_sample_goes_early():
    clock_s, sent = [0.0], []
    tests = {"old": short_test(), "new": short_test(start_s=START_S - 1e7)}

    def sleep(seconds):
        clock_s[0] += seconds

    streams = {name: iter([test[:25], test[25:]]) for name, test in tests.items()}
    replay_cells(streams, lambda *message: sent.append((clock_s[0], *message)), 1000, lambda: clock_s[0], sleep)
    for name, test in tests.items():
        own = [(at_s, time_s) for at_s, cell, batch in sent if cell == name for time_s in batch.time_s]
        at_s, time_s = np.array(own).T
        assert time_s.tolist() == test.time_s.tolist()
        late_s = at_s - (time_s - time_s[0]) / 1000
        assert late_s.min() > -1e-9 and late_s.max() <= 0.1
