"""One table in many layouts and units, workbooks with several sheets, and what is asked about instead of guessed."""

import random

import numpy as np
import pytest

from fadecast.errors import FadecastError
from fadecast.lab.imports.preview import preview_import
from fadecast.readers import ReadOptions, read_capacities
from support.exports import answered, write, write_workbook
from support.tables import LAYOUTS, UNITS, made_up_cells, table_text

CYCLES = range(1, 13)


def fade(cycle, cell=0):
    return round(2.013 * (1 - 0.004 * cycle * (1 + cell)) - 0.01 * cell, 4)


def lines(*rows):
    return "\n".join(rows) + "\n"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_table_gives_the_same_cells_in_any_layout_unit_and_file(tmp_path, layout):
    for seed in range(30):
        chance = random.Random(f"{layout} {seed}")
        cells, (unit, kept, scale) = made_up_cells(chance), chance.choice(UNITS)
        written = {name: {n: round(ah * scale, 6) for n, ah in own.items()} for name, own in cells.items()}
        age = chance.choice(["Cycle", "cycle_number", "Cycle No.", "Days"][: 3 if "half" in layout else 4])
        quantity = chance.choice(["Capacity", "Discharge capacity", "Q_dis", "DChg. Cap."])
        sheets = LAYOUTS[layout](written, age, chance.choice(["{} ({})", "{} [{}]", "{} / {}"]).format(quantity, unit))
        sheets = {name: [["Ageing test"], []] * chance.randrange(2) + rows for name, rows in sheets.items()}
        if len(sheets) > 1 or seed % 10 == 0:
            if seed > 10:
                continue  # Workbooks are slow to write.
            path = write_workbook(tmp_path / "t.xlsx", {"Notes": [["Stored at 25 °C"]]} | sheets)
        else:
            path = write(tmp_path / "t.csv", table_text(*sheets.values(), chance.choice(",;\t")))
        found = {curve.cell_id.removeprefix("t-"): curve for curve in read_capacities(path)}
        assert sorted(found) == sorted(cells), seed
        for name, curve in found.items():
            assert (curve.day if age == "Days" else curve.cycle).tolist() == list(cells[name]), seed
            assert curve.capacity_unit == kept[0], seed
            assert curve.capacity == pytest.approx(np.array(list(cells[name].values())) * kept[1], rel=1e-5), seed


@pytest.mark.parametrize(
    ("heading", "first", "unit", "kept"),
    [
        ("Normalized capacity", 0.98, "%", 98),
        ("SOH", 98, "%", 98),
        ("Capacity retention", 0.98, "%", 98),
        ("Specific capacity", 8.5, "mAh/g", 8.5),
        ("Areal capacity", 2.5, "mAh/cm2", 2.5),
        ("capacity_mAh_g", 160, "mAh/g", 160),
        ("Qfull", 4.9, "Ah", 4.9),
        ("capacity", 1, "%", 100),
        ("Amphr", 0.025, "Ah", 0.025),
        ("Pouch capacity (Ah)", 30, "Ah", 30),
    ],
)
def test_a_lone_capacity_has_its_own_kind_of_unit_and_names_no_cell(tmp_path, heading, first, unit, kept):
    text = lines(f",CycleReorder,{heading}", *(f"{n * 7},{n},{first * (1 - (n - 1) / 777):.6g}" for n in CYCLES))
    (curve,) = read_capacities(write(tmp_path / "coin7.csv", text))
    assert (curve.cell_id, curve.capacity_unit, curve.capacity[0]) == ("coin7", unit, pytest.approx(kept))
    assert f"capacity from {heading!r}" in curve.notes[0] and "cycle from 'CycleReorder'" in curve.notes[0]


@pytest.mark.parametrize(
    ("header", "row", "last_day"),
    [("Year", "{year}", 3 * 365.25), ("Year,Month", "{year},{n}", 3 * 395.6875), ("Month", "{year}-0{n}", 1185)],
)
def test_a_year_is_no_age(tmp_path, header, row, last_day):
    rows = (row.format(year=2015 + n, n=n) + f",{fade(n)}" for n in range(1, 5))
    (curve,) = read_capacities(write(tmp_path / "a.csv", lines(f"{header},Capacity (Ah)", *rows)))
    assert curve.day[[0, -1]] == pytest.approx([0, last_day], abs=1.1)


