"""Cycles drawn with a ruler, whose capacities are known exactly."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fadecast.features.spec import CellSpec
from fadecast.samples import Samples

START_S = 1_767_225_600.0  # 2026-01-01T00:00Z
SPEC = CellSpec(nominal_ah=1.1, min_v=2.0, max_v=3.6)


@dataclass(frozen=True)
class Cycle:
    ah: float = 1.05
    amps: float = 2.2
    bottom_v: float = 2.0
    top_v: float = 3.6
    charge_end_a: float = 0.05
    rest_s: float = 60.0
    gap_s: float = 0.0  # with no samples, after the rest


def draw(cycles, start_s=START_S, step_s=30.0):
    """Each cycle is a charge, a discharge and a rest, logged at both ends of every step. A number is a capacity."""
    parts, now_s = [], start_s
    for one in (c if isinstance(c, Cycle) else Cycle(c) for c in cycles):
        for seconds, amps, volts in (
            (one.ah / 2.2 * 3600, (2.2, 2.2), (2.9, one.top_v)),
            (120.0, (2.2, one.charge_end_a), (one.top_v, one.top_v)),
            (one.ah / one.amps * 3600, (-one.amps, -one.amps), (3.3, one.bottom_v)),
            (one.rest_s, (0.0, 0.0), (2.6, 2.7)),
        ):
            share = np.linspace(0, 1, int(seconds / step_s) + 3)
            parts.append([now_s + share * seconds, np.interp(share, (0, 1), amps), np.interp(share, (0, 1), volts)])
            now_s += seconds + 0.001
        now_s += one.gap_s
    time_s, current_a, voltage_v = np.concatenate(parts, axis=1)
    return Samples(time_s.round(3), current_a.round(5), voltage_v.round(5), np.full(len(time_s), 30.0))


def fading(first_ah, last_ah, count):
    return np.linspace(first_ah, last_ah, count).tolist()


def shifted(samples, seconds):
    return replace(samples, time_s=samples.time_s + seconds)


def sample(time_s, current_a=0.0, voltage_v=3.3, temperature_c=30.0):
    return Samples(*np.array([[time_s], [current_a], [voltage_v], [temperature_c]]))


def documents(samples):
    """As a logger would send them, one at a time."""
    names = ("time", "current", "voltage", "temperature")
    return [dict(zip(names, row, strict=True)) for row in np.array(samples.columns).T.tolist()]


def write_parquet(path, samples):
    """As Battery Data Format."""
    names = ("unix_time_second", "current_ampere", "voltage_volt", "surface_temperature_celsius")
    pd.DataFrame(dict(zip(names, samples.columns, strict=True))).to_parquet(path)
    return path
