"""A daemon on a copy of the database takes nothing from the lab, and one on a restored database gets its queue."""

import shutil
import time

import pytest

from fadecast.lab import database_identity
from fadecast.workspace import open_lab
from fadecast_storage import database
from support.cycles import documents, sample
from support.labs import settings_for
from support.processes import wait_for

TOPIC = "fadecast/cells/c/samples"


def send(site, first, count):
    site.publish(TOPIC, *(documents(sample(1.7e9 + n)) for n in range(first, first + count)))


@pytest.mark.parametrize("client_id", [{}, {"client_id": "rack", "protocol": "3.1.1"}])
def test_a_rehearsal_takes_nothing_and_a_real_restore_collects_the_queue(make_site, mosquitto, client_id):
    live, rehearsal = (make_site(mqtt=mosquitto.settings | client_id) for _ in "12")
    mosquitto.start()
    live.start().run("backup", rehearsal.database)
    live.run("backup", "kept.db")
    rehearsal.start()
    send(live, 0, 50)
    live.settle(50)
    live.stop()
    send(live, 50, 19)
    live.publish("fadecast/cells/hot/samples", documents(sample(time.time(), temperature_c=75)))
    rehearsal.settle(70)
    assert "--take-over" in rehearsal.health()["warnings"][0] and "fadecast_warnings 1.0" in rehearsal.get("/metrics")
    rehearsal.stop()
    assert rehearsal.sql("SELECT mqtt, webhook FROM alerts") == [{"mqtt": "due", "webhook": "due"}]

    for file in live.folder.glob("fadecast.db*"):
        file.unlink()
    shutil.copy(live.folder / "kept.db", live.database)
    live.start().settle(20)
    assert "warnings" not in live.health()
    live.stop()

    send(live, 70, 5)
    rehearsal.start(options=["--take-over"]).settle(75)
    wait_for(lambda: rehearsal.sql("SELECT 1 FROM alerts WHERE mqtt = 'sent'"))


def original_of(path):
    with open_lab(settings_for(f"sqlite:///{path}")) as lab:
        return database_identity.original_of(lab)


def test_a_moved_file_is_the_lab_but_the_same_path_on_another_machine_is_not(tmp_path, monkeypatch):
    first, second = tmp_path / "first.db", tmp_path / "second.db"
    assert original_of(first) is None
    first.rename(second)
    assert original_of(second) is None
    monkeypatch.setattr("socket.gethostname", lambda: "the next container")
    assert original_of(second) is None  # it is the very same file
    shutil.copy(second, first).replace(second)
    monkeypatch.setattr("socket.gethostname", lambda: "test server")
    assert str(original_of(second)) == f"{second} on the next container"


def test_a_database_that_noted_no_place_is_the_lab_only_where_a_daemon_ran_on_it(tmp_path):
    ran, copy = tmp_path / "ran.db", tmp_path / "copy.db"
    with open_lab(settings_for(f"sqlite:///{ran}")) as lab, lab.db.write() as connection:
        database_identity.record_topics(connection, database_identity.client_id_of(lab, connection), [TOPIC])
    shutil.copy(ran, copy)
    database.lock_file(ran, "daemon").touch()
    assert original_of(ran) is None and original_of(copy)
    database.lock_file(copy, "daemon").touch()  # as the rehearsal's own daemon does
    assert original_of(copy)
