"""The demo's lab: a dozen simulated cells of two kinds and many ages, whose tests run up to the present."""

from dataclasses import dataclass, replace

import numpy as np

from fadecast.samples import DAY_S, Samples
from fadecast.simulation.cycling import OXIDE_CELL, SimulatedCell, fleet, simulate, true_capacities, true_life_days

# The share of its life that each cell has run, and the hours since its last sample.
_LFP_AGES = ((0.55, 0), (1.03, 0), (0.93, 0), (0.35, 0), (0.76, 0), (0.48, 5), (0.25, 0), (0.68, 0), (0.85, 0))
_OXIDE_AGES = ((1.08, 0), (0.7, 0), (0.45, 0))
_OXIDE_AGEING = 12.0  # for lives of a few weeks, like the LFP cells'
_LFP_STEP_S, _OXIDE_STEP_S = 10.0, 30.0
_GROUP_SIZE = 3
_WINDOW_S = DAY_S / 2
_AHEAD_DAYS = 3.0  # how long the loggers can go on in real time


@dataclass(frozen=True, slots=True)
class DemoCell:
    """One of the demo's cells, with the true life that its forecast is compared with."""

    cell_id: str
    group: str | None
    note: str
    life_days: float
    samples: Samples  # they run on into the future

    def between(self, from_s: float, until_s: float) -> Samples:
        """Return the samples from `from_s` up to, but not including, `until_s`."""
        first, stop = np.searchsorted(self.samples.time_s, [from_s, until_s])
        return self.samples[first:stop]


def demo_cells(now_s: float) -> list[DemoCell]:
    """Make LFP cells that the shipped model suits, grouped by charging rate, and oxide cells with no model."""
    lfp, oxide = fleet(len(_LFP_AGES)), fleet(len(_OXIDE_AGES), like=replace(OXIDE_CELL, ageing=_OXIDE_AGEING))
    by_rate = sorted(lfp, key=lambda cell: cell.charge_policy)
    groups = dict.fromkeys(by_rate[:_GROUP_SIZE], "slower-charge")
    groups |= dict.fromkeys(by_rate[-_GROUP_SIZE:], "faster-charge")
    lab = [
        _run(f"sim-lfp-{number}", groups.get(cell), cell, age, _LFP_STEP_S, now_s)
        for number, (cell, age) in enumerate(zip(lfp, _LFP_AGES, strict=True), 1)
    ]
    return lab + [
        _run(f"sim-oxide-{number}", "oxide", _against_first_capacity(cell), age, _OXIDE_STEP_S, now_s)
        for number, (cell, age) in enumerate(zip(oxide, _OXIDE_AGES, strict=True), 1)
    ]


def _against_first_capacity(cell: SimulatedCell) -> SimulatedCell:
    """A cell with no settings entry ends at a share of its first capacity, so its true life must too."""
    first_ah = float(np.median(true_capacities(cell)[1][:5]))
    return replace(cell, eol_fraction=cell.eol_fraction * first_ah / cell.nominal_ah)


def _run(
    cell_id: str, group: str | None, cell: SimulatedCell, age: tuple[float, float], step_s: float, now_s: float
) -> DemoCell:
    """Simulate a cell's test. It starts a fixed time before the open window, so every demo has the same closed ones."""
    (share, quiet_hours), life_days = age, true_life_days(cell)
    last_s = now_s - quiet_hours * 3600
    start_s = (last_s // _WINDOW_S + 0.5) * _WINDOW_S - 3600 * round(24 * share * life_days)
    samples = simulate(cell, start_s, (last_s - start_s) / DAY_S + (0 if quiet_hours else _AHEAD_DAYS), step_s)
    return DemoCell(cell_id, group, _describe(cell, life_days), life_days, samples)


def _describe(cell: SimulatedCell, life_days: float) -> str:
    steps = ", ".join(f"{rate_c:g}C to {up_to:.0%}" for rate_c, up_to in cell.charge_policy)
    return f"Simulated cell, charged at {steps}. Its true simulated life is {life_days:.1f} days."
