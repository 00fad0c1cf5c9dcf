"""The program's values as the bytes that storage keeps, and back. These layouts are part of the format."""

import hashlib

import msgspec
import numpy as np

from fadecast.features.histograms import Histogram
from fadecast.features.windows import Carry, Summary
from fadecast.model.results import Forecast
from fadecast.samples import Samples
from fadecast_storage import codec

pack = msgspec.msgpack.Encoder(enc_hook=np.generic.item).encode
unpack_carry = msgspec.msgpack.Decoder(Carry).decode
unpack_summary = msgspec.msgpack.Decoder(Summary).decode


def to_samples(ticks: codec.Ticks) -> Samples:
    """Turn storage's whole-number ticks into samples in seconds, amperes, volts and degrees Celsius."""
    return Samples(*codec.to_columns(ticks))


def pack_histogram(histogram: Histogram) -> bytes:
    """Pack the steps between bins and then the seconds, with bytes grouped by significance so that they compress."""
    steps = np.diff(histogram.bins, prepend=np.uint16(0)).astype("<u2").view(np.uint8).reshape(-1, 2)
    seconds = histogram.seconds.astype("<f4").view(np.uint8).reshape(-1, 4)
    return codec.compress(steps.T.tobytes() + seconds.T.tobytes())


def unpack_histogram(data: bytes) -> Histogram:
    """Read what `pack_histogram` wrote."""
    planes = np.frombuffer(codec.decompress(data), np.uint8).reshape(6, -1)
    steps, seconds = np.ascontiguousarray(planes[:2].T), np.ascontiguousarray(planes[2:].T)
    return Histogram(np.cumsum(steps.view("<u2").ravel(), dtype=np.uint16), seconds.view("<f4").ravel())


def unpack_forecast(data: bytes | None) -> Forecast:
    """Read a cell's latest forecast, which has the basis `none` if none is stored."""
    return msgspec.msgpack.decode(data, type=Forecast) if data else Forecast("none")


def digest(*values: object) -> int:
    """Give a positive number that changes with any of these values, and that a database can hold."""
    return int.from_bytes(hashlib.blake2b(pack(values), digest_size=7).digest()) + 1
