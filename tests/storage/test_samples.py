"""Each of these runs on SQLite and on PostgreSQL."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sqlalchemy import func, select

from fadecast.errors import FadecastError
from fadecast.lab.queries.samples import all_samples
from fadecast.pipeline import update
from fadecast.samples import join_samples
from fadecast_storage import cells, database, samples, tables
from support.cycles import START_S, documents, draw, sample
from support.labs import load, receive, refusal_counts, results, status, store_samples, view

CELL = draw([1.05] * 60)


def stored(lab, cell_id="c"):
    return np.array(join_samples(list(all_samples(lab, cell_id))).columns)


def test_each_sample_is_stored_once_whatever_overlaps(any_lab):
    new = [store_samples(any_lab, "c", part) for part in (CELL[2000:5000], CELL[:3000], CELL, CELL[::-1])]
    assert new == [3000, 2000, len(CELL) - 5000, 0]
    np.testing.assert_array_equal(stored(any_lab), CELL.columns)


def test_equal_times_with_different_values_are_different_samples(any_lab):
    parts = sample(START_S, 1.0), sample(START_S, -1.0), sample(START_S, 1.0, temperature_c=np.nan)
    assert load(any_lab, "c", *parts, *parts)["sample_count"] == 3


def test_writers_at_the_same_time_store_each_sample_once(any_lab):
    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(lambda at: store_samples(any_lab, "c", CELL[at:]), [0, 0, 100, 3000])) == len(CELL)
    assert status(any_lab)["sample_count"] == len(CELL)


def test_small_batches_end_up_as_one_block_a_window(any_lab):
    load(any_lab, "c", *(CELL[at : at + 300] for at in range(0, 3300, 300)))
    with any_lab.db.read() as connection:
        per_window = connection.scalars(
            select(func.count(tables.blocks.c.id)).group_by(tables.blocks.c.window_index)
        ).all()
    assert list(per_window) == [1, 1, 1]
    np.testing.assert_array_equal(stored(any_lab), CELL[:3300].columns)


def test_work_planned_before_a_new_sample_is_dropped(any_lab):
    load(any_lab, "c", CELL[:100])
    with any_lab.db.read() as connection:
        stale = update.plan_update(any_lab, connection, cells.get(connection, "c"))
    store_samples(any_lab, "c", CELL[100:])
    assert len(update.commit_updates(any_lab, [stale])) == 0


def test_cells_past_the_limit_are_refused_and_the_others_go_on(make_lab, database_url):
    lab = make_lab(database_url, storage={"max_cells": 1})
    load(lab, "c", CELL[:5])
    with pytest.raises(FadecastError, match=r"storage\.max_cells"):
        store_samples(lab, "another", CELL[:5])
    receive(lab, documents(CELL[:5]), topic="fadecast/cells/another/samples")
    receive(lab, documents(CELL[5:9]))
    assert refusal_counts(lab) == {"too_many_cells": 5} and status(lab)["sample_count"] == 9


def test_retention_takes_raw_samples_and_changes_no_result(any_lab):
    load(any_lab, "whole", CELL)
    load(any_lab, "c", CELL[:6000])
    with any_lab.db.write() as connection:
        assert [samples.prune(connection, keep_windows=2, now_s=time.time()) for _ in range(2)] == [2, 0]
    receive(any_lab, documents(CELL))
    assert stored(any_lab)[0, 0] >= START_S + 43_200
    assert results(any_lab) == results(any_lab, "whole")
    assert refusal_counts(any_lab) == {"past_retention": len(CELL) - stored(any_lab).shape[1]}


def test_retention_spares_a_cell_that_has_not_been_worked_out(any_lab):
    store_samples(any_lab, "c", CELL)
    with any_lab.db.write() as connection:
        assert samples.prune(connection, keep_windows=1, now_s=time.time()) == 0


def test_only_the_latest_refusals_are_kept_but_all_are_counted(any_lab, monkeypatch):
    monkeypatch.setattr("fadecast_storage.inbox.KEPT_REFUSALS", 25)
    for _ in range(3):
        receive(any_lab, *[b"\x00{"] * 100)
    assert refusal_counts(any_lab) == {"bad_json": 300} and len(view(any_lab, "refusals", "id")) == 25


def test_a_lock_has_one_holder_at_a_time(any_lab):
    with database.Lock(any_lab.db, "job") as first, database.Lock(any_lab.db, "job") as second:
        assert (first.hold(), second.hold()) == (True, False)
