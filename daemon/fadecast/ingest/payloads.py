"""Parsing a message's payload, after checking that it is within the limits."""

import json
import re
from itertools import chain
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec.structs import astuple

from fadecast.ingest.fields import MAX_READING
from fadecast.ingest.line_protocol import read_lines
from fadecast.ingest.message import Message
from fadecast.ingest.refusals import MAX_NESTING, MAX_PARTS, MAX_PAYLOAD_BYTES, RefusedError, too_large
from fadecast.settings import Source

_LATEST_PLAIN_S = 1e10  # a larger time is probably in another unit, which the full decoder guesses
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_STRING = rb'"(?:[^"\\]++|\\.)*+"?'
_STRINGS = re.compile(_STRING, re.DOTALL)
# Firmware prints a failed reading as a bare word. Strings are matched too, only to be left alone.
_BARE_WORDS = re.compile(b"(" + _STRING + rb")|[-+]?\b(?:nan|inf(?:inity)?|ovf|none)\b", re.IGNORECASE | re.DOTALL)
_ANY = msgspec.json.Decoder(float_hook=float)


def check_limits(payload: bytes, oversized: bool) -> None:
    """Refuse a payload that is too large or too deeply nested, without parsing it."""
    if oversized or len(payload) > MAX_PAYLOAD_BYTES:
        raise too_large(f"{MAX_PAYLOAD_BYTES >> 20} MiB")
    brackets = payload.translate(None, _NOT_BRACKETS)
    if len(brackets) <= MAX_NESTING:
        return
    if len(brackets) > 2 * MAX_PARTS:
        raise too_large(f"{MAX_PARTS:,} objects and lists")
    if len(brackets.replace(b"{}", b"")) < MAX_NESTING:
        return
    outside_strings = np.frombuffer(_STRINGS.sub(b"", payload).translate(None, _NOT_BRACKETS), np.uint8)
    steps = np.where(np.isin(outside_strings, list(b"[{")), np.int8(1), np.int8(-1))
    if np.cumsum(steps, dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise RefusedError("too_deep", f"the JSON is nested more than {MAX_NESTING} deep; flatten it")


class PlainJsonReader:
    """Reads plain, well-formed JSON in base units with a compiled decoder, and declines all other payloads."""

    def __init__(self, source: Source) -> None:
        names = {f: getattr(source, f"{f}_field") for f in ("time", "current", "voltage", "temperature")}
        units = (source.time_unit, source.current_unit, source.voltage_unit, source.temperature_unit)
        self.applies = (
            (*units, source.current_sign) == ("s", "A", "V", "C", "charge-positive")
            and not (source.cell_field is not None or source.samples_field or source.current_topic)
            and not re.search(r"\[\d+]", " ".join(names.values()))
            and all(re.fullmatch(r"[\w \[\]/()-]+", name) for name in names.values())
        )
        if not self.applies:
            return
        reading = Annotated[float, msgspec.Meta(ge=-MAX_READING, le=MAX_READING)]
        kinds: dict[str, Any] = {"time": Annotated[float, msgspec.Meta(ge=0, le=_LATEST_PLAIN_S)]}
        kinds |= {"current": reading, "voltage": reading}
        column: Any = list
        one: Any = msgspec.defstruct("Sample", [*kinds.items(), ("temperature", float | None, None)], rename=names)
        arrays = [(name, column[kind]) for name, kind in kinds.items()]
        many = msgspec.defstruct("Columns", [*arrays, ("temperature", column[float | None] | None, None)], rename=names)
        self._rows = msgspec.json.Decoder(one | column[one])
        self._columns = msgspec.json.Decoder(many)

    def read(self, payload: bytes) -> tuple[float | None, ...] | None:
        """Return the four values of each sample end to end, or None if the payload needs the full decoder."""
        if not self.applies:
            return None
        try:
            rows = self._rows.decode(payload)
        except (msgspec.DecodeError, ValueError, RecursionError):
            return self._read_columns(payload)
        if not isinstance(rows, list):
            return astuple(rows)
        if len(rows) > 1 and rows[0].time == rows[1].time:
            return None  # they may be channels, which takes a look at their other fields
        return tuple(chain.from_iterable(map(astuple, rows)))

    def _read_columns(self, payload: bytes) -> tuple[float | None, ...] | None:
        try:
            *columns, degrees = astuple(self._columns.decode(payload))
            if len(columns[0]) > MAX_PARTS:
                return None
            return tuple(chain.from_iterable(zip(*columns, degrees or [None] * len(columns[0]), strict=True)))
        except (msgspec.DecodeError, ValueError, RecursionError):
            return None


def parse(message: Message) -> object:
    """Parse a payload as JSON or Influx line protocol. In JSON, bare words such as `nan` are read as null."""
    payload = message.payload
    try:
        return _ANY.decode(payload)
    except (msgspec.DecodeError, ValueError, RecursionError):
        pass
    if not payload.strip():
        raise RefusedError("empty", "the payload is empty")
    try:
        text = payload.decode(json.detect_encoding(payload), errors="replace").rstrip("\0")
        if lines := read_lines(text, None if message.retained else message.arrived_s):
            return lines
        return _ANY.decode(_with_nulls(text.encode(errors="replace")))
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise RefusedError("bad_json", f"{error}; send whole JSON, or Influx line protocol") from None


def _with_nulls(text: bytes) -> bytearray:
    """Replace the bare words with null. `re.sub` would hold every piece in memory at once."""
    mended, at = bytearray(), 0
    for match in _BARE_WORDS.finditer(text):
        if not match[1]:
            mended += text[at : match.start()] + b"null"
            at = match.end()
    return mended + text[at:]
