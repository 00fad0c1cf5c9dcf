"""`fadecast check`: follow a sample's path from the broker to the database, and say where it stops."""

import json
import math
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass
from http.client import HTTPException

from paho.mqtt.client import MQTTMessage

from fadecast.errors import FadecastError
from fadecast.ingest import client as mqtt
from fadecast.ingest.decoder import Decoder
from fadecast.ingest.message import Message
from fadecast.ingest.publisher import Publisher
from fadecast.ingest.topics import subscriptions
from fadecast.lab.settings_check import unreachable_type_notes
from fadecast.lab.wording import counted
from fadecast.settings import Settings
from fadecast.workspace import EmptyLabError, open_lab
from fadecast_storage import cells, inbox
from fadecast_storage.views import queries

_MAX_HEARD = 2000


@dataclass(frozen=True)
class Finding:
    part: str
    is_well: bool
    text: str


def check_up(settings: Settings, listen_s: float) -> Iterator[Finding]:
    yield _daemon(settings)
    broker = _broker(settings)
    yield broker
    if broker.is_well:
        yield from _traffic(settings, _listen(settings, listen_s), listen_s)
    try:
        yield from _database(settings)
    except EmptyLabError as error:
        yield Finding("database", False, f"{error} Is this the daemon's folder and --config?")
    except FadecastError as error:
        yield Finding("database", False, str(error))


def _daemon(settings: Settings) -> Finding:
    if not settings.web.enabled:
        return Finding("daemon", True, "Not asked, since web.enabled is false.")
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.web.host, settings.web.host)
    address = f"http://{f'[{host}]' if ':' in host else host}:{settings.web.port}/healthz"
    try:
        try:
            answer = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address, timeout=5)
        except urllib.error.HTTPError as unwell:
            answer = unwell
        with answer:
            problems = json.load(answer)["problems"]
    except (OSError, HTTPException, ValueError, KeyError, TypeError):
        return Finding("daemon", False, f"No daemon answers at {address}. Start `fadecast run`, or check web.port.")
    return Finding("daemon", not problems, " ".join(problems) or "Running and subscribed.")


def _broker(settings: Settings) -> Finding:
    try:
        with Publisher(settings.mqtt):
            return Finding("broker", True, f"Connected to {mqtt.broker_name(settings.mqtt)}.")
    except FadecastError as error:
        return Finding("broker", False, str(error))


def _listen(settings: Settings, seconds: float) -> list[Message]:
    """Overhear the broker in a session of its own, which takes nothing from the daemon."""
    heard: list[Message] = []

    def hear(_: object, __: object, message: MQTTMessage) -> None:
        own = message.topic == settings.alerts.topic or message.topic.endswith("/forecast")
        if not (own or message.retain):
            heard.append(Message(message.topic, bytes(message.payload), time.time()))

    client = mqtt.make_client(settings.mqtt, settings.mqtt.protocol == "5")
    topics = ["#", *subscriptions(settings.mqtt.sources)]  # a broker may forbid #
    client.on_connect = lambda *_: client.subscribe([(topic, 0) for topic in dict.fromkeys(topics)]) and None
    client.on_message = hear
    client.connect_async(mqtt.broker_host(settings.mqtt), settings.mqtt.port)
    client.loop_start()
    until_s = time.monotonic() + seconds
    while time.monotonic() < until_s and len(heard) < _MAX_HEARD:
        time.sleep(0.05)
    client.disconnect()
    client.loop_stop()
    return heard


def _traffic(settings: Settings, heard: list[Message], seconds: float) -> Iterator[Finding]:
    batch = Decoder(settings.mqtt.sources).decode(heard)
    batch.join({}, math.inf)
    topics = ", ".join(dict.fromkeys(topic for source in settings.mqtt.sources for topic in source.topics))
    if batch.values:
        yield Finding("messages", True, f"Heard good samples from {counted(len(batch.values), 'cell')}.")
    elif not heard:
        fix = f"Check that the logger uses this broker and publishes to {topics}, or listen for longer with --seconds."
        yield Finding("messages", False, f"Nothing was published in {seconds:g} s. {fix}")
    elif not batch.refusals:
        yield Finding("messages", False, f"Heard {heard[-1].topic}, but no current or voltage on {topics}.")
    for refusal in batch.one_refusal_per_reason():
        if refusal.reason == "unpaired" and batch.values:
            continue  # the other reading of its pair came before or after the time of listening
        if refusal.reason != "unknown_topic":
            yield Finding("messages", False, f"On {refusal.topic}: {refusal.detail}.")
        elif not batch.values:
            text = f"Heard {refusal.topic}, but the daemon takes only {topics}. Set topic in mqtt.sources."
            yield Finding("messages", False, text)


def _database(settings: Settings) -> Iterator[Finding]:
    with open_lab(settings, read_only=True) as lab, lab.db.read() as connection:
        cell_count, sample_count, arrived_s = cells.totals(connection)
        text = f"{lab.db.name} has {sample_count:,} samples of {cell_count:,} cells."
        text += f" The last arrived {time.time() - arrived_s:,.0f} s ago." if arrived_s else " None came over MQTT."
        if waiting := inbox.waiting_count(connection):
            text += f" {waiting:,} messages wait to be decoded."
        for last in queries.read_view(connection, "refusals", "id", newest=1):
            text += f" The last refusal was at {last['received_at']}: {last['detail']}."
    yield Finding("database", True, text)
    yield from (Finding("cell types", False, note) for note in unreachable_type_notes(settings))
