"""The daemon's ingest rate and memory, with full durability, on simulated samples.

Each rate is that of emptying a queue which Mosquitto already holds, so the publisher takes no share of the
machine. The daemon's clock stops when `cell_status` counts every sample.
"""

import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import msgspec
import paho.mqtt.client as mqtt
import psutil

from fadecast.ingest.publisher import Publisher
from fadecast.simulation.cycling import SimulatedCell, simulate
from support.cycles import START_S, documents
from support.measures import print_machine, report
from support.processes import Mosquitto, Site, wait_for

PATIENCE_S = 3600
REPEATS = 3


def messages(samples, cell_count, batch=1):
    """Every cell sends the same samples, and the cells take turns."""
    parts = [documents(samples[at : at + batch]) for at in range(0, len(samples), batch)]
    payloads = [msgspec.Raw(msgspec.json.encode(part if batch > 1 else part[0])) for part in parts]
    return [(f"fadecast/cells/ch{cell}/samples", payload) for payload in payloads for cell in range(cell_count)]


def publish(site, queue):
    with Publisher(site.settings.mqtt) as publisher:
        for topic, payload in queue:
            publisher.publish(topic, payload)
        publisher.flush()


@contextmanager
def lab(folder, start=True):
    broker = Mosquitto(folder / "broker").start()
    site = Site(folder, mqtt=broker.settings)
    try:
        if start:  # as a user would, so that its memory is its own
            with (folder / "daemon.log").open("ab") as log:
                site.process = subprocess.Popen(site.command("run"), stderr=log)
            wait_for(lambda: site.health().get("status") == "ok", site.log)
        yield site
    finally:
        site.kill()
        broker.stop()


def idle_rate(site, queue):
    """Messages a second of a paho subscriber at QoS 1 that only counts them."""
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, "idle", clean_session=False)
    subscribed, seen = threading.Event(), [0]

    def on_message(*_):
        seen[0] += 1
        if seen[0] == len(queue):
            client.disconnect()

    client.on_subscribe, client.on_message = lambda *_: subscribed.set(), on_message
    client.connect("127.0.0.1", site.settings.mqtt.port, keepalive=600)
    client.subscribe("fadecast/cells/+/samples", 1)
    while not subscribed.is_set():
        client.loop(0.1)
    publish(site, queue)
    began_s = time.perf_counter()
    client.loop_forever()
    return len(queue) / (time.perf_counter() - began_s)


def daemon_rate(site, queue, samples_each=1):
    """Samples a second."""
    total, daemon = site.sample_count() + len(queue) * samples_each, psutil.Process(site.process.pid)
    daemon.suspend()
    publish(site, queue)
    began_s = time.perf_counter()
    daemon.resume()
    query = "SELECT total(sample_count) AS n FROM cells"
    wait_for(lambda: site.sql(query)[0]["n"] >= total, site.log, PATIENCE_S, max_pause_s=0.1)
    return len(queue) * samples_each / (time.perf_counter() - began_s)


def settle(site, total):
    def is_done():
        time.sleep(0.5)
        return site.health().get("backlog") == 0 and site.sample_count() >= total

    wait_for(is_done, site.log, PATIENCE_S)


def rates(folder):
    samples = simulate(SimulatedCell(), START_S, 0.5, 10)
    singles, batches = messages(samples[:150], 1000), messages(samples[:2000], 1000, 100)
    idle, one, hundred = [], [], []
    for turn in range(REPEATS):
        with lab(folder / f"idle{turn}", start=False) as site:
            idle.append(idle_rate(site, singles))
        with lab(folder / f"one{turn}") as site:
            one.append(daemon_rate(site, singles))
        with lab(folder / f"hundred{turn}") as site:
            hundred.append(daemon_rate(site, batches, 100))
    idle, one, hundred = map(median, (idle, one, hundred))
    baseline = f"an idle subscriber {idle:,.0f} messages/s"
    report("One sample a message, 1,000 cells", f"{one:,.0f} samples/s, {baseline}", one / idle, at_least=0.5)
    report("100 samples a message", f"{hundred:,.0f} samples/s, {baseline}", hundred / idle, at_least=10)


def resident_mb(site):
    daemon = psutil.Process(site.process.pid)
    return sum(process.memory_info().rss for process in (daemon, *daemon.children())) / 1e6


def large_lab(folder, cell_count=5000):
    """Samples two minutes apart keep the run short. What is kept for a window does not depend on their number."""
    samples = simulate(SimulatedCell(), START_S, 11, 120)

    def send(site, from_day, to_day):
        part = samples[(samples.time_s >= START_S + from_day * 86400) & (samples.time_s < START_S + to_day * 86400)]
        total = site.sample_count() + cell_count * len(part)
        publish(site, messages(part, cell_count, len(part)))
        settle(site, total)

    with lab(folder / "large") as site:
        send(site, 0, 1.01)
        short_mb = resident_mb(site)
        for day in range(1, 10, 3):
            send(site, day + 0.01, day + 3.01)
        long_mb = resident_mb(site)
        report("5,000 cells, resident MB", "the daemon and its worker", long_mb, at_most=500)
        report("The same after ten times the history", f"{short_mb:.0f} MB at first", long_mb / short_mb, at_most=1.2)
        later = samples[samples.time_s >= START_S + 10.01 * 86400]
        edge = int((later.time_s < START_S + 10.5 * 86400).sum())
        within = daemon_rate(site, messages(later[:40], cell_count))
        total = site.sample_count() + cell_count * (edge - 40)
        publish(site, messages(later[40:edge], cell_count, edge))
        settle(site, total)
        began_s, total = time.perf_counter(), total + cell_count * 40
        closing = daemon_rate(site, messages(later[edge : edge + 40], cell_count))
        settle(site, total)
        measured = f"{closing:,.0f} samples/s, otherwise {within:,.0f}"
        measured += f"; every forecast was made within {time.perf_counter() - began_s:.0f} s"
        report("Ingest while 5,000 windows close", measured, closing / within, at_least=0.5)


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or ("rates", "large_lab"):
            {"rates": rates, "large_lab": large_lab}[name](Path(scratch))
