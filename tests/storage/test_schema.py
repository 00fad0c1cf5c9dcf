import sqlite3
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import event

from fadecast.errors import FadecastError, UsageError
from fadecast.simulation.cycling import SimulatedCell, simulate
from fadecast_storage import cells, derived, schema, tables
from fadecast_storage.views import queries
from support.cycles import START_S
from support.labs import load, results, view

PROMISED = {
    "cell_status": "cell_id cell_type state sample_count last_seen day capacity_ah soh_percent eol_day eol_day_low "
    "eol_day_high eol_at remaining_days remaining_cycles knee_day basis warning model_id",
    "forecast_history": "cell_id day eol_day eol_day_low eol_day_high model_id",
    "forecast_curve": "cell_id day soh_percent soh_low soh_high",
    "window_features": f"cell_id window_start day coverage capacity_ah {' '.join(tables.SHARE_NAMES)}",
    "discharges": "cell_id day capacity_ah is_full",
}


def test_the_migrations_give_the_tables_that_the_code_uses(any_lab):
    assert ScriptDirectory(str(schema.MIGRATIONS)).get_current_head() == schema.FORMAT
    with any_lab.db.read() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": "fadecast_format"})
        assert compare_metadata(context, tables.metadata) == []


def test_the_views_have_their_promised_columns(any_lab):
    with any_lab.db.read() as connection:
        for name, columns in PROMISED.items():
            assert set(columns.split()) <= set(queries.columns_of(connection, name))


def test_a_record_has_the_columns_of_its_view_in_order(lab):
    with lab.db.read() as connection:
        for record, name in queries._VIEW_OF.items():
            assert list(record.__struct_fields__) == queries.columns_of(connection, name)


def test_the_views_say_the_same_on_both_databases(lab, make_lab, postgres_url):
    other, samples = make_lab(postgres_url), simulate(SimulatedCell(), START_S + 0.7, 6)
    assert load(lab, "c", samples)["last_seen"] == "2026-01-06T23:59:50Z"
    load(other, "c", samples)
    assert results(lab) == results(other) and all(results(lab).values())


def test_all_74_features_are_in_the_view(lab):
    load(lab, "c", simulate(SimulatedCell(), START_S, 2))
    before, row = view(lab, "window_features")[1:3]
    assert (row["window_start"], row["day"], row["sqrt_day"] ** 2) == ("2026-01-02T00:00:00Z", 1.5, pytest.approx(1.5))
    assert all(row[f"{name}_change"] == row[name] - before[name] for name in tables.SHARE_NAMES)


@pytest.mark.parametrize(
    ("poll", "index"),
    [
        (lambda connection: cells.pending(connection, "", tables.Pending.WINDOWS, 10, 10), "cells_by_work"),
        (lambda connection: derived.unpublished(connection, "", 10), "statuses_unpublished"),
    ],
)
def test_polling_a_queue_neither_reads_nor_sorts_every_cell(lab, poll, index):
    asked = []
    with lab.db.read() as connection:
        event.listen(connection, "before_cursor_execute", lambda _, __, *statement: asked.append(statement[:2]))
        poll(connection)
        text, values = asked[0]
        plan = " ".join(row.detail for row in connection.exec_driver_sql(f"EXPLAIN QUERY PLAN {text}", values))
    assert index in plan and "TEMP B-TREE" not in plan


def test_sqlite_runs_with_full_durability(lab):
    with lab.db.read() as connection:
        pragmas = [connection.exec_driver_sql(f"PRAGMA {name}").scalar() for name in ("journal_mode", "synchronous")]
    assert pragmas == ["wal", 2]


def test_a_database_from_a_newer_release_is_left_alone(lab, make_lab):
    with closing(sqlite3.connect(lab.db.path)) as connection, connection:
        connection.execute("UPDATE fadecast_format SET version_num = '9999'")
    with pytest.raises(FadecastError, match="newer fadecast"):
        make_lab(lab.settings.storage.url)


def test_a_file_that_is_no_database_is_left_alone(make_lab, tmp_path):
    (notes := tmp_path / "notes.txt").write_text("months of notes " * 100)
    with pytest.raises(FadecastError, match=r"not a database.*storage\.url"):
        make_lab(f"sqlite:///{notes}")
    assert notes.read_text() == "months of notes " * 100


@pytest.mark.parametrize(
    "url", ["fadecast.db", "sqlite://", "mysql://lab:secret@h/d", "sqlite:////no/such/folder/a.db"]
)
def test_a_wrong_url_names_its_key_and_no_secret(make_lab, url):
    with pytest.raises(UsageError, match=r"storage\.url") as caught:
        make_lab(url)
    assert "secret" not in str(caught.value)
