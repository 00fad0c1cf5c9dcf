"""Undoing imports and mending cells leaves what a lab that never made the mistake would have."""

import json
import os
import re
import signal
import sqlite3
import time
from contextlib import closing
from functools import partial
from itertools import count

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlalchemy import event, func, select

from fadecast.errors import FadecastError
from fadecast.lab.edits import cell_edits
from fadecast.lab.edits.merge import merge
from fadecast.lab.imports.importer import Importer
from fadecast.lab.imports.undo import undo_import
from fadecast.lab.queries.listing import list_imports
from fadecast.lab.queries.samples import all_samples
from fadecast.pipeline.refresh import work_out
from fadecast.pipeline.update import commit_updates, plan_update
from fadecast.samples import join_samples
from fadecast.settings import Source
from fadecast.workspace import open_lab
from fadecast_storage import cells, inbox, samples, tables
from support.cycles import documents, draw, fading, shifted, write_parquet
from support.labs import load, receive, results, settings_for, status, store_samples, view

CELL = draw(fading(1.05, 1.0, 40), step_s=120)
HALF = len(CELL) // 2
DEAD = shifted(draw(fading(0.8, 0.7, 20), step_s=120), CELL.time_s[-1] - CELL.time_s[0] + 60)
CONTENT = ("window_features", "discharges", "forecast_history", "cell_status")


def imported(lab, part, cell_id="c"):
    importer = Importer(lab, [])
    importer.add_samples(cell_id, [part])
    work_out(lab, [cell_id])
    return importer.import_id


def times(lab, cell_id="c"):
    known = [row["cell_id"] for row in view(lab, "cell_status", "cell_id")]
    return join_samples(list(all_samples(lab, cell_id))).time_s.tolist() if cell_id in known else []


def as_if(make_lab, part):
    clean = make_lab()
    load(clean, "c", part)
    return results(clean, views=CONTENT)


def test_undoing_another_cells_file_restores_the_cell(any_lab, make_lab):
    imported(any_lab, CELL)
    wrong, said = imported(any_lab, DEAD), []
    assert status(any_lab)["soh_percent"] < 80
    undo_import(any_lab, wrong, lambda line: said.append((line, status(any_lab)["sample_count"])))
    [(line, count_then)] = said
    assert f"removes {len(DEAD):,} samples" in line and count_then == len(CELL) + len(DEAD)
    assert results(any_lab, views=CONTENT) == as_if(make_lab, CELL)
    assert all(alert["cleared_at"] for alert in view(any_lab, "alerts", "id"))
    with pytest.raises(FadecastError, match="already been undone"):
        undo_import(any_lab, wrong, print)


def test_live_samples_outlast_an_undo_whether_they_came_before_or_after(any_lab):
    receive(any_lab, documents(CELL[100:150]))
    number = imported(any_lab, CELL)
    receive(any_lab, documents(CELL[400:900:2]), *documents(CELL[1000:1003]))
    undo_import(any_lab, number, print)
    assert times(any_lab) == CELL.time_s[np.r_[100:150, 400:900:2, 1000:1003]].tolist()


def test_any_order_of_imports_live_samples_and_undos_keeps_what_still_has_a_source(lab):
    names, pool = count(), CELL[::20]
    spans = st.tuples(st.integers(0, len(pool) - 1), st.integers(1, 40), st.integers(1, 2))

    @settings(max_examples=10)
    @given(st.lists(st.tuples(st.sampled_from(["import", "import", "live", "undo"]), spans), min_size=3, max_size=7))
    def check(steps):
        name, sources = f"c{next(names)}", {None: set()}
        for kind, (first, length, step) in steps:
            part = pool[first : first + length : step]
            if kind == "live":
                store_samples(lab, name, part)
                sources[None] |= set(part.time_s)
            elif kind == "import":
                importer = Importer(lab, [], force=True)
                if importer.add_samples(name, [part]):
                    sources[importer.import_id] = set(part.time_s)
            elif numbers := list(filter(None, sources)):
                undo_import(lab, number := numbers[first % len(numbers)], print)
                del sources[number]
        work_out(lab, [name])
        assert times(lab, name) == sorted(set().union(*sources.values()))

    check()


def test_an_undo_follows_samples_through_a_split_a_correction_a_rename_and_a_merge(any_lab):
    load(any_lab, "live", CELL[:50])
    number = imported(any_lab, CELL)
    cell_edits.split(any_lab, "c", "old", CELL.time_s[HALF])
    cell_edits.correct(any_lab, "c", Source(temperature_unit="F"), (-np.inf, np.inf))
    cell_edits.rename(any_lab, "c", "new")
    merge(any_lab, "old", "live", print)
    assert list_imports(any_lab, 1)[0].cells == ["live", "new"]
    undo_import(any_lab, number, print)
    assert times(any_lab, "live") == CELL.time_s[:50].tolist() and not times(any_lab, "new")


def test_after_retention_only_a_whole_cell_can_be_undone(lab):
    alone, first = imported(lab, CELL, "alone"), imported(lab, CELL[:HALF])
    imported(lab, CELL[HALF:])
    with lab.db.write() as connection:
        assert samples.prune(connection, keep_windows=1, now_s=time.time()) == 2
    with pytest.raises(FadecastError, match="Retention"):
        undo_import(lab, first, print)
    undo_import(lab, alone, print)
    assert [row["cell_id"] for row in view(lab, "cell_status")] == ["c"]


