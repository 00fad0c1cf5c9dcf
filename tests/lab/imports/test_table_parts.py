"""The rule by which the parts of a table join, a corrected table, and the corrections that must outlast both."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest

from fadecast.errors import FadecastError, UsageError
from fadecast.lab.database_copy import copy_lab
from fadecast.lab.edits import cell_edits, corrections
from fadecast.lab.edits.merge import merge
from fadecast.lab.imports.importer import Importer, RefusedError
from fadecast.lab.imports.undo import undo_import
from fadecast.lab.queries.listing import list_imports
from fadecast.pipeline.cell_data import read_table
from fadecast.pipeline.refresh import refresh
from fadecast.readers.tables.attributes import CellAttributes
from fadecast.readers.tables.curves import CapacityCurve
from fadecast.samples import DAY_S
from fadecast_storage import cells
from support.cycles import START_S, draw, fading
from support.exports import write
from support.labs import add_table as add
from support.labs import results, status, view

AH = np.linspace(2.0, 1.7, 30).round(4)
SAMPLES = draw(fading(1.05, 1.0, 30), step_s=400)


def part(first, stop, is_dated=False, restarts=False, name="c", ah=AH, **columns):
    """Some rows of one test, as a file of their own would give them."""
    rows, blank = np.arange(first, stop), np.full(stop - first, np.nan)
    time_s = START_S + rows * 2 * DAY_S if is_dated else blank
    cycle = rows + 1.0 - first * restarts
    return CapacityCurve(name, None, cycle, (time_s - time_s[0]) / DAY_S, time_s, blank, ah[rows], None, "Ah", columns)


def joined(lab, name="c"):
    with lab.db.read() as connection:
        columns = read_table(connection, cells.get(connection, name).id).columns
    return {name: [value if value == value else None for value in own.tolist()] for name, own in columns.items()}


@pytest.mark.parametrize(
    ("spans", "is_dated", "restarts"),
    [
        ([(0, 10), (10, 20), (20, 30)], False, False),
        ([(0, 12), (8, 22), (20, 30)], False, False),
        ([(0, 12), (11, 22), (0, 30)], True, False),
        ([(0, 10), (10, 20), (20, 30)], True, True),
    ],
    ids=["undated", "undated and overlapping", "dated and overlapping", "dated, with a count that restarts"],
)
def test_parts_give_the_whole_in_any_order_together_or_one_at_a_time(lab, spans, is_dated, restarts):
    add(lab, part(0, 30, is_dated, name="whole"))
    for number, order in enumerate(permutations(spans)):
        apart, together = ([part(*span, is_dated, restarts, f"{way}{number}") for span in order] for way in "at")
        assert sum(add(lab, one) for one in apart) == 30
        assert Importer(lab, []).add_tables(together) == {f"t{number}": 30}
        assert joined(lab, f"a{number}") == joined(lab, f"t{number}") == joined(lab, "whole")


def test_an_undated_table_joins_dated_parts_whenever_it_comes(lab):
    for number, order in enumerate(permutations([(0, 10, True), (10, 20, True), (0, 30, False)])):
        for span in order:
            add(lab, part(*span, name=f"c{number}"))
        assert joined(lab, f"c{number}")["day"] == [*range(0, 40, 2), *[None] * 10]


def test_days_stay_as_written_in_a_longer_table(lab):
    on_test = replace(whole := part(0, 30, True), day=whole.day * 0.8)  # the rest of the time it was paused
    assert [add(lab, on_test[:10]), add(lab, on_test), add(lab, on_test[25:])] == [10, 20, 0]
    assert joined(lab)["day"] == on_test.day.tolist()


@pytest.mark.parametrize("ah", [AH, np.r_[AH[:6], [1.9] * 14, AH[20:]]], ids=["fading", "flat across the restart"])
def test_undated_runs_join_end_to_end_and_the_last_can_grow(lab, ah):
    runs = [part(*span, restarts=True, ah=ah) for span in ((0, 10), (10, 16), (10, 30), (10, 30))]
    assert add(lab, runs[0]) == 10
    with pytest.raises(RefusedError, match="--end-to-end"):
        add(lab, runs[1])
    assert [add(lab, run, end_to_end=True) for run in runs[1:]] == [6, 14, 0]
    Importer(lab, [], end_to_end=True).add_tables([replace(runs[at], cell_id="together") for at in (0, 2)])
    assert joined(lab) == joined(lab, "together") == {"cycle": list(range(1, 31)), "capacity": ah.tolist()}


def test_a_longer_table_with_fewer_columns_loses_nothing_and_its_undo_restores_all(any_lab):
    add(any_lab, part(0, 20, True, efficiency=np.full(20, 0.99)))
    refresh(any_lab)
    table, figures = joined(any_lab), results(any_lab, views=("cycles", "cell_status"))
    add(any_lab, part(0, 30))
    assert {name: own[:20] for name, own in joined(any_lab).items()} == table
    undo_import(any_lab, 2, print)
    assert joined(any_lab) == table and results(any_lab, views=("cycles", "cell_status")) == figures


def test_a_file_that_two_imports_brought_outlasts_the_undoing_of_one(lab):
    add(lab, part(0, 10))
    Importer(lab, []).add_tables([part(0, 10), part(10, 20)])
    undo_import(lab, 1, print)
    assert joined(lab)["capacity"] == AH[:20].tolist()


def test_a_corrected_table_needs_replace_and_each_replacement_can_be_undone(any_lab):
    add(any_lab, part(0, 30, True))
    first, second, third = joined(any_lab), part(0, 20, ah=AH * 0.9), part(5, 30, ah=AH * 1.1)
    with pytest.raises(RefusedError, match=r"already has 2 \(cycle 1, day 0\) where this table has 1.8 .*--replace"):
        add(any_lab, second)
    assert [add(any_lab, one, replace=True) for one in (second, second, third)] == [20, 0, 25]
    last, middle, _ = list_imports(any_lab, 9)
    undo_import(any_lab, middle.id, print)
    assert joined(any_lab)["capacity"] == third.capacity.tolist()
    undo_import(any_lab, last.id, print)
    assert joined(any_lab) == first and status(any_lab)["capacity_ah"] == pytest.approx(AH[-1], abs=0.01)


def test_a_replacement_that_a_later_table_goes_on_from_is_not_undone_first(lab):
    add(lab, part(0, 20))
    add(lab, part(0, 20, ah=AH * 0.9), replace=True)
    add(lab, part(15, 30, ah=AH * 0.9))
    with pytest.raises(FadecastError, match="Undo the later import first"):
        undo_import(lab, 2, print)
    assert len(joined(lab)["capacity"]) == 30


def test_the_command_counts_and_names_the_rows_that_it_leaves_out(make_site, tmp_path):
    rows = [f"{cycle},{'oops' if cycle in (4, 9) else ah}\n" for cycle, ah in enumerate(AH, 1)]
    done = make_site().run("import", write(tmp_path / "c.csv", "cycle,capacity_ah\n" + "".join(rows)))
    assert "28 new capacities" in done.stdout and "left out" in done.stdout and "2 rows: lines 5, 10" in done.stdout


def ignored_ah(lab, name="c"):
    return [row["capacity"] for row in view(lab, "cycles", "cycle", cell_id=name) if row["role"] == "ignored"]


@pytest.mark.parametrize("has_cycles", [True, False], ids=["a count that restarts", "dates alone"])
@pytest.mark.parametrize("route", ["import", "merge from", "merge into"])
def test_corrections_stay_on_their_rows_when_an_earlier_run_renumbers_them(lab, has_cycles, route):
    early, late = part(0, 10, True, name="c" if route == "import" else "early"), part(10, 30, True, restarts=True)
    if not has_cycles:
        early, late = (replace(one, cycle=one.cycle * np.nan) for one in (early, late))
    add(lab, late)
    corrections.ignore(lab, "c", "11-12")
    corrections.set_baseline(lab, "c", 2)
    add(lab, early)
    if route != "import":
        merge(lab, *(("early", "c") if route == "merge into" else ("c", "early")), print)
    refresh(lab)
    name = "early" if route == "merge from" else "c"
    assert sorted(ignored_ah(lab, name)) == sorted(AH[20:22])
    assert status(lab, name)["soh_percent"] == pytest.approx(100 * status(lab, name)["capacity"] / AH[11])
    undo_import(lab, 2, print)
    assert [(one.first_cycle, one.last_cycle) for one in corrections.list_corrections(lab, name)] == [(11, 12), (2, 2)]


def test_corrections_of_samples_outlast_every_edit_and_a_copy(lab, make_lab, database_url):
    def listed(name, of=lab):
        return [(one.kind, one.first_cycle, one.last_cycle) for one in corrections.list_corrections(of, name)]

    rest_s = SAMPLES.time_s[np.flatnonzero(np.diff(SAMPLES.current_a > 0, prepend=False) & (SAMPLES.current_a > 0))]
    Importer(lab, []).add_samples("c", [SAMPLES[(SAMPLES.time_s >= rest_s[5]) & (SAMPLES.time_s < rest_s[25])]])
    corrections.ignore(lab, "c", [range(9, 13)])
    corrections.set_baseline(lab, "c", 3)
    wanted = ignored_ah(lab)
    Importer(lab, []).add_samples("c", [SAMPLES])
    cell_edits.rename(lab, "c", "new")
    cell_edits.rebuild(lab, "new")
    assert listed("new") == [("ignore", 14, 17), ("baseline", 8, 8)] and ignored_ah(lab, "new") == pytest.approx(wanted)
    cell_edits.split(lab, "new", "old", rest_s[15])
    assert (listed("old"), listed("new")) == ([("ignore", 14, 15), ("baseline", 8, 8)], [("ignore", 1, 2)])
    corrections.set_baseline(lab, "new", 5)
    merge(lab, "new", "old", print)
    copy_lab(lab, database_url)
    copy = make_lab(database_url)
    assert listed("old", copy) == [("ignore", 14, 17), ("baseline", 8, 8)]
    assert ignored_ah(copy, "old") == pytest.approx(wanted)
    corrections.unignore(copy, "old", [15, "17"])
    assert listed("old", copy)[:2] == [("ignore", 14, 14), ("ignore", 16, 16)]
    with pytest.raises(UsageError, match="from 1 to 30"):
        corrections.ignore(copy, "old", [31])


def test_an_undo_takes_back_attributes_from_both_cells_of_a_split(lab):
    Importer(lab, []).add_samples("c", [SAMPLES])
    Importer(lab, []).add_attributes([CellAttributes("c", {"lot": "7"})])
    cell_edits.split(lab, "c", "old", SAMPLES.time_s[200])
    assert len(view(lab, "cell_attributes", "name")) == 2
    undo_import(lab, 2, print)
    assert not view(lab, "cell_attributes", "name") and len(view(lab, "cell_status")) == 2
