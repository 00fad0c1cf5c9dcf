"""One cell's samples as columns, the form in which readers, features and the simulator pass them around."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

DAY_S = 86_400.0
DEFAULT_START_S = 946_684_800.0  # 2000-01-01 00:00 UTC, for a file with no date anywhere


@dataclass(frozen=True, slots=True)
class Samples:
    """Samples as equal-length columns. Time is Unix seconds, charge is positive, and a missing temperature is NaN."""

    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    cycle: Floats | None = None  # the cycler's own number for each sample's cycle, if it gives one; NaN where blank

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | Bools | Ints) -> "Samples":
        time_s, current_a, voltage_v, temperature_c = (column[rows] for column in self.columns)
        return Samples(time_s, current_a, voltage_v, temperature_c, None if self.cycle is None else self.cycle[rows])

    @property
    def columns(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Return time, current, voltage and temperature, in that order."""
        return self.time_s, self.current_a, self.voltage_v, self.temperature_c


def join_samples(parts: Sequence[Samples]) -> Samples:
    """Put the parts end to end, without sorting them. No parts give no samples."""
    if not parts:
        return Samples(*np.empty((4, 0)))
    columns = [np.concatenate(column) for column in zip(*(part.columns for part in parts), strict=True)]
    if any(part.cycle is not None for part in parts):
        columns.append(np.concatenate([np.full(len(p), np.nan) if p.cycle is None else p.cycle for p in parts]))
    return Samples(*columns)