def test_merged_halves_are_the_whole_and_two_cells_do_not_merge(lab, make_lab):
    load(lab, "c", CELL[HALF - 20 :])
    load(lab, "start", CELL[:HALF])
    load(lab, "other", draw(fading(1.0, 0.9, 40), step_s=120))
    with pytest.raises(FadecastError, match="other values"):
        merge(lab, "other", "c", print)
    cell_edits.delete(lab, "other", print)  # or the forecast would learn from it
    merge(lab, "start", "c", print)
    assert results(lab, views=CONTENT) == as_if(make_lab, CELL) and not times(lab, "start")


def test_a_renamed_cell_keeps_all_and_a_deleted_one_leaves_nothing(any_lab):
    imported(any_lab, join_samples([CELL, DEAD]))
    before, alerts = results(any_lab), view(any_lab, "alerts", "id")
    with any_lab.db.write() as connection:
        inbox.write_loose_readings(connection, any_lab.daemon, {"c": (1.0, b"waiting")})
    cell_edits.rename(any_lab, "c", "007")
    [row] = before["cell_status"]
    row["warning"], commands = re.subn(r"(`fadecast cell \w+) c\b", r"\1 007", row["warning"])
    assert commands  # each must name the new id, or it could not be typed
    assert results(any_lab, "007") == before
    assert alerts and view(any_lab, "alerts", "id") == [alert | {"cell_id": "007"} for alert in alerts]
    cell_edits.delete(any_lab, "007", print)
    of_cells = [
        table for table in tables.metadata.tables.values() if {"cell", "subject", "cell_id"} & {*table.c.keys()}
    ]
    with any_lab.db.read() as connection:
        assert not any(connection.scalar(select(func.count()).select_from(table)) for table in of_cells)


def test_work_planned_for_a_deleted_cell_does_not_land_on_its_successor(lab):
    load(lab, "first", CELL[:9])
    store_samples(lab, "c", CELL)
    with lab.db.read() as connection:
        update = plan_update(lab, connection, cells.get(connection, "c"))
    cell_edits.delete(lab, "c", print)
    store_samples(lab, "c", DEAD)
    assert len(commit_updates(lab, [update])) == 0


EDITS = {
    "undo": partial(undo_import, import_id=2, say=len),
    "merge": partial(merge, source_id="d", target_id="c", say=len),
    "delete": partial(cell_edits.delete, cell_id="c", say=len),
    "rename": partial(cell_edits.rename, cell_id="c", new_id="e"),
    "stop": partial(cell_edits.set_stopped, cell_id="c", stopped=True),
}


def killed_at(path, edit, write_number):
    """Whether a process that is killed after so many of the edit's writes got that far."""
    if not (pid := os.fork()):
        try:
            with open_lab(settings_for(f"sqlite:///{path}")) as lab:
                writes = count(1)

                @event.listens_for(lab.db.engine, "after_cursor_execute")
                def die(connection, cursor, statement, *_):
                    if statement.startswith(("INSERT", "UPDATE", "DELETE")) and next(writes) == write_number:
                        os.kill(os.getpid(), signal.SIGKILL)

                edit(lab)
        finally:
            os._exit(0)
    return os.WIFSIGNALED(os.waitpid(pid, 0)[1])


def facts(path):
    queries = (
        "SELECT cell_id, sample_count, stopped, given_group FROM cells",
        "SELECT cell, imports, sum(sample_count) FROM blocks GROUP BY 1, 2",
        "SELECT id, undone_s IS NULL FROM import_log",
        "SELECT * FROM import_cells",
        "PRAGMA foreign_key_check",
    )
    with closing(sqlite3.connect(path)) as connection:
        return [sorted(connection.execute(query).fetchall()) for query in queries]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("name", EDITS)
def test_a_killed_edit_is_done_or_not_done(name, tmp_path):
    path = tmp_path / "lab.db"
    with open_lab(settings_for(f"sqlite:///{path}")) as lab:
        imported(lab, CELL[:400])
        both = Importer(lab, [])
        both.add_samples("c", [CELL[300:600]])
        both.add_samples("d", [CELL[600:900]])
    before, seen = facts(path), []
    for write_number in (1, 2, 4, 9, 18, 0):  # the last runs to its end
        (copy := tmp_path / f"{write_number}.db").write_bytes(path.read_bytes())
        was_killed = killed_at(copy, EDITS[name], write_number)
        seen.append(facts(copy))
        if not was_killed:
            break
    assert seen[0] == before != seen[-1] and all(state in (before, seen[-1]) for state in seen)


def test_the_commands_say_first_and_remove_only_when_told(make_site, tmp_path):
    site = make_site()
    assert site.run("imports", "--json").stdout.strip() == "[]"
    paths = [
        write_parquet(tmp_path / f"{name}.parquet", part) for name, part in (("a", CELL[:90]), ("b", CELL[90:150]))
    ]
    assert "imports undo 1" in site.run("import", *paths).stdout
    [entry] = json.loads(site.run("imports", "--json").stdout)
    assert (entry["id"], entry["cells"], entry["sample_count"]) == (1, ["a", "b"], 150)
    assert "90 samples" in site.run("cell", "delete", "a", status=2).stdout
    assert "60 samples" in site.run("imports", "undo", 1, "--dry-run").stdout
    assert "60 samples" in site.run("cell", "merge", "b", "a", "--dry-run").stdout
    for wrong in ("imports undo 2", f"imports undo {10**30}", "cell rename a b", "cell group g a nobody"):
        site.run(*wrong.split(), status=1)
    assert site.sql("SELECT sample_count, group_name FROM cell_status")[0] == {"sample_count": 90, "group_name": None}
    for words in ("group g a", "ungroup a", "stop a", "resume a", "rename b c", "merge c a", "delete a --yes"):
        site.run("cell", *words.split())
    assert not site.sql("SELECT * FROM cell_status")
