"""A message as it arrived, and a batch of them as the bytes that the inbox keeps."""

import msgspec


class Message(msgspec.Struct, array_like=True, gc=False):
    """One MQTT message, not yet decoded. It is stored in the inbox, so its fields keep their order."""

    topic: str
    payload: bytes
    arrived_s: float
    retained: bool = False
    oversized: bool = False  # only the payload's start was kept


pack_messages = msgspec.msgpack.Encoder().encode
unpack_messages = msgspec.msgpack.Decoder(list[Message]).decode
