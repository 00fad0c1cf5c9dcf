import json
import math
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fadecast.ingest.decoder import Decoder
from fadecast.ingest.message import Message
from fadecast.ingest.refusals import MAX_PAYLOAD_BYTES
from fadecast.ingest.topics import cell_id_problem, cell_in_topic, cell_topic
from fadecast.settings import Source

T = 1767225600.0
GOOD = {"time": T, "current": -4.4, "voltage": 3.15, "temperature": 31.2}
ROW, NO_PROBE = (T, -4.4, 3.15, 31.2), (T, -4.4, 3.15, None)


def decode(*payloads, topic="fadecast/cells/c/samples", arrived_s=T, retained=False, **source):
    encoded = [p if isinstance(p, bytes) else (p if isinstance(p, str) else json.dumps(p)).encode() for p in payloads]
    return Decoder([Source(**source)]).decode([Message(topic, payload, arrived_s, retained) for payload in encoded])


def rows(batch, cell_id="c"):
    values = [None if v is None or math.isnan(v) else v for v in batch.values.get(cell_id, [])]
    return [tuple(values[at : at + 4]) for at in range(0, len(values), 4)]


@pytest.mark.parametrize(
    ("payload", "wanted"),
    [
        (GOOD, [ROW]),
        ([GOOD, GOOD | {"note": {"a": [1]}}], [ROW, ROW]),
        ({name: [value, value] for name, value in GOOD.items()}, [ROW, ROW]),
        ({"time": [T], "current": [-4.4], "voltage": [3.15]}, [NO_PROBE]),
        ({"time": [T], "current": [-4.4], "voltage": [3.15], "temperature": 31.2}, [ROW]),
        ({name: f" {value}" for name, value in GOOD.items()}, [ROW]),
        *((GOOD | {"temperature": value}, [NO_PROBE]) for value in (None, math.nan, math.inf, "", "error", True)),
        (json.dumps(GOOD).replace("31.2", "-nan"), [NO_PROBE]),
        (json.dumps(GOOD).replace("31.2", "1e999"), [NO_PROBE]),
        (json.dumps(GOOD) + "\r\n\0", [ROW]),
        *((json.dumps(GOOD).encode(encoding), [ROW]) for encoding in ("utf-8-sig", "utf-16")),
        *(
            (GOOD | {"time": text}, [ROW])
            for text in (
                "2026-01-01T00:00:00Z",
                "2026-01-01 00:00:00",
                "2026-01-01T01:00+01:00",
                "2026-01-01 00:00 UTC",
            )
        ),
    ],
)
def test_ordinary_messages_are_read(payload, wanted):
    batch = decode(payload)
    assert rows(batch) == wanted and not batch.refusal_counts


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (json.dumps(GOOD)[:-9], "bad_json"),
        (b"\xff\xfe\xfd", "bad_json"),
        ("", "empty"),
        ("[]", "empty"),
        ("3.15", "bad_shape"),
        ({"time": T, "voltage": 3.1}, "missing_field"),
        *((GOOD | {"voltage": value}, "bad_value") for value in (None, math.nan, "3,15", True, "nan", {})),
        (GOOD | {"current": 9.9e37}, "out_of_range"),
        *((GOOD | {"time": value}, "bad_time") for value in ("yesterday", None, 1e300, "0001-01-01")),
        ({"time": [T, T], "current": [1], "voltage": [3, 3]}, "unequal_arrays"),
        pytest.param(b" " * (MAX_PAYLOAD_BYTES + 1), "too_large", id="large"),
        pytest.param("[" * 100_000, "too_deep", id="deep"),
        (json.dumps(GOOD)[:-1] + ', "x": ' + '{"a":' * 32 + "1" + "}" * 33, "too_deep"),
    ],
)
def test_a_bad_message_is_refused_by_reason_and_its_neighbours_are_kept(payload, reason):
    batch = decode(GOOD, payload, GOOD)
    assert rows(batch) == [ROW, ROW] and batch.refusal_counts == {reason: 1}


def test_good_samples_beside_a_bad_one_in_a_message_are_kept():
    as_list = [GOOD, GOOD | {"current": math.nan}, 7, GOOD]
    as_arrays = {name: [value] * 3 for name, value in GOOD.items()} | {"voltage": [3.15, None, 3.15]}
    batch = decode(as_list, as_arrays)
    assert rows(batch) == [ROW] * 4 and batch.refusal_counts == {"bad_value": 2, "bad_shape": 1}


