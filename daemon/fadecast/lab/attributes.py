"""A cell's attributes: what a user or a table says of it, such as its conditions, its mass or its channel."""

import math
from collections.abc import Mapping

from fadecast.errors import UsageError
from fadecast.settings.groups import group_name_problem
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
        return "A cell's group is no attribute. Set it with `fadecast cell group`."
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
