"""Cell ids, and their place in MQTT topics."""

import re

from fadecast.settings.mqtt import SAMPLES_TOPIC, Source

MAX_CELL_ID_CHARS = 200

_FORBIDDEN = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
# A topic level cannot hold / + or #, and the embedded broker also refuses spaces and reads * and > as
# wildcards. A % is escaped only where it would read as one of these, so that "80%25C" stays as it is.
_CODES = "(?:25)*(?:20|23|2A|2B|2F|3E)"
_TO_ESCAPE = re.compile(rf"[ #*+/>]|%(?={_CODES})")
_ESCAPED = re.compile(rf"%(20|23|2A|2B|2F|3E|25(?={_CODES}))")


def cell_id_problem(cell_id: str) -> str | None:
    """Why this text cannot be a cell id, if it cannot."""
    if not cell_id.strip():
        return "a cell id cannot be empty"
    if len(cell_id) > MAX_CELL_ID_CHARS:
        return f"a cell id has at most {MAX_CELL_ID_CHARS} characters"
    if _FORBIDDEN.search(cell_id):
        return "a cell id cannot hold control characters"
    return None


def cell_topic(cell_id: str, leaf: str = "samples") -> str:
    level = _TO_ESCAPE.sub(lambda m: f"%{ord(m[0]):02X}", cell_id)
    return f"fadecast/cells/{level}/{leaf}"


def subscription(source: Source) -> str:
    return source.topic.replace("{cell_id}", "+")


def cell_in_topic(source: Source, topic: str) -> str:
    """The cell that a matching topic names. A fixed topic of a logger's own is itself the id."""
    pattern = source.topic.split("/")
    if "{cell_id}" not in pattern:
        if not re.fullmatch(SAMPLES_TOPIC.format(cell_id="[^/]*"), topic):
            return topic
        pattern = SAMPLES_TOPIC.split("/")
    return _ESCAPED.sub(lambda m: chr(int(m[1], 16)), topic.split("/")[pattern.index("{cell_id}")])
