"""Files that are laid out in other ways than one header and a row a sample, and files that mislead."""

from dataclasses import replace

import numpy as np
import pytest

from fadecast.errors import FadecastError
from fadecast.samples import Samples
from support.binaries import write_mpr, write_nasa_mat, write_struct_mat
from support.exports import (
    START_S,
    assert_same,
    cells_in,
    export_text,
    read,
    read_with_report,
    short_test,
    stamp,
    write,
)

TEST = short_test()
ROWS = np.array(TEST.columns).T.tolist()


@pytest.fixture
def table(tmp_path):
    return lambda *lines: write(tmp_path / "a.csv", "\n".join(lines) + "\n")


def cycling(rest_rows, step_s=30.0):
    """Three times: a charge that ends in a voltage hold, and a discharge."""
    rest, ramp = np.zeros(rest_rows), np.linspace(0, 1, 100)
    current_a = np.tile(np.concatenate([rest, np.ones(100), np.geomspace(0.9, 0.05, 30), rest, -np.ones(100)]), 3)
    voltage_v = np.tile(np.concatenate([rest + 3.1, 3.2 + ramp, np.full(30, 4.2), rest + 4.19, 4.1 - 1.1 * ramp]), 3)
    rows = np.arange(len(current_a))
    return Samples(START_S + step_s * rows, current_a, voltage_v, np.full(len(rows), 25.0))


@pytest.mark.parametrize(
    "header",
    [
        "Unix time,Amps,Volts,Temp (C)",
        "timestamp,Corrente_A,Tensão_V,Temperatura_C",
        "unix time /s\tI /A\tE /V\tT /C",
        "Unix_time (s)   I_batt (A)   V_batt (V)   T_batt (C)",
    ],
)
def test_ordinary_headings_need_no_option(table, header):
    separator = next(mark for mark in ",\t " if mark in header)
    assert_same(read(table(header, *(separator.join(map(str, row)) for row in ROWS))), TEST)


def test_unknown_headings_are_quoted_whole_with_every_option_that_is_needed(table):
    with pytest.raises(FadecastError, match=r"are time, load now, voltage.*--column current=.*current=mA.*time=min"):
        read(table("time,load now,voltage", "0,1,3.3"))
    with pytest.raises(FadecastError, match=r"--date-order.*--unit current=.*--decimal"):
        read(table("date;current;voltage (mV)", "03/05/2024 10:00:00;1,250;3300"))


@pytest.mark.parametrize("separator", [" ", "\t"])
def test_a_table_of_settings_is_not_taken_for_the_data(tmp_path, separator):
    settings = "limit Time Ecell |I|\nshare 100 100 100\nvalue 120 4 90\n".replace(" ", separator)
    assert_same(read(write(tmp_path / "a.txt", settings + export_text("BioLogic, dates", TEST))), TEST)


@pytest.mark.parametrize("label", ["Total", "", "Average"])
def test_a_row_that_sums_up_the_others_is_no_sample(tmp_path, label):
    share = 1 / len(TEST) if label == "Average" else 1
    last = f"{label},9,{START_S},{TEST.current_a.sum() * share},{TEST.voltage_v.sum() * share},0,25\n"
    assert_same(read(write(tmp_path / "a.csv", export_text("Arbin, no units", TEST) + last)), TEST)


@pytest.mark.parametrize("step_s", [10.0, 60.0, 300.0])
@pytest.mark.parametrize("pattern", ["%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M:00"])
def test_dates_without_seconds_still_give_each_row_its_own_time(table, step_s, pattern):
    time_s = short_test(step_s=step_s).time_s.tolist()
    assert read(table("Date,I/A,U/V", *(f"{stamp(t, pattern)},1,3.3" for t in time_s))).time_s.tolist() == time_s


@pytest.mark.parametrize(
    ("header", "when"),
    [
        ("Time", lambda day: day),
        ("Timestamp", lambda day: day),
        ("Date,Time", lambda day: f"{int(day)},{day % 1}"),
        ("Date,Time", lambda day: f"{int(day)},{stamp(round(day % 1 * 86_400), '%H:%M:%S')}"),
    ],
)
def test_a_spreadsheets_serial_dates_are_dates(table, header, when):
    rows = (f"{when(t / 86_400 + 25_569)},{i},{v},{c}" for t, i, v, c in ROWS)
    assert_same(read(table(f"{header},I/A,U/V,T/C", *rows)), TEST)


@pytest.mark.parametrize("date", ["#####", "737792.44", "16:05:31", "2024-05-21 10:00:00"])
def test_a_useless_date_gives_way_to_elapsed_time(table, date):
    path = table("Date,Test time (min),I/A,U/V", *(f"{date},{2 * n},1,3.3" for n in range(9)))
    assert np.diff(read(path).time_s).tolist() == [120] * 8


def test_a_time_of_day_goes_on_past_midnight(table):
    path = table("Time,I/A,U/V", *(f"{stamp(t, '%H:%M:%S')},1,3.3" for t in TEST.time_s))
    assert set(np.diff(read(path).time_s)) == {36}


def test_milliseconds_under_a_heading_in_seconds_are_corrected_by_dates_or_warned_of(table):
    test = cycling(5)
    rows = [(stamp(t), f"{(t - START_S) * 1000},{i},{v}") for t, i, v, _ in np.array(test.columns).T.tolist()]
    samples, report = read_with_report(table("Date,Time (s),I/A,U/V", *map(",".join, rows)))
    assert samples.time_s.tolist() == test.time_s.tolist() and "is in ms" in str(report.lines())
    undated = table("Time (s),I/A,U/V", *(row for _, row in rows))
    assert "--unit time=ms" in read_with_report(undated)[1].lines()[-1]
    assert "warning" not in str(read_with_report(undated, units={"time": "ms"})[1].lines())


