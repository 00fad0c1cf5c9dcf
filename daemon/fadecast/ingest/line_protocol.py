"""Influx line protocol, as the objects that JSON would give: `cycler,cell=a7 current=-1.5,voltage=3.7 1767225600`."""

import re

from fadecast.ingest.refusals import MAX_LINES, too_large

# Only the ASCII space is special, and a measurement may have an equals sign.
_MEASUREMENT, _NAME = r"(?:[^ ,\\]|\\.)++", r"(?:[^ ,=\\]|\\.)++"
_VALUE = rf'"(?:[^"\\]|\\.)*+"|{_NAME}'
_FIELD = rf"{_NAME}=(?:{_VALUE})"
_LINE = re.compile(rf"({_MEASUREMENT})((?:,{_NAME}={_NAME})*+) ++({_FIELD}(?:,{_FIELD})*+)(?: ++(-?\d++))?")
_TAGS, _FIELDS = (re.compile(f"({_NAME})=({value})") for value in (_NAME, _VALUE))
_ESCAPE = re.compile(r'\\([ ,="\\])')
_INTEGER = re.compile(r"-?\d++[iu]")


class Lines(list[object]):
    """A payload's lines, each as a JSON object, or as None if it could not be read."""


def read_lines(text: str, arrived_s: float | None) -> Lines | None:
    """Read line protocol, or return None if no line is in it. A line with no time of its own gets `arrived_s`."""
    if "=" not in text or text.lstrip().startswith(("{", "[", '"')):
        return None
    if text.count("\n") > MAX_LINES:
        raise too_large(f"{MAX_LINES:,} lines")
    stripped = (line.strip(" \t\r") for line in text.split("\n"))
    lines = Lines(_read_line(line, arrived_s) for line in stripped if line and not line.startswith("#"))
    return lines if any(lines) else None


def _read_line(line: str, arrived_s: float | None) -> dict[str, object] | None:
    if not (found := _LINE.fullmatch(line)):
        return None
    tags = {_plain(pair[1]): _plain(pair[2]) for pair in _TAGS.finditer(found[2])}
    fields = {_plain(pair[1]): _value(pair[2]) for pair in _FIELDS.finditer(found[3])}
    time = found[4] or arrived_s
    # Each value is given by its bare name and also as in Telegraf's JSON, so that one entry of the settings reads both.
    whole = {"name": _plain(found[1]), "time": time, "timestamp": time, "tags": tags, "fields": fields}
    return {**whole, **tags, **fields}


def _value(text: str) -> str:
    if text.startswith('"'):
        return _plain(text[1:-1])
    return text[:-1] if _INTEGER.fullmatch(text) else text


def _plain(text: str) -> str:
    return _ESCAPE.sub(r"\1", text) if "\\" in text else text
