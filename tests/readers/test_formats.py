import gzip
import io
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from fadecast.errors import FadecastError
from fadecast.readers.bdf import write_csv
from fadecast.samples import Samples
from support.exports import (
    CYCLERS,
    assert_same,
    cells_in,
    export_text,
    read,
    read_with_report,
    short_test,
    write,
    write_workbook,
)

TEST = short_test()


@pytest.mark.parametrize("cycler", CYCLERS)
def test_each_cycler_is_recognised_from_content_and_read_in_si_units(tmp_path, cycler):
    samples, report = read_with_report(write(tmp_path / "export", export_text(cycler, TEST)))
    assert_same(samples, TEST)
    assert report.format_name == cycler.split(",")[0]
    assert not any(line.startswith(("left out", "warning")) for line in report.lines())


def _naive(time_s):
    return datetime.fromtimestamp(time_s, UTC).replace(tzinfo=None)


def _arbin_rows(samples):
    rows = [[1, _naive(t), *rest] for t, *rest in zip(*samples.columns, strict=True)]
    return [["Data_Point", "Date_Time", "Current(A)", "Voltage(V)", "Temperature (C)_1"], *rows]


def test_a_workbook_joins_a_channels_sheets_and_keeps_channels_apart(tmp_path):
    sheets = {
        "Info": [["TEST REPORT"]],
        "Channel_1-008": _arbin_rows(TEST[:30]),
        "Channel_1-008_1": _arbin_rows(TEST[30:]),
        "Statistics_1-008": _arbin_rows(TEST[::20]),
        "Channel_1-009": _arbin_rows(TEST[:5]),
    }
    cells = cells_in(write_workbook(tmp_path / "a.xlsx", sheets))
    assert list(cells) == ["a-Channel_1-008", "a-Channel_1-009"]
    assert_same(cells["a-Channel_1-008"], TEST)
    assert_same(cells["a-Channel_1-009"], TEST[:5])


def test_a_neware_workbook_takes_its_temperature_from_the_probe_sheet(tmp_path):
    test = short_test(step_s=1800.0)  # past 24 h, where a spreadsheet's durations change form
    rows = list(zip(*test.columns, strict=True))
    sheets = {
        "record": [["Total Time", "Current(A)", "Voltage(V)", "Date"]]
        + [[timedelta(seconds=t - rows[0][0]), i, v, _naive(t)] for t, i, v, _ in rows],
        "auxTemp": [["", "Single cell temperature"], ["Date", "T1(℃)"]] + [[_naive(t), c] for t, _, _, c in rows],
    }
    assert_same(read(write_workbook(tmp_path / "a.xlsx", sheets)), test)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_parquet_may_have_time_stamps_integers_and_nulls(tmp_path, zone):
    stamps = pd.to_datetime(TEST.time_s, unit="s", utc=True).tz_convert(zone)
    temperature_c = np.where(np.arange(60) % 7 == 3, np.nan, TEST.temperature_c)
    columns = {"Timestamp": stamps, "I [mA]": np.rint(TEST.current_a * 1e3).astype(int), "U [V]": TEST.voltage_v}
    pd.DataFrame(columns | {"T [°C]": temperature_c}).to_parquet(tmp_path / "a.data")
    assert_same(read(tmp_path / "a.data"), replace(TEST, temperature_c=temperature_c))


def test_written_csv_reads_back_the_same_even_with_odd_values(tmp_path):
    time_s = np.array([5.0, 1.7e9, 1.7e9, 1.7e9 + 3600, 1.7e9 + 3600.000001])
    samples = Samples(time_s, np.array([0, 1e-9, -4.4, 9e5, 0]), np.full(5, 3.3), np.array([0, np.nan, -127, 85, 1]))
    for part in (samples, samples[1:]):
        write_csv([part[:2], part[2:]], out := io.StringIO())
        assert_same(read(write(tmp_path / "a.csv", out.getvalue())), part)


def test_battery_archive_names_keep_their_c_rates(tmp_path):
    path = write(tmp_path / "LFP_0.5-1C_a_timeseries.csv", export_text("Battery Archive", TEST))
    assert list(cells_in(path)) == ["LFP_0.5-1C_a"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"Time (s),Current (A),Voltage (V)\n", "no rows"),
        (b"Dear diary\n", "no row of column headings"),
        (bytes(range(256)) * 9, "binary"),
        (b"PAR1 and no more", "damaged"),
        (b"PK\3\4 and no more", "damaged"),
        (b"\xd0\xcf\x11\xe0 and no more", "damaged"),
        (b"NEWARE and no more", "Neware"),
        (b"MATLAB 5.0 MAT-file", "cut short, or is not a MATLAB file"),
        (gzip.compress(export_text("Arbin", TEST).encode())[:-99], "cut short"),
        (b"Time (s),Current (A),Voltage (V)\n0,0,5,3,3\n", "semicolons"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_file_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(FadecastError, match=cause):
        read(write(tmp_path / "a.csv", content))


@pytest.mark.parametrize("heading", ["Cycle_Index", "Cyc#", "cycle number", "cycle_count", "Cycle Count / 1", "EFC"])
def test_the_cyclers_own_cycle_numbers_come_with_the_samples(tmp_path, heading):
    rows = "".join(f"{n * 60},{n // 4 * 10},{(-1) ** (n // 2)},{3.5 + (-1) ** (n // 2) / 10}\n" for n in range(12))
    samples = read(write(tmp_path / "a.csv", f"Time (s),{heading},Current (A),Voltage (V)\n{rows}"))
    if heading == "EFC":
        assert samples.cycle is None
    else:
        assert samples[3:9].cycle.tolist() == [0, 10, 10, 10, 10, 20]
        with (tmp_path / "b.csv").open("w") as out:
            write_csv([samples], out)
        assert read(tmp_path / "b.csv").cycle.tolist() == samples.cycle.tolist()
