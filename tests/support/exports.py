"""One small made-up test, written as each cycler would export it, and ways of reading files back."""

from datetime import UTC, datetime

import h5py
import numpy as np
import openpyxl

from fadecast.readers import ReadOptions
from fadecast.readers.discovery import discover, raise_error, read_chunks
from fadecast.readers.files import open_file
from fadecast.readers.recording import ReadReport
from fadecast.samples import Samples, join_samples

START_S = datetime(2024, 5, 21, 23, 50, tzinfo=UTC).timestamp()


def short_test(rows=60, start_s=START_S, step_s=36.0):
    """Rest, charge and discharge in turn, ten rows each. The step is a whole hundredth of an hour."""
    row = np.arange(rows)
    current_a = np.array([0.0, 0.55, -1.25])[row // 10 % 3]
    voltage_v = np.round(3.3 + 0.08 * current_a + 0.001 * (row % 97), 4)
    return Samples(start_s + step_s * row, current_a, voltage_v, 25.5 + row % 8 / 4)


def stamp(time_s, pattern="%Y-%m-%d %H:%M:%S", zone=UTC):
    return datetime.fromtimestamp(time_s, zone).strftime(pattern)


def hms(seconds):
    return f"{seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:02.0f}"


def _pick(current_a, discharge, rest, charge):
    return discharge if current_a < 0 else charge if current_a else rest


US = "%m/%d/%Y %H:%M:%S"
# The text above the rows, and a row from its number, date, elapsed seconds, current, voltage and temperature.
CYCLERS = {
    "Arbin": (
        "Data_Point,Test_Time(s),Date_Time,Step_Time(s),Current(A),Voltage(V),Aux_Temperature_1(C),Aux_dT/dt_1 (C/s)",
        lambda n, t, e, i, v, c: f"{n},{e},{stamp(t, US)},{e % 360},{i},{v},{c},0.01",
    ),
    "Arbin, no units": (
        "Data_Point,Test_Time,DateTime,Current,Voltage,dV/dt,Temperature",
        lambda n, t, e, i, v, c: f"{n},{e},{t:.0f},{i},{v},0,{c}",
    ),
    "Maccor": (
        "Today's Date:\t22 May 2024\nRec#\tCyc#\tStep\tTestTime\tAmps\tVolts\tState\tDPt Time"
        "\tAux #1\t Units\tAux #2\t Units\tAux #3\t Units",
        lambda n, t, e, i, v, c: (
            f"{n}\t0\t1\t  {e // 86400:.0f}d {hms(e % 86400)}\t{abs(i)}\t{v}\t{_pick(i, *'DRC')}\t{stamp(t, US)}"
            f"\t1.5\t V  \t-2501.7\t C  \t{c}\t C  "
        ),
    ),
    "Maccor, minutes": (
        "Name:\tx\n\nRec\tStep\tTestTime\tCurrent [A]\tVoltage [V]\tMd\tDPT Time\tTemp 1\n",
        lambda n, t, e, i, v, c: (
            f"{n}\t1\t{e / 60:.6f}\t{abs(i)}\t{v}\t{_pick(i, *'DRC')}\t{stamp(t, '%m/%d/%Y %I:%M:%S %p')}\t{c}\t"
        ),
    ),
    "Maccor, millivolts": (
        "Rec#\tTest (Sec)\tmAmps\tVolts\tState\tDPt Time\tLogTemp001",
        lambda n, t, e, i, v, c: f"{n}\t{e}\t{i * 1e3:.1f}\t{v * 1e3:.1f}\t{_pick(i, *'DRC')}\t{stamp(t, US)}\t{c}",
    ),
    "Neware": (
        "DataPoint,Step Type,Time,Total Time,Current(mA),Voltage(V),Date,T1(℃)",
        lambda n, t, e, i, v, c: (
            f"{n},{_pick(i, 'CC DChg', 'Rest', 'CC Chg')},{hms(e % 360)},{hms(e)},{i * 1e3:.1f},{v},{stamp(t)},{c}"
        ),
    ),
    "Neware, layered": (
        "Cycle Index,Chg. Cap.(Ah)\n,Step Index,Step Type,Step Time,End Voltage(V)\n"
        ",,DataPoint,Time,Total Time,Current(A),Voltage(V),Date,V1(V),T1(?),CPU(?)",
        lambda n, t, e, i, v, c: (
            ",2,Rest,00:06:00,00:06:00,0.5,4.1,2024-01-01 00:00:00,0,20,20\n" * (n % 10 == 0)
            + f",,{n},{hms(e % 360)},{hms(e)},{i},{v},{stamp(t)},0.0,{c},45.0"
        ),
    ),
    "Neware, older": (
        "Record ID,Time(H:M:S:ms),Vol(mV),Cur(mA),Temperature(?),Realtime",
        lambda n, t, e, i, v, c: f"{n},{hms(e % 360)}:000,{v * 1e3:.1f},{i * 1e3:.1f},{c},{stamp(t)}",
    ),
    "BioLogic": (
        f"EC-Lab ASCII FILE\nNb header lines : 5\n\nAcquisition started on : {stamp(START_S, US)}.000\n"
        "mode\ttime/s\tcontrol/V/mA\tEwe/V\t<I>/mA\tTemperature/°C\t",
        lambda n, t, e, i, v, c: f"1\t{e:.15E}\t0\t{v:.7E}\t{i * 1e3:.7E}\t{c:.7E}",
    ),
    "BioLogic, dates": (
        "Ns\ttime/s\tEcell/V\tI/mA\tTemperature/°C",
        lambda n, t, e, i, v, c: f"0\t{stamp(t, US)}.0000\t{v}\t{i * 1e3:.1f}\t{c}",
    ),
    "Novonix": (
        '[Summary]\nNovonix HPC data file\n[End Summary]\n[Data]\n"Date and Time,Step Type,Run Time (h),'
        'Current (A),Potential (V),Circuit Temperature (°C),Temperature (°C)"',
        lambda n, t, e, i, v, c: f'"{stamp(t, "%Y-%m-%d %I:%M:%S %p")},1,{e / 3600:.7f},{i},{v},40.0,{c}"',
    ),
    "Basytec": (
        f"~Resultfile from Basytec\n~Start of Test: {stamp(START_S, '%d.%m.%Y %H:%M:%S')}\n~\n"
        "~Time[h]\tDataSet\tt-Step[h]\tCommand\tU[V]\tI[A]\tT1[°C]",
        lambda n, t, e, i, v, c: f"{e / 3600}\t{n}\t0\t{_pick(i, 'Discharge', 'Pause', 'Charge')}\t{v}\t{i}\t{c}",
    ),
    "Basytec, spaces": (
        "~Time[h] DataSet DateTime U[V] I[A] T1[°C]",
        lambda n, t, e, i, v, c: f"{e / 3600} {n} {stamp(t, '%d.%m.%Y %H:%M:%S')} {v} {i} {c}",
    ),
    "Landt": (
        "cell model:,,,,,,\nchannel_index,date_time_iso_string,test_time_s,current_A,voltage_V,temperature_1_C,"
        "temperature_2_C",
        lambda n, t, e, i, v, c: f"{n},{stamp(t, US)},{e},{i},{v},0,{c},",
    ),
    "Bitrode": (
        "Test Name,x\n\nTotal Time,Loop Counter #1,Step time,Current,Voltage,Cell Voltage A1,Temperature A1,Real Time,",
        lambda n, t, e, i, v, c: f"{e},1,{e % 360},{i},{v},1.1,{c},{stamp(t, '%m/%d/%Y %I:%M:%S %p')},",
    ),
    "PEC": (
        "Test:,187\nCell,Total Time (Decimal Hours),Load On Time (Seconds),Real Time,Voltage (mV),Current (mA),"
        "ReasonCode,Ambient temperature (°C),Cell surface temperature (°C),",
        lambda n, t, e, i, v, c: f"1,{e / 3600},0,{stamp(t, US)},{v * 1e3:.1f},{i * 1e3:.1f},30,20.0,{c},",
    ),
    "Gamry": (
        f"EXPLAIN\nDATE\tLABEL\t{stamp(START_S, '%m/%d/%Y')}\tDate\nTIME\tLABEL\t{stamp(START_S, '%H:%M:%S')}\tTime\n"
        "OCVCURVE\tTABLE\t1\n\tPt\tT\tVf\n\t#\ts\tV\n\t0\t0\t3.3\n"
        "CURVE\tTABLE\n\tPt\tT\tVf\tIm\tTemp\tIERange\n\t#\ts\tV vs. Ref.\tA\tdeg C\t#",
        lambda n, t, e, i, v, c: f"\t{n}\t{e}\t{v:.5E}\t{i:.5E}\t{c}\t6",
    ),
    "Battery Archive": (
        "Date_Time,Test_Time (s),Current (A),Voltage (V),Environment_Temperature (C),Cell_Temperature (C)",
        lambda n, t, e, i, v, c: f"{stamp(t)},{e},{i},{v},20.0,{c}",
    ),
    "Battery Data Format": (
        "Test Time / s,Voltage / V,Current / A,Unix Time / s,Temperature T1 / degC",
        lambda n, t, e, i, v, c: f"{e},{v},{i},{t},{c}",
    ),
    "Battery Data Format, machine names": (
        "test_time_millisecond,voltage_volt,current_ampere,unix_time_second,surface_temperature_celsius",
        lambda n, t, e, i, v, c: f"{e * 1e3},{v},{i},{t},{c}",
    ),
}


def export_text(cycler, samples):
    above, row = CYCLERS[cycler]
    values = zip(*(column.tolist() for column in samples.columns), strict=True)
    first_s = float(samples.time_s[0])
    return "\n".join([above, *(row(n, t, t - first_s, *rest) for n, (t, *rest) in enumerate(values))]) + "\n"


def write(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def write_workbook(path, sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def write_batch(path, cells):
    """A MATLAB 7.3 batch file. Each cell is a list of cycles, as Samples; None is an empty placeholder."""
    with h5py.File(path, "w", userblock_size=512) as file:
        store, groups = file.create_group("#refs#"), []
        for cycles in cells:
            groups.append(group := store.create_group(f"cell{len(groups)}"))
            columns = [_matlab_columns(cycle) for cycle in cycles]
            for name in ("t", "I", "V", "T"):
                data = [store.create_dataset(str(len(store)), data=column[name]).ref for column in columns]
                group[name] = np.array(data, h5py.ref_dtype).reshape(-1, 1)
        file["batch/cycles"] = np.array([[group.ref] for group in groups], h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


def _matlab_columns(cycle):
    if cycle is None:
        return dict.fromkeys("tIVT", np.zeros(2, np.uint64))
    columns = (cycle.time_s - cycle.time_s[0]) / 60, cycle.current_a / 1.1, cycle.voltage_v, cycle.temperature_c
    return {name: column[None] for name, column in zip("tIVT", columns, strict=True)}


def read_cells(path, options=None):
    """Each cell in a file or folder, with its samples in chunks. The first bad file raises FadecastError."""
    for cell in discover([path], options or ReadOptions(), raise_error, only_samples=True).cells:
        yield cell.cell_id, (chunk for part in cell.recordings for chunk in read_chunks(part, ReadReport()))


def cells_in(path, **options):
    return {name: join_samples(list(chunks)) for name, chunks in read_cells(path, ReadOptions(**options))}


def read_with_report(path, **options):
    (recording,) = open_file(path, ReadOptions(**options), only_samples=True).recordings
    report = ReadReport()
    return join_samples(list(recording.read(report))), report


def read(path, **options):
    return read_with_report(path, **options)[0]


def assert_same(found, expected):
    """To storage's resolution."""
    for ours, theirs, step in zip(found.columns, expected.columns, (1e-6, 1e-9, 1e-6, 1e-3), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=step)


def answered(error):
    """The options that a refusal offers, with its guess for each."""
    guesses = {option: {} for option in ("--column", "--unit")}
    for question in error.questions:
        guesses.setdefault(question.option, {})[question.role] = question.guess
    flags = {name: f"--{name.replace('_', '-')}" in guesses for name in ("discharge_positive", "whole_names")}
    return ReadOptions(columns=guesses["--column"], units=guesses["--unit"], **flags)
