"""How units are spelt in headings, and what each is worth. A unit that is not stated is left to guess_units.py."""

import re
import unicodedata
from functools import lru_cache

from fadecast.readers.errors import Question

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
SECONDS |= {"week": 7 * 86400.0, "month": 365.25 / 12 * 86400, "year": 365.25 * 86400}
# The units in which a table's capacity is kept, each with those that become it. C is the coulomb here.
CAPACITY_UNITS = {
    "Ah": {"Ah": 1.0, "mAh": 1e-3, "uAh": 1e-6, "C": 1 / 3600},
    "mAh/g": {"mAh/g": 1.0, "Ah/g": 1e3},
    "mAh/cm2": {"mAh/cm2": 1.0, "uAh/cm2": 1e-3, "Ah/cm2": 1e3},
    "%": {"%": 1.0, "share": 100.0},
}
KEPT_AS = {unit: kept for kept, scales in CAPACITY_UNITS.items() for unit in scales}
AMPERE_HOURS = ("Ah", "mAh", "uAh")
SCALES = {
    "date": SECONDS,
    "time": SECONDS,
    "step_time": SECONDS,
    "current": {"A": 1.0, "mA": 1e-3, "uA": 1e-6, "nA": 1e-9},
    "voltage": {"V": 1.0, "mV": 1e-3, "uV": 1e-6},
    "capacity": {unit: CAPACITY_UNITS[kept][unit] for unit, kept in KEPT_AS.items()},
    "temperature": {"C": 1.0, "K": 1.0, "F": 5 / 9},
}
ZERO_CELSIUS = {"C": 0.0, "K": 273.15, "F": 32.0}

_AMPERE_HOURS = r"(a|amp|ampere)[-_.·⋅*]?(h|hrs?|hours?)"
_PER = r"(?:[-_.·⋅*/]|_?per_?)?\(?{}\)?[_$^{{(]*(?:[-−]?{})[}}$)]*"  # as in /g, g-1, _per_g and cm^{-2}
_PER_G, _PER_KG, _PER_CM2 = _PER.format("(g|gr|grams?)", "1?"), _PER.format("kg", "1?"), _PER.format("cm", 2)
# A character that an export could not write comes out as ? or U+FFFD. Before A or V it can only have been µ.
_SPELLINGS = {
    "s": r"s|secs?|seconds?|s+\.[xs0f]+",
    "ms": "ms|msec|millis|milliseconds?",
    "us": "[uμ]s|microseconds?",
    "ns": "ns|nanoseconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|(decimal)?hours?",
    "d": "d|days?|tage?",
    "week": "weeks?|wks?|wochen?",
    "month": "months?|mos?|monate?",
    "year": "years?|yrs?|jahre?",
    "A": "a|amps?|amperes?",
    "mA": "ma|mamps?|milliamp(ere)?s?",
    "uA": "(â?[uμ]|[?\ufffd]+)a|microamp(ere)?s?",
    "nA": "na",
    "V": "v|volts?",
    "mV": "mv|mvolts?|millivolts?",
    "uV": "(â?[uμ]|[?\ufffd]+)v",
    "Ah": _AMPERE_HOURS,
    "mAh": f"(m|milli){_AMPERE_HOURS}",
    "uAh": f"(â?[uμ]|[?\ufffd]+|micro){_AMPERE_HOURS}",
    "mAh/g": f"m{_AMPERE_HOURS}{_PER_G}|{_AMPERE_HOURS}{_PER_KG}",
    "Ah/g": _AMPERE_HOURS + _PER_G,
    "mAh/cm2": f"m{_AMPERE_HOURS}{_PER_CM2}",
    "uAh/cm2": f"[uμ]{_AMPERE_HOURS}{_PER_CM2}",
    "Ah/cm2": _AMPERE_HOURS + _PER_CM2,
    "Wh": "[mk]?w[-_.·⋅*]?h(rs?)?",  # known only so that energy is not taken for capacity
    "%": "%|percent(age)?|pct|perc",
    "share": r"share|fraction|frac|p\.?u\.?",
    "C": r"coulombs?|(deg(rees?)?_?|o|[^a-z0-9]+)?c|(degrees?_?)?celsius|[?\ufffd]+|¡æ",
    "K": "k|kelvin",
    "F": r"(deg(rees?)?_?|[^a-z0-9]+)?f|fahrenheit",
}
_RARE = ("us", "ns", "week", "month", "year", "uA", "nA", "uV", "uAh", "C", "Ah/g", "uAh/cm2", "Ah/cm2", "share")
_BRACKETED = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]([-_ .]*[a-z]*[_ ]?\d+)?")
_AMID_WORDS = re.compile(r"(.+?)[(\[]([^()\[\]]*)[)\]](.+)")
_COMPOUND = re.compile(
    r"(.*?)[_ ,/]*([muμ]a[ .]?h.+|(?<![a-z])a[ .]?h.+|%)"
)  # a unit that has a slash or a space itself
_SLASHED = re.compile(r"(.+?)[/#](?!\s*\d+$)(.+)")
_SUFFIXED = re.compile(r"(.+?)[_ ,]+((?:deg(?:rees?)?[_ ]|(?:milli)?amp(?:ere)?[_ ](?=h))?[^_ ]+)")


