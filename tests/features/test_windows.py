import numpy as np
import pytest

from fadecast.features.regions import SHARE_NAMES, total_seconds
from fadecast.features.spec import WINDOW_S
from fadecast.features.timeline import timeline
from fadecast_storage import tables
from support.cycles import SPEC, START_S, Cycle, draw
from support.records import all_windows


def summaries(samples):
    return [window.summary for window in all_windows(samples, SPEC)]


def test_windows_start_at_midnight_and_noon_and_know_their_coverage():
    first, second, _ = summaries(draw([1.05] * 22, START_S + 9 * 3600))
    assert first.index * WINDOW_S == START_S
    assert (first.covered_s, second.covered_s) == pytest.approx((3 * 3600, WINDOW_S))


@pytest.mark.parametrize("pause", [Cycle(gap_s=3 * 86400), Cycle(rest_s=3 * 86400)], ids=["silent", "logged"])
def test_a_three_day_pause_ages_the_cell_by_two_hours_at_most(pause):
    steady_s, paused_s = (
        sum(s.active_s for s in summaries(draw([1.05] * 9 + [c] + [1.05] * 9))) for c in (1.05, pause)
    )
    assert abs(paused_s - steady_s) <= 2 * 3600


def test_shares_are_weighted_by_time_not_by_samples():
    samples = draw([1.05] * 14, step_s=10)
    thinned = samples[(samples.current_a <= 0) | (np.arange(len(samples)) % 4 == 0) | (samples.voltage_v > 3.59)]
    dense, sparse = (total_seconds([all_windows(s, SPEC)[0].histogram])[:1500].sum() for s in (samples, thinned))
    assert sparse == pytest.approx(dense, rel=0.01)


def test_storage_and_features_name_the_same_36_shares():
    assert SHARE_NAMES == tables.SHARE_NAMES and len(set(SHARE_NAMES)) == 36


REAL = dict.fromkeys(range(40_000, 40_006), 1000)


@pytest.mark.parametrize("strays", [{0: 1}, {0: 9000, 1: 9000}, {43_000: 1}, {43_000: 500}, {40_020: 2}])
def test_a_wrong_clock_is_off_the_timeline(strays):
    assert timeline(REAL | strays) == list(REAL)


def test_a_test_that_goes_on_after_a_long_break_is_on_the_timeline():
    for resumed in ({40_020: 5}, dict.fromkeys(range(41_000, 41_004), 1000)):
        assert timeline(REAL | resumed) == [*REAL, *resumed]


def test_a_first_sample_alone_is_a_timeline():
    assert timeline({40_000: 1}) == [40_000]
