"""A sample's fields as loggers really send them: numbers as text, other units, times in many forms."""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import TypeVar
from zoneinfo import ZoneInfo

from fadecast.ingest.refusals import RefusedError
from fadecast.samples import Floats
from fadecast.settings import Source

EARLIEST_S, LATEST_S = -1e10, 2.5e11  # what a date can be printed for
MAX_READING = 1e6  # amperes or volts: far past any cell, and within what storage holds

TIME_UNITS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}  # how many of each make the base unit
CURRENT_UNITS = {"A": 1.0, "mA": 1e3, "uA": 1e6}
VOLTAGE_UNITS = {"V": 1.0, "mV": 1e3}
_TEMPERATURE_UNITS = {"C": (0.0, 1.0), "K": (273.15, 1.0), "F": (32.0, 1.8)}  # 0 °C, and a step of 1 °C
_MAX_CHARS = 400  # of a number or a time, which may be read again for every sample of a message
_LIKELY_S = (6.3e8, 7.3e9)  # 1990 to 2200
_CLOCK_SLACK_S = 600  # how far a logger's clock may be out, when choosing between the two passes of a repeated hour

_Degrees = TypeVar("_Degrees", float, Floats)
SampleValues = tuple[float, float, float, float]  # one sample's time, current, voltage and temperature


@dataclass(slots=True)
class TimeContext:
    """What reading one cell's next time stamp depends on, and the unit that had to be guessed for it, if any."""

    arrived_s: float = 0.0
    last_s: float | None = None
    guessed_unit: str | None = None


def read_number(value: object) -> float:
    """Read a number, or text that holds one. Anything else, or anything infinite, gives NaN."""
    if isinstance(value, float):
        return value if math.isfinite(value) else math.nan
    if isinstance(value, bool) or not (isinstance(value, int) or (isinstance(value, str) and len(value) <= _MAX_CHARS)):
        return math.nan
    try:
        parsed = float(value)
    except (ValueError, OverflowError):
        return math.nan
    return parsed if math.isfinite(parsed) else math.nan


def read_sample(
    time: object, current: object, voltage: object, temperature: object, source: Source, clock: TimeContext
) -> SampleValues:
    """Read a sample's fields as Unix seconds, amperes with charge positive, volts, and degrees Celsius or NaN."""
    current_a, voltage_v = read_current_a(current, source), read_voltage_v(voltage, source)
    time_s = read_time_s(time, source, clock) if source.time_field else clock.arrived_s
    return time_s, current_a, voltage_v, to_celsius(read_number(temperature), source)


def read_current_a(value: object, source: Source) -> float:
    """Read a current in the source's unit and sign, as amperes with charge positive."""
    current_a = _reading(value, source.current_field, CURRENT_UNITS[source.current_unit])
    return current_a if source.current_sign == "charge-positive" else -current_a


def read_voltage_v(value: object, source: Source) -> float:
    """Read a voltage in the source's unit, as volts."""
    return _reading(value, source.voltage_field, VOLTAGE_UNITS[source.voltage_unit])


def to_celsius(degrees: _Degrees, source: Source) -> _Degrees:
    """Convert temperatures from the source's unit."""
    zero, per_degree = _TEMPERATURE_UNITS[source.temperature_unit]
    return (degrees - zero) / per_degree


def _reading(value: object, name: str, per_unit: float) -> float:
    reading = read_number(value) / per_unit
    if math.isnan(reading):
        raise RefusedError("bad_value", f"{name} is {_shown(value)}, not a number")
    if abs(reading) > MAX_READING:
        raise RefusedError("out_of_range", f"{name} is {_shown(value)}; check its unit in mqtt.sources")
    return reading


def read_time_s(value: object, source: Source, clock: TimeContext) -> float:
    """Read a number or ISO 8601 text as Unix seconds. If the set unit gives an unlikely year, another is guessed."""
    count = read_number(value)
    if math.isnan(count):
        time_s = _from_iso(value, source, clock)
    else:
        time_s = count / TIME_UNITS[source.time_unit]
        if not _LIKELY_S[0] < time_s < _LIKELY_S[1]:
            # The units are a thousand apart, so at most one of them gives a likely year.
            for unit, per_second in TIME_UNITS.items():
                if _LIKELY_S[0] < count / per_second < _LIKELY_S[1]:
                    time_s, clock.guessed_unit = count / per_second, unit
    if not EARLIEST_S < time_s < LATEST_S:
        raise RefusedError("bad_time", f"{source.time_field} is {_shown(value)}, which is no date; check the clock")
    clock.last_s = time_s
    return time_s


def _from_iso(value: object, source: Source, clock: TimeContext) -> float:
    text = value[:_MAX_CHARS].strip().upper().replace(" UTC", "Z") if isinstance(value, str) else ""
    try:
        moment = datetime.fromisoformat(text)
        if moment.tzinfo is not None:
            return moment.timestamp()
        zone = ZoneInfo(source.timezone)
        first_s, second_s = (moment.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
    except (ValueError, OverflowError):
        detail = f"{source.time_field} is {_shown(value)}; send Unix seconds or ISO 8601"
        raise RefusedError("bad_time", detail) from None
    if second_s <= first_s:
        return first_s
    # The hour that comes twice when daylight saving ends. A live sample is near the time of its arrival.
    # In a recording, the second pass is the one that would otherwise step back.
    nearest_s = min(first_s, second_s, key=lambda t: abs(t - clock.arrived_s))
    if abs(nearest_s - clock.arrived_s) < _CLOCK_SLACK_S:
        return nearest_s
    stepped_back = clock.last_s is not None and first_s + _CLOCK_SLACK_S < clock.last_s < second_s + _CLOCK_SLACK_S
    return second_s if stepped_back else first_s


def _shown(value: object) -> str:
    if isinstance(value, list | dict):
        return "a list or an object"
    return "null" if value is None else ascii(value[:60] if isinstance(value, str) else value)[:60]
