"""The subscriber: read, commit in groups, and only then acknowledge.

One thread does all three, so an acknowledgement can never outlive its connection and land on a reused
id. The broker's limit on unacknowledged messages is the back-pressure.
"""

import logging
import socket
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from paho.mqtt.client import Client, ConnectFlags, MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from fadecast.errors import FadecastError
from fadecast.ingest import client as mqtt
from fadecast.ingest.message import Message
from fadecast.ingest.refusals import MAX_PAYLOAD_BYTES
from fadecast.ingest.stream import PacketStream, PublishPacket, is_readable
from fadecast.logs import Throttle
from fadecast.settings import Mqtt

log = logging.getLogger(__name__)

_RECEIVE_MAXIMUM = 4000  # unacknowledged messages that an MQTT 5 broker may send: a few groups' worth
# A group of messages shares one write to disk, and is committed when it reaches any of these.
_GROUP_MESSAGES, _GROUP_BYTES, _GROUP_S = 1000, 4 * 2**20, 0.1
_LULL_S = 0.001  # a pause this long in the stream ends a group
_SPACING_S = 0.05  # between the commits of a trickle
_MAX_HELD_BYTES = 64 * 2**20  # while the database is away; past it, reading stops
_MESSAGE_OVERHEAD_BYTES = 200  # the memory that a held message takes besides its payload
_EXCERPT_BYTES = 1000  # what is kept of an oversized payload, to show with its refusal
_STAMP_STEP_S = 2e-6  # between arrival times, which must keep their order when they are stored to 1 µs
_RETRY_S, _POLL_S = 0.5, 0.1


@dataclass(frozen=True)
class Session:
    """The daemon's MQTT session. The embedded broker's folder stores it as JSON, so its fields keep their names."""

    client_id: str
    topics: Sequence[str]
    old_topics: Sequence[str] = ()  # what the broker was last asked for
    is_lasting: bool = True  # whether the broker keeps it, and queues for it, while the daemon is away


