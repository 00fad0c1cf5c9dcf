"""Cell ids, and their place in MQTT topics."""

import re
from collections.abc import Iterable

from fadecast.settings.mqtt import CELL_ID, SAMPLES_TOPIC, Source

MAX_CELL_ID_CHARS = 200

_FORBIDDEN = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
# A topic level cannot hold / + or #, and the embedded broker also refuses spaces and reads * and > as
# wildcards. A % is escaped only where it would read as one of these, so that "80%25C" stays as it is.
_CODES = "(?:25)*(?:20|23|2A|2B|2F|3E)"
_TO_ESCAPE = re.compile(rf"[ #*+/>]|%(?={_CODES})")
_ESCAPED = re.compile(rf"%(20|23|2A|2B|2F|3E|25(?={_CODES}))")


def cell_id_problem(cell_id: str) -> str | None:
    """Say why this text cannot be a cell id, or return None if it can."""
    if len(cell_id) > MAX_CELL_ID_CHARS:
        return f"a cell id has at most {MAX_CELL_ID_CHARS} characters"
    if not cell_id.strip():
        return "a cell id cannot be empty"
    if _FORBIDDEN.search(cell_id):
        return "a cell id cannot hold control characters"
    return None


def cell_topic(cell_id: str, leaf: str = "samples") -> str:
    """Give a cell's own topic, with the characters that a topic cannot hold escaped."""
    level = _TO_ESCAPE.sub(lambda m: f"%{ord(m[0]):02X}", cell_id)
    return f"fadecast/cells/{level}/{leaf}"


def topic_filter(pattern: str) -> str:
    """Turn a topic of the settings into an MQTT filter, with `+` for the level that names the cell."""
    return "/".join("+" if CELL_ID in level else level for level in pattern.split("/"))


def covers(wide: str, narrow: str) -> bool:
    """Say whether the filter `wide` takes every topic that the filter, or topic, `narrow` does."""
    if narrow.startswith("$") and wide[0] in "+#":
        return False
    outer, inner = wide.split("/"), narrow.split("/")
    if outer[-1] == "#":
        outer, inner = outer[:-1], inner[: len(outer) - 1]
    return len(outer) == len(inner) and all(
        a == b or (a == "+" and b != "#") for a, b in zip(outer, inner, strict=True)
    )


def subscriptions(sources: Iterable[Source]) -> list[str]:
    """List the filters to subscribe to. None covers another, or a broker could send a message once for each."""
    filters = dict.fromkeys(topic_filter(pattern) for source in sources for pattern in source.topics)
    return [one for one in filters if not any(other != one and covers(other, one) for other in filters)]


def cell_in_topic(pattern: str, topic: str) -> str | None:
    """Return the cell that a topic under the pattern's filter names, or None if the text around the id differs."""
    if CELL_ID not in pattern:
        if not re.fullmatch(SAMPLES_TOPIC.format(cell_id="[^/]*"), topic):
            return topic  # a fixed topic of a logger's own is itself the id
        pattern = SAMPLES_TOPIC
    before, after = pattern.split(CELL_ID)
    around = re.escape(before.rpartition("/")[2]), re.escape(after.partition("/")[0])
    found = re.fullmatch("(.*)".join(around), topic.split("/")[before.count("/")], re.DOTALL)
    return _ESCAPED.sub(lambda m: chr(int(m[1], 16)), found[1]) if found else None
