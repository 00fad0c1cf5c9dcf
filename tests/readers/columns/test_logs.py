"""Loggers' time series: their states, clocks, probes and noise."""

from datetime import UTC, datetime

import numpy as np
import pytest

from support.exports import START_S, read, read_with_report, write


def log(path, header, rows):
    return write(path / "a.csv", header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))


@pytest.mark.parametrize("noise_a", [0.001, 0.01])
@pytest.mark.parametrize("rises", [False, True])
def test_a_discharge_logged_as_positive_is_caught_despite_noise_but_a_charge_is_not(tmp_path, noise_a, rises):
    chance, is_loaded = np.random.default_rng(1), np.abs(np.arange(1000) - 500) < 400
    current_a = 0.5 * is_loaded + chance.normal(0, noise_a, 1000)
    voltage_v = np.where(is_loaded, np.linspace(4.2, 3.0, 1000)[:: -1 if rises else 1], 0.6) + chance.normal(
        0, 0.02, 1000
    )
    _, report = read_with_report(log(tmp_path, "t/s,I/A,U/V", zip(range(1000), current_a, voltage_v, strict=True)))
    assert ("--discharge-positive" in str(report.lines())) != rises


@pytest.mark.parametrize("heading", ["Step State", "Work mode", "Phase", "Betriebsart"])
def test_a_state_column_is_used_under_any_heading(tmp_path, heading):
    rows = [(0, 1, 3.5, "CC", "Charge"), (1, 1, 3.5, "CC", "Discharge"), (2, 0, 3.5, "CC", "Rest")]
    assert read(log(tmp_path, f"t/s,I/A,U/V,Control,{heading}", rows)).current_a.tolist() == [1, -1, 0]


@pytest.mark.parametrize(
    ("headings", "times"),
    [
        ("timestamp,host_time", lambda n: (START_S + n // 64 * 128, START_S + 2 * n)),
        ("Test time (h),Time (s)", lambda n: (round(n / 1800, 2), 2 * n)),
    ],
)
def test_of_two_times_the_one_that_tells_the_rows_apart_is_taken(tmp_path, headings, times):
    samples = read(log(tmp_path, f"{headings},I/A,U/V", ((*times(n), -1, 3.5) for n in range(90))))
    assert np.diff(samples.time_s).tolist() == [2] * 89


@pytest.mark.parametrize(
    ("heading", "start_s", "wrong_s"), [("t/s", 0, 1e5), ("date", START_S, 9e7), ("date", START_S, -9e7)]
)
def test_a_garbled_time_does_not_stretch_the_test(tmp_path, heading, start_s, wrong_s):
    rows = ((start_s + 10 * n + wrong_s * (n == 20), -1, 3.5) for n in range(50))
    samples, report = read_with_report(log(tmp_path, f"{heading},I/A,U/V", rows))
    assert np.diff(samples.time_s).tolist() == [10] * 49 and "garbled" in str(report.lines())


@pytest.mark.parametrize(
    "probe", ["LogTemp001", "X-averaged cell temperature [C]", "Volume-averaged cell temperature [K]"]
)
def test_a_start_above_the_headings_a_picture_of_seconds_and_other_probes_are_read(tmp_path, probe):
    above = f"Start Time,8/26/2020 12:02:58 PM\nProg Time,Current,Voltage,{probe}\n[ss.xxx],[A],[V],[T1]"
    samples = read(log(tmp_path, above, ((n * 1.5, -1, 3.5, 298.15 if "[K]" in probe else 25) for n in range(4))))
    assert samples.time_s[-1] == datetime(2020, 8, 26, 12, 3, 2, 500_000, UTC).timestamp()
    assert samples.temperature_c == pytest.approx([25] * 4)
