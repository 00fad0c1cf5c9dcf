"""A window's typical cycle, as the figures that the model reads."""

import numpy as np

from fadecast.features.discharges import CURVE_LEVELS, Discharge
from fadecast.features.spec import CellSpec

CURVE_NAMES = tuple(f"delivered_percent_{i}" for i in range(len(CURVE_LEVELS)))
PROFILE_NAMES = "capacity_percent", "discharge_c", "discharge_v", "charge_c", "charge_v", "charge_hours", *CURVE_NAMES


def profile(discharges: list[Discharge], spec: CellSpec) -> list[float]:
    """Give a trimmed mean of these reference cycles, in the order of PROFILE_NAMES. It is empty if there are none."""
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
        for d in discharges
        if d.is_comparable and d.charge.ah > 0
    ]
    if not rows:
        return []
    trim = (len(rows) + 3) // 6
    typical: list[float] = np.sort(rows, axis=0)[trim : len(rows) - trim].mean(axis=0).tolist()
    return typical
