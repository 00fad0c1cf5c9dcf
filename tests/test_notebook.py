"""`fadecast.open` and `fadecast.forecast`, their examples, and the commands in the pages on groups and mending."""

import doctest
import re
import shlex
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import fadecast
from fadecast import notebook
from fadecast.lab.edits import cell_edits
from fadecast.simulation.cycling import SimulatedCell, simulate
from fadecast.workspace import open_lab
from support.cycles import START_S, draw, fading, write_parquet
from support.data import PROJECT
from support.labs import load, settings_for

CELL = simulate(SimulatedCell(), START_S, 11, 60)
TABLE = pd.DataFrame({"cycle": range(1, 301), "capacity_ah": [2 - n * 7e-4 for n in range(300)]})


def examples(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (PROJECT / "docs" / page).read_text("utf-8"), re.DOTALL)
    assert found
    return found


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    with open_lab(settings_for(f"sqlite:///{folder}/fadecast.db")) as lab:
        load(lab, "ch07", CELL)
        load(lab, "007", CELL[:5])
        cell_edits.set_group(lab, ["ch07", "007"], "01")
    return folder


def test_the_docstrings_and_recipes_run(folder, monkeypatch):
    monkeypatch.chdir(folder)
    failed, tried = doctest.testmod(notebook, globs={"fadecast": fadecast, "pd": pd})
    assert tried > 10 and not failed
    names = {}
    for code in examples("python.md", "python"):
        exec(code, names)
    assert len(names["one_cycle"]) > 10 and len(names["at_100"]) == 1


def test_the_commands_in_the_pages_run(make_site):
    site = make_site()
    for number, name in enumerate(("a1", "a2", "a3", "b1", "b2", "b3")):
        write_parquet(site.folder / f"{name}.parquet", draw(fading(1.05, 1 - number / 100, 3), step_s=300))
    site.run("import", *site.folder.glob("*.parquet"))
    for line in "".join(examples("groups.md", "sh") + examples("mending.md", "sh")).splitlines():
        site.run(*shlex.split(line)[1:])
    assert [row["cell_id"] for row in site.sql("SELECT cell_id FROM cell_status ORDER BY 1")] == [
        *("a2", "a3", "b1", "b2", "b3")
    ]


def test_importing_the_package_loads_nothing_slow():
    code = "import sys, fadecast; sys.exit(bool({'numpy', 'pandas', 'sqlalchemy', 'pydantic'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_lab_opens_by_its_settings_from_another_folder_and_keeps_its_types(folder, tmp_path):
    shutil.copy(folder / "fadecast.db", tmp_path / "own.db")
    (tmp_path / "config.toml").write_text('[storage]\nurl = "sqlite:///own.db"')
    with fadecast.open(tmp_path / "config.toml") as lab:
        assert lab.status()[["cell_id", "group_name"]].to_numpy().tolist() == [["007", "01"], ["ch07", "01"]]
        assert lab.status()["first_seen"][1] == lab.samples("ch07")["time"][0].floor("s")
        assert lab.curve("007").empty and lab.curve("007")["soh_low"].dtype == float
        with pytest.raises(fadecast.FadecastError, match="no cell called"):
            lab.cycles("7")
    for missing in (tmp_path / "none.db", f"sqlite:///{tmp_path}/none.db"):
        with pytest.raises(fadecast.FadecastError):
            fadecast.open(missing)
    assert not (tmp_path / "none.db").exists()


def test_a_frame_of_samples_gives_what_its_import_gave(folder):
    with fadecast.open(folder / "fadecast.db") as lab:
        result, stored = fadecast.forecast(lab.samples("ch07").set_index("time")), lab.status().iloc[1]
        assert result.curve["soh_percent"].tolist() == lab.curve("ch07")["soh_percent"].tolist()
    assert (result.eol_day, result.eol_day_low, result.sample_count) == (stored.eol_day, stored.eol_day_low, len(CELL))


