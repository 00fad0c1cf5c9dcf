"""One cell's samples as columns, the form in which readers, features and the simulator pass them around."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

DAY_S = 86_400.0


@dataclass(frozen=True, slots=True)
class Samples:
    """Samples as equal-length columns. Time is Unix seconds, charge is positive, and a missing temperature is NaN."""

    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | Bools | Ints) -> "Samples":
        return Samples(*(column[rows] for column in self.columns))

    @property
    def columns(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Return time, current, voltage and temperature, in that order."""
        return self.time_s, self.current_a, self.voltage_v, self.temperature_c


def join_samples(parts: Sequence[Samples]) -> Samples:
    """Put the parts end to end, without sorting them. No parts give no samples."""
    if not parts:
        return Samples(*np.empty((4, 0)))
    return Samples(*(np.concatenate(column) for column in zip(*(p.columns for p in parts), strict=True)))
