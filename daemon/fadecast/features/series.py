"""Sorting full discharges into series of like conditions, and choosing the one that health refers to.

A capacity means nothing apart from its rate, temperature, voltage limits and hold. So each series is compared only
with itself. One series, the anchor, defines health. If the anchor stops for good, another carries health on from
where it was. All of this looks only at the past.
"""

from statistics import median

import msgspec

from fadecast.features.discharges import Discharge
from fadecast.features.spec import CellSpec
from fadecast.samples import DAY_S

FIRST_CYCLES = 5  # the median of so many is a first capacity, or a level that glitches cannot move
VARIED_SERIES = 3  # with more than this, conditions change all the time
_MOST_SERIES = 10
_CHECKUP_CYCLES = 8  # a check-up has no more like cycles than this
APART_S, APART_CYCLES = 2 * DAY_S, 7  # a series that comes back after either has made a new visit
_FOLLOWING = 0.15  # a series' conditions move this far towards each cycle's, since a cell warms as it ages
_ROOM_C = 25.0
# Conditions are alike within these:
_RATE_RATIO, _CELSIUS = 1.15, 5.0
_TOP_SHARE, _END_SHARE = 0.04, 0.15  # of the voltage span; the end of a discharge is steep, and so loosely caught
_HOLD_C = 0.1  # beyond twice the usual current at the end of the charge


class Conditions(msgspec.Struct, frozen=True, omit_defaults=True):
    """None stands for not known, which differs from nothing."""

    rate_a: float
    celsius: float | None = None
    top_v: float | None = None
    end_v: float | None = None
    hold_a: float | None = None  # the current at which the charge ended


class Series(msgspec.Struct, omit_defaults=True):
    id: int
    conditions: Conditions
    first_ah: list[float] = []
    recent_ah: list[float] = []  # of its present visit
    last_s: float = 0.0
    last: int = 0  # the number of its last cycle
    count: int = 0
    visits: int = 0
    visit_count: int = 0  # cycles in the present visit
    longest_away: int = 0  # in cycles of any kind
    unanswered: int = 0  # its cycles since the last one that measured health
    visit_before: tuple[float, float, int] | None = None  # the time, capacity and cycle number at its end

    @property
    def is_checkups(self) -> bool:
        return self.visits > 1 and max(self.visit_count, self.count / self.visits) <= _CHECKUP_CYCLES

    @property
    def level_ah(self) -> float:
        """The first cycle of a visit still shows what went before it, so of two the second counts."""
        return self.recent_ah[-1] if len(self.recent_ah) < 3 else median(self.recent_ah)


def conditions_of(discharge: Discharge, spec: CellSpec) -> Conditions:
    charge = discharge.charge
    logged = charge.top_v > 0 and charge.end_a > 0 and charge.ah > 0.2 * discharge.ah
    top_v, hold_a = (charge.top_v, charge.end_a) if logged else (None, None)
    # A logger that misses the last moment reads high, and the peak of a varying load may overshoot the cut-off.
    is_steady = not discharge.braking_ah and discharge.seconds > 0.95 * (discharge.end_s - discharge.start_s)
    end_v = min(discharge.end_v, spec.min_v) if is_steady and discharge.end_v is not None else None
    return Conditions(discharge.mean_a, discharge.coolest_c, top_v, end_v, hold_a)


def differences(one: Conditions, other: Conditions, spec: CellSpec) -> list[str]:
    """The names of the conditions that are not alike."""
    found = [] if 1 / _RATE_RATIO < one.rate_a / other.rate_a < _RATE_RATIO else ["rate_a"]
    least_hold_a = min(one.hold_a or 0.0, other.hold_a or 0.0)
    for name, a, b, tolerance in (
        ("celsius", one.celsius, other.celsius, _CELSIUS),
        ("top_v", one.top_v, other.top_v, _TOP_SHARE * spec.span_v),
        ("end_v", one.end_v, other.end_v, _END_SHARE * spec.span_v),
        ("hold_a", one.hold_a, other.hold_a, least_hold_a + _HOLD_C * spec.nominal_ah),
    ):
        if a is not None and b is not None and abs(a - b) > tolerance:
            found.append(name)
    return found


def find_series(known: list[Series], now: Conditions, spec: CellSpec) -> Series | None:
    return next((series for series in known if not differences(series.conditions, now, spec)), None)