def test_a_table_of_several_cells_gives_what_its_import_gives(make_site):
    ended = pd.DataFrame({"cycle": range(1, 701), "capacity_ah": [2 - n * 7e-4 for n in range(700)]})
    frame, site = pd.concat([TABLE.assign(cell="007"), ended.assign(cell="old")]), make_site()
    frame.to_csv(site.folder / "table.csv", index=False)
    site.run("import", "table.csv")
    [stored] = site.sql("SELECT eol_cycle FROM cell_status WHERE cell_id = '007'")
    assert fadecast.forecast(frame, cell="007").eol_cycle == pytest.approx(stored["eol_cycle"])
    with pytest.raises(fadecast.FadecastError, match="2 cells"):
        fadecast.forecast(frame)


@pytest.mark.parametrize(
    ("frame", "options", "cause"),
    [
        (TABLE[:0], {}, "no rows"),
        (pd.DataFrame({"x": [1, "a"], 2: [None, {}]}), {}, "capacity_ah"),
        (TABLE, {"eol_fraction": 80}, "eol_fraction"),
    ],
)
def test_a_frame_that_cannot_be_used_says_why(frame, options, cause):
    with pytest.raises(fadecast.FadecastError, match=cause):
        fadecast.forecast(frame, **options)


def test_a_lab_is_corrected_and_described_and_takes_a_corrected_table(make_lab, tmp_path):
    make_lab(f"sqlite:///{tmp_path}/own.db")
    with fadecast.open(tmp_path / "own.db") as lab:
        with pytest.raises(fadecast.FadecastError, match="does not name its cell"):
            lab.import_frame(TABLE)
        lab.import_frame(TABLE, "a")
        lab.import_frame(TABLE.assign(cell="b", temperature_c=45))
        assert lab.baseline("a", 101)["soh_percent"].tolist() == pytest.approx([89.6, 92.8], abs=0.1)
        lab.ignore("a", 5, pd.Series([7.0]), range(10, 13))
        lab.same("a")
        assert lab.cycles("a").query("role == 'ignored'")["cycle"].tolist() == [5, 7, 10, 11, 12]
        assert lab.corrections("a")["kind"].tolist() == ["baseline", "ignore", "ignore", "ignore", "same"]
        lab.unignore("a", "1-20"), lab.same("a", False), lab.baseline("a", None)
        assert lab.corrections("a").empty
        assert lab.set("a", mass_g=10).loc["after", "capacity_mah_g"] == pytest.approx(179, abs=0.2)
        assert lab.attributes().to_numpy().tolist() == [["a", "mass_g", "10"], ["b", "temperature_c", "45"]]
        assert lab.status(temperature_c=45.0)["cell_id"].tolist() == ["b"]
        assert pd.isna(lab.set("a", mass_g=None).loc["after", "capacity_mah_g"])
        mended = TABLE.assign(capacity_ah=2 - TABLE["cycle"] * 2e-3)
        with pytest.raises(fadecast.FadecastError, match="replace=True"):
            lab.import_frame(mended, "a")
        lab.import_frame(mended, "a", replace=True)
        assert lab.status()["state"][0] == "end_of_life" and set(lab.track_record()["is_backtest"]) == {1}


def test_a_lab_with_its_own_settings_is_not_changed_without_them(make_lab, tmp_path):
    make_lab(url := f"sqlite:///{tmp_path}/own.db")
    (tmp_path / "config.toml").write_text(f"[storage]\nurl = '{url}'\n[cell_types.mine]\neol_fraction = 0.7")
    with fadecast.open(tmp_path / "config.toml") as lab:
        lab.import_frame(TABLE, "a")
    with fadecast.open(tmp_path / "own.db") as lab:
        with pytest.raises(fadecast.FadecastError, match="settings file"):
            lab.ignore("a", 5)
        assert lab.status()["eol_percent"].tolist() == [70]
