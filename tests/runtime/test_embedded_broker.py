"""The embedded broker: its limits, its one session, its disk, and its end."""

import os
import resource
import sqlite3
from contextlib import closing

import pytest

from support.cycles import documents, sample
from support.processes import is_listening, wait_for

ONE = documents(sample(1.7e9))


def test_it_takes_many_sources_even_when_they_are_added_later(make_site):
    def sources(count):
        return {"sources": [{"topic": f"rack{n}/{{cell_id}}/#"} for n in range(count)]}

    site = make_site(mqtt=sources(16)).start()
    site.stop()
    site.configure(mqtt=sources(50))
    site.start()
    for n in (0, 16, 49):
        site.publish(f"rack{n}/ch{n}/data", ONE)
    site.settle(3)


def test_a_new_database_or_client_id_goes_on_with_the_old_session_and_its_queue(make_site):
    site = make_site().start()
    with closing(sqlite3.connect(site.database, timeout=30)) as someone:
        someone.execute("BEGIN IMMEDIATE")
        site.publish("fadecast/cells/queued/samples", ONE)
        site.kill()
    for ending in ("", "-wal", "-shm"):
        site.database.with_name(site.database.name + ending).unlink(missing_ok=True)
    site.configure(mqtt={"client_id": "renamed"})
    site.start().settle(1)
    assert len(list(site.folder.glob("*.broker/jetstream/*/streams/$MQTT_msgs/obs/*"))) == 1  # its subscriptions
    site.stop()
    site.configure(mqtt={"client_id": "lab.example"})
    assert "mqtt.client_id" in site.run("run", status=2).stderr


def test_two_daemons_cannot_share_a_brokers_folder(make_site, tmp_path):
    first, second = (make_site(mqtt={"broker_folder": str(tmp_path / "queue")}) for _ in "12")
    first.start()
    assert "mqtt.broker_folder" in second.run("run", status=1).stderr


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_on_a_full_disk_it_waits_and_then_goes_on(make_site):
    """A limit on file size refuses its writes, and the daemon is told that there is no room while a file exists."""
    site = make_site()
    no_room = "shutil.disk_usage = lambda _: types.SimpleNamespace(free=0 if os.path.exists('full') else 1e12)"
    site.start(
        prepare=f"import os, shutil, types; {no_room}; import fadecast.runtime.embedded_broker as e; e._RETRY_S = 0.05"
    )
    site.publish("fadecast/cells/before/samples", ONE)
    site.settle(1)
    (site.folder / "full").touch()
    resource.prlimit(site.child("broker.conf").pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
    with site.publisher() as logger:
        logger.publish("fadecast/cells/during/samples", ONE)
        wait_for(lambda: "is full" in str(site.health()), site.log)
        assert site.health()["status"] == "failing" and not is_listening(site.settings.mqtt.port)
        (site.folder / "full").unlink()
        logger.flush()
    site.settle(2)
    assert "Starting it again" not in site.log()  # so it did not count towards the daemon's stop


def test_the_packaged_one_is_preferred_and_ends_with_a_killed_daemon_on_any_system(make_site, tmp_path):
    (old := tmp_path / "nats-server").write_text("#!/bin/sh\necho 'unknown field \"sync_interval\"' >&2; exit 1\n")
    old.chmod(0o755)
    site = make_site()
    site.env["PATH"] = f"{tmp_path}{os.pathsep}{site.env['PATH']}"
    site.start(prepare="import fadecast.ingest.nats_server as b; b.CAN_END_WITH_PARENT = False").kill()
    wait_for(lambda: not is_listening(site.settings.mqtt.port), "the broker's end")
