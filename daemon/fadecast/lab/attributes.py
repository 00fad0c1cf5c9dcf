"""A cell's attributes: what a user or a table says of it, such as its conditions, its mass or its channel."""

import math
from collections.abc import Iterable, Mapping

from fadecast.errors import UsageError
from fadecast.settings.groups import group_name_problem
from fadecast.workspace import Lab, find_cell
from fadecast_storage import annotations
from fadecast_storage.annotations import GROUP

# Attributes go out with every listing, so they have limits.
MAX_NAME_CHARS, MAX_VALUE_CHARS, MAX_ATTRIBUTES = 60, 200, 100
NUMBERS = {  # those that fadecast understands, with the range that each can have
    "temperature_c": (-100.0, 400.0),
    "charge_c": (0.0, 1000.0),
    "discharge_c": (0.0, 1000.0),
    "depth": (0.0, 1.0),
    "soc": (0.0, 1.0),
    "mass_g": (1e-9, 1e7),
    "area_cm2": (1e-9, 1e7),
    "cycles_per_day": (1e-4, 1e6),
}


def attributes_of(lab: Lab, cell_id: str) -> dict[str, str]:
    """Return a cell's attributes, in order of name."""
    with lab.db.read() as connection:
        found = annotations.read_attributes(connection, find_cell(connection, cell_id).id)
    return {name: found[name] for name in sorted(found) if name != GROUP}


def parse_attributes(texts: Iterable[str]) -> dict[str, str]:
    """Read texts such as mass_g=0.012. The values come as they are stored, so that 25.0 finds a cell at 25."""
    values = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals:
            raise UsageError(f"{text[:60]!r} has no '='. Write an attribute as NAME=VALUE, such as mass_g=0.012.")
        values[name] = value
    return checked_attributes(values)


def checked_attributes(values: Mapping[str, str], group: str | None = None, strict: bool = True) -> dict[str, str]:
    """Give attributes as they are stored. One that cannot be is refused if `strict`, and otherwise left out."""
    if group and (problem := group_name_problem(group)):
        raise UsageError(f"{group[:60]!r}: {problem}.")
    checked = {GROUP: group} if group else {}
    for name, value in values.items():
        name, value = (text.encode(errors="replace").decode().strip() for text in (name, value))
        if not (problem := _problem(name, value, len(checked))):
            checked[name] = f"{float(value):.12g}" if name in NUMBERS and value else value
        elif strict:
            raise UsageError(problem)
    return checked


def _problem(name: str, value: str, count: int) -> str | None:
    if name == GROUP:
        return "A cell's group is not an attribute. Set it with `fadecast cell group`, and filter by it with --group."
    if not 0 < len(name) <= MAX_NAME_CHARS or "=" in name or not (name + value).isprintable():
        return (
            f"{name[:MAX_NAME_CHARS]!r}: a name has 1 to {MAX_NAME_CHARS} printable characters, and no '='. Change it."
        )
    if len(value) > MAX_VALUE_CHARS or count >= MAX_ATTRIBUTES:
        return f"A cell has at most {MAX_ATTRIBUTES} attributes of {MAX_VALUE_CHARS} characters. Use its note for more."
    if name in NUMBERS and value and not NUMBERS[name][0] <= _number(value) <= NUMBERS[name][1]:
        return f"{name} must be a number from {NUMBERS[name][0]:g} to {NUMBERS[name][1]:g}, and not {value[:40]!r}."
    return None


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
