"""The demo's lab: a dozen simulated cells at different ages, whose tests run up to the present."""

from dataclasses import dataclass

import numpy as np

from fadecast.samples import DAY_S, Samples
from fadecast.simulation.cycling import SimulatedCell, fleet, simulate, true_life_days

# The share of its life that each cell has run, and the hours since its logger last spoke.
_AGES = (
    (0.55, 0), (1.03, 0), (0.93, 0), (0.35, 0), (0.76, 0), (0.48, 5),
    (0.25, 0), (0.68, 0), (0.85, 0), (0.60, 0), (0.18, 0), (0.42, 0),
)  # fmt: skip
_WINDOW_S = DAY_S / 2
_AHEAD_DAYS = 3.0  # how long the loggers can go on in real time


@dataclass(frozen=True, slots=True)
class DemoCell:
    cell_id: str
    note: str
    life_days: float
    samples: Samples  # the future's too

    def between(self, from_s: float, until_s: float) -> Samples:
        first, stop = np.searchsorted(self.samples.time_s, [from_s, until_s])
        return self.samples[first:stop]


def demo_cells(now_s: float) -> list[DemoCell]:
    """Tests start at a fixed distance from the open window's middle, so every run has the same closed windows."""
    lab = []
    for number, (cell, (share, quiet_hours)) in enumerate(zip(fleet(len(_AGES)), _AGES, strict=True), 1):
        life_days = true_life_days(cell)
        last_s = now_s - quiet_hours * 3600
        start_s = (last_s // _WINDOW_S + 0.5) * _WINDOW_S - 3600 * round(24 * share * life_days)
        samples = simulate(cell, start_s, (last_s - start_s) / DAY_S + (0 if quiet_hours else _AHEAD_DAYS))
        lab.append(DemoCell(f"simulated-{number:02}", _describe(cell, life_days), life_days, samples))
    return lab


def _describe(cell: SimulatedCell, life_days: float) -> str:
    steps = ", ".join(f"{rate_c:g}C to {up_to:.0%}" for rate_c, up_to in cell.charge_policy)
    return f"Simulated cell, charged at {steps}. Its true simulated life is {life_days:.1f} days."
