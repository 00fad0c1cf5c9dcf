"""A window's typical cycle, as the figures that the model reads."""

from statistics import median_low

import numpy as np

from fadecast.features.discharges import CURVE_LEVELS, Discharge
from fadecast.features.spec import SAME_RATE, CellSpec

CURVE_NAMES = tuple(f"delivered_percent_{i}" for i in range(len(CURVE_LEVELS)))
PROFILE_NAMES = "capacity_percent", "discharge_c", "discharge_v", "charge_c", "charge_v", "charge_hours", *CURVE_NAMES


def profile(discharges: list[Discharge], spec: CellSpec) -> list[float]:
    """Give a trimmed mean of the full cycles at the usual rate, by PROFILE_NAMES. It is empty if there are none."""
    full = [one for one in discharges if not one.flaw and one.charge.ah > 0]
    usual_a = median_low([one.mean_a for one in full] or [0.0])
    percent = 100 / spec.nominal_ah
    rows = [
        [
            d.ah * percent,
            d.mean_a / spec.nominal_ah,
            d.volt_ah / d.ah,
            d.charge.amp_ah / d.charge.ah / spec.nominal_ah,
            d.charge.volt_ah / d.charge.ah,
            d.charge.seconds / 3600,
            *(ah * percent for ah in d.curve_ah),
            *[d.ah * percent] * (len(CURVE_LEVELS) - len(d.curve_ah)),
        ]
        for d in full
        if 1 / SAME_RATE < d.mean_a / usual_a < SAME_RATE
    ]
    if not rows:
        return []
    trim = (len(rows) + 3) // 6
    typical: list[float] = np.sort(rows, axis=0)[trim : len(rows) - trim].mean(axis=0).tolist()
    return typical
