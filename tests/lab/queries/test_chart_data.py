import numpy as np
import pytest

from fadecast.lab.queries.listing import thinned
from fadecast.lab.queries.voltage_curves import half_cycle_curves
from fadecast.samples import Samples


def at_one_ampere(sign, ah, volts):
    return Samples(3600 * ah, np.full(len(ah), float(sign)), volts, np.full(len(ah), np.nan))


@pytest.mark.parametrize("sign", [1, -1])
def test_dqdv_finds_a_known_peak_through_noise(sign):
    volts = np.linspace(3.0, 4.2, 4000)
    ah = (volts - 3) + 0.5 * (1 + np.tanh((volts - 3.7) / 0.05))  # 1 Ah/V, and a peak of 10 more at 3.7 V
    logged_ah = np.linspace(0, ah[-1], 700)
    noisy = np.interp(logged_ah, ah, volts)[::sign] + np.random.default_rng(0).normal(0, 0.001, 700)
    half = half_cycle_curves(at_one_ampere(sign, logged_ah, noisy), sign)
    slope = sign * np.array(half.dqdv_ah_per_v)
    assert half.dqdv_voltage_v[slope.argmax()] == pytest.approx(3.7, abs=0.01)
    assert (slope.max(), np.median(slope)) == pytest.approx((11, 1), rel=0.08)
    assert half.capacity_ah[-1] == pytest.approx(2.2, abs=1e-3)


def test_a_voltage_hold_is_no_peak_and_a_rest_is_no_curve():
    ah = np.linspace(0, 1.5, 300)
    half = half_cycle_curves(at_one_ampere(1, ah, np.minimum(3.2 + ah, 4.2)), 1)
    assert max(half.dqdv_ah_per_v) == pytest.approx(1, rel=0.05)
    assert half_cycle_curves(at_one_ampere(0, ah, 3.2 + ah), 1) is None


@pytest.mark.parametrize("count", [0, 1, 100, 101, 20_000])
def test_thinning_keeps_the_order_and_the_last_row(count):
    rows = list(range(count))
    kept = thinned(rows, 100)
    assert kept == sorted(kept) and kept[-1:] == rows[-1:] and min(count, 50) <= len(kept) <= 100
