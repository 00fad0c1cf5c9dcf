"""One cell in many files."""

import numpy as np
import pytest

from fadecast.errors import FadecastError
from fadecast.readers import ReadOptions
from fadecast.readers.discovery import discover, raise_error
from fadecast.samples import DEFAULT_START_S
from support.data import data_folder
from support.exports import START_S, cells_in, export_text, short_test, write

TEST = short_test()


def times_by_cell(path, **options):
    return {name: np.unique(samples.time_s).tolist() for name, samples in cells_in(path, **options).items()}


def undated(samples, zero_s):
    rows = zip(samples.time_s - zero_s, samples.current_a, samples.voltage_v, strict=True)
    return "Time/s,I/A,U/V\n" + "".join(f"{t},{i},{v}\n" for t, i, v in rows)


def test_overlapping_and_repeated_files_of_any_format_join_into_one_life(tmp_path):
    write(tmp_path / "a.1.csv", export_text("Arbin", TEST[25:]))
    write(tmp_path / "a.2.txt", export_text("Maccor", TEST[:40]))
    write(tmp_path / "a.3.csv", export_text("Neware", TEST[:40]))
    write(tmp_path / "b.070", export_text("Maccor", TEST[:3]))
    write(tmp_path / "notes.docx", "not data")
    assert times_by_cell(tmp_path) == {"a": TEST.time_s.tolist(), "b": TEST.time_s[:3].tolist()}


def test_two_channels_with_one_name_are_not_merged(tmp_path):
    write(tmp_path / "run.001", export_text("Maccor", TEST))
    write(tmp_path / "run.002", export_text("Maccor", short_test(start_s=START_S + 360)))
    with pytest.raises(FadecastError, match="own --cell"):
        times_by_cell(tmp_path)


def test_undated_files_join_by_themselves_if_their_clock_runs_on(tmp_path):
    write(tmp_path / "a.1.csv", undated(TEST[25:], START_S))
    write(tmp_path / "a.2.csv", undated(TEST[:40], START_S))
    assert times_by_cell(tmp_path) == {"a": (TEST.time_s - START_S + DEFAULT_START_S).tolist()}


def test_undated_files_that_each_begin_at_zero_must_be_laid_end_to_end(tmp_path):
    write(tmp_path / "a.9.csv", undated(TEST[:20], START_S))
    write(tmp_path / "a.10.csv", undated(TEST[30:], TEST.time_s[30]))
    with pytest.raises(FadecastError, match="--end-to-end"):
        times_by_cell(tmp_path)
    assert np.diff(times_by_cell(tmp_path, end_to_end=True)["a"]).tolist() == [36] * 19 + [1] + [36] * 29


def test_an_undated_file_beside_a_dated_one_needs_its_start(tmp_path):
    write(tmp_path / "a.1.csv", export_text("Arbin", TEST[:30]))
    write(tmp_path / "a.2.csv", undated(TEST[30:], TEST.time_s[30]))
    with pytest.raises(FadecastError, match="--start"):
        times_by_cell(tmp_path)
    assert times_by_cell(tmp_path, start_s=TEST.time_s[30]) == {"a": TEST.time_s.tolist()}


def test_the_three_calce_workbooks_are_one_life(tmp_path):
    for path in data_folder("exports").glob("arbin/CS2_35*.xlsx"):
        write(tmp_path / path.name, path.read_bytes())
    (time_s,) = (samples.time_s for samples in cells_in(tmp_path, cell_id="CS2_35").values())
    assert len(time_s) == 1091 + 383 + 383
    assert (np.diff(time_s) >= 0).all()
    assert np.ptp(time_s) / 3600 == pytest.approx(48.8, abs=0.1)  # 16 August 13:45 to 18 August 14:35


def test_the_battery_data_formats_names_join_one_cells_files(tmp_path):
    for name, rows in (("A1__20240521_001", TEST[:30]), ("A1__20240522_002", TEST[30:]), ("A2__20240521_001", TEST)):
        write(tmp_path / f"Lab__{name}.bdf.csv", export_text("Battery Data Format", rows))
    assert times_by_cell(tmp_path) == dict.fromkeys(("Lab__A1", "Lab__A2"), TEST.time_s.tolist())


def test_folders_are_searched_to_any_depth_passing_over_what_is_not_data(tmp_path):
    files = {
        "2024/may/a.csv": export_text("Arbin", TEST[:30]),
        "2024/june/a.csv": export_text("Arbin", TEST[30:]),
        "cell7/data.csv": export_text("Arbin", TEST),
        "rig1/ch1.csv": export_text("Arbin", TEST),
        "rig2/ch1.csv": export_text("Arbin", short_test(start_s=START_S + 360)),
        ".old/b.csv": export_text("Arbin", TEST),
        "README.txt": "Time, current and voltage were logged.\nAsk the lab, if in doubt.\n",
        "cells.csv": "name,mass_g,bought\na,45.1,2024\nb,45.3,2024\n",
        "rig1/plot.png": "",
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        write(tmp_path / name, content)
    (tmp_path / "rig1/up").symlink_to(tmp_path)
    found = discover([tmp_path], ReadOptions(), raise_error)
    cells = {cell.cell_id: len(cell.recordings) for cell in found.cells}
    assert cells == {"a": 2, "cell7": 1, "rig1-ch1": 1, "rig2-ch1": 1}
    assert all(name in str(found.passed_over) for name in ("README.txt", "cells.csv", "plot.png"))
    write(tmp_path / "rig1/odd.csv", "x,y,z\n" + "1,0.5,3.3\n" * 9)
    assert "odd.csv" in str(discover([tmp_path], ReadOptions(), raise_error).passed_over)
    write(tmp_path / "rig1/odd.csv", "x,y,voltage\n" + "1,0.5,3.3\n" * 9)
    with pytest.raises(FadecastError, match=r"odd\.csv.*--column"):
        discover([tmp_path], ReadOptions(), raise_error)
