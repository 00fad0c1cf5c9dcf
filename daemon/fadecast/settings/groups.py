"""[[groups]]: groups of replicates, found from their cell ids."""

import re
from fnmatch import translate
from functools import cache
from typing import Self

from pydantic import model_validator

from fadecast.settings.section import Section

MAX_GROUP_CHARS = 200
_PLACE = "{group}"


def group_name_problem(name: str) -> str | None:
    """Say why this text cannot name a group, or return None if it can."""
    if not name.strip():
        return "a group's name cannot be empty"
    if len(name) > MAX_GROUP_CHARS:
        return f"a group's name has at most {MAX_GROUP_CHARS} characters"
    if re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", name):
        return "a group's name cannot hold control characters"
    return None


class GroupRule(Section):
    """An entry of [[groups]], which puts the cells whose ids match its pattern in a group."""

    pattern: str
    name: str | None = None

    @model_validator(mode="after")
    def _names_a_group(self) -> Self:
        if self.pattern.count(_PLACE) > 1:
            raise ValueError(f"pattern can hold {_PLACE} only once")
        if _PLACE not in self.pattern and (self.name is None or _PLACE in self.name):
            raise ValueError(f"give a name, or put {_PLACE} in the pattern where the id holds the group's name")
        if self.name is not None and (problem := group_name_problem(self.name)):
            raise ValueError(problem)
        return self

    def group_of(self, cell_id: str) -> str | None:
        """Name the group that this rule gives a cell, or return None if it gives none."""
        if match := _expression(self.pattern).fullmatch(cell_id):
            return (self.name or _PLACE).replace(_PLACE, match.groupdict().get("group", "")).strip() or None
        return None


@cache
def _expression(pattern: str) -> re.Pattern[str]:
    # Each translation ends in a two-character anchor, which must not stand in the middle.
    return re.compile("(?P<group>.+)".join(translate(part)[:-2] for part in pattern.split(_PLACE)))