def test_brackets_in_strings_are_not_nesting():
    assert rows(decode(GOOD | {"note": "[{" * 100})) == [ROW]


def test_settings_map_an_existing_logger():
    payload = {"ts": T * 1000, "ch": 7, "data": {"I": 4400, "U": "3150"}, "T": 304.35}
    assert decode(payload, topic="lab/rack1/x").refusal_counts == {"unknown_topic": 1}
    source = Source(
        topic="lab/+/x",
        cell_field="ch",
        **{"time_field": "ts", "current_field": "data.I", "voltage_field": "data.U", "temperature_field": "T"},
        **{"time_unit": "ms", "current_unit": "mA", "voltage_unit": "mV", "temperature_unit": "K"},
        current_sign="discharge-positive",
    )
    batch = Decoder([Source(), source]).decode([Message("lab/rack1/x", json.dumps(payload).encode(), T)])
    assert rows(batch, "7") == [pytest.approx(ROW)] and not batch.guessed_time_unit


def test_other_field_names_in_base_units_are_read():
    assert rows(decode({"t": T, "current": -4.4, "U [V]": 3.15}, time_field="t", voltage_field="U [V]")) == [NO_PROBE]


def test_a_logger_with_no_clock_is_stamped_on_arrival_unless_the_message_is_retained():
    payload = {"current": -4.4, "voltage": 3.15}
    assert rows(decode(payload, time_field="")) == [NO_PROBE]
    assert decode(payload, time_field="", retained=True).refusal_counts == {"retained": 1}


@pytest.mark.parametrize("change_day", ["2025-03-30", "2025-10-26"])
@pytest.mark.parametrize("with_zone", [True, False])
def test_times_run_evenly_across_a_daylight_saving_change(change_day, with_zone):
    wanted = [datetime.fromisoformat(change_day).replace(tzinfo=UTC).timestamp() + s for s in range(-3600, 10800, 300)]
    local = [datetime.fromtimestamp(s, ZoneInfo("Europe/Oslo")) for s in wanted]
    payloads = [GOOD | {"time": (t if with_zone else t.replace(tzinfo=None)).isoformat()} for t in local]
    replayed = decode(*payloads, timezone="Europe/Oslo")
    assert [row[0] for row in rows(replayed)] == wanted
    live = [
        rows(decode(p, arrived_s=s + 2, timezone="Europe/Oslo"))[0][0] for p, s in zip(payloads, wanted, strict=True)
    ]
    assert live == wanted


@pytest.mark.parametrize("cell_id", ["", " ", "x" * 201, "a\x1b[2J"])
def test_an_impossible_cell_id_is_refused(cell_id):
    assert decode(GOOD, topic=f"fadecast/cells/{cell_id}/samples").refusal_counts == {"bad_cell_id": 1}


@given(st.lists(st.sampled_from([*"%#+/ *>a.é", "20", "25", "2F"]), min_size=1).map("".join))
def test_any_cell_id_survives_its_topic(cell_id):
    topic = cell_topic(cell_id)
    assert topic.count("/") == 3 and not set("#+ ") & set(topic)
    assert cell_in_topic(Source().topic, topic) == cell_id


def test_a_percent_sign_in_an_id_needs_no_escape():
    assert cell_in_topic(Source().topic, "fadecast/cells/80%25C/samples") == "80%25C"


scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.datetimes().map(datetime.isoformat)
anything = st.recursive(scalars, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=8)
almost = st.fixed_dictionaries({name: st.just(value) | anything for name, value in (GOOD | {"id": "c"}).items()})
texts = (anything | almost | st.lists(almost, max_size=3)).map(lambda document: json.dumps(document).encode())
spliced = st.tuples(texts, st.integers(0, 80), st.binary(max_size=3)).map(
    lambda t: t[0][: t[1]] + t[2] + t[0][t[1] + 1 :]
)


@settings(max_examples=400)
@given(st.binary() | texts | spliced, st.sampled_from([{}, {"cell_field": "id"}, {"timezone": "Asia/Tokyo"}]))
def test_any_payload_is_only_ever_accepted_or_refused(payload, source):
    batch = decode(payload, **source)
    for cell_id in batch.values:
        assert cell_id_problem(cell_id) is None
        assert all(abs(t) < 2.5e11 and abs(i) <= 1e6 and abs(v) <= 1e6 for t, i, v, _ in rows(batch, cell_id))
    assert batch.values or batch.refusal_counts
    assert all(refusal.detail.encode() for refusal in batch.refusals)
