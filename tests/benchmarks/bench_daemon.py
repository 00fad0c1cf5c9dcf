"""The daemon's ingest rate and memory, with full durability, on simulated samples.

Each rate is that of emptying a queue which Mosquitto already holds, so the publisher takes no share of the
machine. The daemon's clock stops when `cell_status` counts every sample. The part with 20,000 channels runs in real
time instead, and needs some gigabytes of disk.
To run one part, or at another size: bench_daemon.py twenty_thousand=2000
"""

import shutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from statistics import median

import msgspec
import paho.mqtt.client as mqtt
import psutil

from fadecast.features.spec import WINDOW_S
from fadecast.runtime.pending_cells import CellUpdater
from fadecast.simulation.cycling import OXIDE_CELL, SimulatedCell, simulate
from fadecast.workspace import open_lab
from fadecast_storage.samples import prune
from fadecast_storage.tables import Pending, metadata
from support.cycles import START_S, documents
from support.labs import load, store_samples
from support.measures import print_machine, report
from support.processes import Mosquitto, Site, wait_for
from support.queues import publishing

PATIENCE_S = 3600
REPEATS = 3
STEP_S = 10
LOOSE_SAMPLES = 60  # ten minutes' worth, since an open window was last tidied
LFP_CELL = SimulatedCell()
BY_MODEL = {"piecewise": LFP_CELL, "general": replace(OXIDE_CELL, ageing=20)}  # the second has all its peers


def messages(samples, cell_count, batch=1):
    """Every cell sends the same samples, and the cells take turns."""
    parts = [documents(samples[at : at + batch]) for at in range(0, len(samples), batch)]
    payloads = [msgspec.json.encode(part if batch > 1 else part[0]) for part in parts]
    topics = [b"fadecast/cells/ch%d/samples" % cell for cell in range(cell_count)]
    return [(topic, payload) for payload in payloads for topic in topics]


def publish(site, queue):
    with publishing(site.settings.mqtt.port) as send:
        send(queue)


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
    total, daemon = stored(site) + len(queue) * samples_each, psutil.Process(site.process.pid)
    daemon.suspend()
    publish(site, queue)
    began_s = time.perf_counter()
    daemon.resume()
    wait_for(lambda: stored(site) >= total, site.log, PATIENCE_S, max_pause_s=0.1)
    return len(queue) * samples_each / (time.perf_counter() - began_s)


def count(site, condition):
    return site.sql(f"SELECT count(*) AS n FROM cells WHERE {condition}")[0]["n"]


def stored(site):
    return site.sql("SELECT total(sample_count) AS n FROM cells")[0]["n"]


def rates(folder):
    samples = simulate(LFP_CELL, START_S, 0.5, 10)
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
    report("One sample a message, 1,000 cells", f"{one:,.0f} samples/s, {baseline}", one / idle, at_least=0.7)
    report("100 samples a message", f"{hundred:,.0f} samples/s, {baseline}", hundred / idle, at_least=10)


def resident_mb(site):
    daemon, total = psutil.Process(site.process.pid), 0
    for process in (daemon, *daemon.children(recursive=True)):
        with suppress(psutil.Error):
            total += process.memory_info().rss
    return total / 1e6


def aged_lab(folder, cell_count, days, ahead, cell=LFP_CELL):
    """Make a lab whose cells are `ahead` samples short of a window's end. Returns the samples still to come.

    One cell is worked out and its rows are repeated. It keeps the raw samples of its last two windows, the newest of
    them each in a block of its own, as they are after arriving one by one.
    """
    # That window ended today, so that its forecast is issued as a live one is, and not worked out as a backtest.
    end_s = (time.time() - 3600) // WINDOW_S * WINDOW_S
    samples = simulate(cell, end_s - days * 86400, days + 0.5, STEP_S)
    cut = int((samples.time_s < end_s).sum()) - ahead
    with open_lab(Site(folder).settings) as made:
        load(made, "ch0", samples[: cut - LOOSE_SAMPLES - 4320], samples[: cut - LOOSE_SAMPLES])
        with made.db.write() as connection:
            prune(connection, 1, now_s=time.time())
        for at in range(cut - LOOSE_SAMPLES, cut):
            store_samples(made, "ch0", samples[at : at + 1])
        with made.db.write() as connection:
            run = connection.exec_driver_sql
            run("UPDATE cells SET daemon = ''")
            run("UPDATE statuses SET published_version = version")
            run("CREATE TEMP TABLE others (n INTEGER PRIMARY KEY)")
            run("INSERT INTO others VALUES (?)", [(n,) for n in range(1, cell_count)])
            for table in metadata.sorted_tables:
                own = (
                    {"id": "n + 1", "cell_id": "'ch' || n"}
                    if table.name == "cells"
                    else {"id": "NULL", "cell": "n + 1"}
                )
                if table.name == "cells" or "cell" in table.c:
                    names = table.c.keys()
                    run(f"CREATE TEMP TABLE first AS SELECT * FROM {table.name}")
                    # Blocks lie in the order of their arrival, so those of one cell are far apart.
                    rows = "first CROSS JOIN others" if table.name == "blocks" else "others CROSS JOIN first"
                    values = ", ".join(own.get(name, name) for name in names)
                    run(f"INSERT INTO {table.name} ({', '.join(names)}) SELECT {values} FROM {rows}")
                    run("DROP TABLE first")
    return samples[cut:]


