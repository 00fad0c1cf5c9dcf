"""A topic for each quantity."""

import json
import math
import random
from itertools import pairwise, permutations

import pytest

from fadecast.ingest.decoder import Decoder
from fadecast.ingest.joining import pack_joiner, unpack_joiner
from fadecast.ingest.message import Message
from fadecast.settings import Source

T = 1767225600.0
PAIR = {"current_topic": "{cell_id}/I", "voltage_topic": "{cell_id}/U"}
TRIO = PAIR | {"temperature_topic": "{cell_id}/T"}


def join(events, source=PAIR, cuts=(), until_s=math.inf, prefix="c/"):
    """Events are (seconds, topic's end, payload). Before each one in `cuts`, time passes and all is reloaded."""
    messages = [Message(prefix + q, (v if isinstance(v, str) else json.dumps(v)).encode(), T + s) for s, q, v in events]
    edges, joiners, flat, refused = [0, *cuts, len(events)], {}, [], []
    for start, end in pairwise(edges):
        batch = Decoder([Source(**source)]).decode(messages[start:end])
        batch.join(joiners, messages[end].arrived_s if end < len(events) else T + until_s)
        joiners = {name: unpack_joiner(pack_joiner(joiner)) for name, joiner in joiners.items()}
        flat += [None if math.isnan(v) else v for v in batch.values.get("c", [])]
        refused += batch.refusal_counts.elements()
    rows = [(round(flat[at] - T, 3), *flat[at + 1 : at + 4]) for at in range(0, len(flat), 4)]
    return [row if "temperature_topic" in source else row[:3] for row in rows], sorted(refused)


@pytest.mark.parametrize("order", list(permutations("IUT")))
@pytest.mark.parametrize("period_s", [0.03, 1, 10, 300])
def test_readings_sent_together_are_one_sample_in_any_order(order, period_s):
    base = {"I": -1, "U": 3, "T": 20}
    events = [(n * period_s + at / 100, q, base[q] + n) for n in range(4) for at, q in enumerate(order)]
    rows, refused = join(events, TRIO, until_s=events[-1][0])
    assert [row[1:] for row in rows] == [(n - 1, n + 3, n + 20) for n in range(4)] and not refused
    assert [row[0] for row in rows] == [round(s, 3) for s, q, _ in events if q == "I"]


@pytest.mark.parametrize("payload", ["3.7", "+3.7\n", '"3.7"', {"value": 3.7}, {"voltage": "3.7"}, "m value=3.7"])
def test_a_reading_is_bare_or_in_an_object(payload):
    assert join([(0, "I", -1), (0, "U", payload)]) == ([(0, -1, 3.7)], [])


def test_units_and_sign_apply():
    source = TRIO | {"current_unit": "mA", "voltage_unit": "mV", "temperature_unit": "F"}
    events = [(0, "I", 1500), (0, "U", 3700), (0, "T", 32)]
    assert join(events, source | {"current_sign": "discharge-positive"}) == ([(0, -1.5, 3.7, 0)], [])


def test_sensors_that_take_turns_are_paired():
    events = [(0, "I", 1), (4, "U", 3.1), (10, "I", 2), (14, "U", 3.2)]
    assert join(events) == ([(0, 1, 3.1), (10, 2, 3.2)], [])


def test_a_pair_that_a_restart_splits_is_joined_and_so_is_the_queue_behind_it():
    events = [(0, "I", 1), (12, "U", 3.1), (12.01, "I", 2), (12.02, "U", 3.2), (12.03, "I", 3), (12.04, "U", 3.3)]
    assert join(events, cuts=[1]) == ([(0, 1, 3.1), (12.01, 2, 3.2), (12.03, 3, 3.3)], [])


@pytest.mark.parametrize("order", ["IUT", "TUI"])
def test_a_queue_that_the_broker_sends_in_runs_from_each_topic_pairs_off_in_order(order):
    runs = [(q, numbers) for numbers in (range(40), range(40, 50)) for q in order]
    events = [(at / 10 + n / 1e5, q, n) for at, (q, numbers) in enumerate(runs) for n in numbers]
    rows, refused = join(events, TRIO, cuts=[30, 100])
    assert [row[1:] for row in rows] == [(n, n, n) for n in range(50)] and not refused


@pytest.mark.parametrize("period_s", [1, 10])
def test_a_lost_message_does_not_shift_later_pairs(period_s):
    events = [(n * period_s + lag, q, n) for n in range(4) for lag, q in ((0, "I"), (0.01, "U")) if (n, q) != (1, "I")]
    rows, refused = join(events)
    assert [row[1:] for row in rows] == [(0, 0), (0, 1), (2, 2), (3, 3)] and not refused


