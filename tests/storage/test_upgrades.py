"""The first released database through its migrations, on both kinds of database, and killed on the way."""

import gzip
import multiprocessing
import os
import re
import signal
from itertools import count

import pytest
from alembic import command
from alembic.config import Config
from sqlalchemy import MetaData, event, func, insert, inspect, select

from fadecast.lab.queries.samples import all_samples
from fadecast.simulation.cycling import SimulatedCell, simulate
from fadecast_storage import database, schema
from fadecast_storage.views import queries
from support.cycles import START_S
from support.data import PROJECT
from support.labs import load

VIEWS = ("cell_status", "forecast_history", "forecast_curve", "window_features", "discharges", "models")


def onto_postgresql(path, url):
    """The tables, rows and views that the release would have made there."""
    old, new, tables = database.connect(f"sqlite:///{path}"), database.connect(url), MetaData()
    with old.read() as source, new.write() as target:
        config = Config(attributes={"connection": target})
        config.set_main_option("script_location", str(schema.MIGRATIONS))
        command.upgrade(config, "0001")
        tables.reflect(source)
        for table in tables.sorted_tables:
            rows = [dict(row) for row in source.execute(select(table)).mappings()]
            if rows and table.name != "fadecast_format":
                target.execute(insert(table), rows)
                if "id" in table.c:
                    sequence = func.pg_get_serial_sequence(table.name, "id")
                    target.execute(select(func.setval(sequence, func.max(table.c.id))))
        for text in source.exec_driver_sql("SELECT sql FROM sqlite_master WHERE type = 'view'").scalars():
            as_text = r"strftime\('[^']*', CAST\((.*?) AS INTEGER\), 'unixepoch'\)"
            target.exec_driver_sql(re.sub(as_text, r"to_timestamp(trunc(\1))", text))
    old.engine.dispose()
    new.engine.dispose()


@pytest.fixture
def released(database_url, tmp_path):
    """The address of a database in format 0001."""
    path = tmp_path / "either.db"
    path.write_bytes(gzip.decompress((PROJECT / "tests/released/database-0001.gz").read_bytes()))
    if database_url.startswith("postgresql"):
        onto_postgresql(path, database_url)
    return database_url


def contents(url, names=None):
    db = database.connect(url)
    with db.read() as connection:
        names = names or [*inspect(connection).get_table_names(), *inspect(connection).get_view_names()]
        found = {name: queries.read_view(connection, name, queries.columns_of(connection, name)[0]) for name in names}
    db.engine.dispose()
    return found


def upgrade_until(url, statement_count):
    db, seen = database.connect(url), count(1)

    @event.listens_for(db.engine, "after_cursor_execute")
    def kill(*_):
        if next(seen) == statement_count:
            os.kill(os.getpid(), signal.SIGKILL)

    schema.upgrade(db)


def test_a_migration_that_is_killed_anywhere_loses_nothing_and_the_lab_then_opens_whole(released, make_lab):
    before, kills = contents(released), 0
    for statement_count in count(8, 12):
        process = multiprocessing.get_context("fork").Process(target=upgrade_until, args=(released, statement_count))
        process.start()
        process.join()
        if process.exitcode == 0:
            break
        assert process.exitcode == -signal.SIGKILL and contents(released) == before
        kills += 1
    after = contents(released, ["fadecast_format", *VIEWS])
    assert kills >= 5 and after["fadecast_format"] == [{"version_num": schema.FORMAT}]
    for name in VIEWS:
        kept = [{column: row[column] for column in before[name][0]} for row in after[name]]
        assert sorted(map(str, kept)) == sorted(map(str, before[name]))
    lab, [cell] = make_lab(released), before["cell_status"]
    assert sum(map(len, all_samples(lab, "c"))) == cell["sample_count"]
    samples = simulate(SimulatedCell(), START_S, 3.2, 120)
    now = load(lab, "c", samples[samples.time_s > START_S + cell["day"] * 86_400])
    assert now["eol_day"] and now["day"] > cell["day"] and now["model_id"] == cell["model_id"]
