"""Capacity tables, as people keep them and as cyclers sum up their tests."""

from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pytest

from fadecast.errors import FadecastError
from fadecast.readers import CellAttributes, ReadOptions, read_capacities
from fadecast.readers.discovery import discover, raise_error
from support.data import data_folder
from support.exports import START_S, US, export_text, read, short_test, stamp, write, write_workbook

FADE = [2.0, 1.98, 1.95, 1.91, 1.86]
ROWS = list(enumerate(FADE, 1))


@pytest.fixture
def table(tmp_path):
    def curves(*lines, name="a.csv", **options):
        found = read_capacities(write(tmp_path / name, "\n".join(lines) + "\n"), ReadOptions(**options))
        return {curve.cell_id: curve for curve in found}

    return curves


def test_the_documented_columns_are_read_for_each_cell_in_any_order_of_rows(table):
    curves = table(
        "cell,group,cycle,day,date,throughput_ah,capacity_ah,is_checkup",
        "007,hot,100,10,2024-01-11,390,1.9,true",
        "b,,,30,,,1.5,",
        "007,hot,1,0,2024-01-01,4,2.0,false",
        "007,hot,1,0,2024-01-01,4,2.0,false",
        "b,,,60,,,n/a,",
    )
    ours, stored = curves["007"], curves["b"]
    first_s = datetime(2024, 1, 1, tzinfo=UTC).timestamp()
    assert np.array(ours.axes_and_capacity).tolist() == [
        [first_s, first_s + 864_000],
        [0, 10],
        [1, 100],
        [4, 390],
        [2.0, 1.9],
    ]
    assert (ours.group, ours.is_checkup.tolist()) == ("hot", [False, True])
    assert stored.group is None and stored.day.tolist() == [30] and np.isnan([stored.cycle, stored.time_s]).all()


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Cycle Index,Charge Capacity (mAh),Discharge Capacity (mAh)", lambda n, ah: f"{n},9,{ah * 1e3}"),
        ("cycle number\tQ discharge/mA.h\tCapacity/mA.h", lambda n, ah: f"{n}\t{ah * 1e3}\t1"),
        ("Cycle Index,Chg. Cap.(Ah),DChg. Cap.(Ah),Chg. Time", lambda n, ah: f"{n},9,{ah},01:00:00"),
        ("Zyklus;Kapazität [Ah]", lambda n, ah: f"{n};{ah}".replace(".", ",")),
        ("Cycle #,Discharge capacity (mAh/g),Capacity (Ah)", lambda n, ah: f"{n},150,{ah}"),
        ("cycle,capacity", lambda n, ah: f"{n},{ah}"),
        ("Cycle,CapacitymAh", lambda n, ah: f"{n},{ah * 1e3}"),
        ("Cycle,Capacity", lambda n, ah: f"{n},{ah * 1e3} mAh"),
        ("Cycle,Time (s),Current (A),Voltage (V),Capacity (Ah)", lambda n, ah: f"{n},{n * 9000},-1,2.5,{-ah}"),
        ("Cycle_Index,Discharge_Capacity(Ah)", lambda n, ah: f"{n},{sum(FADE[:n])}"),
    ],
)
def test_a_table_with_no_cell_column_is_named_by_its_file_however_it_is_spelt(table, header, row):
    curve = table(header, *(row(n, ah) for n, ah in ROWS))["a"]
    assert curve.cycle.tolist() == [1, 2, 3, 4, 5]
    assert curve.capacity == pytest.approx(FADE)


@pytest.mark.parametrize(("heading", "days"), [("Week", 7), ("Time (h)", 1 / 24), ("age_days", 1), ("Months", 30.4375)])
def test_age_is_read_in_any_unit(table, heading, days):
    curve = table(f"{heading},capacity_ah", *(f"{100 * n},{ah}" for n, ah in ROWS), cell_id="x")["x"]
    assert curve.day == pytest.approx(np.arange(100, 600, 100) * days)


@pytest.mark.parametrize(
    ("above", "row"),
    [
        (["Cycle,A,B 2,Mean"], "{n},{ah},{less},1"),
        (["Cycle,A capacity (Ah),B 2 capacity (Ah),Efficiency (%)"], "{n},{ah},{less},99"),
        (["Discharge capacity in mAh", "Cycle,A,B 2"], "{n},{mah},{less_mah}"),
        (["A,,B 2,", "Cycle,Capacity (Ah),Cycle,Capacity (Ah)"], "{n},{ah},{n},{less}"),
    ],
)
def test_a_wide_sheet_has_a_column_for_each_cell(table, above, row):
    less = [ah - 0.1 for ah in FADE[:3]]
    rows = [
        row.format(n=n, ah=ah, mah=ah * 1e3, less=other, less_mah=other and other * 1e3)
        for (n, ah), other in zip(ROWS, [*less, "", ""], strict=True)
    ]
    curves = table(*above, *rows)
    assert list(curves) == ["A", "B 2"]
    assert curves["A"].capacity == pytest.approx(FADE) and curves["B 2"].capacity == pytest.approx(less)


