"""Damaged, cut-off and oversized files are read or refused: never a traceback, a hang or a crash."""

import gzip
import os
import random
import re
import resource
import subprocess
import sys
import zipfile
from contextlib import suppress

import pandas as pd
import pytest

from fadecast.errors import FadecastError
from fadecast.readers import ReadOptions
from fadecast.readers.binary import isolation
from fadecast.readers.discovery import discover, raise_error, read_chunks
from fadecast.readers.recording import ReadReport
from support.binaries import write_mpr, write_nasa_mat, write_struct_mat
from support.data import data_folder
from support.exports import CYCLERS, export_text, read, short_test, write, write_batch, write_workbook
from support.tables import LAYOUTS, made_up_cells, table_text

TEST = short_test(30)
ROUNDS = int(os.environ.get("FADECAST_FUZZ_ROUNDS", "12"))
TABLES = [
    "cell,group,cycle,date,capacity_ah,is_checkup\n"
    + "".join(f"{'ab'[n % 2]},g,{n},2024-01-{n + 10},{2 - n / 99:.3f},{n % 3 == 0}\n" for n in range(12)),
    "Week;A (mAh);B (mAh)\n" + "".join(f"{n};{990 - n},5;{980 - n}\n" for n in range(12)),
    "entity_id,state,last_changed\n"
    + "".join(f"sensor.x_{q},3.{n},2024-05-21T10:0{n}:00Z\n" for q in ("current_a", "voltage") for n in range(9)),
    "Date,CH1 I (A),CH1 U (V),CH2 I (A),CH2 U (V)\n" + "".join(f"21.05.2024 10:0{n},1,3.{n},1,3\n" for n in range(9)),
]
CELLS = made_up_cells(random.Random(0))
TABLES += [
    table_text(rows, ",") for one in LAYOUTS.values() for rows in [*one(CELLS, "Cycle", "Q (mAh/g)").values()][:1]
]
TABLES += [
    "Cell,Mass (mg),Temp (K),C-rate\nA,12,298,C/3\nB,13,318,1C\n",
    "Year,Month,SOH,C-rate,DoD,Temp,Current (A)\n"
    + "".join(f"2020,{n},0.9{9 - n},C/3,80,25,-1\n" for n in range(1, 9)),
    "Age,Capacity,Unit,,Mass,1.5\nInitial,2.1,mAh\n" + "".join(f"{n} weeks,1.{9 - n}*,mAh\n" for n in range(1, 9)),
    "Cell,1,50,100\nA,2,1.9,1.8\nB,2,1.8,1.7\n",
    "x,y\n" + "".join(f"{n},9{9 - n}.5\n" for n in range(9)),
]
ODD = ["", " ", "nan", "inf", "-1e308", "1e999", "0", "-1", '"', "1,234", "9" * 400]
ODD += ["99:99:99", "\0", "Total", "31/31/31"]
BINARIES = {
    "mpr": lambda path: write_mpr(path, TEST),
    "mat": lambda path: write_struct_mat(path, TEST),
    "NASA's mat": lambda path: write_nasa_mat(path, [TEST[:9], TEST[9:]]),
    "batch": lambda path: write_batch(path, [[TEST]]),
    "xlsx": lambda path: write_workbook(path, {"a": [row.split(",") for row in TABLES[0].split()]}),
    "parquet": lambda path: pd.DataFrame({"t/s": TEST.time_s, "I/A": 1.0, "U/V": 3, "state": "C"}).to_parquet(path),
    "gzip": lambda path: write(path, gzip.compress(export_text("Arbin", TEST).encode())),
    "res": lambda path: write(path, next(data_folder("more-exports").glob("*.res")).read_bytes()),
    "nda": lambda path: write(path, next(data_folder("exports").glob("neware/*.nda")).read_bytes()[:9000]),
}


