import json
import subprocess
import sys

from fadecast.simulation.cycling import SimulatedCell, simulate
from fadecast.workspace import open_lab
from support.labs import load
from support.processes import wait_for


def test_serve_shows_a_database_with_no_daemon_and_leaves_it_as_it_was(make_site):
    site = make_site()
    with open_lab(site.settings) as lab:
        stored = load(lab, "c", simulate(SimulatedCell(), 1_767_225_600.0, 4))
    before = site.database.read_bytes()
    site.configure(cell_types={"other": {"nominal_capacity_ah": 5.0, "min_voltage": 2.5, "max_voltage": 4.2}})
    site.process = subprocess.Popen(site.command("serve"), stdout=subprocess.PIPE, text=True)
    with site.process.stdout as output:
        assert site.url in output.readline()
        wait_for(lambda: site.health() == {"status": "ok"})
        assert f"{stored['soh_percent']:.1f}" in site.get("/")
        assert stored["model_id"] in site.get("/cell?id=c")
        assert json.loads(site.get("/api/cell?id=c"))["status"]["eol_day"] == stored["eol_day"]
        site.process.terminate()
        assert site.process.wait(60) == 0
    assert site.database.read_bytes() == before


def test_serve_does_not_make_a_missing_database(make_site):
    site = make_site()
    assert "no database" in site.run("serve", status=1).stderr
    assert list(site.folder.iterdir()) == [site.config]


def test_the_web_server_brings_no_heavy_library_into_the_daemon():
    code = "import sys, fadecast.web.server; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout.split()
    assert "uvicorn" in loaded
    assert not {"pandas", "sklearn", "plotly"}.intersection(loaded)
