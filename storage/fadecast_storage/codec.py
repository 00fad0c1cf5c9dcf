"""Samples as whole numbers ("ticks"), and blocks of them as bytes.

Ticks are rows of microseconds, nanoamperes, microvolts and thousandths of a degree: finer than any
cycler measures, and exact, so that a sample sent twice is known again. A block is one byte that names its
layout, then either the rows as they are (a few samples) or their compressed columns.
"""

import numpy as np
import zstandard
from numpy.typing import NDArray

Ticks = NDArray[np.int64]

_TICKS_PER_UNIT = np.array([1e6, 1e9, 1e6, 1e3])
_NO_TEMPERATURE = -(10**9)
_MAX_DEGREES = 1e5  # a probe's error code beyond this could overflow, or be taken for _NO_TEMPERATURE
_PLAIN, _COLUMNS = b"\x00", b"\x01"
_MAX_PLAIN = 8  # so few samples are not worth the time and the header that compressing takes


def to_ticks(values: NDArray[np.float64]) -> Ticks:
    """Convert rows of seconds, amperes, volts and degrees to ticks. Only the temperature may be NaN."""
    with np.errstate(over="ignore"):  # a probe may give any number
        scaled: NDArray[np.float64] = np.rint(values * _TICKS_PER_UNIT)
    scaled[~(np.abs(values[:, 3]) < _MAX_DEGREES), 3] = _NO_TEMPERATURE
    return scaled.astype(np.int64)


def to_columns(ticks: Ticks) -> NDArray[np.float64]:
    """Convert ticks to four columns of seconds, amperes, volts and degrees."""
    columns: NDArray[np.float64] = np.ascontiguousarray(ticks.T) / _TICKS_PER_UNIT[:, None]
    columns[3, ticks[:, 3] == _NO_TEMPERATURE] = np.nan
    return columns


def in_order(ticks: Ticks) -> Ticks:
    """Sort ticks by time and then by value, and drop repeats."""
    if (ticks[1:, 0] > ticks[:-1, 0]).all():
        return ticks
    ticks = ticks[np.argsort(ticks[:, 0], kind="stable")]
    same_time = ticks[1:, 0] == ticks[:-1, 0]
    tied = np.flatnonzero(np.r_[False, same_time] | np.r_[same_time, False])
    ticks[tied] = ticks[tied[np.lexsort(ticks[tied].T[::-1])]]
    repeats = tied[1:][(ticks[tied[1:]] == ticks[tied[:-1]]).all(axis=1)]
    return np.delete(ticks, repeats, axis=0)


def without(ticks: Ticks, known: Ticks) -> Ticks:
    """Return the rows of `ticks` that are not among `known`."""
    if len(known):  # a repeat is nearly always the first known row at its time, which is far quicker to find
        at = np.minimum(np.searchsorted(known[:, 0], ticks[:, 0]), len(known) - 1)
        ticks = ticks[(known[at] != ticks).any(axis=1)]
        known = known[np.isin(known[:, 0], ticks[:, 0])]
    as_row = np.dtype((np.void, 32))
    seen = np.isin(np.ascontiguousarray(ticks).view(as_row), np.ascontiguousarray(known).view(as_row))
    kept: Ticks = ticks[~seen.ravel()]
    return kept


def encode(ticks: Ticks) -> bytes:
    """Turn ticks into the bytes of a stored block."""
    if len(ticks) <= _MAX_PLAIN:
        return _PLAIN + ticks.astype("<i8").tobytes()
    # Steps between samples are small multiples of the sensor's resolution. Zigzag coding makes them small
    # positive numbers, and grouping their bytes by significance leaves long runs of zeros to compress.
    columns = np.ascontiguousarray(ticks.T)
    steps = columns[:, 1:] - columns[:, :-1]
    resolution = np.maximum(np.gcd.reduce(steps, axis=1), 1)
    steps //= resolution[:, None]
    planes = ((steps << 1) ^ (steps >> 63)).astype("<i8").view(np.uint8).reshape(4, -1, 8).transpose(0, 2, 1)
    head = np.concatenate((ticks[0], resolution)).astype("<i8")
    return _COLUMNS + compress(head.tobytes() + planes.tobytes())


def decode(block: bytes) -> Ticks:
    """Turn the bytes of a stored block back into ticks."""
    if block[:1] == _PLAIN:
        return np.frombuffer(block, "<i8", offset=1).reshape(-1, 4)
    raw = decompress(block[1:])
    first, resolution = np.frombuffer(raw, "<i8", 8).reshape(2, 4, 1)
    planes = np.frombuffer(raw, np.uint8, offset=64).reshape(4, 8, -1)
    zigzag = np.zeros((4, planes.shape[2]), dtype=np.int64)
    for column, byte in np.argwhere(planes.any(axis=2)):
        zigzag[column] |= planes[column, byte].astype(np.int64) << (8 * byte)
    steps = ((zigzag >> 1) ^ -(zigzag & 1)) * resolution
    ticks: Ticks = np.cumsum(np.concatenate((first, steps), axis=1), axis=1).T
    return ticks


def compress(raw: bytes) -> bytes:
    """Compress bytes quickly, with a checksum so that damage shows."""
    return zstandard.ZstdCompressor(level=1, write_checksum=True).compress(raw)


def decompress(data: bytes) -> bytes:
    """Undo `compress`, and fail if the checksum is wrong."""
    return zstandard.decompress(data)
