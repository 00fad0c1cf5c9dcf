"""Figures and names as people say them. The templates use these as filters."""

import math
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from urllib.parse import urlencode

BLANK = "–"
_VARIABLES = {
    "current": ("current", "C"),
    "voltage": ("voltage", "V"),
    "temperature": ("temperature", "°C"),
    "power": ("power", "C·V"),
    "abs_current": ("absolute current", "C"),
    "abs_power": ("absolute power", "C·V"),
}


def seconds_of(instant: str) -> float:
    return datetime.fromisoformat(instant).timestamp()


def number(value: float | None, decimals: int = 0, unit: str = "") -> str:
    if value is None or math.isnan(value):
        return BLANK
    return f"{value:,.{decimals}f}\N{NO-BREAK SPACE}{unit}".strip().replace("-", "−")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def date(instant: str | None, weekday: bool = False) -> str:
    """The year is left out while it goes without saying."""
    if instant is None:
        return BLANK
    at = datetime.fromisoformat(instant)
    if abs((at - datetime.now(UTC)).days) > 150:
        return f"{at.day} {at:%b %Y}"
    return f"{at:%a} {at.day} {at:%b}" if weekday else f"{at.day} {at:%b}"


def distance(instant: str | None) -> str:
    """How long ago, or how far ahead."""
    if instant is None:
        return BLANK
    ahead_s = seconds_of(instant) - time.time()
    minutes = abs(ahead_s) / 60
    if minutes < 2:
        return "just now"
    days = minutes / 1440
    span = f"{minutes:.0f} min" if minutes < 90 else f"{minutes / 60:.0f} h" if days < 2 else f"{days:.0f} days"
    if days > 730:
        span = f"{days / 365.25:.0f} years"
    return f"in {span}" if ahead_s > 0 else f"{span} ago"


def feature_words(name: str, bounds: Mapping[str, Sequence[float]]) -> str:
    """One of the paper's 74 features, such as voltage_2_3."""
    if name in ("time", "sqrt_time"):
        return "Days on test" if name == "time" else "Square root of days on test"
    variable, low, high = name.removeprefix("change_").rsplit("_", 2)
    words, unit = _VARIABLES[variable]
    limits = (number(bounds[variable][int(place) - 1], 1 if unit == "°C" else 2) for place in (low, high))
    kind = "Change in share" if name.startswith("change_") else "Share"
    return f"{kind} of time with {words} from {' to '.join(limits)}\N{NO-BREAK SPACE}{unit}"


def score_words(name: str) -> str:
    spelt = {"eol": "end-of-life", "rmse": "RMSE", "p95": "95th percentile", "percent": "(%)"}
    words = " ".join(spelt.get(word, word) for word in name.replace("delta_q", "ΔQ").split("_"))
    return words[:1].upper() + words[1:]


def link(page: str, /, **parameters: object) -> str:
    """A relative address, so that the dashboard also works under a proxy's prefix."""
    query = urlencode({name: value for name, value in parameters.items() if value})
    return f"{page}?{query}" if query else page