def five_thousand(folder, cell_count=5000):
    memory_mb, rates = {}, {}
    for days in (1, 10):
        later = aged_lab(folder / f"days{days}", cell_count, days, ahead=35)
        with lab(folder / f"days{days}") as site:
            # The first part is only there so that the worker has started and loaded its model.
            for name, part in {"first": later[:5], "within": later[5:35], "closing": later[35:65]}.items():
                rates[name] = daemon_rate(site, messages(part, cell_count))
            wait_for(lambda: not count(site, "pending = 2"), site.log, PATIENCE_S)
            memory_mb[days] = min(time.sleep(0.5) or resident_mb(site) for _ in range(10))
        shutil.rmtree(folder / f"days{days}")
    report(f"{cell_count:,} cells, resident MB", "the daemon and its worker", memory_mb[10], at_most=500)
    growth = memory_mb[10] / memory_mb[1]
    report("The same with ten times the history", f"{memory_mb[1]:.0f} MB with one day", growth, at_most=1.2)
    measured = f"{rates['closing']:,.0f} samples/s, otherwise {rates['within']:,.0f}"
    report(f"Ingest while {cell_count:,} windows close", measured, rates["closing"] / rates["within"], at_least=0.5)


def alone_s(folder, simulated, days=10, cell_count=400):
    """What closing a window takes for each cell in one process that has nothing else to do."""
    later = aged_lab(folder, cell_count, days, 0, simulated)
    with open_lab(Site(folder).settings) as made:
        for cell in range(cell_count):
            store_samples(made, f"ch{cell}", later[:3])
        updater, began_s = CellUpdater(made, lambda _: None), time.perf_counter()
        while updater.update_slice(Pending.WINDOWS, 0.25):
            pass
        return (time.perf_counter() - began_s) / cell_count


def long_tests(folder):
    """The two labs take turns, since a machine's speed drifts. Each cell is past the middle of its life."""
    quick = replace(OXIDE_CELL, charge_policy=((4.0, 1.0),), discharge_c=4.0, rest_s=10.0, film_loss=0.01)
    cells = {100: (5, replace(quick, ageing=16)), 10_000: (520, replace(quick, ageing=0.16))}  # days, and the cell
    turns = [
        [alone_s(folder / f"{cycles}-{turn}", cell, days, 100) for cycles, (days, cell) in cells.items()]
        for turn in range(REPEATS)
    ]
    young_s, old_s = map(median, zip(*turns, strict=True))
    measured = f"{1000 * old_s:.1f} ms a cell, against {1000 * young_s:.1f} ms after 100"
    report("Closing a window after 10,000 cycles", measured, old_s / young_s, at_most=3)


def twenty_thousand(folder, cell_count=20_000):
    for model in BY_MODEL:
        closing_together(folder / model, model, cell_count)
        shutil.rmtree(folder / model)


def closing_together(folder, model, cell_count):
    """In real time: each channel sends one sample every ten seconds, and all their windows close together."""
    baseline_s, before = cell_count * alone_s(folder / "alone", BY_MODEL[model]), 2
    later = aged_lab(folder / "live", cell_count, 10, before, BY_MODEL[model])
    with lab(folder / "live") as site, publishing(site.settings.mqtt.port) as send:
        at_first, sent, done = stored(site), [0], threading.Event()

        def cyclers():
            for step in range(len(later)):
                turn = messages(later[step : step + 1], cell_count)
                for part in range(100):
                    if done.wait(max(began_s + (step + part / 100) * STEP_S - time.perf_counter(), 0)):
                        return
                    send(share := turn[part * cell_count // 100 : (part + 1) * cell_count // 100])
                    sent[0] += len(share)

        began_s, peak_mb, lag_s = time.perf_counter(), 0.0, 0.0
        (sender := threading.Thread(target=cyclers)).start()
        while count(site, f"open_window < {int(later.time_s[before] // WINDOW_S)}"):
            assert site.process.poll() is None and time.perf_counter() - began_s < PATIENCE_S, site.log()
            lag_s = max(lag_s, (sent[0] - stored(site) + at_first) / cell_count * STEP_S)
            peak_mb = max(peak_mb, resident_mb(site))
            time.sleep(1)
        taken_s = time.perf_counter() - began_s - before * STEP_S
        done.set()
        sender.join()
        wait_for(lambda: stored(site) == at_first + sent[0], site.log)
        assert site.sql("SELECT count(eol_day) AS n FROM cell_status") == [{"n": cell_count}]
    what = f"{cell_count:,} channels, a sample every {STEP_S} s, the {model} model"
    baseline = f"one process with no ingest takes {baseline_s:.0f} s, so the ratio is {taken_s / baseline_s:.2f}"
    report(f"{what}: seconds until every forecast is made", baseline, taken_s, at_most=300)
    report("The same, peak resident MB", "the daemon and all its processes", peak_mb, at_most=1000)
    report("The same, seconds that storing fell behind", f"{sent[0]:,} samples, all stored", lag_s, at_most=30)


if __name__ == "__main__":
    print_machine()
    parts = {part.__name__: part for part in (rates, five_thousand, long_tests, twenty_thousand)}
    for name, _, size in (argument.partition("=") for argument in sys.argv[1:] or parts):
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch), *([int(size)] if size else []))
