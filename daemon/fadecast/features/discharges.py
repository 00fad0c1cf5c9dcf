"""A discharge and the charge before it. Their layout is part of the database format."""

from enum import IntEnum

import msgspec
import numpy as np

from fadecast.samples import DAY_S

CURVE_LEVELS = np.linspace(0.85, 0.1, 16)  # of the voltage span, above the minimum
CYCLE_FIGURES = (
    *("end_s", "capacity", "refill", "rate", "temperature_c", "top_v", "end_v", "hold_a", "rest_days"),
    *("flaw", "busy_s", "sample_count"),
)
_LOGGED_CHARGE = 0.2  # of the discharge: a smaller charge was mostly not logged, and shows no conditions
_STEADY = 0.95  # current flows for this share of a steady discharge


class Flaw(IntEnum):
    """Why a discharge is not a full cycle."""

    NONE = 0
    GAP = 1
    CHARGE_CUT_SHORT = 2
    DISCHARGE_CUT_SHORT = 3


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
    end_s: float = 0.0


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
    braking_ah: float = 0.0
    seconds: float = 0.0  # for which current flowed
    end_v: float | None = None  # the lowest at which a run ended
    coolest_c: float | None = None  # the nearest that the cell comes to its chamber's temperature
    celsius_ah: float = 0.0
    probed_ah: float = 0.0
    step_va: float = 0.0  # sums over its steps of current, for the resistance
    step_aa: float = 0.0
    throughput_ah: float = 0.0
    samples: int = 0

    @property
    def mean_a(self) -> float:
        """The size of the mean current while the cell was discharging."""
        return self.amp_ah / (self.ah + self.braking_ah)

    @property
    def flaw(self) -> Flaw:
        """Why this is not a full cycle, if it is not."""
        if self.broken:
            return Flaw.GAP
        if not self.charge.reached_top:
            return Flaw.CHARGE_CUT_SHORT
        return Flaw.NONE if self.reached_bottom else Flaw.DISCHARGE_CUT_SHORT


def cycle_figures(discharges: list[Discharge]) -> bytes:
    """Pack what health is judged by, with a row of CYCLE_FIGURES for each discharge and NaN for what is not known."""
    rows = []
    for one in discharges:
        charge = one.charge
        is_logged = charge.top_v > 0 and charge.end_a > 0 and charge.ah > _LOGGED_CHARGE * one.ah
        # The peak of a varying load may overshoot the cut-off, so only a steady load shows where that is.
        is_steady = not one.braking_ah and one.seconds > _STEADY * (one.end_s - one.start_s)
        rows.append(
            (
                *(one.end_s, one.ah, charge.ah if charge.reached_top and charge.whole and not one.broken else None),
                *(one.mean_a, one.coolest_c, charge.top_v if is_logged else None),
                *(one.end_v if is_steady or one.flaw else None, charge.end_a if is_logged else None),
                (one.start_s - charge.end_s) / DAY_S if charge.end_s else None,
                *(one.flaw, one.seconds + charge.seconds, one.samples),
            )
        )
    return np.array(rows, "<f8").tobytes()
