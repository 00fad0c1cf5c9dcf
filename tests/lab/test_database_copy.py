"""`fadecast copy`."""

import pytest
from sqlalchemy import select

from fadecast.errors import FadecastError
from fadecast.lab.database_copy import copy_lab
from fadecast.lab.edits.cell_edits import set_note
from fadecast.simulation.cycling import SimulatedCell, simulate
from fadecast_storage import tables, transfer
from fadecast_storage.views import queries
from fadecast_storage.views.definitions import view_queries
from support.cycles import START_S, documents, sample
from support.labs import load, receive, results, view
from support.processes import wait_for

CELL = simulate(SimulatedCell(), START_S, 4.2, 120)


def all_views(lab):
    return {name: sorted(map(str, view(lab, name, first_column(lab, name)))) for name in view_queries("sqlite")}


def first_column(lab, name):
    with lab.db.read() as connection:
        return queries.columns_of(connection, name)[0]


def all_rows(lab):
    with lab.db.read() as connection:
        wanted = (table for table in tables.metadata.sorted_tables if table is not tables.facts)
        return {table.name: sorted(map(str, connection.execute(select(table)))) for table in wanted}


def test_a_lab_goes_to_postgresql_and_back_whole_and_goes_on_there(lab, make_lab, postgres_url, tmp_path):
    load(lab, "c", CELL[:-900])
    receive(lab, '{"Ω', documents(sample(START_S, temperature_c=75)), topic="fadecast/cells/Łódź/samples")
    set_note(lab, "c", "supplier B, 12 mΩ")
    assert copy_lab(lab, postgres_url).sample_count == len(CELL) - 900 + 1
    there = make_lab(postgres_url)
    copy_lab(there, f"sqlite:///{tmp_path}/back.db")
    assert all_views(there) == all_views(lab) and all_rows(make_lab(f"sqlite:///{tmp_path}/back.db")) == all_rows(lab)
    for one in (lab, there):
        load(one, "c", CELL)
        receive(one, "{", documents(sample(START_S, temperature_c=75)), topic="fadecast/cells/new/samples")
    assert results(there) == results(lab) and len(view(there, "alerts", "id")) == 2


def test_a_copy_that_differs_is_not_kept(lab, make_lab):
    target = make_lab()
    load(lab, "c", CELL[:50])
    with target.db.write() as connection:
        connection.exec_driver_sql("CREATE TRIGGER harm AFTER INSERT ON blocks BEGIN UPDATE blocks SET data = x''; END")
    with pytest.raises(FadecastError, match="blocks did not arrive"):
        copy_lab(lab, target.settings.storage.url)
    with target.db.read() as connection:
        assert transfer.row_count(connection) == 0


def test_a_move_takes_the_brokers_queue_along_and_a_copy_of_a_running_lab_does_not(make_site, mosquitto, postgres_url):
    site, trial = (make_site(mqtt=mosquitto.settings) for _ in "12")
    mosquitto.start()
    site.start().send({"c": CELL[:50]})
    site.settle(50)
    assert "stop its daemon" in site.run("copy", trial.settings.storage.url).stdout
    assert "is a copy" in str(trial.start().health())
    site.stop()
    site.send({"c": CELL[50:70]})
    assert "1 cell and 50 samples" in site.run("copy", postgres_url).stdout
    assert "already holds a lab" in site.run("copy", postgres_url, status=2).stderr
    assert "URL: " in site.run("copy", "lab.db", status=2).stderr
    site.configure(storage={"url": postgres_url})
    site.start()
    wait_for(lambda: "fadecast_samples_total 70.0" in site.get("/metrics"), site.log)