def read_or_refuse(path):
    with suppress(FadecastError):
        for cell in discover([path], ReadOptions(), raise_error).cells:
            for recording in cell.recordings:
                list(read_chunks(recording, ReadReport()))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_text_with_odd_values_and_lost_pieces(tmp_path):
    chance = random.Random(1)
    for content in [*(export_text(cycler, TEST) for cycler in CYCLERS), *TABLES * 2] * ROUNDS:
        pieces = re.split(r"([,;\t\n])", content)
        for _ in range(chance.choice([1, 3, 30])):
            at = int(len(pieces) * chance.random() ** 2)
            pieces[at] = chance.choice([chance.choice(ODD), chance.choice(pieces)])
        text = "".join(pieces)
        read_or_refuse(write(tmp_path / "a.csv", text[: chance.choice([None, chance.randrange(len(text))])]))


@pytest.mark.parametrize("kind", BINARIES)
def test_binary_files_cut_off_or_overwritten(tmp_path, kind):
    chance, path = random.Random(2), tmp_path / "a.mat"
    BINARIES[kind](path)
    whole = path.read_bytes()
    for turn in range(ROUNDS // (3 if kind == "res" else 1)):
        content = bytearray(whole if turn % 2 else whole[: chance.randrange(len(whole))])
        for _ in range(turn % 2 * chance.choice([1, 5, 50])):
            content[chance.randrange(len(content))] = chance.choice([0, 255, chance.randrange(256)])
        read_or_refuse(write(path, bytes(content)))


def test_a_res_file_that_is_cut_off_is_not_taken_for_a_shorter_test(tmp_path):
    BINARIES["res"](path := tmp_path / "a.res")
    with pytest.raises(FadecastError, match="cut short"):
        read(write(path, path.read_bytes()[: 4096 * 110]))


def test_a_library_that_crashes_or_loops_costs_only_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr(isolation, "CPU_S", 1)
    for fault in (lambda *_: os.abort(), lambda *_: sum(range(10**12)), lambda *_: bytearray(10**9)):
        with pytest.raises(FadecastError, match="past the limit"):
            isolation.binary_sheets(isolation.BinaryFormat("a file", fault), write(tmp_path / "a", "x"), ReadOptions())


def test_a_workbook_is_read_past_a_stray_column_but_not_unpacked_without_end(tmp_path):
    rows = [["t/s", "I/A", "U/V"], [0, 1, 3.3], [1, 1, 3.4], {"XFD": "x"}]
    path = write_workbook(tmp_path / "a.xlsx", {"a": rows})
    assert read(path).voltage_v.tolist() == [3.3, 3.4]
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/more.xml", bytes(130 * 10**6))
    with pytest.raises(FadecastError, match="unpacks to 130 MB"):
        read(path)


def test_files_past_a_limit_are_refused_under_a_gigabyte_and_stop_no_other(tmp_path):
    write_workbook(plain := tmp_path / ".plain", {"a": [["t/s", "I/A", "U/V"], [0, 1, 3.3]]})
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(tmp_path / "far.xlsx", "w") as far:
        stray = b'<row r="1048576"><c r="CQ1048576"><v>1</v></c></row></sheetData>'
        for name in source.namelist():
            far.writestr(name, source.read(name).replace(b"</sheetData>", stray))
    os.truncate(write_mpr(tmp_path / "long.mpr", TEST), 3 * 10**9)
    write(tmp_path / "good.csv", export_text("Arbin", TEST))
    done = subprocess.run(
        [sys.executable, "-m", "fadecast", "convert", tmp_path],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9)),
    )
    assert done.returncode == 1 and "stray value" in done.stderr
    faults = {}
    assert [cell.cell_id for cell in discover([tmp_path], ReadOptions(), faults.__setitem__).cells] == ["good"]
    assert "stray value" in str(faults[str(tmp_path / "far.xlsx")])
    assert "over 500 MB" in str(faults[str(tmp_path / "long.mpr")])


@pytest.mark.parametrize(
    ("module", "kind", "extra"), [("galvani", "mpr", "biologic"), ("access_parser", "res", "arbin")]
)
def test_a_missing_library_is_named_by_its_extra_and_licence(tmp_path, monkeypatch, module, kind, extra):
    BINARIES[kind](path := tmp_path / "a.mat")
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, f"fadecast.readers.binary.{extra}", raising=False)
    with pytest.raises(FadecastError, match=rf"licence is .*fadecast\[{extra}\]"):
        read(path)
