"""The subscriber: read, commit in groups, and only then acknowledge.

One thread does all three, so an acknowledgement can never outlive its connection and land on a reused
id. The broker's limit on unacknowledged messages is the back-pressure.
"""

import logging
import select
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from paho.mqtt.client import Client, ConnectFlags, MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from fadecast.errors import FadecastError
from fadecast.ingest import client as mqtt
from fadecast.ingest.message import MAX_PAYLOAD_BYTES, Message
from fadecast.logs import Throttle
from fadecast.settings import Mqtt

log = logging.getLogger(__name__)

_RECEIVE_MAXIMUM = 4000
_GROUP_MESSAGES, _GROUP_BYTES, _GROUP_S = 1000, 4 * 2**20, 0.1
_LULL_S = 0.001  # a pause this long in the stream ends a group
_MAX_HELD_BYTES = 64 * 2**20  # while the database is away; past it, reading stops
_MESSAGE_OVERHEAD_BYTES = 200
_RETRY_S = 0.5


@dataclass(frozen=True)
class Session:
    client_id: str
    topics: Sequence[str]
    old_topics: Sequence[str] = ()  # what the broker was last asked for


class Subscriber:
    """`commit` makes messages durable and returns None, or returns what is wrong and is tried again."""

    def __init__(self, settings: Mqtt, session: Session, commit: Callable[[list[Message]], str | None]) -> None:
        self.is_subscribed = False
        self.broker_problem: str | None = "not connected yet"
        self.storage_problem: str | None = None
        self.committed_count = 0
        self.held: list[Message] = []
        self._settings, self._session, self._commit = settings, session, commit
        self._held_bytes = 0
        self._acks: dict[int, Message] = {}
        self._version_5 = settings.protocol == "5" or (settings.protocol == "auto" and not settings.embedded)
        self._has_connected = self._is_brief = False
        self._fatal: str | None = None
        self._commit_after_s = 0.0
        self._throttle = Throttle(log)
        mqtt.make_client(settings, self._version_5)  # a wrong TLS file or secret stops the start

    def run(self, stop: threading.Event, until_subscribed: bool = False) -> None:
        self._is_brief = until_subscribed
        while not stop.is_set() and not (until_subscribed and self._has_connected):
            if client := self._connect():
                while client.socket() and not (stop.is_set() or self._fatal):
                    self._read_group(client)
                    self._commit_group(client)
                    client.loop_misc()
                    if until_subscribed and self.is_subscribed:
                        break
                self._leave(client, lost=not (stop.is_set() or until_subscribed))
            if self._fatal:
                raise FadecastError(self._fatal)
            self._commit_group(None)
            if not (until_subscribed and self._has_connected):
                stop.wait(_RETRY_S)

    def _connect(self) -> Client | None:
        options = {} if self._version_5 else {"clean_session": False}
        client = mqtt.make_client(
            self._settings, self._version_5, client_id=self._session.client_id, manual_ack=True, **options
        )
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message = self._on_message
        address = mqtt.broker_host(self._settings), self._settings.port, mqtt.KEEPALIVE_S
        try:
            if self._version_5:
                properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
                properties.SessionExpiryInterval = 0xFFFFFFFF  # never: the default wipes the session at once
                properties.ReceiveMaximum = _RECEIVE_MAXIMUM
                client.connect(*address, clean_start=False, properties=properties)
            else:
                client.connect(*address)
        except (OSError, ValueError) as error:
            self.broker_problem = mqtt.unreachable_text(self._settings, error)
            if isinstance(error, ssl.SSLCertVerificationError | ValueError):
                self._fatal = self.broker_problem
            else:
                self._throttle.warning("connect", f"{self.broker_problem} Trying again.")
            return None
        return client

    def _leave(self, client: Client, lost: bool) -> None:
        if lost and not self._fatal:
            self.broker_problem = f"The connection to the broker at {mqtt.broker_name(self._settings)} was lost."
            hint = "" if self._has_connected else " Check mqtt.tls and mqtt.protocol."
            self._throttle.warning("lost", f"{self.broker_problem} Trying again.{hint}")
            if self._settings.protocol == "auto" and not (self._has_connected or self._settings.embedded):
                self._version_5 = not self._version_5  # some older brokers just hang up on MQTT 5
        self.is_subscribed = False
        self._acks.clear()
        client.disconnect()

    def _read_group(self, client: Client) -> None:
        began_s, wait_s = None, _RETRY_S / 5
        while (sock := client.socket()) is not None:
            if client.want_write():
                client.loop_write()
            if self._held_bytes > _MAX_HELD_BYTES:
                time.sleep(wait_s)
                return
            before = len(self.held)
            client.loop_read()
            if len(self.held) == before:
                buffered = isinstance(sock, ssl.SSLSocket) and client.socket() and sock.pending()
                if not client.socket() or not (buffered or select.select([sock], [], [], wait_s)[0]):
                    return
                continue
            began_s, wait_s = began_s or time.monotonic(), _LULL_S
            full = len(self.held) >= _GROUP_MESSAGES or self._held_bytes >= _GROUP_BYTES
            if full or time.monotonic() - began_s > _GROUP_S:
                return

    def _commit_group(self, client: Client | None) -> None:
        if not self.held or time.monotonic() < self._commit_after_s:
            return
        problem = self._commit(self.held)
        if problem:
            self._throttle.warning("storage", f"{problem} Messages wait unacknowledged until then.")
            self._commit_after_s = time.monotonic() + _RETRY_S
        elif self.storage_problem:
            log.info("The database takes messages again.")
        self.storage_problem = problem
        if problem is None:
            self.committed_count += len(self.held)
            if client:
                for message_id in self._acks:
                    client.ack(message_id, 1)
            self.held, self._held_bytes, self._acks = [], 0, {}

    def _on_connect(self, client: Client, _: object, flags: ConnectFlags, reason: ReasonCode, __: object) -> None:
        if reason.is_failure:
            wrong_version = self._settings.protocol == "auto" and str(reason) == "Unsupported protocol version"
            if not (wrong_version or mqtt.is_passing(reason)):
                self._fatal = mqtt.refusal_text(self._settings, reason)
            return
        if not flags.session_present and (self._has_connected or self._session.old_topics):
            log.warning("The broker has forgotten this daemon's session, and any messages queued for it.")
        self._has_connected = True
        if dropped := [topic for topic in self._session.old_topics if topic not in self._session.topics]:
            client.unsubscribe(dropped)
        client.subscribe([(topic, 1) for topic in self._session.topics])

    def _on_subscribe(self, _: Client, __: object, ___: int, reasons: list[ReasonCode], ____: object) -> None:
        for topic, reason in zip(self._session.topics, reasons, strict=False):
            if reason.is_failure:
                self._fatal = f"The broker refused the subscription to {topic}: {reason}. Check its access rules."
                return
            if reason.value == 0:
                log.warning("The broker grants only QoS 0 on %s, so it may drop samples.", topic)
        self.is_subscribed, self.broker_problem = True, None
        if not self._is_brief:
            log.info("Subscribed to %s at %s.", ", ".join(self._session.topics), mqtt.broker_name(self._settings))

    def _on_message(self, _: Client, __: object, received: MQTTMessage) -> None:
        payload = bytes(received.payload)
        try:
            topic = received.topic
        except UnicodeDecodeError:
            topic = "\ufffd"
        oversized = len(payload) > MAX_PAYLOAD_BYTES
        message = Message(topic, payload[:1000] if oversized else payload, time.time(), received.retain, oversized)
        if received.qos:
            earlier = self._acks.get(received.mid)
            if earlier and (earlier.topic, earlier.payload) == (topic, message.payload):
                return  # sent again while the first copy waits for the database
            self._acks[received.mid] = message
        self.held.append(message)
        self._held_bytes += len(message.payload) + _MESSAGE_OVERHEAD_BYTES
