import csv
import io
import json
import subprocess
import sys

import pytest

from fadecast.simulation.cycling import SimulatedCell, simulate
from fadecast.workspace import open_lab
from support.cycles import START_S
from support.labs import load
from support.processes import Site

AWKWARD = '=1+1 [bold]"A"[/bold] :smile: <b>'
NOTE = "@SUM(A1) [red]x\x1b[2J"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("commands"))
    with open_lab(site.settings) as lab:
        load(lab, "older", simulate(SimulatedCell(), START_S, 15, 30))
        load(lab, AWKWARD, simulate(SimulatedCell(), START_S, 5, 30))
    site.run("cell", "note", AWKWARD, NOTE)
    return site


def test_status_lists_the_soonest_end_first_with_the_views_figures(site):
    lines = site.run("status").stdout.splitlines()[2:]
    rows = site.sql("SELECT * FROM cell_status ORDER BY remaining_days")
    for line, row in zip(lines, rows, strict=True):
        assert line.startswith(row["cell_id"]) and f"{row['eol_day']:.1f}" in line and row["eol_at"][:10] in line
    assert json.loads(site.run("status", "--json").stdout) == site.sql("SELECT * FROM cell_status ORDER BY cell_id")


def test_show_explains_a_forecast(site):
    said = site.run("show", "older").stdout
    assert all(part in said for part in ("90 % interval", "Sub-model", "voltage_2_3", "most similar past cells"))


def test_ids_and_notes_stay_text_in_the_terminal_and_in_csv(site):
    said = site.run("show", AWKWARD).stdout
    assert AWKWARD in said and r"@SUM(A1) [red]x\x1b[2J" in said and "\x1b" not in said
    row = next(csv.DictReader(io.StringIO(site.run("status", "--csv").stdout)))
    assert (row["cell_id"], row["note"]) == ("'" + AWKWARD, "'" + NOTE)


def test_a_model_goes_through_a_file_and_a_damaged_one_changes_nothing(site, make_site):
    other = make_site(cell_types={"own": {"nominal_capacity_ah": 1.1, "min_voltage": 2, "max_voltage": 3.6}})
    file = other.folder / "a.model"
    site.run("models", "export", "a123-lfp", file)
    other.run("models", "load", file, "--activate")
    file.write_bytes(file.read_bytes()[:-100])
    assert "damaged" in other.run("models", "load", file, "--activate", status=1).stderr
    [model] = json.loads(other.run("models", "--json").stdout)
    assert (model["cell_type"], model["is_active"], model["source"]) == ("own", 1, "loaded")


@pytest.mark.parametrize(
    ("arguments", "status", "wanted"),
    [
        (["show", "nobody"], 1, "`fadecast status` lists them"),
        (["status", "--json", "--csv"], 2, "one of"),
        (["train"], 1, "needs 3 cells that have reached their end of life"),
        (["train", "--type", "nmc"], 2, "a123-lfp"),
        (["models", "activate", "none"], 1, "`fadecast models` lists them"),
        (["cell", "split", "older", "first"], 2, "--at"),
        (["cell", "correct", "older"], 2, "--current-unit"),
        (["backup", "no/such/folder/copy.db"], 1, "Check its folder"),
    ],
)
def test_a_wrong_call_names_the_cause_and_the_fix(site, arguments, status, wanted):
    assert wanted in site.run(*arguments, status=status).stderr


def test_status_before_any_data_makes_no_database(make_site):
    site = make_site()
    assert site.run("status", "--json").stdout.strip() == "[]" and not site.database.exists()


@pytest.mark.parametrize(
    ("command", "also"), [("--help", {"numpy", "sqlalchemy", "pydantic", "msgspec"}), ("status", set())]
)
def test_quick_commands_load_no_heavy_library(site, command, also):
    arguments = [sys.executable, "-X", "importtime", *site.command(command)[1:]]
    log = subprocess.run(arguments, capture_output=True, text=True, check=True).stderr
    loaded = {line.split("|")[-1].strip() for line in log.splitlines()}
    assert "typer" in loaded
    assert not loaded & ({"pandas", "scipy", "sklearn", "pyarrow", "plotly", "fastapi", "alembic", "h5py"} | also)
