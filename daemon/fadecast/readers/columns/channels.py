"""Several channels side by side in one table, each made to look like a table of its own."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from fadecast.readers.columns.formats import OTHER
from fadecast.readers.columns.roles import Field, first_named, named
from fadecast.readers.columns.unit_names import SCALES, split_heading
from fadecast.readers.recording import ReadOptions

_WORD = "(?:channel|chan|ch|cell|battery|batt|bat|slot)"
_TAG = rf"{_WORD}\d+|[cb]?\d+|{_WORD}[a-z]"
_TAGGED = (
    re.compile(rf"(?P<tag>{_TAG})(?P<name>\D+)"),
    re.compile(rf"(?P<name>\D+?)(?P<tag>{_TAG})"),
)
_ANY_NAME = (  # a cell's own name, told from "charge" or "input" by having a digit or being one letter
    re.compile(r"(?P<tag>[a-z]|.*\d.*?)(?P<name>current|voltage|temperature|temp)"),
    re.compile(r"(?P<name>current|voltage|temperature|temp)(?P<tag>[a-z]|.*\d.*)"),
)
_ROLES = ("current", "voltage", "temperature", "time", "date", "state")


def split_channels(fields: Sequence[Field], options: ReadOptions) -> dict[str, list[Field]]:
    """Each channel's own fields and the shared ones, by a tag such as ch2. A plain table has the one tag ''."""
    if "voltage" in options.columns:
        return {"": list(fields)}
    is_plain = all(first_named(role, fields, OTHER, options) for role in ("current", "voltage"))
    tagged = _by_repeats(fields, options) if is_plain else [_by_heading(field, options) for field in fields]
    shared = [field for tag, field in tagged if not tag]
    channels = {}
    for tag in dict.fromkeys(tag for tag, _ in tagged if tag):
        own = [field for other, field in tagged if other == tag]
        # Cells in series share a current, but a bare V1 or V2 may be any voltage at all.
        currents = own + shared if re.match(_WORD, tag) else own
        if first_named("voltage", own, OTHER, options) and first_named("current", currents, OTHER, options):
            channels[tag] = own + shared
    return channels or {"": list(fields)}


def _by_heading(field: Field, options: ReadOptions) -> tuple[str, Field]:
    for match in filter(None, (pattern.fullmatch(field.key) for pattern in _TAGGED + _ANY_NAME)):
        bare = replace(field, key=match["name"])
        if any(first_named(role, [bare], OTHER, options) for role in _ROLES):
            return match["tag"], bare
    for role in ("current", "voltage", "temperature"):
        if field.unit in SCALES[role] and re.fullmatch(rf"{_WORD}(\d+|[a-z])", field.key):  # as in Cell 1 (V)
            return field.key, replace(field, key=role)
    return "", field


def _by_repeats(fields: Sequence[Field], options: ReadOptions) -> list[tuple[str, Field]]:
    """Blocks of columns under the same headings, as when exports are pasted beside each other."""
    plain = {field.index: re.sub(r"(?<=\D)\.\d+$", "", field.heading) for field in fields}  # pandas numbers repeats
    times, seen = Counter(plain.values()), Counter[str]()
    firsts = (next(named(role, fields, OTHER, options)) for role in ("current", "voltage"))
    if any(times[plain[field.index]] == 1 for field in firsts):
        return []
    tagged = []
    for field in fields:
        seen[heading := plain[field.index]] += 1
        key, unit = split_heading(heading)
        own = replace(field, key=key, unit=unit or field.unit)
        tagged.append((str(seen[heading]), own) if times[heading] > 1 else ("", field))
    return tagged
