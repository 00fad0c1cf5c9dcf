"""Reading messages from a connection that paho has set up and subscribed, and acknowledging them.

paho makes four system calls and several objects for each message, which would be most of the cost of ingest. From the
subscription on, a subscriber needs only PUBLISH, PUBACK and the ping, and those are read and written here in bulk.
"""

import select
import socket
import ssl
import time
from collections.abc import Iterable
from contextlib import suppress
from struct import Struct

PublishPacket = tuple[int, bytes, bytes, bool]  # packet id (0 at QoS 0), topic, payload, and whether it was retained

_PUBLISH, _DISCONNECT = 3, 14
_PUBACK = Struct(">BBH")
_PINGREQ = b"\xc0\x00"
_READ_BYTES = 2**18
_MAX_UNANSWERED_PINGS = 3  # one and a half keep-alive times, after which MQTT also lets a broker give up
_NOT_NOW = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


def is_readable(sock: socket.socket, wait_s: float) -> bool:
    """Wait for bytes to read. TLS may hold some already, which `select` cannot see."""
    return bool((isinstance(sock, ssl.SSLSocket) and sock.pending()) or select.select([sock], [], [], wait_s)[0])


def _length(data: bytes, at: int) -> tuple[int, int]:
    """Read one of MQTT's variable-length integers, and return it with the place where it ends."""
    value = 0
    for shift in (0, 7, 14, 21):
        value |= (data[at] & 127) << shift
        at += 1
        if data[at - 1] < 128:
            return value, at
    raise ConnectionError("the broker sent a malformed packet")


def split_packets(data: bytes, version_5: bool) -> tuple[list[PublishPacket], int, int]:
    """Return the messages among the whole packets, where those end, and how long the unfinished one will be."""
    found: list[PublishPacket] = []
    start, total = 0, len(data)
    while True:
        try:
            head, size = data[start], data[start + 1]
            size, at = (size, start + 2) if size < 128 else _length(data, start + 1)
        except IndexError:
            return found, start, 0
        if (end := at + size) > total:
            return found, start, end - start
        if head >> 4 == _PUBLISH:
            try:
                topic_end = body = at + 2 + (data[at] << 8 | data[at + 1])
                packet_id = 0
                if head & 6:
                    packet_id, body = data[body] << 8 | data[body + 1], body + 2
                if version_5:  # skip its properties
                    body = sum(_length(data, body)) if data[body] else body + 1
            except IndexError:
                body = end + 1
            if body > end:
                raise ConnectionError("the broker sent a malformed packet")
            found.append((packet_id, data[at + 2 : topic_end], data[body:end], bool(head & 1)))
        elif head >> 4 == _DISCONNECT and not found:  # otherwise the end of the stream says so next
            raise ConnectionError("the broker ended the connection")
        start = end


class PacketStream:
    """Reads and writes packets on a non-blocking socket. Each method raises OSError once the connection is lost."""

    def __init__(self, sock: socket.socket, version_5: bool, keepalive_s: float) -> None:
        self._socket, self._version_5, self._keepalive_s = sock, version_5, keepalive_s
        self._unread, self._unsent = bytearray(), bytearray()
        self._wanted_bytes = 0
        self._pinged_s = time.monotonic()
        self._unanswered_pings = 0

    def read(self, wait_s: float) -> list[PublishPacket] | None:
        """Return the messages that have come in whole, or None if no bytes came within `wait_s`."""
        self._flush()
        if not is_readable(self._socket, wait_s):
            return None
        try:
            more = self._socket.recv(_READ_BYTES)
        except _NOT_NOW:
            return []
        if not more:
            raise ConnectionError("the broker closed the connection")
        self._unread += more
        self._unanswered_pings = 0
        if len(self._unread) < self._wanted_bytes:
            return []
        found, end, self._wanted_bytes = split_packets(bytes(self._unread), self._version_5)
        del self._unread[:end]
        return found

    def acknowledge(self, packet_ids: Iterable[int]) -> None:
        """Tell the broker that these messages are safe, so that it may forget them."""
        self._unsent += b"".join([_PUBACK.pack(0x40, 2, packet_id) for packet_id in packet_ids])
        self._flush()

    def keep_alive(self, is_reading: bool) -> None:
        """Ping the broker when that is due. A missing answer counts against it only while `is_reading`."""
        if time.monotonic() - self._pinged_s > self._keepalive_s / 2:
            if self._unanswered_pings >= _MAX_UNANSWERED_PINGS:
                raise TimeoutError("the broker does not answer")
            self._unanswered_pings += is_reading
            self._unsent += _PINGREQ
            self._pinged_s = time.monotonic()
        self._flush()

    @property
    def has_sent_all(self) -> bool:
        """Say whether every acknowledgement and ping has been handed to the socket."""
        return not self._unsent

    def _flush(self) -> None:
        if self._unsent:
            with suppress(*_NOT_NOW):
                del self._unsent[: self._socket.send(self._unsent)]
