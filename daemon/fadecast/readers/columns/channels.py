"""Several channels side by side in one sheet, each made to look like a sheet of its own."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from fadecast.readers.columns.formats import OTHER
from fadecast.readers.columns.roles import Column, Roles
from fadecast.readers.columns.unit_names import SCALES, split_heading
from fadecast.readers.recording import ReadOptions

_WORD = "(?:channel|chan|ch|cell|battery|batt|bat|slot)"
_TAG = rf"{_WORD}\d+|[cb]?\d+|{_WORD}[a-z]"
_TAGGED = (
    re.compile(rf"(?P<tag>{_TAG})(?P<name>\D+)"),
    re.compile(rf"(?P<name>\D+?)(?P<tag>{_TAG})"),
    # A cell's own name has a digit or is one letter, unlike "charge" or "input".
    re.compile(r"(?P<tag>[a-z]|.*\d.*?)(?P<name>current|voltage|temperature|temp)"),
    re.compile(r"(?P<name>current|voltage|temperature|temp)(?P<tag>[a-z]|.*\d.*)"),
)


def split_channels(columns: Sequence[Column], options: ReadOptions) -> dict[str, list[Column]]:
    """Give each channel its own columns and the shared ones, under a tag such as ch2. A lone channel's tag is ''."""
    if "voltage" in options.columns:
        return {"": list(columns)}
    roles = Roles(columns, options, OTHER)
    if (current := roles.first("current")) and (voltage := roles.first("voltage")):
        tagged = _tag_by_repeats(columns, current, voltage)
    else:
        tagged = [_tag_by_heading(column, options) for column in columns]
    shared, channels = [column for tag, column in tagged if not tag], {}
    for tag in dict.fromkeys(tag for tag, _ in tagged if tag):
        own = [column for other, column in tagged if other == tag]
        # Cells in series share a current, but a bare V1 or V2 may be any voltage at all.
        currents = own + shared if re.match(_WORD, tag) else own
        if Roles(own, options, OTHER).first("voltage") and Roles(currents, options, OTHER).first("current"):
            channels[tag] = own + shared
    return channels or {"": list(columns)}


def _tag_by_heading(column: Column, options: ReadOptions) -> tuple[str, Column]:
    for match in filter(None, (pattern.fullmatch(column.key) for pattern in _TAGGED)):
        bare = replace(column, key=match["name"])
        if Roles([bare], options, OTHER).first("current", "voltage", "temperature", "time", "date", "state"):
            return match["tag"], bare
    for role in ("current", "voltage", "temperature"):
        if column.unit in SCALES[role] and re.fullmatch(rf"{_WORD}(\d+|[a-z])", column.key):  # as in Cell 1 (V)
            return column.key, replace(column, key=role)
    return "", column


def _tag_by_repeats(columns: Sequence[Column], current: Column, voltage: Column) -> list[tuple[str, Column]]:
    """Number the groups of columns that have the same headings, as when exports are pasted beside each other."""
    plain = {one.index: re.sub(r"(?<=\D)\.\d+$", "", one.heading) for one in columns}  # pandas numbers repeats
    times, seen, tagged = Counter(plain.values()), Counter[str](), []
    if times[plain[current.index]] == 1 or times[plain[voltage.index]] == 1:
        return []
    for column in columns:
        seen[heading := plain[column.index]] += 1
        key, unit = split_heading(heading)
        own = replace(column, key=key, unit=unit or column.unit)
        tagged.append((str(seen[heading]), own) if times[heading] > 1 else ("", column))
    return tagged
