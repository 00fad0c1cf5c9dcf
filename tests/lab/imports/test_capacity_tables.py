"""Capacity tables in storage: extended, repeated, refused and undone."""

from types import SimpleNamespace

import numpy as np
import pytest

from fadecast.errors import FadecastError
from fadecast.lab.edits import cell_edits
from fadecast.lab.edits.merge import merge
from fadecast.lab.imports.importer import Importer, RefusedError
from fadecast.lab.imports.undo import undo_import
from fadecast.lab.queries.listing import list_imports
from fadecast.pipeline.cell_data import read_table
from fadecast.readers.tables.curves import CapacityCurve
from fadecast_storage import cells
from support.cycles import draw
from support.exports import write
from support.labs import add_table as add
from support.labs import receive, refusal_counts, status, view


def table(cycles, cell_id="c", group=None, fade=0.002, day=None):
    cycle = np.array(cycles, dtype=float)
    none = np.full(len(cycle), np.nan)
    return CapacityCurve(cell_id, group, cycle, none if day is None else day, none, none, 1.1 - fade * cycle, None)


def stored(lab, cell_id="c"):
    with lab.db.read() as connection:
        columns = read_table(connection, cells.get(connection, cell_id).id).columns
    return SimpleNamespace(**{"day": np.full(len(columns["capacity"]), np.nan)} | columns)


def test_a_table_grows_at_either_end_and_each_import_can_be_undone(any_lab):
    parts = range(10, 20), range(10, 20), range(12, 15), range(10, 30), range(25, 40), range(5)
    assert [add(any_lab, table(part)) for part in parts] == [10, 0, 0, 10, 10, 5]
    points = stored(any_lab)
    assert points.cycle.tolist() == [*range(5), *range(10, 40)] and np.isnan(points.day).all()
    assert points.capacity == pytest.approx(1.1 - 0.002 * points.cycle)
    undo_import(any_lab, list_imports(any_lab, 9)[2].id, print)
    assert stored(any_lab).cycle.tolist() == [*range(5), *range(10, 20), *range(25, 40)]


def test_a_table_with_holes_in_every_axis_grows_too(lab):
    whole = table(range(10), day=np.r_[np.nan, 1:10])
    whole.cycle[3] = np.nan
    assert [add(lab, whole[:6]), add(lab, whole), add(lab, whole)] == [6, 4, 0]


def test_other_capacities_under_the_same_id_are_refused(lab):
    add(lab, table(range(20)))
    with pytest.raises(RefusedError, match=r"already has .* where this table has"):
        add(lab, table(range(40), group="late", fade=0.003))
    assert len(stored(lab).capacity) == 20 and status(lab)["group_name"] is None


def test_samples_and_tables_do_not_mix(lab):
    add(lab, table(range(20)))
    Importer(lab, []).add_samples("sampled", [draw([1.0])])
    with pytest.raises(RefusedError, match="has samples"):
        add(lab, table(range(20), "sampled"))
    with pytest.raises(RefusedError, match="cell rename"):
        Importer(lab, []).add_samples("c", [draw([1.0])])
    with pytest.raises(FadecastError, match="capacity table"):
        merge(lab, "c", "sampled", print)
    receive(lab, {"time": 1_767_225_600, "current": 1, "voltage": 3.3})
    assert refusal_counts(lab) == {"capacity_table": 1} and status(lab)["sample_count"] == 0


def test_limits_on_cells_and_their_ids_hold(make_lab):
    lab = make_lab(storage={"max_cells": 1})
    with pytest.raises(RefusedError, match="200 characters"):
        add(lab, table(range(5), "x" * 201))
    add(lab, table(range(5)))
    with pytest.raises(FadecastError, match="max_cells"):
        add(lab, table(range(5), "d"))


def test_until_day_cuts_a_table_that_has_days(lab):
    assert add(lab, table(range(20), day=np.arange(20) / 2), until_day=3) == 7
    with pytest.raises(RefusedError, match="no days"):
        add(lab, table(range(20), "d"), until_day=3)


def test_two_parts_of_a_table_merge(lab):
    add(lab, table(range(20)))
    add(lab, table(range(15, 30), "rest", "lot 4"))
    merge(lab, "rest", "c", print)
    assert stored(lab).cycle.tolist() == list(range(30)) and status(lab)["group_name"] == "lot 4"


def test_a_users_group_outranks_a_tables_which_outranks_a_patterns(make_lab):
    lab = make_lab(groups=[{"pattern": "ref*", "name": "controls"}, {"pattern": "{group}-*"}])
    for curve in (table(range(5), "lot-4-01"), table(range(5), "ref-1"), table(range(5), "x-1", "sheet")):
        add(lab, curve)

    def groups():
        return [row["group_name"] for row in view(lab, "cell_status", "cell_id")]

    assert groups() == ["lot-4", "controls", "sheet"]
    cell_edits.set_group(lab, ["x-1"], "mine")
    cell_edits.set_group(lab, ["ref-1"], None)
    add(lab, table(range(9), "x-1", "sheet"))
    assert groups() == ["lot-4", None, "mine"]
    cell_edits.set_group(lab, ["x-1", "ref-1"], None, by_pattern=True)
    assert groups() == ["lot-4", "controls", "x"]


def test_the_command_stores_many_cells_from_one_file(make_site, tmp_path):
    rows = "".join(f"{cell},{n},{1.1 - n / 500},01\n" for cell in ("007", "008") for n in range(1, 31))
    site, path = make_site(), write(tmp_path / "history.csv", "cell,cycle,capacity_ah,group\n" + rows)
    assert "007: 30 new capacities stored" in site.run("import", path).stdout
    assert "008: 0 new capacities stored" in site.run("import", path).stdout
    assert site.sql("SELECT DISTINCT group_name FROM cell_status") == [{"group_name": "01"}]
    assert len(site.sql("SELECT * FROM cycles")) == 60 and "60 capacities" in site.run("imports").stdout
