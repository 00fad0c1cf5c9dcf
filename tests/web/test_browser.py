"""Real Chromium on a running daemon. Every test also fails on a console error or a request to another host."""

import json
import re
import subprocess
import time

import pytest
from playwright.sync_api import expect

from fadecast.samples import DAY_S
from fadecast.simulation.cycling import SimulatedCell, simulate, true_life_days
from support.browsing import drawn, fits, follow, visit
from support.processes import Site

AWKWARD_IDS = ('<img src=x onerror="alert(1)">', "a/../b?c=1#d&e", "..", "='100%' \\ %2F")
NOTE = '</p><script>alert("note")</script>'
REFRESH_MS = 5000


def run_until(days, hours_ago=0.0):
    return simulate(SimulatedCell(), time.time() - days * DAY_S - hours_ago * 3600, days, step_s=30)


def feed(site, cells):
    expected = site.sample_count() + sum(map(len, cells.values()))
    site.send(cells)
    site.settle(expected)


@pytest.fixture(scope="module")
def site(tmp_path_factory, browser):
    site = Site(tmp_path_factory.mktemp("site"))
    try:
        site.start()
        old_days = 0.92 * true_life_days(SimulatedCell())
        cells = {"lfp-young": run_until(6), "lfp-old": run_until(old_days), "lfp-quiet": run_until(9, hours_ago=5)}
        feed(site, cells | {cell_id: run_until(2) for cell_id in AWKWARD_IDS})
        feed(site, {f"spare-{number:02}": run_until(0.001) for number in range(30)})
        site.run("cell", "note", AWKWARD_IDS[0], NOTE)
        yield site
    finally:
        site.kill()


def names(page):
    return page.locator("#cells tbody .name")


def test_the_lab_page_leads_with_what_needs_attention(browser, site):
    with visit(browser, site) as page:
        expect(page.locator(".attention", has_text="Ending within 7 days").locator(".name")).to_have_text(["lfp-old"])
        expect(page.locator(".attention", has_text="Gone quiet").locator(".name")).to_have_text(["lfp-quiet"])
        expect(page.locator("#timeline .name").first).to_have_text("lfp-old")
        expect(page.locator("#cells tbody tr").first).to_contain_text(re.compile(r"lfp-old.*%.*\sto\s", re.DOTALL))
        page.get_by_role("link", name="Gone quiet").click()
        expect(names(page)).to_have_text(["lfp-quiet"])


def test_the_table_pages_filters_sorts_and_downloads(browser, site):
    with visit(browser, site, "/?q=spare") as page:
        expect(names(page)).to_have_count(25)
        page.get_by_role("link", name="Next").click()
        expect(names(page)).to_have_text([f"spare-{number}" for number in range(25, 30)])
        page.get_by_role("searchbox").fill("LFP-")
        expect(names(page)).to_have_count(3)
        page.get_by_role("link", name="Health").click()
        expect(names(page)).to_have_text(["lfp-old", "lfp-quiet", "lfp-young"])
        expect(page.locator("th[aria-sort=ascending]")).to_have_text("Health")
        page.get_by_role("link", name="Health").click()
        expect(names(page)).to_have_text(["lfp-young", "lfp-quiet", "lfp-old"])
        page.get_by_label("Show").select_option("ending")
        expect(names(page)).to_have_text(["lfp-old"])
        with page.expect_download() as download:
            page.get_by_role("link", name="CSV").click()
        assert [line.split(",")[0] for line in download.value.path().read_text("utf-8").splitlines()[1:]] == ["lfp-old"]


