"""Damaged payloads of every layout, under every kind of source, are only ever accepted or refused."""

import json
import math
import random

import pytest

from fadecast.ingest.decoder import Decoder
from fadecast.ingest.message import Message
from fadecast.ingest.topics import cell_id_problem
from fadecast.settings import Source

T = 1767225600.0
SAMPLE = {"time": T, "id": "a", "current": -1, "voltage": 3.7, "temperature": 20}
CHANNELS = {"current_field": "current.{channel}", "voltage_field": "voltage.{channel}"}
LAYOUTS = [
    ({}, [SAMPLE, SAMPLE | {"ch": 2}]),
    ({"cell_field": "id"}, {name: [value, value] for name, value in SAMPLE.items()}),
    (CHANNELS, SAMPLE | {"current": [1, 2], "voltage": [3, 4]}),
    (CHANNELS | {"cell_name": "{channel}"}, SAMPLE | {"current": {"a": 1}, "voltage": {"a": 3}}),
    ({"samples_field": "d", "cell_field": "id"}, {"id": "b", "d": [SAMPLE, SAMPLE]}),
    ({"time_field": "0", "current_field": "[1]", "voltage_field": "2"}, [[T, 1, 3], [T + 1, 1, 3]]),
    ({"cell_field": "id"}, 'm,id=a\\ b current=-1i,voltage=3.7,s="x y" 1767225600000\nm,id=c current=1,voltage=3'),
    ({"current_topic": "{cell_id}/I", "voltage_topic": "{cell_id}/U"}, {"value": 1.5, "time": T}),
    ({"current_topic": "+/I", "voltage_topic": "+/U", "cell_field": "id", "time_field": ""}, {"value": 1, "id": "a"}),
]
ODD = [None, True, "", "nan", "\0", "\ud800", "²", "9" * 5000, 10**400, -1e308, math.inf, [], {}, [[1]], {"": {"": 0}}]
SCRAPS = [*(bytes([c]) for c in b'{}[]",:=\\ \n\0\xff#.-e'), b"", b"null", b"\xef\xbb\xbf", b"\xff\xfe", b"9" * 5000]


def reshaped(value, rng):
    if rng.random() < 0.08:
        return rng.choice([*ODD, [value], {"value": value}])
    if isinstance(value, dict):
        return {rng.choice(ODD[2:8]) if rng.random() < 0.05 else k: reshaped(v, rng) for k, v in value.items()}
    return [reshaped(item, rng) for item in value] if isinstance(value, list) else value


def damaged(document, rng):
    data = (document if isinstance(document, str) else json.dumps(reshaped(document, rng))).encode()
    for _ in range(rng.choice([0, 0, 1, 3])):
        at = rng.randrange(len(data) + 1)
        data = data[:at] + rng.choice(SCRAPS) + data[at + rng.choice([0, 1, 5, 999]) :]
    return data


@pytest.mark.parametrize("seed", range(len(LAYOUTS)))
def test_any_payload_is_only_ever_accepted_or_refused(seed, rounds=1500):
    (entry, own), rng, joiners, accepted = LAYOUTS[seed], random.Random(seed), {}, 0
    decoder = Decoder([Source(**entry if "current_topic" in entry else entry | {"topic": "{cell_id}/+"})])
    for n in range(rounds):
        payload = damaged(own if n % 3 else rng.choice(LAYOUTS)[1], rng)
        batch = decoder.decode([Message(rng.choice(["c/I", "c/U"]), payload, T + n, rng.random() < 0.1)])
        assert batch.values or batch.readings or batch.refusal_counts, payload
        batch.join(joiners, T + n)
        for cell_id, flat in batch.values.items():
            assert cell_id_problem(cell_id) is None and len(flat) % 4 == 0, payload
            assert all(abs(t) < 2.5e11 for t in flat[0::4]) and all(abs(x) <= 1e6 for x in flat[1::4] + flat[2::4])
        assert all(b"\0" not in (one.detail + one.payload).encode() for one in batch.refusals), payload
        accepted += bool(batch.values)
    assert accepted > rounds / 100
