"""Protocol versions, passwords and TLS, against Mosquitto and the embedded broker."""

import socket
import subprocess
import time

import psutil
import pytest

from fadecast.ingest.nats_server import free_ports
from support.cycles import documents, draw, write_parquet
from support.processes import PATIENCE_S, Mosquitto, program, wait_for

SAMPLES = draw([1.05] * 2)
PASSWORD = 'p$a"ss\\wörd #1'
# The usual wait for the broker's port is cut short, and a file shows when a wait has begun.
IMPATIENT = """
import pathlib, fadecast.ingest.nats_server as broker
broker._PORT_WAIT_S, wait = 0.1, broker._wait_for_port
broker._wait_for_port = lambda *given: (pathlib.Path("waiting").touch(), wait(*given))
"""


@pytest.fixture
def certificate(tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=lab -days 2"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", cert]
    subprocess.run([program("openssl"), *request.split(), *names], check=True, capture_output=True)
    return str(cert), str(key)


@pytest.fixture
def guarded_mosquitto(tmp_path, certificate):
    passwords = tmp_path / "passwords"
    subprocess.run([program("mosquitto_passwd"), "-b", "-c", passwords, "lab", PASSWORD], check=True)
    broker = Mosquitto(
        tmp_path / "broker", "certfile {}\nkeyfile {}\n".format(*certificate) + f"password_file {passwords}"
    )
    broker.settings |= {"tls": True, "ca_file": certificate[0], "username": "lab"}
    yield broker.start()
    broker.stop()


@pytest.fixture
def password_file(tmp_path):
    (file := tmp_path / "password").write_text(PASSWORD + "\n", encoding="utf-8")
    return str(file)


@pytest.mark.parametrize(("protocol", "logged"), [("3.1.1", "(p2, c0"), ("auto", "(p5, c0")])
def test_a_labs_own_broker_with_tls_and_a_password(make_site, guarded_mosquitto, password_file, protocol, logged):
    site = make_site(mqtt=guarded_mosquitto.settings | {"protocol": protocol, "password_file": password_file}).start()
    site.send({"c": SAMPLES})
    site.settle(len(SAMPLES))
    assert logged in (guarded_mosquitto.folder / "mosquitto.log").read_text()
    assert PASSWORD not in site.log()


def test_a_wrong_password_or_an_untrusted_certificate_ends_the_daemon_with_the_fix(make_site, guarded_mosquitto):
    site = make_site(mqtt=guarded_mosquitto.settings)
    site.env["FADECAST_MQTT_PASSWORD"] = "not the one"
    said = site.run("run", status=1).stderr
    assert "FADECAST_MQTT_PASSWORD" in said and "not the one" not in said
    untrusting = make_site(mqtt={key: value for key, value in guarded_mosquitto.settings.items() if key != "ca_file"})
    assert "mqtt.ca_file" in untrusting.run("run", status=1).stderr


def test_the_embedded_broker_takes_a_password_and_tls(make_site, certificate, password_file):
    tls = {"tls": True, "cert_file": certificate[0], "key_file": certificate[1]}
    site = make_site(mqtt=tls | {"password_file": password_file}).start()
    site.send({"c": SAMPLES})
    site.settle(len(SAMPLES))
    stranger = make_site(mqtt=tls | {"port": site.settings.mqtt.port})
    assert "refused the connection" in stranger.run("check", "--seconds", 0, status=1).stdout
    assert PASSWORD not in site.log()


def test_a_broker_that_speaks_only_3_1_1_is_found_out_by_itself(make_site):
    host = make_site(mqtt={"sources": [{"topic": "other/{cell_id}"}]}).start()
    site = make_site(mqtt={"port": host.settings.mqtt.port, "embedded": False}).start()
    site.send({"c": SAMPLES})
    site.settle(len(SAMPLES))
    assert host.sample_count() == 0


@pytest.mark.parametrize("source", [{"topic": "lab/{cell_id}"}, {"current_unit": "mA"}])
def test_replay_refuses_to_send_what_the_daemon_would_miss_or_misread(make_site, mosquitto, tmp_path, source):
    site = make_site(mqtt=mosquitto.start().settings | {"sources": [source]})
    assert "[[mqtt.sources]]" in site.run("replay", write_parquet(tmp_path / "c.parquet", SAMPLES), status=2).stderr


def test_everything_listens_on_loopback_and_elsewhere_needs_a_password(make_site):
    daemon = psutil.Process(make_site().start().process.pid)
    sockets = [c for process in (daemon, *daemon.children()) for c in process.net_connections() if c.status == "LISTEN"]
    assert len(sockets) >= 2 and {c.laddr.ip for c in sockets} == {"127.0.0.1"}
    assert "needs a password" in make_site(mqtt={"host": "0.0.0.0"}).run("run", status=2).stderr


def test_a_taken_port_names_its_setting(make_site):
    site = make_site()
    with socket.create_server(("127.0.0.1", site.settings.mqtt.port)):
        site.start(wait=False, prepare=IMPATIENT)
        assert site.process.wait(PATIENCE_S) == 1
    assert "mqtt.embedded = false" in site.log() and "Traceback" not in site.log()


def test_the_broker_of_a_killed_daemon_is_waited_for_though_it_is_slow_to_stop(make_site):
    site = make_site().start()
    orphan = site.child("nats-server")
    orphan.suspend()
    try:
        site.kill()
        site.start(wait=False, prepare=IMPATIENT)
        wait_for((site.folder / "waiting").exists, site.log)
        time.sleep(2)  # many times the usual wait, and time enough to exit after it
        assert site.process.poll() is None, site.log()
    finally:
        orphan.resume()
    wait_for(lambda: site.health().get("status") == "ok", site.log)


def test_bad_messages_are_acknowledged_counted_and_logged_without_a_flood(make_site, mosquitto):
    site = make_site(mqtt=mosquitto.start().settings).start()
    good = documents(SAMPLES[:3])
    site.publish("fadecast/cells/c/samples", good[0], *['{"time": 17'] * 300, b"x" * 9_000_000, good[1])
    site.publish("fadecast/cells/c/samples", good[2], retain=True)
    site.settle(3)
    site.stop()
    site.start().publish("fadecast/cells/d/samples", good[0])  # anything unacknowledged would come before it
    site.settle(4)
    assert site.sample_count() == 4 and site.log().count("bad_json") == 1
    assert 'fadecast_refusals_total{reason="bad_json"} 300.0' in site.get("/metrics")
    assert "In all: 300 bad_json, 1 too_large" in site.run("refusals").stdout


def test_spare_ports_are_not_ones_that_an_outgoing_connection_could_take():
    first_outgoing = 32_768  # on Linux; other systems start higher
    ports = free_ports(20)
    assert len(set(ports)) == 20 and max(ports) < first_outgoing