def test_the_other_half_of_a_cycle_is_its_charge(tmp_path):
    rows = (f"{n},{kind},{fade(n) + more}" for n in CYCLES for kind, more in (("CC_Chg", 0.1), ("CC_DChg", 0)))
    (curve,) = read_capacities(write(tmp_path / "a.csv", lines("Cycle,Kind,Capacity (Ah)", *rows)))
    assert curve.columns["charge"] - curve.capacity == pytest.approx([0.1] * 12)


@pytest.mark.parametrize(
    ("header", "row", "cells", "unit"),
    [
        ("x,y", "{n},{percent}", 1, "%"),
        (",capacity", "{n},{ah}", 1, "Ah"),
        ("cycle,resistance,Cn_meas", "{n},0.0{n},{ah}", 1, "Ah"),
        ("LFP,,NMC,\nX,Y,X,Y", "{n},{ah},{n},{ah}", 2, "Ah"),
        ("t,cycs,q", "0.{n},{n},{percent}", 1, "%"),
        ("file,cycle,capacity", "{cell}.mat,{n},{ah}", 2, "Ah"),
    ],
)
def test_a_doubtful_table_is_refused_with_options_that_then_read_it(tmp_path, header, row, cells, unit):
    rows = [
        row.format(n=n, cell=k, ah=fade(n, k), percent=fade(n) * 49)
        for k in range(1 + ("{cell}" in row))
        for n in CYCLES
    ]
    path = write(tmp_path / "a.csv", lines(header, *rows))
    (error,) = preview_import([path], ReadOptions()).refused.values()
    assert "voltage" not in str(error)
    curves = read_capacities(path, answered(error))
    assert [(len(curve), curve.capacity_unit) for curve in curves] == [(12, unit)] * cells
    assert curves[0].capacity[0] == pytest.approx(fade(1) * (49 if unit == "%" else 1))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Cycle,Capacity loss (%)", "{n},{n}.5"),
        ("Cycle,Lithiation capacity (mAh/g),Delithiation capacity (mAh/g)", "{n},350,349"),
        ("Cycle,Discharge energy (Wh),Charge energy (Wh)", "{n},7.1,7.4"),
        ("Internal resistance\nCycle,A1,A2", "{n},0.021,0.022"),
        ("cycle,capacity (Ah)", "{n},2.1\n{n}.5,2.0"),
        ("Cell,1,50,100,150", "c{n},2,1.9,1.8,1.7"),
    ],
)
def test_what_is_not_each_cells_discharge_capacity_is_never_taken_for_it(tmp_path, header, row):
    with pytest.raises(FadecastError):
        read_capacities(write(tmp_path / "a.csv", lines(header, *(row.format(n=n) for n in CYCLES))))


def test_a_workbook_gives_the_sheets_with_the_data_and_says_why_not_the_others(tmp_path):
    def own(cell):
        return [["Cycle", "Capacity (Ah)"], *([n, fade(n, cell)] for n in CYCLES)]

    sheets = {
        "Cells": [["Cell", "Mass (mg)"], ["A", 12], ["B", 13]],
        "Summary": [["Cycle", "A", "B"], *([n, fade(n), fade(n, 1)] for n in (1, 6, 12))],
        **{"A": own(0), "B": own(1), "Datasheet": own(3), "Notes": [["Ask before moving."]]},
    }
    path = write_workbook(tmp_path / "w.xlsx", sheets)
    preview = preview_import([path], ReadOptions())
    assert [(cell.cell_id, cell.rows) for cell in preview.cells] == [("w-A", 12), ("w-B", 12), ("w-A", 1), ("w-B", 1)]
    assert preview.cells[-1].attributes == {"mass_g": "0.013"}
    assert all(f"[{name}]: passed over: " in str(preview.passed_over) for name in ("Summary", "Datasheet", "Notes"))
    assert [curve.cell_id for curve in read_capacities(path, ReadOptions(sheets=["summary"]))] == ["A", "B"]
    assert [curve.cell_id for curve in read_capacities(path, ReadOptions(sheets=["B"]))] == ["w-B"]
    with pytest.raises(FadecastError, match="its sheets are Cells, Summary"):
        read_capacities(path, ReadOptions(sheets=["C"]))


