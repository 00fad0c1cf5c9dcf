"""Channels, lists inside objects, line protocol, and the manual's examples of them."""

import json
import math
import re
import tomllib
import tracemalloc

import pytest
from pydantic import ValidationError

from fadecast.ingest.decoder import Decoder
from fadecast.ingest.message import Message
from fadecast.ingest.topics import subscriptions
from fadecast.settings import Settings, Source
from support.data import PROJECT

T = 1767225600.0
PAGE = (PROJECT / "docs/messages.md").read_text("utf-8")
A, B = (T, -1, 3.7, None), (T, 2, 4.1, None)


def decode(payload, *sources, topic="lab/rig"):
    data = (payload if isinstance(payload, str) else json.dumps(payload)).encode()
    entries = [Source(**{"topic": "lab/{cell_id}"} | source) for source in sources or [{}]]
    return Decoder(entries).decode([Message(topic, data, T)])


def cells(batch):
    plain = {name: [None if v is None or math.isnan(v) else v for v in flat] for name, flat in batch.values.items()}
    return {name: [tuple(flat[at : at + 4]) for at in range(0, len(flat), 4)] for name, flat in plain.items()}


def named(current, voltage, **more):
    return {"time_field": "", "current_field": current, "voltage_field": voltage} | more


@pytest.mark.parametrize("row", re.findall(r"^\| `(\{.*?)` \| (.*?) \| (.*?) \|$", PAGE, re.MULTILINE))
def test_the_manuals_layouts(row):
    payload, entry, names = row
    batch = decode(payload, tomllib.loads("\n".join(re.findall("`(.*?)`", entry))) | {"time_field": ""})
    found = cells(batch)
    assert list(found) == re.findall("`(.*?)`", names) and not batch.refusal_counts
    assert [rows[0][2] for rows in found.values()] == [3.7, 4.1][: len(found)]


@pytest.mark.parametrize("logger", ["ESPHome", "Tasmota", "Victron", "Telegraf"])
def test_the_manuals_recipes(logger):
    entry, example = re.search(rf"### {logger}\n.*?```toml\n(.*?)```.*?```text\n(.*?)```", PAGE, re.DOTALL).groups()
    lines = [line.split(" ", 1) for line in example.splitlines()]
    messages = [Message(topic, text.encode(), T + at / 100) for at, (topic, text) in enumerate(lines) if topic != "→"]
    batch = Decoder(Settings.model_validate(tomllib.loads(entry)).mqtt.sources).decode(messages)
    batch.join({}, math.inf)
    samples = [(name, *row) for name, rows in cells(batch).items() for row in rows]
    shown = [f"{name}: {i} A, {v} V" + ("" if c is None else f", {c} °C") for name, _, i, v, c in samples]
    assert shown == [text for topic, text in lines if topic == "→"] and not batch.refusal_counts
    assert all(0 <= row[1] - T < 1 for row in samples)


