import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fadecast.simulation.cycling import SimulatedCell, simulate
from fadecast_storage import codec

readings = st.floats(-1e6, 1e6)
rows = st.lists(st.tuples(st.floats(-1e10, 2.5e11), readings, readings, st.floats()), min_size=1, max_size=40)
few_values = st.lists(st.tuples(*[st.integers(0, 2)] * 4), min_size=1, max_size=30)


@given(rows)
def test_any_block_reads_back_exactly(rows):
    ticks = codec.to_ticks(np.array(rows))
    assert (codec.decode(codec.encode(ticks)) == ticks).all()


@given(few_values, few_values)
def test_ordering_and_removing_repeats_agree_with_python_sets(some, known):
    ordered = codec.in_order(np.array(some))
    assert list(map(tuple, ordered)) == sorted(set(some))
    assert list(map(tuple, codec.without(ordered, np.array(known)))) == sorted(set(some) - set(known))


def test_values_come_back_as_the_numbers_that_were_sent():
    values = np.array([[1767225600.123456, -4.400000001, 3.150001, 31.257], [1767225601.0, 2e-9, 0.0, np.nan]])
    np.testing.assert_array_equal(codec.to_columns(codec.to_ticks(values)).T, values)


def test_even_noise_in_every_digit_takes_under_16_bytes_a_sample():
    values = np.array(simulate(SimulatedCell(), 1.7e9, 0.5).columns).T
    noisy = values + np.random.default_rng(0).normal(0, [0.5, 0.01, 0.01, 0.1], values.shape)
    assert len(codec.encode(codec.to_ticks(noisy))) / len(values) < 14
