"""A discharge and the charge before it. Their layout is part of the database format."""

import msgspec
import numpy as np

CURVE_LEVELS = np.linspace(0.85, 0.1, 16)  # of the voltage span, above the minimum


class Charge(msgspec.Struct, array_like=True):
    """All charging since the last discharge. Sums are weighted by charge."""

    ah: float = 0.0
    seconds: float = 0.0
    volt_ah: float = 0.0
    amp_ah: float = 0.0
    end_a: float = 0.0
    reached_top: bool = False
    top_v: float = 0.0
    whole: bool = True  # no gap has hidden any of it


class Discharge(msgspec.Struct, array_like=True):
    """All that flowed out between two real charges. Sums are weighted by charge."""

    start_s: float
    charge: Charge  # the one before it
    end_s: float = 0.0
    ah: float = 0.0  # net
    volt_ah: float = 0.0  # net, so watt-hours
    amp_ah: float = 0.0
    curve_ah: list[float] = []  # delivered when the voltage first fell to each of CURVE_LEVELS
    reached_bottom: bool = False
    broken: bool = False  # part of it is missing or scrambled
    is_full: bool = False
    is_comparable: bool = False  # it measured health when it happened
    braking_ah: float = 0.0
    seconds: float = 0.0  # for which current flowed
    end_v: float | None = None  # the lowest at which a run ended
    coolest_c: float | None = None  # the nearest that the cell comes to its chamber's temperature
    celsius_ah: float = 0.0
    probed_ah: float = 0.0
    step_va: float = 0.0  # sums over its steps of current, for the resistance
    step_aa: float = 0.0
    number: int = 0
    throughput_ah: float = 0.0
    series: int | None = None  # see `series`
    carried_ah: float | None = None  # its capacity in the terms of that series, if it only stands in for it
    samples: int = 0

    @property
    def mean_a(self) -> float:
        """The size of the mean current while the cell was discharging."""
        return self.amp_ah / (self.ah + self.braking_ah)


from enum import IntEnum
class Flaw(IntEnum):
    NONE = 0
    GAP = 1
    CHARGE_CUT_SHORT = 2
    DISCHARGE_CUT_SHORT = 3