def test_a_cells_stages_are_not_taken_for_cells(tmp_path):
    rows = [f"A,formation,{n},2.2{n}" for n in (1, 2)] + [f"A,ageing,{n},{fade(n)}" for n in CYCLES]
    (curve,) = read_capacities(write(tmp_path / "a.csv", lines("Cell,Type,Cycle,Capacity (Ah)", *rows)))
    assert (curve.cell_id, len(curve)) == ("A", 14)


def read_lines(tmp_path, header, row, **options):
    """Read twelve rows, in which n counts, a and b fade in Ah, and up rises."""
    rows = (row.format(n=n, a=fade(n), b=fade(n, 1), up=1 + n / 20, share=fade(n) / 2) for n in CYCLES)
    return read_capacities(write(tmp_path / "t.csv", lines(header, *rows)), ReadOptions(**options))


@pytest.mark.parametrize(
    ("header", "row", "unit", "first"),
    [
        ("Cycle,Retention (%)", "{n},{share}", "%", fade(1) * 50),
        ("Cycle,Capacity ratio", "{n},{share}", "%", fade(1) * 50),
        ("Capacity retention test\nCycle,Capacity", "{n},{a}", "Ah", fade(1)),
        ("Cycle,Battery health", "{n},3000", "Ah", 3),
        ("Nominal capacity (mAh),2100\nCycle,Capacity", "{n},{a}", "Ah", fade(1)),
        ("Cycle,Capacity,Unit", "{n},{a},mAh", "Ah", fade(1) / 1000),
        ("Cycle,Capacity in (Ah),Capacity out (Ah)", "{n},9,{a}", "Ah", fade(1)),
        ("Ciclo,Carga (Ah),Descarga (Ah)", "{n},9,{a}", "Ah", fade(1)),
        ("Cycle,Capacity in Ah", "{n},{a} ± 0.02", "Ah", fade(1)),
        ("Cycle,Capacity (C/3)", "{n},{a}*", "Ah", fade(1)),
        ("Cycle,Capacity (Ah),,Mass (mg),12.5", "{n},{a},,,", "Ah", fade(1)),
    ],
)
def test_one_cell_has_the_unit_that_both_its_words_and_its_values_allow(tmp_path, header, row, unit, first):
    (curve,) = read_lines(tmp_path, header, row)
    assert (curve.cell_id, len(curve), curve.capacity_unit, curve.capacity[0]) == ("t", 12, unit, pytest.approx(first))


@pytest.mark.parametrize(
    ("header", "names"),
    [
        *((f"Cycle,{a},{b}", [a, b]) for a, b in [("High temp", "Fast charge"), ("SOC 30%", "Model S")]),
        *((f"Cycle,{a},{b}", [a, b]) for a, b in [("LG 3000mAh", "Sony 2600 mAh"), ("Si 5%", "5% FEC")]),
        ("Cell,A1,A2\nMass (mg),12.1,12.5\nCycle,Capacity (Ah),Capacity (Ah)", ["A1", "A2"]),
    ],
)
def test_a_cell_may_be_named_like_a_quantity(tmp_path, header, names):
    found = {curve.cell_id: curve.capacity[0] for curve in read_lines(tmp_path, header, "{n},{a},{b}")}
    assert found == dict(zip(names, [fade(1), fade(1, 1)], strict=True))


@pytest.mark.parametrize(
    ("header", "row", "said"),
    [
        ("Cycle,capacity_wh", "{n},{a}", "energy"),
        ("Cycle,Full charge capacity (mWh)", "{n},{a}", "energy"),
        ("Cycle,Capacity (kJ)", "{n},{a}", "--unit"),
        ("Cycle,Capacity (mAh/cm3)", "{n},{a}", "--unit"),
        ("Cycle,Capacity drop (%)", "{n},{up}", "Its columns"),
        ("Cycle,Re,Rct", "{n},{up},{up}", "each column is a cell"),
        *((f"{title}\nCycle,A1,A2", "{n},{a},{b}", "Its columns") for title in ("OCV", "Capacity in Wh", "Thickness")),
        ("Date,Capacity (Ah)", "Feb-{n},{a}", "not a date"),
        ("Cycle,1,50,100", "c{n},2,1.9,1.8", "Transpose"),
        ("Cell," + ",".join(f"Capacity after {n} cycles" for n in (1, 50, 99)), "c{n},2,1.9,1.8", "Transpose"),
    ],
)
def test_a_refusal_says_what_is_in_the_way(tmp_path, header, row, said):
    with pytest.raises(FadecastError, match=said):
        read_lines(tmp_path, header, row)