def test_a_value_that_is_sent_only_on_change_is_held_but_not_for_ever():
    events = [(0, "T", 20), (5, "I", -1), (5, "U", 3.7), (65, "U", 3.6), (125, "U", 3.5), (1000, "U", 3.4)]
    assert join(events, TRIO) == ([(5, -1, 3.7, 20), (65, -1, 3.6, 20), (125, -1, 3.5, 20)], ["unpaired"])
    assert join(events, TRIO | {"hold_minutes": 60})[0][-1] == (1000, -1, 3.4, 20)


def test_readings_before_the_others_first_one_are_kept():
    assert join([(0, "I", 1), (1, "I", 2), (2, "U", 3.7)]) == ([(0, 1, 3.7), (1, 2, 3.7)], [])


@pytest.mark.parametrize("failure", ["nan", "None", "", "unavailable", {"value": None}])
def test_a_failed_sensor_is_not_replaced_by_its_old_value(failure):
    events = [(0, "I", 1), (0, "U", 3.1), (60, "I", failure), (60, "U", 3.2), (120, "U", 3.3), (180, "I", 2)]
    assert join(events) == ([(0, 1, 3.1), (180, 2, 3.3)], ["bad_value", "unpaired"])


@pytest.mark.parametrize("lag_s", [0, 0.02])
@pytest.mark.parametrize("seed", range(5))
def test_readings_with_their_own_times_join_in_any_order(lag_s, seed):
    sent = [(q, {"time": T - 99 + n + lag, "value": n}) for n in range(8) for q, lag in (("I", 0), ("U", lag_s))]
    random.Random(seed).shuffle(sent)
    rows, refused = join([(at / 10, *one) for at, one in enumerate(sent)], cuts=[5])
    assert sorted(rows) == [(n - 99, n, n) for n in range(8)] and not refused


def test_half_of_an_old_pair_sent_again_makes_no_false_sample():
    sent = [(q, {"time": T - 99 + n, "value": n}) for n in range(3) for q in "IU"]
    rows, _ = join([(at, *one) for at, one in enumerate([*sent, sent[0], sent[-1]])])
    assert rows == [(n - 99, n, n) for n in range(3)]


def test_one_wild_time_does_not_stop_later_readings_from_being_held():
    sent = [(0, "I", 1e8), (0, "U", 1e8), (60, "I", 59), (60, "U", 59), (120, "U", 119)]
    rows, refused = join([(at_s, q, {"time": T + own_s, "value": at_s}) for at_s, q, own_s in sent])
    assert rows[1:] == [(59, 60, 60), (119, 60, 120)] and not refused


@pytest.mark.parametrize("own_times", [False, True])
def test_batching_and_restarts_change_nothing_and_every_reading_is_accounted_for(own_times):
    for seed in range(100):
        rng, at_s, events = random.Random(seed), 0.0, []
        for n in range(30):
            at_s += rng.choice([0.001, 0.01, 0.01, 0.01, 0.3, 0.7, 1.5, 3, 10, 29, 40, 1000 * (seed % 2) + 1])
            events.append((at_s, rng.choice("IIUUT"), {"value": n} | ({"time": T + at_s - 5} if own_times else {})))
        rows, refused = whole = join(events, TRIO)
        assert whole == join(events, TRIO, range(1, 30)) == join(events, TRIO, sorted(rng.sample(range(1, 30), 5)))
        used = {value for row in rows for value in row[1:3]}
        assert sum(q != "T" and sent["value"] not in used for _, q, sent in events) <= len(refused)


def test_the_cell_may_be_part_of_a_level_and_other_sensors_there_are_passed_over():
    source = {"current_topic": "n/{cell_id}_I", "voltage_topic": "n/{cell_id}_U"}
    assert join([(0, "c_I", 1), (0, "wifi", -60), (0, "c_U", 3)], source, prefix="n/") == ([(0, 1, 3)], [])


def test_two_sensors_are_not_mixed_into_one_cell():
    source = {"current_topic": "{cell_id}/+/I", "voltage_topic": "{cell_id}/+/U"}
    events = [(0, "1/I", 1), (0, "2/I", 2), (0, "1/U", 3), (0, "2/U", 4)]
    assert join(events, source) == ([(0, 1, 3)], ["same_cell"] * 2)


def test_a_retained_reading_with_no_time_is_refused():
    assert Decoder([Source(**PAIR)]).decode([Message("c/I", b"1", T, True)]).refusal_counts == {"retained": 1}
