"""No wrong date makes retention take recent samples, and an edit that needs emptied ones is refused beforehand."""

import gzip
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest

from fadecast.errors import FadecastError
from fadecast.lab.edits import cell_edits
from fadecast.lab.edits.merge import merge
from fadecast.lab.imports.importer import Importer
from fadecast.lab.imports.undo import undo_import
from fadecast.lab.queries.samples import all_samples
from fadecast.pipeline.refresh import refresh
from fadecast.samples import DAY_S, join_samples
from fadecast.settings import Source
from fadecast_storage import samples
from support.cycles import START_S, documents, draw, fading, sample, shifted
from support.data import PROJECT
from support.labs import load, receive, refusal_counts, results, status

CELL = draw(fading(1.05, 1.0, 70), step_s=400)  # three days
OTHER = draw(fading(1.02, 0.98, 50), step_s=400)
NOW_S = float(CELL.time_s[-1]) + 60
TYPES = {"t": {"nominal_capacity_ah": 1.1, "min_voltage": 2.0, "max_voltage": 3.6}}


@pytest.fixture
def lab(make_lab):
    return make_lab(cell_types=TYPES)


def prune(lab, keep_windows=2, now_s=NOW_S):
    refresh(lab)
    with lab.db.write() as connection:
        samples.prune(connection, keep_windows, now_s)


def imported(lab, part, cell_id="c"):
    (importer := Importer(lab, [])).add_samples(cell_id, [part])
    return importer.import_id


def kept_s(lab):
    return set(join_samples(list(all_samples(lab, "c"))).time_s.tolist())


@pytest.mark.parametrize("days_ahead", [4, 30, 3650, -30, -9000])
@pytest.mark.parametrize("route", ["file", "messages"])
def test_wrong_dates_take_no_recent_sample_and_refuse_no_new_one(lab, route, days_ahead):
    receive(lab, documents(CELL[:-20]))
    prune(lab)
    before, figures, wrong = kept_s(lab), results(lab), shifted(OTHER, days_ahead * DAY_S)
    assert set(CELL.time_s[:-20][CELL.time_s[:-20] > NOW_S - DAY_S]) < before < set(CELL.time_s[:-20])
    number = imported(lab, wrong) if route == "file" else receive(lab, documents(wrong))
    prune(lab)
    assert kept_s(lab) > before and len(kept_s(lab)) == len(before) + len(wrong)
    if number:
        undo_import(lab, number, print)
        assert kept_s(lab) == before and results(lab) == figures
    receive(lab, documents(CELL[-20:]))
    assert not refusal_counts(lab) and kept_s(lab) > set(CELL.time_s[-20:])


def test_an_import_that_alone_was_emptied_can_be_undone(make_lab, database_url):
    lab = make_lab(database_url, cell_types=TYPES)
    load(lab, "c", CELL)
    figures, number, said = results(lab), imported(lab, shifted(OTHER, -30 * DAY_S)), []
    prune(lab, keep_windows=7)
    assert len(CELL) < len(kept_s(lab)) < len(CELL) + len(OTHER)
    undo_import(lab, number, said.append)
    assert f"removes {len(OTHER):,} samples" in said[0] and results(lab) == figures


def test_an_import_that_lost_nothing_can_be_undone_however_early_its_file_begins(lab):
    imported(lab, CELL[:-100])
    prune(lab)
    figures = results(lab)
    undo_import(lab, imported(lab, join_samples([sample(START_S - 1e8), CELL])), print)
    assert results(lab) == figures


def test_samples_that_came_with_too_early_a_date_can_be_split_off(lab):
    load(lab, "c", CELL)
    prune(lab)
    figures = results(lab)
    receive(lab, documents(shifted(OTHER, -30 * DAY_S)))
    prune(lab)
    assert cell_edits.split(lab, "c", "other", START_S - DAY_S) == len(OTHER)
    cell_edits.delete(lab, "other", print)
    assert results(lab) == figures


@pytest.mark.parametrize(
    "edit",
    [
        lambda lab: undo_import(lab, 1, print),
        lambda lab: undo_import(lab, 2, print, dry_run=True),
        lambda lab: cell_edits.split(lab, "c", "old", NOW_S - 3600),
        lambda lab: cell_edits.correct(lab, "c", Source(temperature_unit="F"), (START_S + 3600, np.inf)),
        lambda lab: merge(lab, "c", "early", print),
        lambda lab: merge(lab, "early", "c", print),
    ],
    ids=["undo", "dry undo", "split", "correct", "merge from", "merge into"],
)
def test_an_edit_that_needs_emptied_samples_is_refused_and_changes_nothing(lab, edit):
    for name, part in (("c", CELL[100:300]), ("c", CELL[300:]), ("early", CELL[:100])):
        imported(lab, part, name)
    prune(lab)
    before = kept_s(lab), results(lab)
    with pytest.raises(FadecastError, match="Retention"):
        edit(lab)
    assert (kept_s(lab), results(lab)) == before


@pytest.mark.parametrize("name", ["undone", "long"])
def test_a_database_that_a_wrong_date_had_damaged_rebuilds_and_takes_samples(make_lab, tmp_path, monkeypatch, name):
    """Format 0003 had CELL live, with a day's retention, when a file dated a month ahead came in.

    In one the file was shorter than that day and was then undone. In the other it was longer, and is still there.
    """
    path = tmp_path / "damaged.db"
    path.write_bytes(gzip.decompress((PROJECT / f"tests/released/damaged-0003-{name}.gz").read_bytes()))
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("SELECT pruned_until * 43200 FROM cells").fetchone()[0] > NOW_S + 20 * DAY_S
    monkeypatch.setattr(time, "time", lambda: NOW_S)
    lab = make_lab(f"sqlite:///{path}", cell_types=TYPES)
    cell_edits.rebuild(lab, "c")
    if name == "long":
        undo_import(lab, 1, print)
    assert status(lab)["sample_count"] == len(CELL) and status(lab)["cycle"] == 70
    later = draw(fading(1.0, 0.98, 30), NOW_S, 400)
    receive(lab, documents(later))
    assert not refusal_counts(lab) and kept_s(lab) == set(later.time_s)
    assert status(lab)["soh_percent"] == pytest.approx(100 * 0.98 / 1.1, abs=0.5)
