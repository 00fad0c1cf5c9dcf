"""Time-weighted histograms on a fine fixed grid, from which shares follow for any region bounds.

The grids are part of the database format. Round values (0, 1C, 3.6 V) lie in the middle of a bin.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fadecast.samples import Floats, Samples


@dataclass(frozen=True, slots=True)
class Grid:
    """The bins of one variable. Bin i is centred on `first + i * step`, and the end bins take all beyond them."""

    first: float
    step: float
    size: int
    offset: int  # where this grid starts among all the bins

    def bins(self, values: Floats) -> NDArray[np.intp]:
        """Give each value's bin. One on the edge between two counts in the upper, however its float was rounded."""
        return np.clip((values - self.first) / self.step + 0.500001, 0, self.size - 1).astype(np.intp) + self.offset

    @property
    def centres(self) -> Floats:
        """The value in the middle of each bin."""
        return self.first + self.step * np.arange(self.size, dtype=np.float64)


CURRENT = Grid(-30.0, 0.02, 3001, 0)  # C-rate
VOLTAGE = Grid(0.0, 0.005, 1201, 3001)
TEMPERATURE = Grid(-60.0, 0.1, 2101, 4202)
POWER = Grid(-120.0, 0.05, 4801, 6303)  # C-rate times volts
BIN_COUNT = POWER.offset + POWER.size


@dataclass(frozen=True, slots=True)
class Histogram:
    """The occupied bins of all four grids, in order."""

    bins: NDArray[np.uint16]
    seconds: NDArray[np.float32]


def histogram(samples: Samples, weight_s: Floats, nominal_ah: float) -> Histogram:
    """Add up the seconds that these samples spent in each bin of current, voltage, power and temperature."""
    c_rate = samples.current_a / nominal_ah
    probed = ~np.isnan(samples.temperature_c)
    bins = (
        CURRENT.bins(c_rate),
        VOLTAGE.bins(samples.voltage_v),
        POWER.bins(c_rate * samples.voltage_v),
        TEMPERATURE.bins(samples.temperature_c[probed]),
    )
    weights = (weight_s, weight_s, weight_s, weight_s[probed])
    seconds = np.bincount(np.concatenate(bins), np.concatenate(weights), BIN_COUNT)
    occupied = np.flatnonzero(seconds > 0)
    return Histogram(occupied.astype(np.uint16), seconds[occupied].astype(np.float32))
