"""The cell's charts, the groups, the track record and the weekly report, in real Chromium."""

import csv
import time
from statistics import median

import pytest
from playwright.sync_api import expect

from fadecast.lab.edits import corrections
from fadecast.lab.edits.attribute_edits import set_attributes
from fadecast.samples import DAY_S, Samples
from fadecast.simulation.cycling import SimulatedCell, simulate, true_life_days
from fadecast.web.server import start_web
from fadecast.workspace import open_lab
from support.browsing import drawn, fits, follow, visit
from support.labs import load
from support.processes import Site

LONG, SHORT = '<a href="x">long</a> &amp; %{y}', "=1+1<br>"
QUICK = SimulatedCell(ageing=2.0)
PHONE = {"width": 375, "height": 700}


def run_until_now(days):
    return simulate(QUICK, time.time() - days * DAY_S, days, step_s=30)


@pytest.fixture(scope="module")
def site(tmp_path_factory, browser):
    """Cells with samples, and two groups from a capacity table that has cycles but no days."""
    site = Site(tmp_path_factory.mktemp("charts"))
    with (site.folder / "table.csv").open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["cell", "group", "cycle", "capacity_ah"])
        for number, life in enumerate((1500, 1600, 500, 540)):
            group = LONG if life > 1000 else SHORT
            table.writerows([f"t{number}", group, n, 2 - 0.4 * (n / life) ** 1.3] for n in range(1, 700, 20))
    site.run("import", "table.csv")
    with open_lab(site.settings) as lab:
        load(lab, "ended", run_until_now(true_life_days(QUICK) + 1))
        load(lab, "running", run_until_now(7))
        hot = run_until_now(2)
        load(lab, "warned", Samples(*hot.columns[:3], hot.temperature_c + 273.15))
        server = start_web(lab, None)
        yield site
        server.stop()


def saved(page, chart, kind):
    with page.expect_download() as download:
        page.locator(f"[data-chart={chart}][data-save={kind}]").click()
    return download.value.path().read_bytes()


def test_a_cell_is_charted_by_day_cycle_or_throughput_and_its_charts_are_saved(browser, site):
    cycles = site.sql("SELECT * FROM cycles WHERE cell_id = 'running' ORDER BY cycle")
    last = [row for row in cycles if row["is_reference"]][-1]
    with visit(browser, site, "/cell?id=running") as page:
        for words, name in (("Days", "day"), ("Cycles", "cycle"), ("Throughput", "throughput_ah")):
            drawn(page, "capacity", "Measured")
            page.get_by_label(words, exact=True).check()
            assert drawn(page, "capacity", "Measured")["x"][-1] == last[name]
            assert drawn(page, "capacity", "Forecast")["x"][-1] > 1.3 * last[name]
            assert drawn(page, "resistance", "Resistance, mΩ")["x"][-1] == cycles[-1][name]
        assert median(filter(None, drawn(page, "efficiency", "Efficiency, %")["y"])) == pytest.approx(100, abs=1)
        assert saved(page, "capacity", "png").startswith(b"\x89PNG")
        rows = list(csv.reader(saved(page, "capacity", "csv").decode("utf-8-sig").splitlines()))
        assert rows[0] == ["Series", "Throughput, Ah", "Health, %"]
        assert [float(row[2]) for row in rows if row[0] == "Measured"][-1] == last["soh_percent"]

        page.get_by_label("Compare cycles").fill("20, 99999")
        page.get_by_role("button", name="Show").click()
        expect(page.get_by_role("status")).to_have_text("No samples of cycle 99999.")
        assert drawn(page, "voltage", "Cycle 20")["x"][-1] == pytest.approx(cycles[19]["discharge_ah"], rel=0.02)
        assert min(filter(None, drawn(page, "dqdv", "Cycle 20")["y"])) < -2
        assert "axis=throughput_ah" in page.url and "cycles=20" in page.url
    assert len(site.get("/api/cycles.csv?id=running").splitlines()) == 1 + len(cycles)


def test_a_finished_cell_and_the_track_record_say_how_right_the_forecasts_were(browser, site):
    [cell] = site.sql("SELECT * FROM cell_status WHERE cell_id = 'ended'")
    [half] = site.sql("SELECT *, max(life_percent) FROM track_record WHERE cell_id = 'ended' AND life_percent < 50")
    error = f"{abs(half['error_percent']):.1f} %"
    with visit(browser, site, "/cell?id=ended", viewport=PHONE) as page:
        expect(page.locator("#summary")).to_contain_text(f"Life {cell['eol_cycle']:,.0f} cycles")
        expect(page.locator("#record tbody tr").nth(1)).to_contain_text(error)
        follow(page, page.get_by_role("link", name="whole lab's record"))
        page.get_by_role("searchbox").fill("ended")
        expect(page.locator("#cells .name")).to_have_text(["ended"])
        expect(page.locator("#backtests .card").nth(1)).to_contain_text(
            f"{error} The interval held for {half['held']} of 1"
        )
        assert (
            half["error_percent"]
            in drawn(page, "errors", "Backtest, held" if half["held"] else "Backtest, missed")["y"]
        )
        assert fits(page, PHONE["width"])


