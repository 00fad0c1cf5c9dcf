"""Correcting and describing cells from the command line, in a lab of tables that have cycles and no dates."""

import csv
import io
import json
import re
import shlex

import pandas as pd
import pytest
from typer.testing import CliRunner

from fadecast.cli.main import app
from fadecast.errors import FadecastError

LIVES = {"soon": 420, "later": 600, "ended": 300}  # in cycles, of which 400 have run


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs commands in this process, which spares each the time to start."""

    def run(line):
        result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    monkeypatch.chdir(tmp_path)
    rows = [
        f"{name},{n},{150 * (1 - 0.2 * n / life):.4f},{45 if name == 'ended' else 25},lot 4"
        for name, life in LIVES.items()
        for n in range(1, 401)
    ]
    (tmp_path / "t.csv").write_text("\n".join(["cell,cycle,capacity_mah_g,temperature_c,supplier", *rows]))
    run("import t.csv")
    return run


def status(run, options=""):
    return {row["cell_id"]: row for row in json.loads(run(f"status --json {options}"))}


def test_a_correction_says_what_it_changed_is_listed_and_can_be_taken_back(run, tmp_path):
    first = status(run)["soon"]
    before, after = map(float, re.findall(r"health ([\d.]+) %", run("cell baseline soon 105")))
    assert (before, after) == pytest.approx((81.0, 81.0 / 0.95), abs=0.15)
    run("cell ignore soon 12 40-43")
    run("cell unignore soon 41")
    assert "Unchanged: health 85.2 %" in run("cell same soon")
    shown = re.findall(r"Correction +(.*) \(", run("show soon"))
    assert shown == [
        *("Cycle 105 is 100 %", "Cycle 12 is ignored", "Cycle 40 is ignored", "Cycles 42-43 are ignored"),
        "It is the same cell up to cycle 400",
    ]
    rows = list(csv.DictReader(io.StringIO(run("export soon --cycles"))))
    assert [row["cycle"] for row in rows if row["role"] == "ignored"] == ["12", "40", "42", "43"]
    assert (rows[0]["capacity_unit"], rows[0]["discharge_ah"]) == ("mAh/g", "")
    run("export soon --cycles -o c.parquet")
    assert pd.read_parquet(tmp_path / "c.parquet")["role"].tolist() == [row["role"] for row in rows]
    for line in ("baseline soon --undo", "same soon --undo", "unignore soon 1-400"):
        run(f"cell {line}")
    assert status(run)["soon"] == first and "Correction" not in run("show soon")


def test_attributes_come_three_ways_and_filter_and_group_the_cells(run, tmp_path):
    assert status(run, "--where temperature_c=25.0 --where 'supplier=lot 4'").keys() == {"soon", "later"}
    run("cell set soon channel=A1")
    run("cell set soon channel=")  # which must not hide the sheet's
    run("cell set later supplier=")
    (tmp_path / "sheet.csv").write_text("cell,channel,mass_g\nsoon,B7,0.01\nlater,B8,0.02\n")
    run("import sheet.csv")
    assert status(run, "--search b7").keys() == {"soon"} and status(run, "--where supplier=").keys() == {"later"}
    assert re.search(r"Attribute +channel=B7", run("show soon"))
    run("cell group --by temperature_c supplier --dry-run")
    assert not any(row["group_name"] for row in status(run).values())
    run("cell group --by temperature_c supplier")
    names = ["temperature_c=45 supplier=lot 4", "temperature_c=25", "temperature_c=25 supplier=lot 4"]
    assert [row["group_name"] for row in status(run).values()] == names
    too_many = " ".join(f"n{n}=1" for n in range(99))
    for line, cause in {
        "cell group --by colour": "No cell has the attribute 'colour'",
        "cell group alone": "and then its cells",
        "cell set soon mass_g": "NAME=VALUE",
        "cell set soon mass_g=-1": "must be a number",
        f"cell set soon {too_many}": "at most 100",
        "cell baseline soon": "Name the cycle",
        "cell ignore soon 900": "run from 1 to 400",
    }.items():
        with pytest.raises(FadecastError, match=cause):
            run(line)
    assert "n0=1" not in run("show soon")


def test_a_lab_of_cycle_tables_has_its_units_and_says_what_ends_next(run, tmp_path):
    def section(name):
        run("report --output r.html")
        return re.search(rf'(?s)id="{name}".*?</section>', (tmp_path / "r.html").read_text("utf-8"))[0]

    assert "121.4 mAh/g" in run("status") and not re.search(r"\d m?Ah(?!/)", run("status") + run("show soon"))
    assert list(status(run, "--show running --sort eol_at")) == ["soon", "later"]
    assert list(status(run, "--show ending")) == ["soon"]
    assert re.findall(r'<td><span class="name">(\w+)', section("undated")) == ["soon", "later"]
    assert ">ended<" in section("ended") and ">soon<" not in section("ending")
    said = run("cell set soon mass_g=0.01 area_cm2=2 cycles_per_day=5 channel=B7")
    assert "121.4 mAh/g, 1.214 mAh, 0.6071 mAh/cm²" in said
    soon = status(run)["soon"]
    assert soon["remaining_days"] == pytest.approx(soon["remaining_cycles"] / 5)
    assert "channel B7" in section("ending") and re.search(r"soon +B7 .* [345]\.\d d", run("status"))
    assert pd.read_csv(io.StringIO(run("export soon --cycles")))["day"].iloc[-1] == 80


def test_backtests_are_scored_apart_from_what_was_issued(run, tmp_path):
    def counts():
        record = json.loads(run("track-record --json"))
        return [[stage["cell_count"] for stage in record[kind]] for kind in ("issued", "backtests")]

    assert counts() == [[0, 0, 0, 0], [1, 1, 1, 1]]
    assert re.findall("as a backtest|at the time", run("show later"))[-2:] == ["as a backtest", "at the time"]
    rows = [f"later,{n},{150 * (1 - 0.2 * n / 600):.4f}" for n in range(401, 650)]
    (tmp_path / "more.csv").write_text("\n".join(["cell,cycle,capacity_mah_g", *rows]))
    run("import more.csv")
    assert counts()[0] == [0, 0, 1, 0]  # the forecast that the first import gave, at cycle 400 of 600
    assert re.search(r"(?s)at the time.*75 % +1 .*Backtests", run("track-record"))
