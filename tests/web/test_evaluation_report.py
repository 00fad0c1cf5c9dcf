"""`fadecast evaluate`, and its report in a real browser."""

import json

import numpy as np
import pandas as pd

from fadecast.simulation.cycling import simulate
from fadecast.workspace import open_lab
from support.bench import BenchCell
from support.bench_protocols import Protocol, Routine, Storage, run_protocol
from support.cycles import START_S
from support.fleets import FLEET
from support.labs import load


def with_cells(site, count):
    with open_lab(site.settings) as lab:
        for n in range(count):
            load(lab, f"<b>'{n}", simulate(FLEET[n], START_S, None, 120))
    return site


def test_it_prints_both_modes_and_writes_a_report_that_needs_no_network(make_site, browser, tmp_path):
    site, report = with_cells(make_site(), 6), tmp_path / "evaluation_report.html"
    printed = site.run("evaluate", "--mode", "all", "--splits", 1, "--report", report).stdout
    for words in (
        "cycle 100",
        "the general model",
        "Move between",
        "straight line",
        "Knee error",
        "nelder-mead",
        "Gaussian process",
        "training_cells = 5",
    ):
        assert words in printed
    with browser.new_page() as page:
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(report.as_uri())
        assert page.locator(".chart:has(.scatterlayer .trace)").count() == page.locator(".chart").count() == 14
        assert requests == [report.as_uri()] and not errors


def test_a_seed_gives_the_same_figures_again_and_no_model_changes(make_site, tmp_path):
    site = with_cells(make_site(), 4)
    models = site.sql("SELECT * FROM models")
    first, second = (
        json.loads(site.run("evaluate", "--json", "--seed", 7, "--report", tmp_path / "r.html").stdout) for _ in "12"
    )
    assert first == second and first["live"]["50 %"]["cells"] == first["general"]["50 %"]["cells"] == 4
    assert 0 < first["steadiness"]["move_median"] < first["steadiness"]["move_p95"] < 10
    assert site.sql("SELECT * FROM models") == models


def test_too_few_cells_and_a_wrong_report_path_are_explained(make_site, tmp_path):
    site = with_cells(make_site(), 1)
    assert "and there are 1" in site.run("evaluate", "--report", tmp_path / "r.html", status=1).stderr
    assert "--report" in site.run("evaluate", "--report", site.database, status=2).stderr


def figures(site, tmp_path, *options):
    return json.loads(site.run("evaluate", "--json", "--report", tmp_path / "r.html", *options).stdout)


def write_table(file, lives, axis="cycle", step=1):
    """Cells that reach 80 % at these ages, by fade that speeds up."""
    ages = [np.arange(0, 1.2 * life, step) for life in lives]
    cells = [
        pd.DataFrame({"cell": f"{file.stem}{n}", axis: age, "capacity_ah": 2 - 0.2 * (age / life + (age / life) ** 3)})
        for n, (age, life) in enumerate(zip(ages, lives, strict=True))
    ]
    pd.concat(cells).to_csv(file, index=False)
    return file


def test_two_finished_cells_are_scored_by_the_general_model(make_site, tmp_path):
    found = figures(with_cells(make_site(), 2), tmp_path)
    assert found["live"] == found["general"] and found["live"]["90 %"]["cells"] == 2
    assert found["live"]["90 %"]["eol_median"] < 10


def test_storage_tests_are_scored_by_the_general_model(make_site, tmp_path):
    site, shelved = make_site(), Protocol(180, Storage(), Routine(0.5, 0.5), checkup_every_days=14, log_s=120)
    with open_lab(site.settings) as lab:
        for days in (700, 750):
            cell = BenchCell(lambda day, days=days: 1 - day / days)
            load(lab, f"shelf{days}", run_protocol(cell, shelved, START_S)[0])
    scores = figures(site, tmp_path)["general"]["75 %"]
    assert (scores["cells"], scores["coverage"]) == (2, 100) and scores["eol_median"] < 10


def test_stored_capacity_tables_are_scored_with_each_other_as_peers(make_site, tmp_path):
    site = make_site()
    site.run("import", write_table(tmp_path / "stored.csv", (600, 660), "day", 30))
    scores = figures(site, tmp_path)["tables"]["50 %"]
    assert (scores["cells"], scores["coverage"]) == (2, 100) and scores["eol_median"] < 20


def test_a_folder_of_tables_is_scored_set_by_set_and_peers_help(make_site, tmp_path):
    site, folder = make_site(), tmp_path / "tables"
    folder.mkdir()
    write_table(folder / "cycled.csv", (400, 420, 440))
    write_table(folder / "stored.csv", (600, 660), "day", 30)
    found = figures(site, tmp_path, "--tables", folder)
    assert [(one["name"], one["alone"]["50 %"]["cells"]) for one in found["data_sets"]] == [
        ("cycled.csv", 3),
        ("stored.csv", 2),
    ]
    assert found["overall"]["with_peers"]["25 %"]["eol_median"] < found["overall"]["alone"]["25 %"]["eol_median"]
    assert "three families" in site.run("evaluate", "--tables", folder, "--refit", status=2).stderr
    (folder / "datasets.csv").write_text("dataset,family\ncycled,a\n")
    assert "score_at_percent" in site.run("evaluate", "--tables", folder, status=1).stderr
