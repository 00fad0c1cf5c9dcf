import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import paho.mqtt.client as mqtt
import pytest

from fadecast.simulation.cycling import SimulatedCell, simulate
from support.cycles import documents, sample
from support.processes import PATIENCE_S, wait_for

NAME = '<b>"A" +1/#</b>'


@contextmanager
def listening(site, topic):
    heard, subscribed = [], threading.Event()
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe(topic, 1)
    client.on_subscribe = lambda *_: subscribed.set()
    client.on_message = lambda _client, _data, message: heard.append(message)
    client.connect("127.0.0.1", site.settings.mqtt.port)
    client.loop_start()
    try:
        assert subscribed.wait(PATIENCE_S)
        yield heard
    finally:
        client.disconnect()
        client.loop_stop()


@pytest.fixture
def webhook():
    """Answers with the statuses in `script`, then 200. It answers nothing until `awake` is set."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.calls += 1
            server.awake.wait()
            status = server.script.pop(0) if server.script else 200
            server.taken += [body] * (status == 200)
            server.times.append(time.monotonic())
            self.send_response(status)
            self.send_header("Retry-After", "2" if status == 500 else "0")
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.script, server.taken, server.calls, server.awake = [], [], 0, threading.Event()
        server.times = []
        server.url = f"http://127.0.0.1:{server.server_port}/hook/secret-token"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.awake.set()
        server.shutdown()


def test_alerts_reach_the_topic_and_the_webhook_once_and_in_order_across_a_restart(make_site, mosquitto, webhook):
    webhook.script += [500, 503]
    webhook.awake.set()
    site = make_site(mqtt=mosquitto.start().settings, alerts={"webhook_url": webhook.url}).start()
    life = simulate(SimulatedCell(), 1.6e9, None, 30)
    cut = int(0.9 * len(life))

    def delivered():
        return not site.sql("SELECT * FROM alerts WHERE mqtt = 'due' OR webhook = 'due'")

    with listening(site, "fadecast/alerts") as heard:
        site.send({NAME: life[:cut]})
        site.settle(cut)
        wait_for(delivered)
        assert [alert["kind"] for alert in webhook.taken if alert["kind"].startswith("eol")] == ["eol_near"]
        site.stop()
        site.start().send({NAME: life})
        site.settle(len(life))
        wait_for(lambda: delivered() and len(heard) >= len(webhook.taken))
    assert [alert["kind"] for alert in webhook.taken if alert["kind"].startswith("eol")] == ["eol_near", "eol_reached"]
    assert [json.loads(m.payload)["id"] for m in heard] == [alert["id"] for alert in webhook.taken]
    assert webhook.taken[0]["cell_id"] == NAME and "<b>" not in webhook.taken[0]["text"]
    assert "secret-token" not in site.log()
    assert webhook.times[1] - webhook.times[0] >= 2  # It would have waited 1 s unasked.


def test_ingest_goes_on_while_a_webhook_hangs_and_the_latest_forecast_is_retained(make_site, webhook):
    site = make_site(alerts={"webhook_url": webhook.url}).start()
    site.publish("fadecast/cells/hot/samples", documents(sample(time.time(), temperature_c=75)))
    wait_for(lambda: webhook.calls)

    samples = simulate(SimulatedCell(), 1.6e9, 6, 30)
    site.send({NAME: samples})
    site.settle(1 + len(samples))
    assert not webhook.taken
    [row] = site.sql("SELECT * FROM cell_status WHERE cell_id = ?", NAME)

    def retained_forecast():
        with listening(site, "fadecast/cells/+/forecast") as heard:
            time.sleep(0.3)
        return [m for m in heard if m.retain and json.loads(m.payload)["eol_day"] == row["eol_day"]]

    [message] = wait_for(retained_forecast)
    assert json.loads(message.payload)["cell_id"] == NAME and row["eol_day"]
    webhook.awake.set()
    wait_for(lambda: webhook.taken)
    assert webhook.taken[0]["kind"] == "over_temperature"
