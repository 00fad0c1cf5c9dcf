"""One message's JSON as samples: a single one, a list of them, or an object of equal-length arrays."""

import json
import re
from collections.abc import Iterator
from itertools import chain
from typing import Annotated, Any

import msgspec
import numpy as np

from fadecast.ingest.fields import MAX_READING, RefusedError
from fadecast.ingest.message import MAX_PAYLOAD_BYTES
from fadecast.settings import Source

MAX_NESTING = 32

_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_STRING = rb'"(?:[^"\\]++|\\.)*+"?'
_STRINGS = re.compile(_STRING, re.DOTALL)
# Firmware prints a failed reading as a bare word. Strings are matched too, only to be left alone.
_BARE_WORDS = re.compile(b"(" + _STRING + rb")|[-+]?\b(?:nan|inf(?:inity)?|ovf|none)\b", re.IGNORECASE | re.DOTALL)
_ANY = msgspec.json.Decoder(float_hook=float)
_ABSENT = object()

# Cell, time, current, voltage and temperature, as sent.
Fields = tuple[object, object, object, object, object]


def check_limits(payload: bytes, oversized: bool) -> None:
    if oversized or len(payload) > MAX_PAYLOAD_BYTES:
        raise RefusedError("too_large", f"the payload is over {MAX_PAYLOAD_BYTES >> 20} MiB; send smaller batches")
    brackets = payload.translate(None, _NOT_BRACKETS)
    if len(brackets) <= MAX_NESTING or len(brackets.replace(b"{}", b"")) < MAX_NESTING:
        return
    outside_strings = np.frombuffer(_STRINGS.sub(b"", payload).translate(None, _NOT_BRACKETS), np.uint8)
    steps = np.where(np.isin(outside_strings, list(b"[{")), np.int8(1), np.int8(-1))
    if np.cumsum(steps, dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise RefusedError("too_deep", f"the JSON is nested more than {MAX_NESTING} deep; flatten it")


class QuickReader:
    """Reads well-formed messages in base units at the speed of C, and declines all others."""

    def __init__(self, source: Source) -> None:
        names = {f: getattr(source, f"{f}_field") for f in ("time", "current", "voltage", "temperature")}
        units = (source.time_unit, source.current_unit, source.voltage_unit, source.temperature_unit)
        self.applies = (
            (*units, source.current_sign) == ("s", "A", "V", "C", "charge-positive")
            and source.cell_field is None
            and all(re.fullmatch(r"[\w \[\]/()-]+", name) for name in names.values())
        )
        if not self.applies:
            return
        reading = Annotated[float, msgspec.Meta(ge=-MAX_READING, le=MAX_READING)]
        kinds: dict[str, Any] = {"time": Annotated[float, msgspec.Meta(ge=0, le=1e10)]}
        kinds |= {"current": reading, "voltage": reading}
        column: Any = list
        one: Any = msgspec.defstruct("Sample", [*kinds.items(), ("temperature", float | None, None)], rename=names)
        arrays = [(name, column[kind]) for name, kind in kinds.items()]
        many = msgspec.defstruct("Columns", [*arrays, ("temperature", column[float | None] | None, None)], rename=names)
        self._rows = msgspec.json.Decoder(one | column[one])
        self._columns = msgspec.json.Decoder(many)

    def read(self, payload: bytes) -> tuple[float | None, ...] | None:
        """Four values for each sample, end to end."""
        if not self.applies:
            return None
        try:
            rows = self._rows.decode(payload)
        except (msgspec.DecodeError, ValueError, RecursionError):
            return self._read_columns(payload)
        if isinstance(rows, list):
            return tuple(chain.from_iterable(map(msgspec.structs.astuple, rows)))
        return msgspec.structs.astuple(rows)

    def _read_columns(self, payload: bytes) -> tuple[float | None, ...] | None:
        try:
            *columns, degrees = msgspec.structs.astuple(self._columns.decode(payload))
            return tuple(chain.from_iterable(zip(*columns, degrees or [None] * len(columns[0]), strict=True)))
        except (msgspec.DecodeError, ValueError, RecursionError):
            return None


def parse(payload: bytes) -> object:
    try:
        return _ANY.decode(payload)
    except (msgspec.DecodeError, ValueError, RecursionError):
        pass
    if not payload.strip():
        raise RefusedError("empty", "the payload is empty")
    try:
        text = payload.decode(json.detect_encoding(payload), errors="replace").rstrip("\0")
        return _ANY.decode(_BARE_WORDS.sub(lambda match: match[1] or b"null", text.encode(errors="replace")))
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise RefusedError("bad_json", f"{error}; send whole JSON") from None


def samples_in(document: object, source: Source) -> Iterator[Fields | RefusedError]:
    """Each sample's fields, or the reason that a part of the message has none."""
    for item in document if isinstance(document, list) else [document]:
        try:
            yield from _samples_in_object(item, source)
        except RefusedError as refusal:
            yield refusal


def _samples_in_object(item: object, source: Source) -> Iterator[Fields]:
    if not isinstance(item, dict):
        raise RefusedError("bad_shape", "a sample must be a JSON object")
    cell, time, current, voltage = (
        _required(item, getattr(source, key), key)
        for key in ("cell_field", "time_field", "current_field", "voltage_field")
    )
    degrees = _look_up(item, source.temperature_field)
    if not isinstance(current, list):
        yield cell, time, current, voltage, degrees
        return
    times = time if source.time_field else [None] * len(current)
    if not (isinstance(times, list) and isinstance(voltage, list) and len(times) == len(voltage) == len(current)):
        raise RefusedError("unequal_arrays", "time, current and voltage must be arrays of one length")
    if isinstance(degrees, list) and len(degrees) not in (0, len(current)):
        raise RefusedError("unequal_arrays", "the temperature array must be as long as the others")
    cells, temperatures = (
        value if isinstance(value, list) and len(value) == len(current) else [value] * len(current)
        for value in (cell, degrees)
    )
    yield from zip(cells, times, current, voltage, temperatures, strict=True)


def _required(item: dict[str, object], name: str | None, key: str) -> object:
    value = _look_up(item, name) if name else None
    if value is _ABSENT:
        found = ", ".join(ascii(field[:30]) for field in list(item)[:8]) or "none"
        detail = f"there is no {name!r} among its fields ({found}); set {key} in mqtt.sources"
        raise RefusedError("missing_field", detail)
    return value


def _look_up(item: object, name: str) -> object:
    """A field by its name, or by a dotted path into nested objects."""
    if not isinstance(item, dict):
        return _ABSENT
    if name in item or "." not in name:
        return item.get(name, _ABSENT)
    outer, inner = name.split(".", 1)
    return _look_up(item.get(outer), inner)