@lru_cache(maxsize=4096)
def unit_named(text: str) -> str | None:
    """Find the symbol of a unit however it is spelt, such as `mA` for `milliamps`."""
    plain = _plain(text).strip("()[] ").replace(" ", "")
    return next((unit for unit, pattern in _SPELLINGS.items() if re.fullmatch(pattern, plain)), None)


@lru_cache(maxsize=4096)
def split_heading(heading: str) -> tuple[str, str | None]:
    """Split a heading into its key and its unit. A unit that means nothing here is returned as written.

    >>> split_heading("Test_Time(s)"), split_heading("<I>/mA"), split_heading("I[A/kg]")
    (('testtime', 's'), ('i', 'mA'), ('i', 'a/kg'))
    """
    name, unit = _plain(heading), None
    if name.startswith("<") and name.endswith(">"):  # EC-Lab's mark for a mean, around the unit too
        name = name[1:-1]
    name = name.removesuffix(" / 1")  # the Battery Data Format's unit for a count
    if match := _BRACKETED.fullmatch(name):
        name, unit = match[1] + (match[3] or ""), unit_named(match[2]) or match[2].strip() or None
    elif (match := _AMID_WORDS.fullmatch(name)) and unit_named(match[2]):
        name, unit = match[1] + match[3], unit_named(match[2])
    elif (match := _COMPOUND.fullmatch(name)) and unit_named(match[2]):
        name, unit = match[1], unit_named(match[2])
    elif (match := _SLASHED.fullmatch(name)) and name.replace(" ", "") != "date/time":
        name, unit = match[1], unit_named(match[2]) or match[2].strip()
    elif (match := _SUFFIXED.fullmatch(name)) and unit_named(match[2]):
        name, unit = match[1], unit_named(match[2])
    elif len(name) > 1 and name != "min" and not name.startswith("volt"):  # Maccor puts Volts above millivolts too
        unit = unit_named(name)
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name)), unit  # accents go too


def unit_question(role: str, heading: str, guess: str | None = None, *choices: str) -> tuple[str, Question]:
    """Ask for a column's unit, both in words and as a question. By default, all but the rare units are offered."""
    choices = choices or tuple(unit for unit in SCALES[role] if unit not in _RARE)
    options = " or ".join(f"--unit {role}={unit}" for unit in choices)
    text = f"the unit of column {heading!r} is not stated, or not known. Give {options}."
    return text, Question("--unit", role, choices, guess or choices[0])


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip().strip('"').strip()
