"""The voltage curve and dQ/dV of chosen cycles, from a cell's stored samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from fadecast.features.spec import WINDOW_S
from fadecast.pipeline.stored_formats import to_samples
from fadecast.samples import DAY_S, Floats, Samples, join_samples
from fadecast.workspace import Lab, find_cell
from fadecast_storage import samples
from fadecast_storage.views import queries
from fadecast_storage.views.queries import DischargeSpan

_SPREAD_CYCLES = 5  # as many lines as can be told apart
_LONGEST_S = 5 * DAY_S  # of a charge or a discharge: C/100 fits, and months of storage before a check-up are not read
_REST_SHARE = 0.005  # of the largest current: less is a sensor's offset at rest
_POINTS, _VOLTAGE_BINS = 300, 240  # about one for every two pixels of a chart
_SMOOTHING = np.hanning(7) / np.hanning(7).sum()  # over about 1 % of the voltage range
_HOLD_BINS = 3  # at the end of the range, where a constant-voltage hold would pile up into a false peak


# Holds the voltage curve and dQ/dV of one charge or discharge. A docstring would change the OpenAPI text.
@dataclass(frozen=True, slots=True)
class HalfCycle:
    capacity_ah: list[float]  # since it began
    voltage_v: list[float]
    dqdv_voltage_v: list[float]
    dqdv_ah_per_v: list[float]  # negative on discharge


# Holds the curves of one cycle's charge and discharge. A docstring would change the OpenAPI text.
@dataclass(frozen=True, slots=True)
class CycleCurves:
    cycle: int
    charge: HalfCycle | None
    discharge: HalfCycle


def cycle_curves(lab: Lab, cell_id: str, numbers: Sequence[int] = ()) -> list[CycleCurves]:
    """Return the curves of these cycles, or of five from across the life. One with no stored samples is left out."""
    with lab.db.read() as connection:
        cell = find_cell(connection, cell_id)
        spans = queries.discharge_spans(connection, cell.id)
        kept = [one for one in spans if not cell.pruned_from <= one.start_s // WINDOW_S < cell.pruned_until]
        wanted = set(numbers) or _spread([one for one in kept if one.is_reference] or kept)

        @cache
        def window(index: int) -> Samples:
            return to_samples(samples.load_window(connection, cell.id, index))

        def between(from_s: float, until_s: float) -> Samples:
            from_s = max(from_s, until_s - _LONGEST_S)
            found = join_samples([window(k) for k in range(int(from_s // WINDOW_S), int(until_s // WINDOW_S) + 1)])
            return found[(found.time_s >= from_s) & (found.time_s <= until_s)]

        return [
            CycleCurves(span.cycle, half_cycle_curves(between(before_s, span.start_s), 1), discharge)
            for before_s, span in zip([-np.inf, *(one.end_s for one in spans)], spans, strict=False)
            if span.cycle in wanted and (discharge := half_cycle_curves(between(span.start_s, span.end_s), -1))
        ]


def _spread(spans: Sequence[DischargeSpan]) -> set[int]:
    return {spans[round(at)].cycle for at in np.linspace(0, len(spans) - 1, _SPREAD_CYCLES)} if spans else set()


def half_cycle_curves(part: Samples, sign: int) -> HalfCycle | None:
    """Return the curves of the charge (sign 1) or the discharge (-1) among these samples, without its rests."""
    current_a = sign * part.current_a
    flowing = current_a > _REST_SHARE * current_a.max(initial=0)
    if flowing.sum() < 3:
        return None
    steps_ah = np.diff(part.time_s) * (current_a[1:] + current_a[:-1]) / 7200
    # Braking in a drive cycle puts charge back, so the curve goes on only once that has been drawn again.
    net_ah = np.r_[0, np.cumsum(steps_ah)][flowing]
    ah, first = np.unique(np.maximum.accumulate(net_ah - net_ah[0]), return_index=True)
    volts = part.voltage_v[flowing][first]
    if len(ah) < 3 or not np.ptp(volts):
        return None
    shown = np.unique(np.linspace(0, len(ah) - 1, _POINTS).round().astype(int))
    at_v, slope = _dqdv(ah, volts, sign)
    return HalfCycle(*(column.round(5).tolist() for column in (ah[shown], volts[shown], at_v, slope)))


def _dqdv(ah: Floats, volts: Floats, sign: int) -> tuple[Floats, Floats]:
    """Count the charge that passed in each step of voltage. Unlike a derivative, this stays finite on a plateau."""
    count = 50 * _VOLTAGE_BINS
    counts, edges = np.histogram(np.interp(np.linspace(0, ah[-1], count), ah, volts), _VOLTAGE_BINS)
    kept = slice(None, -_HOLD_BINS) if sign > 0 else slice(_HOLD_BINS, None)
    slope = sign * counts[kept] * ah[-1] / count / (edges[1] - edges[0])
    smooth = np.convolve(np.pad(slope, len(_SMOOTHING) // 2, "edge"), _SMOOTHING, "valid")
    return ((edges[1:] + edges[:-1]) / 2)[kept], smooth
