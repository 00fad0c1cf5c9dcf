"""A publisher that costs next to nothing, so that a benchmark's machine is left to the daemon."""

import socket
from contextlib import contextmanager

_AT_ONCE = 1000


def _packet(kind, body):
    size, head = len(body), bytes([kind])
    while size > 127:
        head, size = head + bytes([128 | size % 128]), size // 128
    return head + bytes([size]) + body


@contextmanager
def publishing(port):
    """Gives a function that sends (topic, payload) pairs of bytes at QoS 1, and returns once all are accepted."""
    with socket.create_connection(("127.0.0.1", port)) as broker, broker.makefile("rb") as answers:

        def publish(messages):
            for at in range(0, len(messages), _AT_ONCE):
                part = list(enumerate(messages[at : at + _AT_ONCE], 1))
                bodies = (len(topic).to_bytes(2) + topic + n.to_bytes(2) + payload for n, (topic, payload) in part)
                broker.sendall(b"".join(_packet(0x32, body) for body in bodies))
                assert len(answers.read(4 * len(part))) == 4 * len(part)

        broker.sendall(_packet(0x10, b"\0\4MQTT\4\2\0\0\0\0"))
        assert answers.read(4) == b"\x20\2\0\0"
        yield publish
