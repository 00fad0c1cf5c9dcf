"""Whether samples that were read without fault could have come from a battery."""

from dataclasses import dataclass

import numpy as np

from fadecast.readers.columns.read_plan import Plan
from fadecast.readers.current_sign import SIGN_WARNING, looks_reversed
from fadecast.readers.recording import ReadReport
from fadecast.samples import Bools, Floats, Samples

_LONGEST_SWEEP_H = 200.0  # twice a charge at C/100


@dataclass(slots=True)
class Sums:
    """Finds a spreadsheet's row of totals that has no label, by its voltage being the sum of those above."""

    total_v: float = 0.0
    largest_v: float = 0.0

    def find(self, voltage_v: Floats) -> Bools:
        known_v = np.where(np.abs(voltage_v) < 1e12, voltage_v, 0.0)
        totals = np.cumsum(np.append(self.total_v, known_v))
        largest = np.maximum.accumulate(np.append(self.largest_v, np.abs(known_v)))
        self.total_v, self.largest_v = totals[-1], largest[-1]
        return np.asarray((np.abs(known_v) > 2.5 * largest[:-1]) & np.isclose(known_v, totals[:-1], 1e-3, 0))


@dataclass(slots=True)
class Watch:
    """Gathers evidence of a wrong sign or a wrong unit of time as a file's samples go by."""

    plan: Plan
    reversed_rows: int = 0  # less those that look right
    sweep_h: float = np.inf  # the shortest typical length of a charge or a discharge

    def see(self, samples: Samples) -> None:
        self.reversed_rows += len(samples) * (1 if looks_reversed(samples.current_a, samples.voltage_v) else -1)
        if len(samples) and not self.plan.stamps and "time" not in self.plan.options.units:
            self.sweep_h = min(self.sweep_h, _typical_sweep_h(samples))

    def warn(self, report: ReadReport) -> None:
        if self.reversed_rows > 0:
            report.say("warning: " + SIGN_WARNING.format("drop" if self.plan.options.discharge_positive else "add"))
        if _LONGEST_SWEEP_H < self.sweep_h < np.inf and (elapsed := self.plan.layout.elapsed):
            unit = "ms" if self.plan.units["time"] == "s" else "s"
            report.say(
                f"warning: a charge or discharge takes {self.sweep_h:,.0f} h, so {elapsed.heading} may not be in "
                f"{self.plan.units['time']}; if it is in {unit}, give --unit time={unit}"
            )


def _typical_sweep_h(samples: Samples) -> float:
    """The median length of the stretches of one-way current that cover much of the voltage range, if any do."""
    current_a, voltage_v = samples.current_a, samples.voltage_v
    way = np.sign(current_a) * (np.abs(current_a) > 0.02 * np.abs(current_a).max())
    firsts = np.flatnonzero(np.diff(way, prepend=2))
    lasts = np.append(firsts[1:], len(way)) - 1
    moved_v = np.abs(voltage_v[lasts] - voltage_v[firsts])
    sweeps = (way[firsts] != 0) & (moved_v > max(0.3 * np.ptp(voltage_v), 0.02 * np.abs(voltage_v).max()))
    hours = (samples.time_s[lasts] - samples.time_s[firsts])[sweeps] / 3600
    return float(np.median(hours)) if len(hours) else np.inf
