"""Writing samples as Battery Data Format CSV."""

from collections.abc import Iterable
from typing import TextIO

import numpy as np

from fadecast.samples import Samples

HEADER = "Test Time / s,Voltage / V,Current / A,Unix Time / s,Surface Temperature / degC"
_DECIMALS = (6, 6, 9, 6, 3, 0)  # of each of those columns and the cycle, as storage keeps them
_ROWS_AT_ONCE = 50_000


def write_csv(chunks: Iterable[Samples], out: TextIO) -> None:
    """Write samples at storage's resolution, so that importing the result stores the same ones.

    Nothing is written before the first chunk arrives: a file that cannot be read leaves no output.
    """
    first_s, has_cycles = None, False
    for chunk in chunks:
        for start in range(0, len(chunk), _ROWS_AT_ONCE):
            part = chunk[start : start + _ROWS_AT_ONCE]
            if first_s is None:
                first_s, has_cycles = part.time_s[0], part.cycle is not None
                out.write(HEADER + ",Cycle Count / 1" * has_cycles + "\n")
            columns = [part.time_s - first_s, part.voltage_v, part.current_a, part.time_s, part.temperature_c]
            columns += [np.full(len(part), np.nan) if part.cycle is None else part.cycle] * has_cycles
            # Adding zero turns -0.0 into 0.0.
            texts = [map(repr, (np.round(one, n) + 0.0).tolist()) for one, n in zip(columns, _DECIMALS, strict=False)]
            out.write("\n".join(map(",".join, zip(*texts, strict=True))).replace("nan", "") + "\n")
    if first_s is None:
        out.write(HEADER + "\n")
