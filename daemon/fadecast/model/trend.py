"""A rough end of life from a cell's own capacity alone, for when no model applies."""

import numpy as np

from fadecast.model.calibration import Line
from fadecast.samples import Floats

# A knee can end a life many times sooner than a straight line says, and fade that slows, a few times later.
_SOONER, _LATER = 12.0, 3.0
_FARTHEST_AGES = 5.0  # a line that takes longer than this many times the cell's age says nothing
_LEAST_WINDOWS = 4


def fade_rate(age: Floats, soh: Floats, share: float) -> float:
    """Loss a day on test over the last share of the age, from medians so that outliers cannot pull it."""
    count = max(int((age >= (1 - share) * age[-1]).sum()), min(_LEAST_WINDOWS, len(age)))
    half = count // 2
    if not half:
        return 0.0
    loss, days = soh[-count:][:half] - soh[-half:], age[-half:] - age[-count:][:half]
    return float(np.median(loss / np.maximum(days, 1e-6)))


def trend_band(age: Floats, soh: Floats, threshold: float) -> list[Line] | None:
    """Low, likeliest and high curves from the measured windows so far. None if there is too little fade to go by."""
    if len(age) < _LEAST_WINDOWS:
        return None
    slow, fast = sorted(fade_rate(age, soh, share) for share in (0.15, 0.6))
    headroom = max(float(soh[-1]) - threshold, 0.01)
    if fast * _FARTHEST_AGES * age[-1] < headroom:
        return None
    likeliest = headroom / fast
    # A rest can give back weeks of loss, so even a cell at the threshold may have long to go.
    latest = _LATER * headroom / max(slow, fast / 2) + 0.4 * age[-1]
    # Early fade often slows as the square root of time.
    lost = max(float(soh.max() - soh[-1]), 0.1 * headroom)
    latest = max(latest, _LATER * age[-1] * ((1 + headroom / lost) ** 2 - 1))
    ends = (min(likeliest / _SOONER, 0.2 * age[-1]), likeliest, latest)
    start = threshold + headroom
    return [(np.array([0, days * start / headroom]), np.array([start, 0.0])) for days in ends]
