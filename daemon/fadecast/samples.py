"""One cell's samples as columns: the currency of readers, payloads, features and the simulator."""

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
    """Equal-length columns. Time is Unix seconds, charge is positive, and a missing temperature is NaN."""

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
        return self.time_s, self.current_a, self.voltage_v, self.temperature_c


def join_samples(parts: Sequence[Samples]) -> Samples:
    """The parts end to end, unsorted. No parts give no samples."""
    if not parts:
        return Samples(*np.empty((4, 0)))
    return Samples(*(np.concatenate(column) for column in zip(*(p.columns for p in parts), strict=True)))
