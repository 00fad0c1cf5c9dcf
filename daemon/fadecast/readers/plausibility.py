"""Whether samples that were read without fault could have come from a battery."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from fadecast.readers.columns.read_plan import ReadPlan
from fadecast.readers.current_sign import SIGN_WARNING, looks_reversed
from fadecast.samples import Bools, Floats, Samples

_LONGEST_SWEEP_H = 200.0  # twice a charge at C/100
_AT_REST = 0.02  # of the largest current
_SWEEP_OF_RANGE, _SWEEP_OF_VOLTAGE = 0.3, 0.02  # a sweep moves voltage by these shares, which a pulse or noise does not
_TOTAL_OVER_LARGEST, _TOTAL_TOLERANCE = 2.5, 1e-3  # a total dwarfs any one voltage, and may be rounded
_LARGEST_TERM = 1e12  # a larger value would swamp the running total


@dataclass(slots=True)
class TotalsFinder:
    """Finds a spreadsheet's row of totals that has no label, by its voltage being the sum of those above."""

    total_v: float = 0.0
    largest_v: float = 0.0

    def find(self, voltage_v: Floats) -> Bools:
        """Mark the rows of the next block that are totals."""
        known_v = np.where(np.abs(voltage_v) < _LARGEST_TERM, voltage_v, 0.0)
        totals = np.cumsum(np.append(self.total_v, known_v))
        largest = np.maximum.accumulate(np.append(self.largest_v, np.abs(known_v)))
        self.total_v, self.largest_v = totals[-1], largest[-1]
        is_large = np.abs(known_v) > _TOTAL_OVER_LARGEST * largest[:-1]
        return np.asarray(is_large & np.isclose(known_v, totals[:-1], _TOTAL_TOLERANCE, 0))


def watch_for_mistakes(chunks: Iterator[Samples], plan: ReadPlan) -> Generator[Samples, None, list[str]]:
    """Pass the samples on, and at their end return warnings of a wrong sign or a wrong unit of time."""
    reversed_less_right_rows, sweep_h, warnings = 0, np.inf, []
    for samples in chunks:
        reversed_less_right_rows += len(samples) * (1 if looks_reversed(samples.current_a, samples.voltage_v) else -1)
        if len(samples) and not plan.dates and "time" not in plan.options.units:
            sweep_h = min(sweep_h, _typical_sweep_h(samples))
        yield samples
    if reversed_less_right_rows > 0:
        warnings.append("warning: " + SIGN_WARNING.format("drop" if plan.options.discharge_positive else "add"))
    if _LONGEST_SWEEP_H < sweep_h < np.inf and (elapsed := plan.columns.elapsed):
        unit = "ms" if plan.units["time"] == "s" else "s"
        warnings.append(
            f"warning: a charge or discharge takes {sweep_h:,.0f} h, so {elapsed.heading} may not be in "
            f"{plan.units['time']}; if it is in {unit}, give --unit time={unit}"
        )
    return warnings


def _typical_sweep_h(samples: Samples) -> float:
    """Measure the median sweep, which is a stretch of one-way current that covers much of the voltage range."""
    current_a, voltage_v = samples.current_a, samples.voltage_v
    way = np.sign(current_a) * (np.abs(current_a) > _AT_REST * np.abs(current_a).max())
    firsts = np.flatnonzero(np.diff(way, prepend=2))
    lasts = np.append(firsts[1:], len(way)) - 1
    least_v = max(_SWEEP_OF_RANGE * np.ptp(voltage_v), _SWEEP_OF_VOLTAGE * np.abs(voltage_v).max())
    sweeps = (way[firsts] != 0) & (np.abs(voltage_v[lasts] - voltage_v[firsts]) > least_v)
    hours = (samples.time_s[lasts] - samples.time_s[firsts])[sweeps] / 3600
    return float(np.median(hours)) if len(hours) else np.inf