class Subscriber:
    """Takes messages from the broker and hands them to `commit`.

    `commit` returns None once they are on disk. Otherwise it returns what is wrong, and is called again later.
    """

    def __init__(self, settings: Mqtt, session: Session, commit: Callable[[list[Message]], str | None]) -> None:
        self.is_subscribed = False
        self.broker_problem: str | None = "not connected yet"
        self.storage_problem: str | None = None
        self.committed_count = 0
        self.held: list[Message] = []
        self._settings, self._session, self._commit = settings, session, commit
        self._held_bytes = 0
        self._unacknowledged: dict[int, Message] = {}  # those of `held` that came at QoS 1 on this connection
        self._committed_ids: list[int] = []
        self._largest_group = 0  # the broker allows at least so many in flight
        self._keepalive_s = mqtt.KEEPALIVE_S
        self._version_5 = settings.protocol == "5" or (settings.protocol == "auto" and not settings.embedded)
        self._has_connected = False
        self._fatal: str | None = None
        self._commit_after_s = self._committed_s = self._stamped_s = 0.0
        self._throttle = Throttle(log)
        mqtt.make_client(settings, self._version_5)  # a wrong TLS file or secret stops the start

    def run(self, stop: threading.Event) -> None:
        """Receive messages until `stop` is set, connecting again whenever the connection is lost."""
        while not stop.is_set():
            if client := self._connect():
                if self._subscribe(client, stop):
                    log.info("Subscribed to %s at %s.", self._topics_text(), mqtt.broker_name(self._settings))
                    with suppress(OSError):
                        self._receive(client, stop)
                self._leave(client, lost=not stop.is_set())
            self._commit_group()
            self._pause(stop)

    def subscribe_once(self, stop: threading.Event) -> bool:
        """Set the session's topics and leave its queue with the broker. Returns False if it was stopped first."""
        while not stop.is_set():
            if client := self._connect():
                done = self._subscribe(client, stop)
                self._leave(client, lost=False)
                if done:
                    return True
            self._pause(stop)
        return False

    def _pause(self, stop: threading.Event) -> None:
        if self._fatal:
            raise FadecastError(self._fatal)
        stop.wait(_RETRY_S / 5 if self._settings.embedded else _RETRY_S)

    def _topics_text(self) -> str:
        topics = self._session.topics
        return ", ".join(topics[:5]) + (f" and {len(topics) - 5} more" if len(topics) > 5 else "")

    def _connect(self) -> Client | None:
        is_clean = None if self._version_5 else not self._session.is_lasting
        client = mqtt.make_client(self._settings, self._version_5, self._session.client_id, is_clean, manual_ack=True)
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message = self._on_message
        address = mqtt.broker_address(self._settings)
        try:
            if self._version_5:
                properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
                if self._session.is_lasting:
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
        self._unacknowledged.clear()
        self._committed_ids.clear()
        self._largest_group = 0
        client.disconnect()

    def _subscribe(self, client: Client, stop: threading.Event) -> bool:
        """Let paho run until the broker answers the subscription. It reads no packet beyond that answer."""
        while client.socket() and not (self.is_subscribed or self._fatal or stop.is_set()):
            if client.want_write():
                client.loop_write()
            if self._held_bytes >= _GROUP_BYTES:
                self._commit_group()
            if self._held_bytes > _MAX_HELD_BYTES:
                time.sleep(_POLL_S)
            elif isinstance(sock := client.socket(), socket.socket) and is_readable(sock, _POLL_S):
                client.loop_read()
            client.loop_misc()
        return self.is_subscribed and client.socket() is not None

    def _receive(self, client: Client, stop: threading.Event) -> None:
        sock = client.socket()
        assert isinstance(sock, socket.socket)
        stream = PacketStream(sock, self._version_5, self._keepalive_s)
        try:
            while not stop.is_set():
                if is_reading := self._held_bytes <= _MAX_HELD_BYTES:
                    self._read_group(stream)
                else:
                    time.sleep(_POLL_S)
                self._commit_group()
                stream.acknowledge(self._committed_ids)
                self._committed_ids.clear()
                stream.keep_alive(is_reading)
        finally:
            if not stream.has_sent_all:  # a DISCONNECT would land in the middle of a packet
                sock.shutdown(socket.SHUT_RDWR)

    def _read_group(self, stream: PacketStream) -> None:
        until_s, wait_s = time.monotonic() + _GROUP_S, _POLL_S
        while (packets := stream.read(wait_s)) is not None:
            self._hold(packets)
            now_s = time.monotonic()
            if len(self.held) >= _GROUP_MESSAGES or self._held_bytes >= _GROUP_BYTES or now_s > until_s:
                return
            # A steady trickle is gathered for a while, or each message would cost a write to disk. A broker that
            # allows few messages in flight is waiting for their acknowledgement, and is not kept waiting.
            is_trickle = len(self.held) < self._largest_group // 2
            wait_s = max(_LULL_S, self._committed_s + _SPACING_S - now_s) if is_trickle else _LULL_S

    def _hold(self, packets: list[PublishPacket]) -> None:
        now_s, known = time.time(), self._unacknowledged
        if now_s < self._stamped_s < now_s + 1:  # the stamps of a large read have run ahead of the clock
            now_s = self._stamped_s
        self._stamped_s = now_s + _STAMP_STEP_S * (len(packets) + 1)
        for packet_id, topic, payload, retained in packets:
            now_s += _STAMP_STEP_S
            oversized = len(payload) > MAX_PAYLOAD_BYTES
            kept = payload[:_EXCERPT_BYTES] if oversized else payload
            message = Message(topic.decode(errors="replace"), kept, now_s, retained, oversized)
            if packet_id:
                earlier = known.get(packet_id)
                if earlier and (earlier.topic, earlier.payload) == (message.topic, kept):
                    continue  # sent again while the first copy waits for the database
                known[packet_id] = message
            self.held.append(message)
            self._held_bytes += len(kept) + _MESSAGE_OVERHEAD_BYTES

    def _commit_group(self) -> None:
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
            self._largest_group = max(self._largest_group, len(self._unacknowledged))
            self._committed_ids += self._unacknowledged
            self.held, self._held_bytes, self._unacknowledged = [], 0, {}
            self._committed_s = time.monotonic()

    def _on_connect(self, client: Client, _: object, flags: ConnectFlags, reason: ReasonCode, terms: object) -> None:
        if reason.is_failure:
            wrong_version = self._settings.protocol == "auto" and str(reason) == "Unsupported protocol version"
            if not (wrong_version or mqtt.is_temporary(reason)):
                self._fatal = mqtt.connection_refused_text(self._settings, reason)
            return
        self._keepalive_s = getattr(terms, "ServerKeepAlive", 0) or mqtt.KEEPALIVE_S
        is_expected = self._session.is_lasting and (self._has_connected or self._session.old_topics)
        if is_expected and not flags.session_present:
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

    def _on_message(self, _: Client, __: object, received: MQTTMessage) -> None:
        """Hold a queued message, which may come before the answer to the subscription."""
        try:
            topic = received.topic
        except UnicodeDecodeError:
            topic = "\ufffd"
        self._hold([(received.mid if received.qos else 0, topic.encode(), bytes(received.payload), received.retain)])