@pytest.mark.parametrize(("width", "scheme"), [(1400, "light"), (375, "dark")])
def test_links_lead_to_a_cell_and_its_model_and_every_page_fits(browser, site, width, scheme):
    [old] = site.sql("SELECT * FROM cell_status WHERE cell_id = 'lfp-old'")
    with visit(browser, site, viewport={"width": width, "height": 800}, color_scheme=scheme) as page:
        assert fits(page, width)
        follow(page, names(page).first)
        assert drawn(page, "capacity", "Measured")["y"][-1] == pytest.approx(old["soh_percent"], abs=0.5)
        assert drawn(page, "history", "Predicted end")["y"][-1] == pytest.approx(old["eol_day"])
        assert max(drawn(page, "samples", "Voltage, V")["y"]) == pytest.approx(3.6, abs=0.01)
        expect(page.locator("#capacity")).to_contain_text(re.compile("(?=.*End of life, 80 %)(?=.*Knee)(?=.*interval)"))
        page.get_by_label("Feature").select_option("current_1_2")
        [window] = site.sql("SELECT current_1_2 FROM window_features WHERE cell_id = 'lfp-old' ORDER BY day LIMIT 1")
        assert drawn(page, "features", "Share")["y"][0] == pytest.approx(100 * window["current_1_2"])
        assert fits(page, width)

        follow(page, page.locator("#explanation").get_by_role("link", name=old["model_id"]))
        submodels = json.loads(site.get(f"/api/model?id={old['model_id']}"))["submodels"]
        assert drawn(page, "fit", "Sub-models")["x"][::3] == [submodel["low"] for submodel in submodels]
        assert fits(page, width)


def test_awkward_ids_and_notes_stay_text_and_their_links_work(browser, site):
    with visit(browser, site) as page:
        for cell_id in AWKWARD_IDS:
            page.goto(site.url)
            follow(page, page.locator("#cells").get_by_role("link", name=cell_id, exact=True))
            expect(page.locator("h1")).to_have_text(cell_id)
            assert len(drawn(page, "capacity", "Measured")["x"]) > 50
            expect(page.locator("main img, main script")).to_have_count(0)
            assert (NOTE in page.locator("#summary").inner_text()) == (cell_id == AWKWARD_IDS[0])


def test_a_new_forecast_arrives_on_open_pages(browser, site):
    samples = run_until(8)
    half = len(samples) // 2
    feed(site, {"growing": samples[:half]})
    with visit(browser, site, "/?q=growing") as lab_page:
        cell_page = lab_page.context.new_page()
        cell_page.goto(site.url + "/cell?id=growing")
        forecasts_before = len(drawn(cell_page, "history", "Predicted end")["x"])
        feed(site, {"growing": samples[half:]})
        [now] = site.sql("SELECT * FROM cell_status WHERE cell_id = 'growing'")
        lab_page.clock.fast_forward(REFRESH_MS)
        expect(lab_page.locator("#cells tbody")).to_contain_text(f"{now['remaining_days']:.1f} d")
        expect(cell_page.locator("#summary")).to_contain_text(f"{now['remaining_days']:.1f} days")
        expect(cell_page.locator("#history .trace:has(.js-line) .point")).to_have_count(
            len(site.sql("SELECT day FROM forecast_history WHERE cell_id = 'growing' AND eol_day IS NOT NULL"))
        )
        assert len(drawn(cell_page, "history", "Predicted end")["x"]) == forecasts_before + 8


def test_an_empty_lab_shows_a_command_that_brings_the_first_cell(browser, make_site):
    site = make_site()
    site.env["FADECAST_WEB_TOKEN"] = "letmein"
    site.start()
    with visit(browser, site, http_credentials={"username": "me", "password": "letmein"}) as page:
        # A shell expands the command, so that the test needs no MQTT client besides paho.
        command = page.locator("pre").first.inner_text().replace("mosquitto_pub", r"printf '%s\n'")
        words = subprocess.check_output(command, shell=True, text=True).splitlines()
        options = dict(zip(words[::2], words[1::2], strict=True))
        assert int(options["-p"]) == site.settings.mqtt.port
        site.publish(options["-t"], options["-m"])
        site.settle(1)
        page.clock.fast_forward(REFRESH_MS)
        expect(names(page)).to_have_text(["cell-1"])


def test_a_page_says_when_its_server_has_gone(browser, make_site):
    site = make_site().start()
    with browser.new_context() as context:
        context.set_default_timeout(60_000)
        context.clock.install()
        page = context.new_page()
        page.goto(site.url)
        expect(page.get_by_role("alert")).to_be_hidden()
        site.stop()
        page.clock.fast_forward(REFRESH_MS)
        expect(page.get_by_role("alert")).to_contain_text("may be out of date")
