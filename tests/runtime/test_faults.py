"""Real processes, hurt on purpose. The daemon recovers or exits with the reason, and no sample is lost."""

import random
import resource
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing, suppress

import psutil
import pytest

from fadecast.simulation.cycling import fleet, simulate
from fadecast.workspace import open_lab
from support.cycles import START_S
from support.labs import load, results, settings_for
from support.processes import PATIENCE_S, is_listening, wait_for

CELLS = {f"cell {n}": simulate(cell, START_S + 4000 * n, 3, 20) for n, cell in enumerate(fleet(3))}
TOTAL = sum(map(len, CELLS.values()))
FIRST, REST = ({name: samples[part] for name, samples in CELLS.items()} for part in (slice(5000), slice(5000, None)))


@pytest.fixture(params=["embedded", "mosquitto"])
def site(request, make_site, mosquitto):
    return make_site(mqtt=mosquitto.start().settings if request.param == "mosquitto" else {})


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    with open_lab(settings_for(f"sqlite:///{tmp_path_factory.mktemp('undisturbed')}/lab.db")) as lab:
        assert [load(lab, name, s)["sample_count"] for name, s in CELLS.items()] == list(map(len, CELLS.values()))
        return {name: results(lab, name) for name in CELLS}


@pytest.fixture
def assert_undisturbed(make_lab, undisturbed):
    def check(site):
        site.settle(TOTAL)
        lab = make_lab(site.settings.storage.url)
        assert {name: results(lab, name) for name in CELLS} == undisturbed
        assert site.sql("PRAGMA integrity_check") == [{"integrity_check": "ok"}]

    return check


def test_twenty_kills_and_five_broker_restarts_during_a_replay_lose_nothing(site, mosquitto, assert_undisturbed):
    rounds, rng = 25, random.Random(0)
    allowed = threading.Semaphore(0)
    pieces = [(name, s[at : at + 10]) for at in range(0, 14_000, 10) for name, s in CELLS.items() if at < len(s)]

    def replay():
        with site.publisher() as publisher:
            for number, piece in enumerate(pieces):
                if number % (len(pieces) // rounds + 1) == 0:  # spread the samples over all the rounds
                    allowed.acquire()
                    wait_for(lambda: publisher.is_connected)
                publisher.send(*piece)
                time.sleep(0.008)  # so that a round lasts until its kill
            publisher.flush()

    site.start()
    sender = threading.Thread(target=replay, daemon=True)
    sender.start()
    for number in range(rounds):
        before = site.sample_count()
        allowed.release()
        wait_for(lambda: site.sample_count() > before, site.log)  # noqa: B023
        time.sleep(rng.uniform(0, 0.2))
        if number % 5 != 4:
            site.kill()
            site.start()
        elif site.settings.mqtt.embedded:
            (broker := site.wait_for_child("broker.conf")).terminate()
            wait_for(lambda: site.child("broker.conf") not in (None, broker))
        else:
            mosquitto.stop()
            mosquitto.start()
    sender.join(PATIENCE_S)
    assert not sender.is_alive()
    assert_undisturbed(site)


def test_sigterm_stops_cleanly_and_the_next_start_goes_on(site, assert_undisturbed):
    site.start().send(FIRST)
    children = psutil.Process(site.process.pid).children()
    site.stop()
    assert not any(child.is_running() for child in children)
    if site.settings.mqtt.embedded:
        site.start().send(REST)
    else:
        site.send(REST)  # the lab's own broker keeps them meanwhile
        site.start()
    assert_undisturbed(site)


def test_a_broker_that_is_absent_at_the_start_is_waited_for(make_site, mosquitto, assert_undisturbed):
    site = make_site(mqtt=mosquitto.settings).start(wait=False)
    wait_for(lambda: "No broker answers" in str(site.health()), site.log)
    mosquitto.start()
    wait_for(lambda: site.health().get("status") == "ok")
    site.send(CELLS)
    assert_undisturbed(site)


def test_the_embedded_broker_keeps_what_it_accepted_through_its_own_kill(make_site, assert_undisturbed):
    site = make_site().start()
    with closing(sqlite3.connect(site.database, timeout=30)) as someone:
        someone.execute("BEGIN IMMEDIATE")  # so that only the broker has them on disk
        site.send(CELLS)
        site.child("broker.conf").kill()
        site.kill()
    assert_undisturbed(site.start())


def test_a_locked_database_is_waited_for_and_reported(site, assert_undisturbed):
    site.start()
    with closing(sqlite3.connect(site.database, timeout=30)) as someone:
        someone.execute("BEGIN IMMEDIATE")
        site.send(CELLS)
        wait_for(lambda: "write lock" in str(site.health()), site.log)
        assert site.sample_count() == 0
    assert_undisturbed(site)
    assert site.health()["status"] == "ok"


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_full_disk_is_waited_for_and_reported(site, assert_undisturbed):
    """A limit on file size refuses writes as a full disk does, and needs no root."""

    def limit_files(size):
        for pid in (site.process.pid, site.child("worker").pid):
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    site.start().send(FIRST)
    site.settle(15_000)
    limit_files(20_000)
    site.send(REST)
    wait_for(lambda: "disk" in str(site.health()), site.log)
    assert site.sample_count() == 15_000
    limit_files(resource.RLIM_INFINITY)
    assert_undisturbed(site)


def test_a_dead_worker_is_replaced_and_one_that_keeps_dying_stops_the_daemon(make_site, assert_undisturbed):
    site = make_site().start()
    site.send(FIRST)
    site.wait_for_child("worker").kill()
    site.send(REST)
    assert_undisturbed(site)

    def kill_worker():
        with suppress(psutil.NoSuchProcess):  # either process can end at any moment
            if site.process.poll() is None and (worker := site.child("worker")):
                worker.kill()
        return site.process.poll()

    assert wait_for(kill_worker) == 1 and "keeps happening" in site.log()
    assert not is_listening(site.settings.mqtt.port)


def test_a_dead_thread_stops_the_daemon_and_its_message_is_not_lost(make_site, mosquitto, assert_undisturbed):
    site = make_site(mqtt=mosquitto.start().settings)
    broken = "import fadecast.runtime.daemon as d, fadecast.cli.main as m; d.pack_messages = None; m.main()"
    site.process = subprocess.Popen(
        [sys.executable, "-c", broken, "run"], cwd=site.folder, stderr=subprocess.PIPE, text=True
    )
    wait_for(lambda: site.health().get("status") == "ok")
    site.send(CELLS)
    assert "subscriber thread died" in site.process.communicate(timeout=PATIENCE_S)[1] and site.process.returncode == 1
    assert_undisturbed(site.start())


def test_a_second_daemon_on_the_database_is_refused_and_the_first_goes_on(make_site, assert_undisturbed):
    site = make_site().start()
    second = make_site(storage={"url": site.settings.storage.url})
    assert "already running" in second.run("run", status=1).stderr
    site.send(CELLS)
    assert_undisturbed(site)