@pytest.mark.parametrize("rest_rows", [0, 5])
def test_current_with_no_sign_takes_it_from_the_voltage(tmp_path, rest_rows):
    test = cycling(rest_rows)
    unsigned = replace(test, current_a=np.abs(test.current_a))
    samples, report = read_with_report(path := write(tmp_path / "a.csv", export_text("Arbin", unsigned)))
    assert_same(samples, test)
    assert "has no sign" in str(report.lines()) and "warning" not in str(report.lines())
    assert_same(read(path, columns={"state": ""}), unsigned)


def test_a_charge_that_slows_down_is_not_taken_for_a_discharge(tmp_path):
    voltage_v = np.concatenate([np.linspace(2.6, 3.55, 50), np.linspace(3.45, 3.4, 15), np.linspace(3.4, 3.6, 35)])
    test = replace(short_test(100), current_a=np.repeat([6.0, 1.0], 50), voltage_v=voltage_v)
    assert_same(read(write(tmp_path / "a.csv", export_text("Arbin", test))), test)


def test_values_that_no_battery_has_are_refused(table):
    with pytest.raises(FadecastError, match="--unit voltage=mV"):
        read(table("t/s,I/A,U/V", "0,1,3300", "1,1,3301"))
    with pytest.raises(FadecastError, match="same time"):
        read(table("t/s,I/A,U/V", *["5,1,3.3"] * 20))


def test_the_probe_on_the_cell_comes_first_and_the_air_last(table):
    probes = {"Ambient temperature": 20, "Temp2": 22, "Temp1": 21, "Cell surface temperature": 30}
    for count, expected in enumerate(probes.values(), 1):
        header, row = (",".join(map(str, list(part)[:count])) for part in (probes, probes.values()))
        assert read(table(f"t/s,I/A,U/V,{header}", f"0,1,3.3,{row}")).temperature_c.tolist() == [expected]


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("CH1 Current (A),CH1 Voltage (V),CH1 Temp (C),CH2 Current (A),CH2 Voltage (V),CH2 Temp (C)", ["ch1", "ch2"]),
        ("I1/A,U1/V,T1/C,I2/A,U2/V,T2/C", ["1", "2"]),
        ("current_1_A,voltage_1_V,temp_1_C,current_2_A,voltage_2_V,temp_2_C", ["1", "2"]),
        ("A1_current_A,A1_voltage_V,A1_temp_C,B7_current_A,B7_voltage_V,B7_temp_C", ["a1", "b7"]),
        ("Cell 1 (A),Cell 1 (V),Cell 1 (°C),Cell 2 (A),Cell 2 (V),Cell 2 (°C)", ["cell1", "cell2"]),
        ("I (A),U (V),T (C),I (A).1,U (V).1,T (C).1", ["1", "2"]),
        ("I/A,U/V,T/C,I/A,U/V,T/C", ["1", "2"]),
    ],
)
def test_channels_side_by_side_are_separate_cells(table, header, names):
    cells = cells_in(table(f"Unix time,{header}", *(f"{t},{i},{v},{c},{i / 2},{v},{c + 1}" for t, i, v, c in ROWS)))
    assert list(cells) == [f"a-{name}" for name in names]
    assert_same(cells[f"a-{names[0]}"], TEST)
    half = replace(TEST, current_a=TEST.current_a / 2, temperature_c=TEST.temperature_c + 1)
    assert_same(cells[f"a-{names[1]}"], half)


def test_one_reading_a_row_is_joined_and_an_unchanged_value_holds(table):
    lines = ["entity_id,state,last_changed"]
    for cell in ("a1", "a2"):
        for quantity, values in zip(("current", "voltage", "temperature"), TEST.columns[1:], strict=True):
            for row in np.flatnonzero(np.diff(values, prepend=np.nan) != 0):
                when = stamp(TEST.time_s[row] - 0.02 * (quantity == "current"), "%Y-%m-%dT%H:%M:%S.%fZ")
                lines.append(f"sensor.{cell}_{quantity},{values[row]},{when}")
    with pytest.raises(FadecastError, match="--unit current=A"):
        cells_in(table(*lines))
    cells = cells_in(table(*lines), units={"current": "A"})
    assert list(cells) == ["a-a1", "a-a2"]
    assert_same(cells["a-a2"], TEST)


def test_one_reading_a_row_may_state_its_units(table):
    rows = (f"{t},current,{i * 1e3},mA\n{t},voltage,{v},V\n{t},temperature,{c},°C" for t, i, v, c in ROWS)
    assert_same(read(table("timestamp,quantity,value,unit", *rows)), TEST)


def test_matlab_files_may_be_a_struct_of_columns_or_in_nasas_layout(tmp_path):
    assert_same(read(write_struct_mat(tmp_path / "a.mat", TEST)), TEST)
    assert_same(read(write_nasa_mat(tmp_path / "b.mat", [TEST[:20], TEST[20:21], TEST[21:]])), TEST)


def test_an_mpr_file_takes_current_from_charge_and_a_running_ones_start_from_its_log(tmp_path):
    test = replace(TEST, temperature_c=TEST.temperature_c * np.nan)
    assert_same(read(write_mpr(tmp_path / "a.mpr", test)), test)
    write(tmp_path / "b.mpl", f"Acquisition started on : {stamp(START_S, '%m/%d/%Y %H:%M:%S')}.000\n")
    assert_same(read(write_mpr(tmp_path / "b.mpr", test, is_finished=False)), test)
