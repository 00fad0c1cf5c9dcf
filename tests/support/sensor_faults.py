"""What cheap sensors and loggers do to good samples. A `share` is of the way through the samples."""

from dataclasses import replace

import numpy as np

from fadecast.samples import Samples


def offset_current(samples: Samples, offset_a: float) -> Samples:
    return replace(samples, current_a=samples.current_a + offset_a)


def spike_current(samples: Samples, size_a: float, count: int, seed: int = 0) -> Samples:
    """Single readings jump by that much, either way."""
    rng, current_a = np.random.default_rng(seed), samples.current_a.copy()
    current_a[rng.choice(len(samples), count, replace=False)] += size_a * rng.choice([-1, 1], count)
    return replace(samples, current_a=current_a)


def freeze_readings(samples: Samples, share: float, seconds: float) -> Samples:
    """The clock runs on while every reading repeats."""
    rows, first = np.arange(len(samples)), int(share * len(samples))
    rows[first : np.searchsorted(samples.time_s, samples.time_s[first] + seconds)] = first
    return replace(samples[rows], time_s=samples.time_s)


def rescale_current(samples: Samples, share: float, factor: float) -> Samples:
    later = np.arange(len(samples)) >= int(share * len(samples))
    return replace(samples, current_a=samples.current_a * np.where(later, factor, 1))


def unsign_current(samples: Samples) -> Samples:
    return replace(samples, current_a=np.abs(samples.current_a))


def coarsen_time(samples: Samples, tick_s: float = 60.0) -> Samples:
    """Samples keep their order, and several may share a time stamp."""
    return replace(samples, time_s=samples.time_s // tick_s * tick_s)


def report_on_change(samples: Samples, band_a: float, band_v: float) -> Samples:
    """Only samples whose current or voltage has left the band around the last one reported."""
    kept, last_a, last_v = np.zeros(len(samples), bool), np.inf, np.inf
    for row, (a, v) in enumerate(zip(samples.current_a.tolist(), samples.voltage_v.tolist(), strict=True)):
        if abs(a - last_a) > band_a or abs(v - last_v) > band_v:
            kept[row], last_a, last_v = True, a, v
    return samples[kept]
