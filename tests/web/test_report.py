"""`fadecast evaluate`, and its report in a real browser."""

import json

from fadecast.simulation.cycling import simulate
from fadecast.workspace import open_lab
from support.cycles import START_S
from support.fleets import FLEET
from support.labs import load


def with_cells(site, count):
    with open_lab(site.settings) as lab:
        for n in range(count):
            load(lab, f"<b>'{n}", simulate(FLEET[n], START_S, None, 120))
    return site


def test_it_prints_both_modes_and_writes_a_report_that_needs_no_network(make_site, browser, tmp_path):
    site, report = with_cells(make_site(), 6), tmp_path / "report.html"
    printed = site.run("evaluate", "--mode", "all", "--splits", 1, "--report", report).stdout
    for words in ("cycle 100", "straight line", "Knee error", "nelder-mead", "Gaussian process", "training_cells = 5"):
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
    assert first == second and first["live"]["50 %"]["cells"] == 4
    assert site.sql("SELECT * FROM models") == models


def test_too_few_cells_and_a_wrong_report_path_are_explained(make_site, tmp_path):
    site = with_cells(make_site(), 1)
    assert "and there are 1" in site.run("evaluate", "--report", tmp_path / "r.html", status=1).stderr
    assert "--report" in site.run("evaluate", "--report", site.database, status=2).stderr