@pytest.mark.parametrize(
    ("payload", "source", "wanted"),
    [
        ({"m": {"I": [-1, 2], "U": [3.7, 4.1]}}, named("m.I[{channel}]", "m.U[{channel}]"), {"rig-0": A, "rig-1": B}),
        ({"I": [-1, 2], "U": [3.7, 4.1]}, named("I[1]", "U[1]"), {"rig": B}),
        ({"I[1]": 2, "U [V]": 4.1}, named("I[1]", "U [V]"), {"rig": B}),
        ([{"I": -1, "U": 3.7}, {"I": 2, "U": 4.1}], named("{channel}.I", "{channel}.U"), {"rig-0": A, "rig-1": B}),
        ([{"a": {"I": -1, "U": 3.7}}], named("{channel}.I", "{channel}.U"), {"rig-a": A}),
        ({"up": 5, "1.2": {"I": -1, "U": 3.7}, "net": {}}, named("{channel}.I", "{channel}.U"), {"rig-1.2": A}),
        ({"ch1.I": -1, "ch1.U": 3.7}, named("ch{channel}.I", "ch{channel}.U"), {"rig-1": A}),
        (
            {"ch": [{"id": "x", "I": -1, "U": 3.7}, {"id": 9, "I": 2, "U": 4.1}]},
            named("ch.{channel}.I", "ch.{channel}.U", cell_field="ch.{channel}.id"),
            {"x": A, "9": B},
        ),
        ({"id": ["x", "y"], "I": [-1, 2], "U": [3.7, 4.1]}, named("I", "U", cell_field="id"), {"x": A, "y": B}),
        (
            {"time": [T], "a": {"I": [-1], "U": [3.7]}},
            named("{channel}.I", "{channel}.U", time_field="time"),
            {"rig-a": A},
        ),
        ([T, -1, 3.7], named("1", "2", time_field="0"), {"rig": A}),
        ({"rows": [[T, -1, 3.7]]}, named("1", "2", time_field="0", samples_field="rows"), {"rig": A}),
        (
            {"id": "x", "time": T, "d": {"rows": [{"current": -1, "voltage": 3.7}]}},
            {"samples_field": "d.rows", "cell_field": "id"},
            {"x": A},
        ),
        ({"time": T, "current": -1, "voltage": 3.7}, {"cell_name": "bay 2/{cell_id}"}, {"bay 2/rig": A}),
        ("m current=-1i,voltage=3.7", {}, {"rig": A}),
        (f'm\\ 1,id=a\\,\\ b note="x=1, \\"y",current=-1,voltage=37e-1 {T:.0f}000', {"cell_field": "id"}, {"a, b": A}),
        (
            f"# note\r\nx current=-1,voltage=3.7 {T:.0f}\r\n\r\ny current=2u,voltage=4.1,ok=t {T:.0f}000000000\r\n",
            {"cell_field": "name"},
            {"x": A, "y": B},
        ),
    ],
)
def test_a_layout_gives_each_cell_its_own_sample(payload, source, wanted):
    batch = decode(payload, source)
    assert cells(batch) == {name: [row] for name, row in wanted.items()}
    assert not batch.refusal_counts and not batch.guessed_time_unit


def test_an_indexed_temperature_is_read_beside_plain_fields():
    batch = decode({"time": T, "current": -1, "voltage": 3.7, "T": [20, 30]}, {"temperature_field": "T[1]"})
    assert cells(batch) == {"rig": [(T, -1, 3.7, 30)]}


@pytest.mark.parametrize(
    ("payload", "source"),
    [
        ({"current": [-1, 2], "voltage": [3.7, 4.1]}, {"time_field": ""}),
        ({"time": T, "current": [-1, 2], "voltage": [3.7, 4.1]}, {}),
        ({"time": T, "current": -1, "voltage": [3.7, 4.1]}, {}),
        ([{"current": -1, "voltage": 3.7}, {"current": 2, "voltage": 4.1}], {"time_field": ""}),
        ([{"time": T, "ch": n, "current": 0, "voltage": 3.7} for n in (1, 2)], {}),
        ({"time": T, "d": [{"current": n, "voltage": 3.7} for n in (1, 2)]}, {"samples_field": "d"}),
        ("\n".join(f"m,bay={n} current={n},voltage=3.7 {T + s:.0f}" for s in (0, 1) for n in (1, 2)), {}),
    ],
)
def test_channels_are_never_stored_as_one_cell(payload, source):
    batch = decode(payload, source)
    assert not batch.values and list(batch.refusal_counts) == ["several_channels"]
    assert "{channel}" in batch.refusals[0].detail


def test_a_bad_channel_or_line_leaves_its_neighbours():
    batch = decode({"I": ["err", 2, 1], "U": [3.7, 4.1]}, named("I.{channel}", "U.{channel}"))
    assert cells(batch) == {"rig-1": [B]} and batch.refusal_counts == {"bad_value": 1, "missing_field": 1}
    batch = decode("m current=\nm current=-1,voltage=3.7\ncpu idle=9")
    assert cells(batch) == {"rig": [A]} and batch.refusal_counts == {"bad_shape": 1, "missing_field": 1}


