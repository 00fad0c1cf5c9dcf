"""Where the samples are in a document: one object, a list, equal-length arrays, or several channels."""

import re
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import islice, repeat

import msgspec

from fadecast.ingest.refusals import MAX_CELLS, MAX_PARTS, RefusedError, too_large
from fadecast.settings.mqtt import CHANNEL, Source

ABSENT = object()
CHANNELS_ADVICE = "if they are channels, set cell_field or put {channel} in the fields in mqtt.sources"

_INDEX = re.compile(r"\[(\d+|\{channel})]")
_CHANNEL_LABELS = ("ch", "chan", "channel", "cell", "cell_id", "slot", "port", "tags")


class RawSample(msgspec.Struct, frozen=True, gc=False):
    """One sample's fields as they were sent, before they are checked and converted."""

    channel: str
    cell: object
    time: object
    current: object
    voltage: object
    temperature: object


def samples_in(document: object, source: Source) -> Iterator[RawSample | RefusedError]:
    """Yield each sample in a message's document, or the reason that a part of it has none."""
    inner = look_up(document, source.samples_field) if source.samples_field else ABSENT
    outer, body = (None, document) if inner is ABSENT else (document, inner)
    items = body if isinstance(body, list) and not _is_indexed(body, source) else [body]
    if len(items) > MAX_PARTS:
        raise too_large(f"{MAX_PARTS:,} samples")
    if len(items) > 1 and not source.cell_field:
        _check_one_cell(items[0], items[1], source)
    is_single = source.channel_field is None
    for item in items:
        try:
            channels = [""] if is_single and isinstance(item, dict) else _channels_of(item, source)
        except RefusedError as refusal:
            yield refusal
            continue
        for channel in channels:
            try:
                yield from _samples_of(item, outer, channel, source)
            except RefusedError as refusal:
                yield refusal


def look_up(item: object, name: str, channel: str = "") -> object:
    """Find a field by its name, or by a path such as `meter.Current.0` or `meter.Current[0]`, or give ABSENT."""
    key = name.replace(CHANNEL, channel) if channel else name
    if isinstance(item, dict):
        if key in item:
            return item[key]
    elif not isinstance(item, list):
        return ABSENT
    elif len(key) < 10 and key.isdecimal():
        return item[int(key)] if int(key) < len(item) else ABSENT
    first, rest = _first_step(name)
    if first == name:
        return ABSENT
    found = look_up(item, first, channel)
    return look_up(found, rest, channel) if rest else found


def required(item: object, name: str, setting: str, channel: str = "", outer: object = None) -> object:
    """Find the field that `setting` names in `item`, or else in `outer`, the object around a list of samples."""
    value = look_up(item, name, channel)
    if value is ABSENT and (value := look_up(outer, name, channel)) is ABSENT:
        raise _missing(item, name.replace(CHANNEL, channel), setting)
    return value


@cache
def _first_step(name: str) -> tuple[str, str]:
    first, _, rest = _INDEX.sub(r".\1", name).removeprefix("." * name.startswith("[")).partition(".")
    return first, rest


def _missing(item: object, name: str, setting: str) -> RefusedError:
    members = item if isinstance(item, dict) else {}
    found = ", ".join(ascii(key[:30]) for key in islice(members, 8)) or "none"
    if any(isinstance(v, list) and v and isinstance(v[0], dict) for v in islice(members.values(), 8)):
        setting += ", or samples_field for a list of samples,"
    return RefusedError(
        "missing_field", f"there is no {name!r} among its fields ({found}); set {setting} in mqtt.sources"
    )


def _is_indexed(items: list[object], source: Source) -> bool:
    """Whether the settings reach into this list by index, so that it is one record and not a list of them."""
    found = look_up(items, source.channel_field or source.current_field, "0")
    return found is not ABSENT and not isinstance(found, dict | list)


def _check_one_cell(first: object, second: object, source: Source) -> None:
    """Refuse a list whose first two samples share a time but name different channels."""
    if not (isinstance(first, dict) and isinstance(second, dict)):
        return
    are_samples = all(look_up(item, source.current_field) is not ABSENT for item in (first, second))
    if are_samples and look_up(first, source.time_field) == look_up(second, source.time_field) is not ABSENT:
        for key in first:
            if key.lower() in _CHANNEL_LABELS and first[key] != second.get(key, first[key]):
                raise RefusedError("several_channels", f"samples of one time differ in {key!r}; {CHANNELS_ADVICE}")


def _channels_of(item: object, source: Source) -> list[str]:
    if not (isinstance(item, dict) or (isinstance(item, list) and _is_indexed(item, source))):
        raise RefusedError("bad_shape", "a sample must be a JSON object, or a line of Influx line protocol")
    if not (name := source.channel_field):
        return [""]
    # A key may itself hold dots, so the channel's place is looked for at each level on the way down.
    level: object = item
    rest = name
    while rest and isinstance(level, dict | list):
        if len(level) > MAX_CELLS:
            raise too_large(f"{MAX_CELLS:,} channels")
        keys = list(level) if isinstance(level, dict) else list(map(str, range(len(level))))
        whole, (first, rest) = rest, _first_step(rest)
        for pattern in (text for text in (first, whole) if CHANNEL in text):
            fitting = (match[1] for key in keys if (match := _key_pattern(pattern).fullmatch(key)))
            if channels := [channel for channel in fitting if look_up(item, name, channel) is not ABSENT]:
                return channels
        level = look_up(level, first)
    raise _missing(item, name, "current_field" if name == source.current_field else "voltage_field")


@cache
def _key_pattern(name: str) -> re.Pattern[str]:
    before, _, after = name.partition(CHANNEL)
    return re.compile(f"{re.escape(before)}(.{{1,200}}){re.escape(after)}")


def _samples_of(item: object, outer: object, channel: str, source: Source) -> Iterable[RawSample]:
    cell = required(item, source.cell_field, "cell_field", channel, outer) if source.cell_field else None
    time = required(item, source.time_field, "time_field", channel, outer) if source.time_field else None
    current = required(item, source.current_field, "current_field", channel, outer)
    voltage = required(item, source.voltage_field, "voltage_field", channel, outer)
    if (degrees := look_up(item, source.temperature_field, channel)) is ABSENT:
        degrees = look_up(outer, source.temperature_field, channel)
    if not isinstance(current, list):
        if isinstance(voltage, list):
            raise RefusedError("several_channels", f"{source.voltage_field} is an array; {CHANNELS_ADVICE}")
        is_off = channel and current is None and voltage is None
        return () if is_off else (RawSample(channel, cell, time, current, voltage, degrees),)
    count = len(current)
    if count > MAX_PARTS:
        raise too_large(f"{MAX_PARTS:,} samples")
    if not isinstance(voltage, list) or len(voltage) != count or (isinstance(time, list) and len(time) != count):
        detail = f"time, current and voltage must be arrays of one length; {CHANNELS_ADVICE}"
        raise RefusedError("unequal_arrays", detail)
    if count > 1 and not (isinstance(time, list) or isinstance(cell, list)):
        raise RefusedError("several_channels", f"{count:,} readings have one time; {CHANNELS_ADVICE}")
    if isinstance(degrees, list) and len(degrees) not in (0, count):
        raise RefusedError("unequal_arrays", "the temperature array must be as long as the others")
    cells, times, temperatures = (
        value if isinstance(value, list) and len(value) == count else repeat(value) for value in (cell, time, degrees)
    )
    return map(RawSample, repeat(channel), cells, times, current, voltage, temperatures)