@pytest.mark.parametrize("heading", ["Cell ID", "Sample", "Serial number"])
def test_cells_may_have_any_name_under_any_usual_heading(table, heading):
    curves = table(f"{heading},Cycle,Capacity (Ah)", *(f"{c},{n},{ah}" for c in ("Max", "7") for n, ah in ROWS))
    assert {name: curve.capacity.tolist() for name, curve in curves.items()} == {"Max": FADE, "7": FADE}


def test_names_in_an_unknown_code_page_are_asked_about(tmp_path):
    path = write(tmp_path / "a.csv", "cell;cycle;capacity (mAh)\nЯчейка;1;1.010\nЯчейка;2;990\n".encode("cp1251"))
    with pytest.raises(FadecastError, match="--encoding"):
        read_capacities(path)
    (curve,) = read_capacities(path, ReadOptions(encoding="cp1251"))
    assert (curve.cell_id, curve.capacity.tolist()) == ("Ячейка", [1.01, 0.99])


def test_monthly_dates_are_not_taken_for_days_in_a_row(table):
    lines = "date,capacity_ah", *(f"01/0{n}/2024,{ah}" for n, ah in ROWS)
    with pytest.raises(FadecastError, match="--date-order dmy"):
        table(*lines)
    assert table(*lines, date_order="dmy")["a"].day.tolist() == [0, 31, 60, 91, 121]


def test_a_workbook_may_have_merged_names_numbers_for_names_and_a_row_of_means(tmp_path):
    rows = [[7 if n == 1 else None, date(2024, n, 1), ah] for n, ah in ROWS]
    sheets = {"Notes": [["Stored at 40 °C"]], "Data": [["Cell", "Date", "Capacity (Ah)"], *rows, ["Mean", None, 1.9]]}
    (curve,) = read_capacities(write_workbook(tmp_path / "a.xlsx", sheets))
    assert (curve.cell_id, curve.day.tolist(), curve.capacity.tolist()) == ("7", [0, 31, 60, 91, 121], FADE)


@pytest.mark.parametrize(
    ("lines", "fix"),
    [
        (["cycle,capacity", "1,280", "2,279"], "--unit capacity=mAh"),
        (["cycle,capacity (Wh)", "1,100", "2,99"], "needs a column capacity_ah"),
        (["cycle,capacity_ah", *(f"{n},{ah}" for n, ah in ROWS), *(f"{n},{ah + 0.01}" for n, ah in ROWS)], "cell="),
        (["cycle,resistance,temperature", "1,0.02,25", "2,0.02,25"], "needs a column capacity_ah"),
        (["cycle,load,Voltage (V),time (s),capacity (Ah)", *(f"1,1,3.3,{n},0.{n}" for n in range(9))], "current="),
        (["time (s),U (V),Q (mAh)", *(f"{n * 10},3.3,{n}" for n in range(9))], "--column current="),
        (["date,x,y", *(f"2024-01-01 10:0{n},3.3,3.2" for n in range(9))], "--column current="),
    ],
)
def test_what_only_resembles_a_capacity_table_is_refused(table, lines, fix):
    with pytest.raises(FadecastError, match=fix):
        table(*lines)


def _statistics(rows):
    header = "Date_Time,Test Time (s),Step Time (s),Cycle Index,Step Index,Current (A),Voltage (V),"
    lines = (f"\t{stamp(START_S + t, US)},{t},{s},{cycle},{step},0,3.3,{ah},{ah}" for t, s, cycle, step, ah in rows)
    return "\n".join([header + "Charge Capacity (Ah),Discharge Capacity (Ah)", *lines]) + "\n"