@pytest.mark.parametrize("head", ["m,room=電池\u3000室", "m,rate=1\xa0C", "rate=1C", "\u3000m", r"a\ b\,c,k\==v\ w"])
def test_only_commas_ascii_spaces_and_equals_signs_end_a_lines_names(head):
    assert cells(decode(f"{head} current=-1,voltage=3.7\r\n")) == {"rig": [A]}


def test_another_measurement_of_the_same_time_is_no_channel():
    assert cells(decode(f"cpu,core=1 idle=9 {T:.0f}\nm,bay=2 current=-1,voltage=3.7 {T:.0f}")) == {"rig": [A]}


def test_a_list_inside_an_object_names_its_setting():
    assert "samples_field" in decode({"data": [{"time": T}]}).refusals[0].detail


def test_every_source_on_a_topic_reads_it_but_a_fallback_does_not():
    payload = {"a": {"I": -1, "U": 3.7}, "b": {"I": 2, "U": 4.1}}
    first, second = named("a.I", "a.U"), named("b.I", "b.U")
    for topic in ("lab/{cell_id}", "lab/rig"):
        assert cells(decode(payload, first, second | {"cell_name": "b", "topic": topic})) == {"rig": [A], "b": [B]}
    clash = decode(payload, first, second)
    assert cells(clash) == {"rig": [A]} and clash.refusal_counts == {"same_cell": 1}
    special = decode(payload, first | {"topic": "lab/rig"}, second)
    assert cells(special) == {"lab/rig": [A]} and not special.refusal_counts


def test_no_topic_is_subscribed_to_twice():
    apart = Source(current_topic="n/{cell_id}_i", voltage_topic="n/{cell_id}_u")
    others = [Source(topic=topic, cell_field="id") for topic in ("n/x", "lab/#", "lab/+/data", "$SYS/x", "+/x/#")]
    assert subscriptions([apart, *others]) == ["n/+", "lab/#", "$SYS/x", "+/x/#"]


@pytest.mark.parametrize(
    ("source", "wanted"),
    [
        ({"current_topic": "a"}, "needs both"),
        ({"current_topic": "a", "voltage_topic": "a"}, "a topic of its own"),
        ({"current_topic": "a", "voltage_topic": "b", "topic": "c"}, "cannot go with topic"),
        ({"current_topic": "{cell_id}/a", "voltage_topic": "b"}, "each quantity's topic"),
        ({"current_topic": "+/a", "voltage_topic": "+/b"}, "cell_field"),
        ({"current_field": "I{channel}", "cell_name": "x"}, "stored as one cell"),
        ({"cell_name": "x{channel}"}, "current_field or voltage_field"),
        ({"cell_name": "{cell}"}, "no other braces"),
    ],
)
def test_settings_that_would_mix_or_miss_cells_are_refused(source, wanted):
    with pytest.raises(ValidationError, match=wanted):
        Source(**source)


@pytest.mark.parametrize(
    ("head", "part", "tail", "source"),
    [
        ("[", "0,", "0]", {}),
        ("[", "[[[]]],", "0]", {}),
        ('{"I": 1, "U": [', "0,", "0]}", named("I", "U.{channel}")),
        ("", "m a=1\n", "", {}),
    ],
)
def test_a_full_payload_of_tiny_parts_is_refused_whole(head, part, tail, source):
    assert decode(head + part * (8_000_000 // len(part)) + tail, source).refusal_counts == {"too_large": 1}


def test_refusals_take_no_memory_of_their_own():
    tracemalloc.start()
    try:
        batch = decode([0] * 20_000)
        assert tracemalloc.get_traced_memory()[1] < 100 * 20_000 and batch.refusal_counts == {"bad_shape": 20_000}
    finally:
        tracemalloc.stop()