def add_series(known: list[Series], series: Series, keep: tuple[int | None, ...]) -> None:
    """The one that has been away longest makes room."""
    if len(known) >= _MOST_SERIES:
        known.remove(min((one for one in known if one.id not in keep), key=lambda one: one.last))
    known.append(series)


def extend(series: Series, discharge: Discharge, now: Conditions, is_varied: bool) -> None:
    """`is_varied` says that conditions change all the time, so that a few cycles away mean nothing."""
    away = discharge.number - series.last - 1
    if not series.count or discharge.start_s - series.last_s > APART_S or away >= APART_CYCLES * (1 + 2 * is_varied):
        series.visit_before = (series.last_s, series.level_ah, series.last) if series.count else None
        series.visits, series.visit_count, series.recent_ah = series.visits + 1, 0, []
    series.longest_away = max(series.longest_away, away if series.count else 0)
    series.count, series.visit_count = series.count + 1, series.visit_count + 1
    series.last_s, series.last = discharge.end_s, discharge.number
    series.recent_ah = [*series.recent_ah[1 - FIRST_CYCLES :], discharge.ah]
    if len(series.first_ah) < FIRST_CYCLES and series.visits == 1:
        series.first_ah = [*series.first_ah, discharge.ah]
    pairs = zip(msgspec.structs.astuple(series.conditions), msgspec.structs.astuple(now), strict=True)
    followed = [new if old is None else old if new is None else old + _FOLLOWING * (new - old) for old, new in pairs]
    series.conditions = Conditions(*followed)


def is_rescaled(one: Series, other: Series) -> bool:
    """Whether capacity and current differ by the same factor, so that only the sensor's scale can have changed."""
    factor = other.conditions.rate_a / one.conditions.rate_a
    return not 1 / 1.3 < factor < 1.3 and abs(other.level_ah / one.level_ah / factor - 1) < 0.15


def _is_deeper(one: Series, other: Series, spec: CellSpec) -> bool:
    limits = {"top_v", "end_v"}.intersection(differences(one.conditions, other.conditions, spec))
    return bool(limits) and median(one.first_ah) > 1.03 * median(other.first_ah)


def _is_truer(one: Series, other: Series, spec: CellSpec) -> bool:
    """Whether `other` holds back capacity, by its limits, temperature or rate, in a way that `one` does not."""
    if spec.capacity_from != "auto":
        return spec.capacity_from == "checkups"
    a, b = one.conditions.celsius, other.conditions.celsius
    is_milder = a is not None and b is not None and abs(b - _ROOM_C) > abs(a - _ROOM_C) + 8
    # Slow cycles that have not come back yet may be formation, so they must show more.
    more = median(one.first_ah) / median(other.first_ah) > (1.05 if one.is_checkups else 1.1)
    is_gentler = more and one.conditions.rate_a < other.conditions.rate_a
    return is_milder or is_gentler or _is_deeper(one, other, spec)


def replaces_anchor(series: Series, anchor: Series, spec: CellSpec) -> bool:
    """Whether the series that has just been extended is a better definition of health."""
    if is_rescaled(anchor, series):
        return False
    if anchor.visits == 1 and anchor.count <= _CHECKUP_CYCLES and not _is_truer(anchor, series, spec):
        # The test opened with formation cycles, and these are its everyday ones.
        return series.unanswered >= min(anchor.count + 1, FIRST_CYCLES)
    if spec.capacity_from == "cycles":
        return anchor.is_checkups and series.count > 3 * anchor.count
    if spec.limits_found and _is_deeper(series, anchor, spec) and series.level_ah > 1.1 * median(anchor.first_ah):
        return True  # what looked like full cycles were partial
    return series.is_checkups and not anchor.is_checkups and _is_truer(series, anchor, spec)


def may_carry(series: Series, anchor: Series) -> bool:
    """Whether the anchor seems to have stopped for good, and this series can stand in for it."""
    is_overdue = series.last - anchor.last > 3 * anchor.longest_away
    is_usable = 0.4 < series.level_ah / anchor.level_ah < 2.5 or is_rescaled(anchor, series)
    return series.unanswered >= (3 if is_rescaled(anchor, series) else FIRST_CYCLES) and is_overdue and is_usable
