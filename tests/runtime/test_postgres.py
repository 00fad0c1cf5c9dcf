import time

import psycopg
import pytest

from fadecast.lab.database_identity import daemon_lock
from fadecast.simulation.cycling import fleet, simulate
from fadecast_storage.database import lock_number
from support.cycles import START_S, documents
from support.labs import load, receive, results, view
from support.processes import PATIENCE_S, new_database, wait_for

CELLS = {f"rack{n % 2}-{n}": simulate(cell, START_S, 2.2, 120) for n, cell in enumerate(fleet(4))}


def test_two_daemons_on_one_postgresql_give_the_results_of_one_on_sqlite(make_site, make_lab, mosquitto, postgres_url):
    broker = mosquitto.start().settings

    def daemon(rack):
        return make_site(storage={"url": postgres_url}, mqtt=broker | {"sources": [{"topic": f"{rack}/{{cell_id}}"}]})

    sites = [daemon(rack).start(wait=False) for rack in ("rack0", "rack1")]  # they race to make the schema
    wait_for(lambda: all(site.health().get("status") == "ok" for site in sites), lambda: [s.log() for s in sites])
    assert "already running" in daemon("rack0").run("run", status=1).stderr

    for at in range(0, max(map(len, CELLS.values())), 300):
        for name, samples in CELLS.items():
            sites[0].publish(f"{name.split('-')[0]}/{name}", documents(samples[at : at + 300]))
        if at == 900:
            sites[1].kill()
    sites[1].start()

    shared, alone = make_lab(postgres_url), make_lab()
    total = sum(map(len, CELLS.values()))
    wait_for(lambda: sum(row["sample_count"] for row in view(shared, "cell_status")) >= total)
    wait_for(lambda: all(site.health().get("backlog") == 0 for site in sites))
    for name, samples in CELLS.items():
        load(alone, name, samples)
        assert results(shared, name) == results(alone, name)
    assert "rack1-3" in sites[0].run("status").stdout
    assert "pg_dump" in sites[0].run("backup", "copy.db", status=1).stderr


def test_a_daemon_waits_for_another_that_is_slow_to_make_the_schema(make_site, postgres_url):
    site = make_site(storage={"url": postgres_url})
    waiters = "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'"
    with psycopg.connect(postgres_url, autocommit=True) as other:
        other.execute("SELECT pg_advisory_lock(%s)", [lock_number("schema")])
        site.start(wait=False, prepare="import fadecast.runtime.daemon as d; d._LOCK_WAIT_S = 0.2")
        wait_for(lambda: other.execute(waiters).fetchall() or site.process.poll() is not None, site.log)
        time.sleep(0.5)  # longer than a running daemon waits for a lock
    wait_for(lambda: site.health().get("status") == "ok" or site.process.poll() is not None, site.log)
    assert site.process.poll() is None, site.log()


def test_the_daemon_outlasts_a_postgresql_that_goes_away_for_a_while(
    make_site, make_lab, postgres_server, postgres_url
):
    site = make_site(storage={"url": postgres_url}, mqtt={"client_id": "one"}).start()
    name, samples = postgres_url.rpartition("/")[2], CELLS["rack0-0"]
    site.send({"c": samples[:900]})
    wait_for(lambda: "fadecast_samples_total 900.0" in site.get("/metrics"), site.log)  # so the worker has started
    with psycopg.connect(f"{postgres_server}/postgres", autocommit=True) as owner:
        owner.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
        owner.execute("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = %s", [name])
        site.send({"c": samples[900:]})
        wait_for(lambda: "wait unacknowledged" in site.log(), site.log)
        assert site.health()["status"] == "failing"
        owner.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
    wait_for(lambda: f"fadecast_samples_total {len(samples)}.0" in site.get("/metrics"), site.log)
    wait_for(lambda: site.health() == {"status": "ok", "problems": [], "backlog": 0}, site.log)
    site.stop()
    load(alone := make_lab(), "c", samples)
    assert results(make_lab(postgres_url)) == results(alone) and "Traceback" not in site.log()


def test_the_one_daemon_lock_is_taken_again_when_the_server_drops_its_session(make_site, make_lab, postgres_url):
    site = make_site(storage={"url": postgres_url}, mqtt={"client_id": "one"}).start()
    rival = daemon_lock(make_lab(postgres_url, mqtt={"client_id": "one"}))
    holders = (
        "FROM pg_locks WHERE locktype = 'advisory' AND database = (SELECT oid FROM pg_database WHERE datname = %s)"
    )
    with psycopg.connect(postgres_url, autocommit=True) as owner:
        name = [owner.info.dbname]
        owner.execute(f"SELECT pg_terminate_backend(pid, 5000) {holders}", name)
        wait_for(lambda: owner.execute(f"SELECT 1 {holders}", name).fetchall(), site.log)
        assert not rival.hold()
        wait_for(lambda: owner.execute(f"SELECT pg_terminate_backend(pid, 5000) {holders}", name) and rival.hold())
    assert site.process.wait(PATIENCE_S) == 1 and "already running" in site.log()
    rival.release()


def test_any_text_is_stored_or_the_encoding_is_refused_by_name(make_site, make_lab, postgres_server):
    ascii_url, latin_url = (
        new_database(postgres_server, f"ENCODING {name} LOCALE 'C' TEMPLATE template0")
        for name in ("SQL_ASCII", "WIN1252")
    )
    receive(lab := make_lab(ascii_url), documents(CELLS["rack0-0"][:3]), topic="fadecast/cells/12 mΩ/samples")
    assert [(row["cell_id"], row["sample_count"]) for row in view(lab, "cell_status")] == [("12 mΩ", 3)]
    assert "WIN1252" in make_site(storage={"url": latin_url}).run("run", status=1).stderr


@pytest.mark.parametrize("through", ["address", "environment"])
def test_the_users_own_options_hold_so_that_each_schema_is_a_lab(make_lab, postgres_url, monkeypatch, through):
    with psycopg.connect(postgres_url, autocommit=True) as owner:
        owner.execute("CREATE SCHEMA battery")
        if through == "environment":
            monkeypatch.setenv("PGOPTIONS", "-csearch_path=battery")
        lab = make_lab(postgres_url + "?options=-csearch_path%3Dbattery" * (through == "address"))
        load(lab, "c", CELLS["rack0-0"][:9])
        assert owner.execute("SELECT sample_count FROM battery.cell_status").fetchall() == [(9,)]
    with lab.db.read() as connection:
        assert connection.exec_driver_sql("SHOW lock_timeout").scalar() == "1min"
    monkeypatch.delenv("PGOPTIONS", raising=False)
    other = make_lab(postgres_url)
    locks = [daemon_lock(lab), daemon_lock(other)]
    assert view(other, "cell_status") == [] and all(lock.hold() for lock in locks)
    for lock in locks:
        lock.release()
