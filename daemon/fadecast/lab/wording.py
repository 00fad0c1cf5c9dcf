"""Figures and names as people say them, so that the terminal, the pages and the report tell one story."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fadecast_storage.records import CellStatus, ListedCell

Say = Callable[[str], None]  # tells the user one line

BLANK = "–"
STATES = {  # by a cell's `condition`
    "needs_type": "needs a type",
    "quiet": "quiet",
    "fast": "fading fast",
    "doubtful": "warning",
    "ending": "ending",
    "waiting": "waiting",
    "running": "running",
    "stopped": "stopped",
    "ended": "end of life",
    "undated": "undated",
    "inactive": "inactive",
}
END_REASONS = {"fade": "by fade", "sudden_loss": "by a sudden loss", "short": "by a short circuit"}
_YEAR_UNSAID_DAYS = 150  # within five months of today, a day and a month can only mean one date
_SMALL_AH = 0.1  # under this, as for a coin cell, people speak of mAh
_OFF_TEST = ("stopped", "ended", "inactive")
_VARIABLES = {
    "current": ("current", "C"),
    "voltage": ("voltage", "V"),
    "temperature": ("temperature", "°C"),
    "power": ("power", "C·V"),
    "abs_current": ("absolute current", "C"),
    "abs_power": ("absolute power", "C·V"),
}


def seconds_of(instant: str) -> float:
    """Convert a view's ISO 8601 time to Unix seconds."""
    return datetime.fromisoformat(instant).timestamp()


def number(value: float | None, decimals: int = 0, unit: str = "") -> str:
    """Write a figure with separators for thousands and its unit, or a dash if there is none."""
    if value is None or math.isnan(value):
        return BLANK
    return f"{value:,.{decimals}f}\N{NO-BREAK SPACE}{unit}".strip().replace("-", "−")


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 cell" or "2 cells"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _is_far(instant: str | None) -> bool:
    return instant is not None and abs(seconds_of(instant) - time.time()) > _YEAR_UNSAID_DAYS * 86_400


def date(instant: str | None, weekday: bool = False, year: bool = False) -> str:
    """Write a date, leaving out the year while that goes without saying."""
    if instant is None:
        return BLANK
    at = datetime.fromisoformat(instant)
    if year or _is_far(instant):
        return f"{at.day} {at:%b %Y}"
    return f"{at:%a} {at.day} {at:%b}" if weekday else f"{at.day} {at:%b}"


def relative_time(instant: str | None) -> str:
    """Say how long ago or how far ahead a time is."""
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


def life_left(cell: ListedCell) -> tuple[float | None, float | None]:
    """Return the days and cycles to go. On test they count from now, so a quiet cell's agree with its date."""
    days, cycles = cell.remaining_days, cell.remaining_cycles
    if cell.condition in ("stopped", "ended"):
        return None, None
    if not days or cell.last_seen is None or cell.condition in _OFF_TEST:
        return days, cycles
    unseen_hours = max(time.time() - seconds_of(cell.last_seen), 0) // 3600
    share = max(1 - unseen_hours / 24 / days, 0)
    return days * share, cycles and cycles * share


def left_words(cell: ListedCell, unit: str = "d") -> str:
    """Say how much life is left: in days where the cell has them, else in cycles."""
    days, cycles = life_left(cell)
    if days == 0 or (days is None and cycles == 0):
        return "overdue"
    if days is None:
        return number(cycles, 0, "cycle" if cycles and round(cycles) == 1 else "cycles")
    return number(days, int(days < 100), unit)


def span(low: str, high: str) -> str:
    """Join the two ends of an interval, which are already in words."""
    return "" if low in (BLANK, high) else f"{low} or later" if high == BLANK else f"{low} to {high}"


def end_words(cell: CellStatus) -> tuple[str, str]:
    """Write the end of life and its interval: as dates where the cell has them, else as days or cycles."""
    if cell.eol_at:
        low, high = cell.eol_at_low, cell.eol_at_high
        if low and high and date(low) == date(high):
            return date(cell.eol_at, weekday=True), span(low[11:16], high[11:16])
        year = _is_far(low) or _is_far(high)
        return date(cell.eol_at, weekday=True), span(date(low, year=year), date(high, year=year))
    if cell.eol_day is not None:
        return f"day {number(cell.eol_day)}", span(number(cell.eol_day_low), number(cell.eol_day_high))
    if cell.eol_cycle is not None:
        return f"cycle {number(cell.eol_cycle)}", span(number(cell.eol_cycle_low), number(cell.eol_cycle_high))
    return BLANK, ""


def capacity_words(cell: CellStatus, most: int = 3) -> str:
    """Write the present capacity in its source's unit, and then in at most so many in all of those that are known."""
    amounts = {cell.capacity_unit: cell.capacity, "Ah": cell.capacity_ah}
    amounts |= {"mAh/g": cell.capacity_mah_g, "mAh/cm2": cell.capacity_mah_cm2}
    known = [(amount, unit.replace("2", "²")) for unit, amount in amounts.items() if amount is not None]
    scaled = (
        (1000 * amount, "mAh") if unit == "Ah" and amount < _SMALL_AH else (amount, unit) for amount, unit in known
    )
    return ", ".join([f"{amount:.4g} {unit}" for amount, unit in scaled][:most]) or BLANK


def correction_words(kind: str, first: int, last: int) -> str:
    """Say what a user's correction of the cycles from `first` to `last` does."""
    if kind == "ignore":
        return f"Cycle {first} is ignored" if first == last else f"Cycles {first}-{last} are ignored"
    return f"Cycle {first} is 100 %" if kind == "baseline" else f"It is the same cell up to cycle {last}"


def first_sentence(text: str) -> tuple[str, str]:
    """Split a text into its first sentence and the rest."""
    first, stop, rest = text.partition(". ")
    return first + stop.strip(), rest


def feature_words(name: str, bounds: Mapping[str, Sequence[float]]) -> str:
    """Describe one of the paper's 74 features, such as voltage_2_3, with the bounds of its region."""
    if name in ("time", "sqrt_time"):
        return "Days on test" if name == "time" else "Square root of days on test"
    variable, low, high = name.removeprefix("change_").rsplit("_", 2)
    words, unit = _VARIABLES[variable]
    limits = (number(bounds[variable][int(place) - 1], 1 if unit == "°C" else 2) for place in (low, high))
    kind = "Change in share" if name.startswith("change_") else "Share"
    return f"{kind} of time with {words} from {' to '.join(limits)}\N{NO-BREAK SPACE}{unit}"


def score_words(name: str) -> str:
    """Spell out the name of a model's score, such as held_out_eol_p95_percent."""
    spelt = {"eol": "end-of-life", "rmse": "RMSE", "p95": "95th percentile", "percent": "(%)"}
    words = " ".join(spelt.get(word, word) for word in name.replace("delta_q", "ΔQ").split("_"))
    return words[:1].upper() + words[1:]
