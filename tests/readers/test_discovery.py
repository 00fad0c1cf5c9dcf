"""One cell in many files."""

import numpy as np
import pytest

from fadecast.errors import FadecastError
from fadecast.readers import ReadOptions, read_cells
from fadecast.readers.recording import DEFAULT_START_S
from fadecast.samples import join_samples
from support.data import data_folder
from support.exports import START_S, export_text, short_test, write

TEST = short_test()


def times_by_cell(path, **options):
    cells = read_cells(path, ReadOptions(**options))
    return {name: np.unique(join_samples(list(chunks)).time_s).tolist() for name, chunks in cells}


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
    ((_, chunks),) = read_cells(tmp_path, ReadOptions(cell_id="CS2_35"))
    time_s = join_samples(list(chunks)).time_s
    assert len(time_s) == 1091 + 383 + 383
    assert (np.diff(time_s) >= 0).all()
    assert np.ptp(time_s) / 3600 == pytest.approx(48.8, abs=0.1)  # 16 August 13:45 to 18 August 14:35