def test_a_cell_with_cycles_alone_gets_no_date_and_a_warning_leaves_room_on_a_phone(browser, site):
    with visit(browser, site, "/cell?id=t0", viewport=PHONE) as page:
        assert drawn(page, "capacity", "Measured")["x"][-1] == 681
        assert drawn(page, "capacity", "Forecast")["x"][-1] > 1000
        expect(page.locator("#summary .figure").first).to_contain_text("Cycle ")
        expect(page.locator("#axis label:visible")).to_have_text(["Cycles"])
        expect(page.locator("#samples")).to_be_hidden()
        page.goto(site.url + "/cell?id=warned")
        assert page.locator(".notice").bounding_box()["height"] < PHONE["height"] / 5
        page.locator(".notice summary").click()
        expect(page.locator(".notice p")).to_be_visible()
        expect(page.locator(".notice p")).to_contain_text("temperature_unit")


def test_points_are_drawn_by_their_role_and_in_the_chosen_unit(browser, site):
    with open_lab(site.settings) as lab:
        corrections.ignore(lab, "t1", [21])
        set_attributes(lab, "t1", {"mass_g": "10"})
    with visit(browser, site, "/cell?id=t1", viewport=PHONE) as page:
        assert drawn(page, "capacity", "Ignored")["x"] == [21]
        expect(page.locator("#capacity .legendtext")).to_have_text(["90 % interval", "Ignored", "Measured", "Forecast"])
        expect(page.locator("#unit label:visible")).to_have_text(["Health", "Ah", "mAh/g"])
        page.get_by_label("mAh/g").check()
        expect(page.locator("#capacity .ytitle")).to_have_text("Capacity, mAh/g")
        measured, ahead = (drawn(page, "capacity", name)["y"] for name in ("Measured", "Forecast"))
        assert (measured[0], ahead[0]) == pytest.approx((200, measured[-1]), abs=1)
        assert fits(page, PHONE["width"])


def test_groups_are_compared_and_their_names_stay_text(browser, site):
    with visit(browser, site, "/groups", viewport=PHONE) as page:
        expect(page.locator("#pairs .name")).to_have_text([LONG, SHORT])
        expect(page.locator("#verdict")).to_contain_text("1 of 1 comparison settled")
        expect(page.locator("#overlay .legendtext")).to_have_text([LONG, SHORT])
        names = {row[0] for row in csv.reader(saved(page, "overlay", "csv").decode("utf-8-sig").splitlines())}
        assert {LONG, f"{LONG}, forecast", f"'{SHORT}"} <= names
        assert fits(page, PHONE["width"])
        follow(page, page.get_by_role("checkbox", name=LONG))
        expect(page.locator("#groups .name")).to_have_text([SHORT])
        page.locator("#groups .name").click()
        expect(page.locator("#cells a.name")).to_have_text(["t2", "t3"])


def test_the_report_opens_with_no_server(browser, site):
    site.run("report", "--output", "week.html")
    with browser.new_context(offline=True, viewport=PHONE) as context:
        context.set_default_timeout(60_000)
        page = context.new_page()
        page.goto((site.folder / "week.html").as_uri())
        expect(page.locator("#ended td:first-child")).to_have_text(["ended", "t2", "t3"])
        expect(page.locator("#undated td:first-child")).to_have_text(["t0", "t1"])
        expect(page.locator("#troubles")).to_contain_text("kelvin")
        expect(page.locator("#groups .name")).to_have_text([LONG, SHORT] * 2)
        expect(page.locator("a, script, img")).to_have_count(0)
        assert fits(page, PHONE["width"])


def test_forecasts_from_a_model_that_had_seen_the_cell_are_not_scored(site):
    assert 'title="ended"' in site.get("/track-record")
    with open_lab(site.settings) as lab:
        for trained_on in (1, 0):
            with lab.db.write() as connection:
                connection.exec_driver_sql(f"UPDATE forecasts SET trained_on = {trained_on}")
            assert ("nothing to score" in site.get("/track-record")) == bool(trained_on)