BY_CYCLE = _statistics([(9000 * n, 600, n, 4, ah) for n, ah in [*ROWS, (6, 0.4)]])
BY_STEP = _statistics([(3000 * n, 3000, n // 3, n % 3, 1.0) for n in range(12)])


def test_a_cyclers_summary_alone_is_a_capacity_table_without_its_unfinished_cycle(tmp_path):
    path = write(tmp_path / "ch7_StatisticByCycle.CSV", BY_CYCLE)
    (curve,) = read_capacities(path)
    assert (curve.cell_id, curve.capacity.tolist()) == ("ch7", FADE)
    assert curve.time_s.tolist() == [START_S + 9000 * n for n, _ in ROWS]
    with pytest.raises(FadecastError, match=r"holds no samples.*import"):
        read(path)
    with pytest.raises(FadecastError, match="row for each step"):
        read(write(tmp_path / "b.csv", BY_STEP))


@pytest.mark.parametrize("cell_id", [None, "x"])
def test_summaries_beside_their_samples_make_no_second_cell(tmp_path, cell_id):
    write(tmp_path / "t_Channel_7_Wb_1.CSV", export_text("Arbin", short_test()[:30]))
    write(tmp_path / "t_Channel_7_Wb_2.CSV", export_text("Arbin", short_test()[30:]))
    write(tmp_path / "t_Channel_7_StatisticByCycle.CSV", BY_CYCLE)
    write(tmp_path / "t_Channel_7_StatisticByStep.CSV", BY_STEP)
    write(tmp_path / "t_Channel_8_StatisticByCycle.CSV", BY_CYCLE)
    found = discover([tmp_path], ReadOptions(cell_id), raise_error)
    assert [len(cell.recordings) for cell in found.cells] == [2]
    assert [curve.cell_id for curve in found.curves] == ["t_Channel_8"] * (not cell_id)
    assert len(found.passed_over) == 3 - len(found.curves)


def test_a_workbooks_cycle_sheet_counts_only_without_its_records(tmp_path):
    sheets = {
        "cycle": [["Cycle Index", "Chg. Cap.(Ah)", "DChg. Cap.(Ah)"], *([n, 2.1, ah] for n, ah in ROWS)],
        "step": [["Cycle Index", "Step Index", "Capacity(Ah)"], *([n // 2, n % 2, 1.0] for n in range(10))],
    }
    assert [c.capacity.tolist() for c in read_capacities(write_workbook(tmp_path / "a.xlsx", sheets))] == [FADE]
    sheets["record"] = [line.split(",") for line in export_text("Neware", short_test()).splitlines()]
    found = discover([write_workbook(tmp_path / "b.xlsx", sheets)], ReadOptions(), raise_error)
    assert [cell.cell_id for cell in found.cells] == ["b"] and not found.curves


def test_tables_are_one_cell_where_they_agree_and_are_told_apart_where_they_do_not(tmp_path):
    for name, rows, other_ah in (("early", ROWS[:3], 1.0), ("late", ROWS[1:], 1.1)):
        lines = (f"a,{n},{ah}\nb,{n},{other_ah}\n" for n, ah in rows)
        write(tmp_path / f"{name}.csv", "cell,cycle,capacity_ah\n" + "".join(lines))
    curves = [(curve.cell_id, curve.capacity.tolist()) for curve in read_capacities(tmp_path)]
    assert curves == [("a", FADE[:3]), ("a", FADE[1:]), ("early-b", [1.0] * 3), ("late-b", [1.1] * 4)]


def test_tables_given_with_one_cell_id_are_its_parts_even_if_they_disagree(tmp_path):
    paths = [
        write(tmp_path / f"{name}.csv", f"cycle,capacity_ah\n1,{ah}\n2,{ah}\n") for name, ah in (("z", 2), ("a", 1))
    ]
    found = discover(paths, ReadOptions("c7"), raise_error)
    assert [(curve.cell_id, curve.capacity[0]) for curve in found.curves] == [("c7", 2), ("c7", 1)]


def test_measured_tables_read_as_pandas_reads_them():
    for path in data_folder("fade").glob("*.parquet"):
        curves = {curve.cell_id: curve for curve in read_capacities(path)}
        frame, columns = pd.read_parquet(path), ["cycle", "day", "throughput_ah", "capacity_ah", "is_checkup"]
        values = frame[columns].to_numpy(float)
        for name, rows in frame.groupby("cell").indices.items():
            curve = curves.pop(name)
            assert np.array_equal(
                [getattr(curve, column.replace("capacity_ah", "capacity")) for column in columns], values[rows].T, True
            ), name
        assert not curves


def test_names_that_look_like_quantities_are_still_names(tmp_path):
    rows = "".join(f"{cell},25C,{n},{1.1 - n / 100}\n" for cell in ("1A", "2A") for n in range(1, 9))
    (path := tmp_path / "a.csv").write_text("cell,group,cycle,capacity_ah\n" + rows)
    assert [(curve.cell_id, curve.group) for curve in read_capacities(path)] == [("1A", "25C"), ("2A", "25C")]


@pytest.mark.parametrize(
    ("heading", "unit", "scale"),
    [
        ("Capacity (µAh)", "Ah", 1e-6),
        ("Capacity (C)", "Ah", 1 / 3600),
        ("Capacity mAh/g", "mAh/g", 1),
        ("Capacity (mAh g⁻¹)", "mAh/g", 1),
        ("capacity_mah_per_g", "mAh/g", 1),
        ("Capacity / mAh cm$^{-2}$", "mAh/cm2", 1),
        ("Capacity [µAh/cm²]", "mAh/cm2", 1e-3),
        ("Capacity %", "%", 1),
    ],
)
def test_capacity_keeps_its_kind_of_unit(table, heading, unit, scale):
    curve = table(f"cycle,{heading}", *(f"{n},{ah}" for n, ah in ROWS))["a"]
    assert curve.capacity_unit == unit and curve.capacity == pytest.approx(np.array(FADE) * scale)


def test_conditions_are_columns_and_what_never_changes_is_an_attribute(table):
    curve = table(
        "cycle,Charge capacity (mAh),capacity_ah,CE (%),Current (mA),C-rate,charge_c,Temp (K),DoD,top_v,end_v,"
        "Mass (mg),Electrolyte,voltage_mean",
        "1,2100,2.0,95,-200,C/10,0.5,298.15,80,4.2,2.5,12.5,LP57,3.61",
        "2,2000,1.9,95,-2000,1C,0.5,298.15,80,4.2,3.0,,,3.60",
    )["a"]
    assert {name: values.round(9).tolist() for name, values in curve.columns.items()} == {
        **{"charge": [2.1, 2], "efficiency": [0.95] * 2, "current_a": [0.2, 2], "discharge_c": [0.1, 1]},
        **{"charge_c": [0.5] * 2, "temperature_c": [25] * 2, "depth": [0.8] * 2, "top_v": [4.2] * 2, "end_v": [2.5, 3]},
    }
    assert curve.attributes == {
        **{"CE (%)": "95", "charge_c": "0.5", "temperature_c": "25", "depth": "0.8", "top_v": "4.2"},
        **{"mass_g": "0.0125", "Electrolyte": "LP57"},
    }


@pytest.mark.parametrize(
    ("cycles", "order"),
    [
        ([1, 2, 3, 4, 5, 1, 2, 3], range(8)),
        ([10, 20, 30, 40, 5, 15, 25, 35], range(8)),
        ([1, 2, 3, 4, 5, 6, 7, 8], range(7, -1, -1)),
        ([1, 2, 3, 4, 5, 6, 7, 8], [3, 0, 6, 2, 7, 1, 5, 4]),
        ([1, 2, 3, 4, 5, 6, 7, 8], [4, 5, 6, 7, 0, 1, 2, 3]),
        ([1, 2, 3, 4, 5, 6, 7, 8], [0, 1, 3, 4, 5, 6, 7, 2]),
    ],
)
def test_rows_come_in_the_order_of_testing_with_their_cycles_as_written(table, cycles, order):
    curve = table("cycle,capacity_ah", *(f"{cycles[row]},{2 - row / 50}" for row in order))["a"]
    assert curve.cycle.tolist() == cycles and (np.diff(curve.capacity) < 0).all()


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_rows_that_are_left_out_are_named_by_their_lines(tmp_path, suffix):
    rows = [
        [],
        ["Test 4"],
        ["cycle", "capacity_ah"],
        [1, 2.0],
        [],
        [2, 0],
        ["?", "n/a"],
        [4, 1.9],
        [4, 1.9],
        ["Mean", 2],
    ]
    path, text = tmp_path / f"a.{suffix}", "".join(",".join(map(str, row)) + "\r\n" for row in rows)
    (curve,) = read_capacities(write(path, text) if suffix == "csv" else write_workbook(path, {"s": rows}))
    named = sorted(note.partition("(")[2] for note in curve.notes if note.startswith("left out"))
    assert named == ["1 row: line 10)", "1 row: line 9)", "2 rows: lines 6-7)"]


def test_a_sheet_with_one_row_a_cell_gives_attributes(tmp_path):
    text = "Cell,Group,Start date,Nominal capacity (Ah),Mass (mg),Channel\nA,hot,2024-01-05,2.5,12,7\nB,,,2.5,,8\n"
    first = {"Start date": "2024-01-05", "Nominal capacity (Ah)": "2.5", "mass_g": "0.012", "channel": "7"}
    rows = [CellAttributes("A", first, "hot"), CellAttributes("B", {"Nominal capacity (Ah)": "2.5", "channel": "8"})]
    found = discover([path := write(tmp_path / "a.csv", text)], ReadOptions(), raise_error)
    assert (found.attributes, found.curves) == ({str(path): rows}, [])
    found = discover([write(path, "cell;salt\nA;LiPF6\n")], ReadOptions(), raise_error)
    assert found.attributes == {str(path): [CellAttributes("A", {"salt": "LiPF6"})]}
    with pytest.raises(FadecastError, match="line 152 names cell A0 again"):
        read_capacities(write(path, "cell,salt\n" + "".join(f"A{n % 150},LiPF6\n" for n in range(151))))