def test_a_unit_vouches_for_columns_that_do_not_look_like_capacities(tmp_path):
    assert [c.cell_id for c in read_lines(tmp_path, "Cycle,P,R", "{n},{up},{up}", units={"capacity": "Ah"})] == [*"PR"]


@pytest.mark.parametrize(
    ("header", "row", "cycles", "days"),
    [
        ("Cycle", "Cycle {n}", 11, None),
        ("Cycle", "{n}th", 11, None),
        ("Age", "{n} weeks", None, 77),
        ("Storage time", "Month {n}", None, 11 * 365.25 / 12),
        ("Time", "{n}00 h", None, 1100 / 24),
        ("Year,Month,Day", "2024,{n},5", None, 11 * 365.25 / 12),
        ("Start date,Cycle", "2024-05-01,{n}", 11, None),
    ],
)
def test_an_age_may_be_in_words_or_spread_over_columns(tmp_path, header, row, cycles, days):
    (curve,) = read_lines(tmp_path, f"{header},Capacity (Ah)", row + ",{a}")
    spans = [np.ptp(curve.cycle), np.ptp(curve.day)]
    assert len(curve) == 12 and spans == pytest.approx([cycles or np.nan, days or np.nan], nan_ok=True)


def test_a_count_of_half_cycles_is_halved(tmp_path):
    rows = (f"{2 * n - 1},Charge,2.1\n{2 * n},Discharge,{fade(n)}" for n in CYCLES)
    (curve,) = read_capacities(write(tmp_path / "a.csv", lines("Cycle,Mode,Capacity (Ah)", *rows)))
    assert curve.cycle.tolist() == list(CYCLES)


def test_a_cell_that_begins_after_the_first_hundred_rows_is_read(tmp_path):
    rows = (f"{n},{fade(n / 9)},{fade(n / 9, 1) if n > 120 else ''}" for n in range(1, 151))
    curves = read_capacities(write(tmp_path / "a.csv", lines("Cycle,A1 (Ah),A2 (Ah)", *rows)))
    assert {curve.cell_id: len(curve) for curve in curves} == {"A1": 150, "A2": 30}


def test_dated_rows_of_several_packs_are_not_one_cell(tmp_path):
    rows = "P,2024-{n:02}-01,{a}\nQ,2024-{n:02}-09,{b}"
    with pytest.raises(FadecastError, match="--column cell=Car"):
        read_lines(tmp_path, "Car,Date,Capacity (Ah)", rows)
    curves = read_lines(tmp_path, "Pack,Date,Capacity (Ah)", rows)
    assert [(curve.cell_id, len(curve)) for curve in curves] == [("P", 12), ("Q", 12)]


def test_a_workbooks_other_quantities_are_not_more_cells(tmp_path):
    def sheet(scale):
        return [["Cycle", "A1", "A2"], *([n, fade(n) * scale, fade(n, 1) * scale] for n in CYCLES)]

    path = write_workbook(tmp_path / "w.xlsx", {"Chg": sheet(1.1), "Supplier A": sheet(1), "Thickness": sheet(3)})
    assert {curve.cell_id: curve.capacity[0] for curve in read_capacities(path)} == {"A1": fade(1), "A2": fade(1, 1)}


def test_a_remark_is_no_title_and_a_date_in_words_is_no_cell(tmp_path):
    (curve,) = read_lines(tmp_path, "Cell A1,\nCycle,Capacity (Ah)", "{n},{a}\nRPT {n},")
    assert len(curve) == 12
    assert len(read_lines(tmp_path, "Date,1,2,3", "May {n} 2024,{a},{b},{b}")) == 3
