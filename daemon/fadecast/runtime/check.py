"""`fadecast check`: follow a sample's path from the broker to the database, and say where it stops."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

from paho.mqtt.client import MQTTMessage

from fadecast.errors import FadecastError
from fadecast.ingest import client as mqtt
from fadecast.ingest.decoder import Decoder
from fadecast.ingest.message import Message
from fadecast.ingest.publisher import Publisher
from fadecast.ingest.topics import subscriptions
from fadecast.lab.settings_check import unreachable_type_notes
from fadecast.lab.wording import counted
from fadecast.runtime.health import fetch_health
from fadecast.settings import Settings
from fadecast.settings.section import reachable_host
from fadecast.workspace import EmptyLabError, open_lab
from fadecast_storage import cells, inbox
from fadecast_storage.records import RefusalRow
from fadecast_storage.views import queries

_MAX_HEARD = 2000  # in a busy lab, so many messages say enough and listening ends early


@dataclass(frozen=True)
class CheckResult:
    """One line of the command's output, about the daemon, the broker, the messages or the database."""

    part: str
    is_ok: bool
    text: str


def run_checks(settings: Settings, listen_s: float) -> Iterator[CheckResult]:
    """Check each part of a sample's path in turn, listening to the broker for `listen_s` seconds."""
    yield _daemon(settings)
    broker = _broker(settings)
    yield broker
    if broker.is_ok:
        yield from _traffic(settings, _listen(settings, listen_s), listen_s)
    try:
        yield from _database(settings)
    except EmptyLabError as error:
        yield CheckResult("database", False, f"{error} Is this the daemon's folder and --config?")
    except FadecastError as error:
        yield CheckResult("database", False, str(error))


def _daemon(settings: Settings) -> CheckResult:
    if not settings.web.enabled:
        return CheckResult("daemon", True, "Not asked, since web.enabled is false.")
    if health := fetch_health(settings.web):
        return CheckResult("daemon", not health.problems, " ".join(health.problems) or "Running and subscribed.")
    host = reachable_host(settings.web.host)
    address = f"http://{f'[{host}]' if ':' in host else host}:{settings.web.port}/healthz"
    return CheckResult("daemon", False, f"No daemon answers at {address}. Start `fadecast run`, or check web.port.")


def _broker(settings: Settings) -> CheckResult:
    try:
        with Publisher(settings.mqtt):
            return CheckResult("broker", True, f"Connected to {mqtt.broker_name(settings.mqtt)}.")
    except FadecastError as error:
        return CheckResult("broker", False, str(error))


def _listen(settings: Settings, seconds: float) -> list[Message]:
    """Collect the loggers' messages in a separate MQTT session, which takes none away from the daemon."""
    heard: list[Message] = []

    def hear(_: object, __: object, message: MQTTMessage) -> None:
        own = message.topic == settings.alerts.topic or message.topic.endswith("/forecast")
        if not (own or message.retain):
            heard.append(Message(message.topic, bytes(message.payload), time.time()))

    client = mqtt.make_client(settings.mqtt, settings.mqtt.protocol == "5")
    topics = ["#", *subscriptions(settings.mqtt.sources)]  # a broker may forbid #
    client.on_connect = lambda *_: client.subscribe([(topic, 0) for topic in dict.fromkeys(topics)]) and None
    client.on_message = hear
    client.connect_async(reachable_host(settings.mqtt.host), settings.mqtt.port)
    client.loop_start()
    until_s = time.monotonic() + seconds
    while time.monotonic() < until_s and len(heard) < _MAX_HEARD:
        time.sleep(0.05)
    client.disconnect()
    client.loop_stop()
    return heard


def _traffic(settings: Settings, heard: list[Message], seconds: float) -> Iterator[CheckResult]:
    batch = Decoder(settings.mqtt.sources).decode(heard)
    batch.join({}, math.inf)
    topics = ", ".join(dict.fromkeys(topic for source in settings.mqtt.sources for topic in source.topics))
    if batch.values:
        yield CheckResult("messages", True, f"Heard good samples from {counted(len(batch.values), 'cell')}.")
    elif not heard:
        fix = f"Check that the logger uses this broker and publishes to {topics}, or listen for longer with --seconds."
        yield CheckResult("messages", False, f"Nothing was published in {seconds:g} s. {fix}")
    elif not batch.refusals:
        yield CheckResult("messages", False, f"Heard {heard[-1].topic}, but no current or voltage on {topics}.")
    for refusal in batch.one_refusal_per_reason():
        if refusal.reason == "unpaired" and batch.values:
            continue  # the other reading of its pair came before or after the time of listening
        if refusal.reason != "unknown_topic":
            yield CheckResult("messages", False, f"On {refusal.topic}: {refusal.detail}.")
        elif not batch.values:
            text = f"Heard {refusal.topic}, but the daemon takes only {topics}. Set topic in mqtt.sources."
            yield CheckResult("messages", False, text)


def _database(settings: Settings) -> Iterator[CheckResult]:
    with open_lab(settings, read_only=True) as lab, lab.db.read() as connection:
        cell_count, sample_count, arrived_s = cells.totals(connection)
        text = f"{lab.db.name} has {sample_count:,} samples of {cell_count:,} cells."
        text += f" The last arrived {time.time() - arrived_s:,.0f} s ago." if arrived_s else " None came over MQTT."
        if waiting := inbox.waiting_count(connection):
            text += f" {waiting:,} messages wait to be decoded."
        for last in queries.read_records(connection, RefusalRow, "id", newest=1):
            text += f" The last refusal was at {last.received_at}: {last.detail}."
    yield CheckResult("database", True, text)
    yield from (CheckResult("cell types", False, note) for note in unreachable_type_notes(settings))
