"""What else a table says of its cells and rows: charge, efficiency, the conditions of the test, and attributes."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from fadecast.readers.columns.numbers import NumberReader, Values
from fadecast.readers.columns.roles import Column, Roles
from fadecast.readers.columns.sheet import texts_of
from fadecast.readers.columns.unit_names import SCALES
from fadecast.readers.recording import ReadOptions
from fadecast.samples import Floats

ROW_QUANTITIES = (
    *("charge", "efficiency", "current_a", "discharge_c", "charge_c"),
    *("temperature_c", "depth", "soc", "top_v", "end_v"),
)
NAMED_ATTRIBUTES = ("temperature_c", "charge_c", "discharge_c", "depth", "soc", "mass_g", "area_cm2", "cycles_per_day")

_OUT, _IN, _RATE = "(discharge|discharging|disch|dchg?|dis|d)", "(charge|charging|chg|cha?|c|lade|carga)", "(c?rate)"
_VOLTAGE, _SET = "(voltage|volt|v)", "(test|cycling|storage|ageing|aging|set|mean|avg|average)?"
# Patterns for a heading's key, as in formats.py. The first quantity that matches wins.
_KEYS = {
    "discharge_c": f"{_OUT}{_RATE}|{_RATE}({_OUT})?",
    "charge_c": f"{_IN}{_RATE}|{_RATE}{_IN}",
    "charge": f"(cycle|spec|specific)?{_IN}(spec|specific)?(capacity|cap|q)|(capacit[ye]|cap|q)(of)?{_IN}"
    "|charge|chg|carga|m?ahin|amphourscharge|充电比?容量",
    "efficiency": "ce|(coulomb(ic)?|columbic|chgdchg|faradaic|charge)?eff(iciency)?|(充放电|库[伦仑])?效率",
    "current_a": f"{_SET}({_OUT}|applied)?current|(i|current){_OUT}|i",
    "temperature_c": f"{_SET}(cell|ambient|chamber|room)?(temperature|temp)|温度",
    "depth": "depth|dod|depthofdischarge",
    "soc": f"{_SET}(soc|stateofcharge)",
    "top_v": f"(top|upper|max|maximum|charge)(end|cutoff)?{_VOLTAGE}(limit)?|vmax(oncycle)?|uppercutoff|ucv|top",
    "end_v": f"(end|lower|min|minimum|{_OUT}(?=end|cut))(end|cutoff)?{_VOLTAGE}(limit)?"
    "|vmin|cutoffvoltage|lowercutoff|lcv",
    "mass_g": "(active|am)?(material)?(mass|weight)(g|mg)?",
    "area_cm2": "(electrode|active)?area(cm2|mm2)?",
    "cycles_per_day": "cyclesper(day)?|cyclesaday",
}
_UNITS = {  # the units of each quantity that has several, with what they are worth; "" is a heading that names none
    "current_a": SCALES["current"],
    "top_v": {"": 1.0, **SCALES["voltage"]},
    "end_v": {"": 1.0, **SCALES["voltage"]},
    "mass_g": {"g": 1.0, "mg": 1e-3, "kg": 1e3},
    "area_cm2": {"cm2": 1.0, "cm^2": 1.0, "mm2": 1e-2, "m2": 1e4},
    "temperature_c": {"": 1.0, **SCALES["temperature"]},
}
_LARGEST_SHARE = 1.5  # a column of shares that is usually above this is in percent
_C_RATE = re.compile(r"(\d*[.,]?\d*)\s*c(?:\s*/\s*(\d+[.,]?\d*))?", re.I)


def quantity_of(column: Column) -> str | None:
    """Name the quantity that a column's heading stands for, if it is one of those above and its unit is known."""
    letters = re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", column.heading).casefold())
    if letters in ("chargec", "dischargec"):  # Here C is a rate, and neither coulombs nor degrees.
        return letters[:-1] + "_c"
    if column.key == "end" and column.unit == "V":
        return "end_v"
    name = next((name for name, keys in _KEYS.items() if re.fullmatch(keys, column.key)), None)
    if name is None and Roles([column], ReadOptions()).first("own_probe", "temperature", "ambient"):
        name = "temperature_c"
    return name if name not in _UNITS or _unit(column) in _UNITS[name] else None


def _unit(column: Column) -> str:
    suffix = re.search(r"(?:mass|weight|area)(m?g|[cm]m2)$", column.key)
    return suffix[1] if suffix else column.unit or ""


def read_quantity(name: str, column: Column, values: Values, decimal: str | None) -> Floats:
    """Read a column in the unit that its quantity's name states, with NaN where it has no such value."""
    numbers, unit = NumberReader(decimal), _unit(column)
    numbers.learn_decimal(values, is_small=True)
    if name == "temperature_c":
        return numbers.read_scaled(values, "temperature", unit or "C")
    if name in ("efficiency", "depth", "soc"):
        shares = numbers.read(values, "capacity", "%")
        is_percent = unit == "%" or (shares > _LARGEST_SHARE).sum() > (shares > 0).sum() / 2 * (name == "efficiency")
        return shares / 100 if is_percent else shares
    if name in ("charge_c", "discharge_c") and isinstance(values, list):
        rates = {text: _c_rate(text, numbers) for text in set(values)}
        return np.array([abs(rates[text]) for text in values])
    role = {"current_a": "current", "top_v": "voltage", "end_v": "voltage"}.get(name)
    read = numbers.read(values, role, unit or "V") if role else numbers.read(values)
    return np.asarray(np.abs(read) * _UNITS.get(name, {}).get(unit, 1.0))


def _c_rate(text: str, numbers: NumberReader) -> float:
    match = _C_RATE.fullmatch(text.strip())
    times, over = numbers.read([match[1] or "1", match[2] or "1"] if match else [text, "1"])
    return float(times / over) if over else np.nan


def attribute_columns(columns: Sequence[Column], block: dict[int, Values], decimal: str | None) -> dict[str, Values]:
    """Name each column as an attribute: a known quantity by its own name and in its unit, and others by heading."""
    found: dict[str, Values] = {}
    for column in columns:
        values, name = block[column.index], quantity_of(column)
        if name in NAMED_ATTRIBUTES and name not in found:
            read = read_quantity(name, column, values, decimal)
            if np.isfinite(read).any():
                found[name] = read
                continue
        if column.heading and column.heading not in NAMED_ATTRIBUTES:
            found.setdefault("channel" if column.key == "channel" else column.heading, values)
    return found


def constant_text(values: Values, rows: Sequence[int] | np.ndarray) -> str | None:
    """Write the one value that these rows have. Blanks do not count, since a value is often written only once."""
    if isinstance(values, list):
        texts = {values[row].strip() for row in rows} - {""}
        return texts.pop() if len(texts) == 1 else None
    known = values[rows][np.isfinite(values[rows])]
    return texts_of(np.array([float(f"{known[0]:.12g}")]))[0] if len(known) and known.min() == known.max() else None
