"""Real exports against a plain pandas reading of each, spelt out file by file, and the cycler's own counter."""

import io
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from support.data import data_folder
from support.exports import read


@dataclass
class Export:
    pattern: str
    header: str  # how its header line begins, or its sheet
    rows: int
    duration_s: float  # between the first and last dates, else elapsed times
    current: str
    voltage: str
    temperature: str | None = None
    counters: tuple[str, ...] = ()
    to_si: float = 1.0  # for current and counters
    state: str | None = None  # where current has no sign
    rounding_ah: float = 0.0  # where the file prints too few digits for 1 %


OLD = ("Charge_Capacity", "Discharge_Capacity")
ARBIN = ("Current(A)", "Voltage(V)", None, ("Charge_Capacity(Ah)", "Discharge_Capacity(Ah)"))
SPACED = ("Current (A)", "Voltage (V)")
NOVONIX = ("Current (A)", "Potential (V)", "Temperature (°C)", ("Capacity (Ah)",))
BINARY = ("Current(mA)", "Voltage", "T1", ("Charge_Capacity(mAh)", "Discharge_Capacity(mAh)"), 1e-3)
EXPORTS = [
    Export("arbin/2017*", "Data_Point", 287, 1022.9, "Current", "Voltage", "Temperature", OLD),
    Export("arbin/arbin_ex*", "Data_Point", 2142, 6308, "Current", "Voltage", "Temperature", OLD),
    Export("arbin/sample_cycle*", "Date_Time", 5749, 56863.7, *ARBIN),
    Export(
        "arbin/sample_data*",
        "Data Point",
        13,
        271.2,
        *SPACED,
        "Aux_Temperature_1 (C)",
        ("Charge Capacity (Ah)", "Discharge Capacity (Ah)"),
    ),
    Export("arbin/*8_17_10*", "Channel_1-008", 1091, 13145, *ARBIN),
    Export("arbin/*8_18_10*", "Channel_1-008", 383, 12960, *ARBIN),
    Export("arbin/*8_19_10*", "Channel_1-008", 383, 12940, *ARBIN),
    Export("basytec/*", "~Time", 74, 70.2, "I[A]", "U[V]", "T1[\ufffdC]", ("Ah[Ah]",)),
    Export("batteryarchive/*", "Date_Time", 15, 420, *SPACED, None, ("Charge_Capacity (Ah)",), rounding_ah=0.001),
    Export("bdf/*G20M7*", "test_time", 4785, 47820, "current_ampere", "voltage_volt", None, ("charging_capacity_ah",)),
    Export("bdf/*Time_Bug*", "test_time", 11662, 112482.7, "current_ampere", "voltage_volt", "temperature_t1_celsius"),
    Export(
        "biologic/*", "Ns changes", 1397, 139.5, "I/mA", "Ecell/V", "Temperature/\ufffdC", ("Q discharge/mA.h",), 1e-3
    ),
    # Its current is printed as 0.0002 A, so it may be out by 0.00005 A for 8.6 hours.
    Export(
        "landt/*",
        "channel_index",
        6288,
        74220,
        "current_A",
        "voltage_V",
        None,
        ("discharge_capacity_Ah",),
        rounding_ah=0.00043,
    ),
    Export("maccor/*_001*", "Rec#", 1125, 30245, "Amps", "Volts", None, ("Amp-hr",), state="State"),
    Export("maccor/*_002*", "Rec\t", 2914, 95037, "Current [A]", "Voltage [V]", None, ("Cap. [Ah]",), state="Md"),
    Export("maccor/xTESLA*", "Rec#", 2307, 26527, "Amps", "Volts", None, ("Amp-hr",)),
    Export("neware/*uio*", "DataPoint", 2867, 159830, "Current(A)", "Voltage(V)", None, ("Capacity(Ah)",)),
    Export("neware/nw_*", ",,DataPoint", 3739, 41380, "Current(A)", "Voltage(V)", "T1(?)", ("Capacity(Ah)",)),
    Export("neware/*.xlsx", "record", 105, 104, "Current(mA)", "Voltage(V)", None, ("Capacity(mAh)",), 1e-3),
    Export("neware/*.nda", "", 6670, 89611.8, *BINARY),
    Export("neware/*.ndax", "", 77745, 77704.2, *BINARY),
    Export("novonix/sample*", "Date and", 207, 12288, *NOVONIX),
    Export("novonix/test*", "Date and", 3942, 62764, *NOVONIX),
]


def plain_reading(path, header):
    if path.suffix in (".nda", ".ndax"):
        return pytest.importorskip("NewareNDA").read(str(path))
    if path.suffix == ".xlsx":
        return pd.read_excel(path, header, engine="openpyxl")
    lines = path.read_text("utf-8-sig", "replace").replace('"', "").split("\n")
    lines = lines[next(n for n, line in enumerate(lines) if line.startswith(header)) :]
    text = "\n".join(line.rstrip(",\t") for line in lines if line.startswith(re.match(",*", header)[0]))
    return pd.read_csv(io.StringIO(text), sep="\t" if "\t" in lines[0] else ",")


@pytest.mark.parametrize("export", EXPORTS, ids=lambda export: export.pattern)
def test_a_real_export_reads_as_its_cycler_meant(export):
    (path,) = data_folder("exports").glob(export.pattern)
    samples, frame = read(path), plain_reading(path, export.header)
    sign = np.where(frame[export.state] == "D", -1, 1) if export.state else 1

    assert len(samples) == len(frame) == export.rows
    assert (np.diff(samples.time_s) >= 0).all()
    assert np.ptp(samples.time_s) == pytest.approx(export.duration_s, abs=1.0)
    np.testing.assert_allclose(samples.current_a, frame[export.current] * export.to_si * sign, rtol=1e-6)
    np.testing.assert_allclose(samples.voltage_v, frame[export.voltage])
    np.testing.assert_allclose(samples.temperature_c, frame[export.temperature] if export.temperature else np.nan)
    if export.counters:
        # Counters start again at a step or a cycle, so compare only the intervals in which they run on.
        counts = frame[list(export.counters)].to_numpy(float) * export.to_si
        runs_on = (np.abs(counts[1:]) >= np.abs(counts[:-1]) / 2).all(axis=1) & (
            np.diff(np.sign(samples.current_a)) == 0
        )
        counted_ah = np.abs(np.diff(counts, axis=0)).sum(axis=1)[runs_on].sum()
        slices_ah = np.abs(samples.current_a[1:] + samples.current_a[:-1]) / 2 * np.diff(samples.time_s) / 3600
        assert slices_ah[runs_on].sum() == pytest.approx(counted_ah, rel=0.01, abs=export.rounding_ah)


def test_no_real_export_is_missing_from_the_list():
    folder = data_folder("exports")
    assert {path for export in EXPORTS for path in folder.glob(export.pattern)} == set(folder.glob("*/*"))
