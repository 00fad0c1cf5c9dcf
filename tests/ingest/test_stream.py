"""The bulk reader of MQTT packets, against packets that are written here from the specification."""

import socket

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fadecast.ingest.stream import PacketStream, split_packets

PINGRESP = b"\xd0\x00"
MESSAGES = st.tuples(
    st.integers(0, 65_535),
    st.binary(min_size=1, max_size=20),
    st.sampled_from([b"", b"{}", b"\xe0" * 127, b"x" * 17_000]),
    st.booleans(),
)


def sized(body):
    size, head = len(body), b""
    while size > 127:
        head, size = head + bytes([128 | size % 128]), size // 128
    return head + bytes([size]) + body


def packet(packet_id, topic, payload, retained, properties=None):
    body = len(topic).to_bytes(2) + topic + packet_id.to_bytes(2) * bool(packet_id)
    body += b"" if properties is None else sized(properties)
    return bytes([0x30 | 2 * bool(packet_id) | retained]) + sized(body + payload)


@settings(max_examples=60)
@given(st.lists(MESSAGES, max_size=5), st.sampled_from([None, b"", b"\x01\x01" * 70]), st.sampled_from([1, 7, 9000]))
def test_messages_are_the_same_however_the_bytes_are_cut(messages, properties, step):
    data = PINGRESP.join(packet(*message, properties) for message in messages)
    step, found = max(step, len(data) // 300), []
    broker, ours = socket.socketpair()
    with broker, ours:
        ours.setblocking(False)
        stream = PacketStream(ours, properties is not None, 30)
        for at in range(0, len(data), step):
            broker.sendall(data[at : at + step])
            found += stream.read(1)
    assert found == messages


@pytest.mark.parametrize("data", [b"\x32\x02\x00\x09", b"\x30\x00", b"\x30\xff\xff\xff\xff\x01", b"\xe0\x01\x8e"])
def test_a_malformed_packet_or_a_goodbye_ends_the_connection(data):
    with pytest.raises(ConnectionError):
        split_packets(data, True)


def test_it_acknowledges_and_pings_and_gives_up_on_a_silent_broker():
    broker, ours = socket.socketpair()
    with broker, ours:
        ours.setblocking(False)
        stream = PacketStream(ours, False, -1)
        stream.acknowledge([1, 258])
        for is_reading in (False, False, True, True, True):  # an answer that is not looked for is not missed
            stream.keep_alive(is_reading)
        assert broker.recv(99) == b"\x40\x02\x00\x01\x40\x02\x01\x02" + b"\xc0\x00" * 5
        with pytest.raises(TimeoutError):
            stream.keep_alive(True)
