"""Tables from no known cycler, and what is ambiguous in them."""

import numpy as np
import pytest

from fadecast.errors import FadecastError
from fadecast.readers.time.dates import duration_s
from support.exports import assert_same, export_text, read, read_with_report, short_test, write


@pytest.fixture
def table(tmp_path):
    return lambda *lines: write(tmp_path / "a.csv", "\n".join(lines) + "\n")


def test_any_table_reads_through_a_column_and_unit_mapping(table):
    path = table("when;load;cell;probe", "0;500;3300;77", "2;-250;3290;86")
    columns = {"time": "when", "current": "LOAD", "voltage": "cell", "temperature": "probe"}
    units = {"time": "min", "current": "mA", "voltage": "mV", "temperature": "F"}
    samples = read(path, columns=columns, units=units, discharge_positive=True, start_s=1e9)
    np.testing.assert_allclose(samples.columns, [[1e9, 1e9 + 120], [-0.5, 0.25], [3.3, 3.29], [25, 30]], rtol=1e-12)


@pytest.mark.parametrize(
    ("lines", "fix"),
    [
        (("time (s),current,voltage (V)", "0,500,3.3"), "--unit current=A or --unit current=mA"),
        (("time (s),I[A/kg],U[V]", "0,500,3.3"), "--unit current="),
        (("time,current (A),voltage (V)", "0,1,3.3"), "--unit time=s"),
        (("time (s),current (A),voltage", "0,1,400"), "--unit voltage=V"),
        (("time (s),load (A),voltage (V)", "0,1,3.3"), "--column current=HEADING"),
        (("time (s);current (mA);voltage (mV)", "0;1,250;3300"), "--decimal comma"),
        (("date,current (A),voltage (V)", "03/05/2024 10:00:00,1,3.3"), "03 May 2024 .--date-order dmy"),
        (("date,current (A),voltage (V)", "2024-05-03,1,3.3"), "no time of day"),
        (("date,current (A),voltage (V)", "week 12,1,3.3"), "--column date="),
        (("cell,time (s),current (A),voltage (V)", "a,0,1,3.3", "b,0,1,3.4"), "several cells"),
    ],
)
def test_an_ambiguous_table_is_refused_with_the_option_that_settles_it(table, lines, fix):
    with pytest.raises(FadecastError, match=fix):
        read(table(*lines))


@pytest.mark.parametrize(
    ("heading", "value", "amperes"),
    [
        ("Current (µA)", "250", 250e-6),
        ("Current (?A)", "250", 250e-6),
        ("CURRENT（MA）", "250", 0.25),
        ("current_milliampere", "1,250.5", 1.2505),
        ("I/mA", "(250)", -0.25),
        ("I/mA", "250-", -0.25),
        ("I/mA", "2 A", 2.0),
        ("Current", "250 mA", 0.25),
    ],
)
def test_units_and_numbers_are_read_however_they_are_typed(table, heading, value, amperes):
    assert read(table(f"t (s);{heading};U (V)", f"0;{value};3.3")).current_a == pytest.approx([amperes])


def test_a_decimal_comma_in_the_voltage_settles_the_other_columns(table):
    assert read(table("t (s);I (mA);U (V)", "0;1,250;3,300", "1;1.250;3,300")).current_a == pytest.approx(
        [0.00125, 1.25]
    )


def test_units_may_be_on_a_row_of_their_own(table):
    samples = read(table("Time,Current,Voltage,Temperature", "[h],[mA],[V],[K]", "0,5,3.3,298.15", "1,5,3.3,299.15"))
    np.testing.assert_allclose(
        [*np.diff(samples.time_s), *samples.current_a, *samples.temperature_c], [3600, 0.005, 0.005, 25, 26]
    )


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("44:23:56", 159_836),
        ("  1d 08:24:3.73", 116_643.73),
        ("1-00:00:05", 86_405),
        ("1:00:00:05", 86_405),
        ("0:00:05:250", 5.25),
        ("1900-01-01 00:00:05", 86_405),
        ("1900-03-01 00:00:00", 61 * 86_400),
    ],
)
def test_durations_are_read_in_each_spelling(text, seconds):
    assert duration_s(text) == pytest.approx(seconds)


def test_bad_rows_are_left_out_and_counted(tmp_path):
    test = short_test()
    lines = export_text("Arbin", test).splitlines()
    lines[3] = lines[3].replace("3.302", "#VALUE!")
    lines[5] = lines[5][:9] + lines[5]  # a crash cut the line, and the cycler went on
    samples, report = read_with_report(write(tmp_path / "a.csv", "\n".join(lines)[:-12]))
    assert_same(samples, test[np.setdiff1d(np.arange(60), [2, 4, 59])])
    assert sum(rows for note, rows in report.notes.items() if note.startswith("left out")) == 3


def test_unused_probes_are_blanked_and_said_to_be(table):
    samples, report = read_with_report(table("t/s,I/A,U/V,T1/C,T2/C", "0,1,3.3,0,-2501", "1,1,3.3,0,-2502"))
    assert np.isnan(samples.temperature_c).all()
    assert any(line.startswith("left blank: temperature") for line in report.lines())


def test_a_live_probe_may_pass_through_zero(table):
    assert read(table("t/s,I/A,U/V,T/C", "0,1,3.3,0.1", "1,1,3.3,0")).temperature_c.tolist() == [0.1, 0.0]


def test_a_reversed_sign_gets_a_warning_that_names_the_option(tmp_path):
    test = short_test()
    test.current_a[:] *= -1
    path = write(tmp_path / "a.csv", export_text("Battery Archive", test))
    assert "add --discharge-positive" in read_with_report(path)[1].lines()[-1]
    samples, report = read_with_report(path, discharge_positive=True)
    assert_same(samples, short_test())
    assert "warning" not in str(report.lines())
