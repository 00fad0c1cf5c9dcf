"""A voltage far under any working cell's: a dead short, or an empty channel."""

import msgspec
import numpy as np

from fadecast.features.cleaning import lowest_v
from fadecast.features.spec import CellSpec
from fadecast.samples import Samples

_EMPTY_SHARE = 0.04  # of the lower limit: an empty channel reads no more
_LASTING_S = 600.0  # a logger's glitch is shorter
# Signs of a short, which an empty channel does not show:
_FLOWING_C, _FLOWING_SAMPLES = 0.05, 3  # one reading alone may be a spike
_WARMING_C = 15, 400  # more is a failed probe


class Collapse(msgspec.Struct, omit_defaults=True):
    """The voltage has collapsed, and has been so since this time."""

    since_s: float
    volts: float = 0.0
    is_short: bool = False  # if not, the channel is empty
    is_lasting: bool = False

    @property
    def is_dead_short(self) -> bool:
        """Whether this ends the cell, for as long as it lasts."""
        return self.is_short and self.is_lasting


class Channel(msgspec.Struct, omit_defaults=True):
    """What the channel's voltage has shown. Its layout is part of the database format."""

    collapse: Collapse | None = None
    empty_s: float | None = None  # when it last read as empty


def watch_voltage(channel: Channel, raw: Samples, was_working: bool, spec: CellSpec) -> None:
    """Follow a window's samples. A collapse is a short if it has current, heat or some voltage left."""
    low = raw.voltage_v < lowest_v(spec)
    empty = low & (np.abs(raw.voltage_v) < _EMPTY_SHARE * spec.min_v)
    if was_working and len(twice := np.flatnonzero(empty[1:] & empty[:-1])):
        channel.empty_s = float(raw.time_s[twice[-1]])
    if not (was_working and low[-1]):
        channel.collapse = None
        return
    since = 0 if low.all() else int(np.flatnonzero(~low)[-1]) + 1
    tail = raw[since:]
    collapse = channel.collapse = (None if since else channel.collapse) or Collapse(float(tail.time_s[0]))
    collapse.volts = float(np.median(tail.voltage_v))
    warming_c = np.fmax.reduce(tail.temperature_c) - raw.temperature_c[max(since - 5, 0)]
    flowing = np.abs(tail.current_a) > _FLOWING_C * spec.nominal_ah
    conducts = (flowing[1:] & flowing[:-1]).sum() >= _FLOWING_SAMPLES - 1
    has_remainder = len(tail) > 1 and collapse.volts > _EMPTY_SHARE * spec.min_v
    collapse.is_short |= bool(conducts or has_remainder or _WARMING_C[0] < warming_c < _WARMING_C[1])
    collapse.is_lasting |= bool(conducts or tail.time_s[-1] - collapse.since_s >= _LASTING_S)
