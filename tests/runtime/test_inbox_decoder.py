"""From the inbox to samples, on real databases: waiting readings, and messages that keep failing."""

import json
import time

import pytest
from sqlalchemy import select
from sqlalchemy.exc import OperationalError

from fadecast.ingest.decoder import Decoder
from fadecast.ingest.message import Message, pack_messages
from fadecast.runtime.inbox_decoder import drain_inbox
from fadecast_storage import inbox, tables
from support.labs import receive, refusal_counts, status, view
from support.processes import wait_for

T = 1767225600.0
APART = {"sources": [{"current_topic": "{cell_id}/I", "voltage_topic": "{cell_id}/U"}]}


class Killed(BaseException):
    """Nothing in the worker catches it, so it leaves the database as a kill would."""


class Fragile(Decoder):
    def __init__(self, lab, error):
        super().__init__(lab.settings.mqtt.sources)
        self.error, self.failures = error, 0

    def decode(self, messages):
        messages = list(messages)
        if any(b"poison" in message.payload for message in messages):
            self.failures += 1
            raise self.error
        return super().decode(messages)


def add(lab, *numbers, poison=()):
    samples = [{"time": T + n, "current": 0, "voltage": 3.3, "note": "poison" * (n in poison)} for n in numbers]
    messages = [Message("fadecast/cells/c/samples", json.dumps(sample).encode(), T) for sample in samples]
    with lab.db.write() as connection:
        inbox.add(connection, lab.daemon, len(messages), pack_messages(messages))


def drain(lab, decoder):
    """Returns the numbers of messages that wait, and that are set aside."""
    for _ in range(30):
        try:
            drain_inbox(lab, decoder)
        except (Killed, OperationalError):
            continue
    with lab.db.read() as connection:
        set_aside = connection.exec_driver_sql("SELECT coalesce(sum(message_count), 0) FROM set_aside").scalar()
        return inbox.waiting_count(connection), set_aside


def retry(lab):
    with lab.db.write() as connection:
        return inbox.retry_set_aside(connection)


@pytest.mark.parametrize("error", [MemoryError(), Killed()])
def test_only_the_message_at_fault_is_set_aside_and_it_can_be_tried_again(any_lab, error):
    lab, decoder = any_lab, Fragile(any_lab, error)
    add(lab, 0, 1)
    add(lab, 2, 3, 4, poison=[3])
    add(lab, 5)
    assert drain(lab, decoder) == (0, 1) and status(lab)["sample_count"] == 5 and decoder.failures == 3
    [refusal] = view(lab, "refusals", "id")
    assert refusal["reason"] == "set_aside" and "poison" in refusal["payload"]
    assert retry(lab) == 1 and drain(lab, decoder) == (0, 1) and decoder.failures == 4
    assert retry(lab) == 1 and drain(lab, Decoder(lab.settings.mqtt.sources)) == (0, 0)
    assert status(lab)["sample_count"] == 6


def test_a_failing_database_sets_nothing_aside(lab):
    add(lab, 0, 1, poison=[1])
    assert drain(lab, Fragile(lab, OperationalError("", None, OSError("disk is full")))) == (2, 0)
    assert drain(lab, Decoder(lab.settings.mqtt.sources)) == (0, 0) and status(lab)["sample_count"] == 2


def test_a_damaged_entry_is_set_aside_whole(lab):
    with lab.db.write() as connection:
        inbox.add(connection, lab.daemon, 7, b"\xc1 damaged")
    add(lab, 0)
    assert drain(lab, Decoder(lab.settings.mqtt.sources)) == (0, 7) and status(lab)["sample_count"] == 1
    assert refusal_counts(lab) == {"set_aside": 7}


def test_a_last_lone_reading_is_stored_in_time_and_then_forgotten(make_lab, database_url, monkeypatch):
    lab, now_s = make_lab(database_url, mqtt=APART), time.time()
    for later_s, topic, value in (0, "c/I", -1), (0.1, "c/U", 3.7), (0.2, "c/U", 3.6):
        monkeypatch.setattr(time, "time", lambda at_s=now_s + later_s: at_s)
        receive(lab, value, topic=topic)
    assert status(lab)["sample_count"] == 1
    for later_s, rows in (60, 1), (1000, 0):
        monkeypatch.setattr(time, "time", lambda at_s=now_s + later_s: at_s)
        drain_inbox(lab, Decoder(lab.settings.mqtt.sources))
        with lab.db.read() as connection:
            assert len(connection.execute(select(tables.loose_readings)).all()) == rows
        assert status(lab)["sample_count"] == 2 and not refusal_counts(lab)


def test_a_pair_is_joined_across_a_kill_of_the_daemon(make_site, mosquitto):
    site = make_site(mqtt=mosquitto.start().settings | APART).start()
    site.publish("c/I", "-1.5")
    wait_for(lambda: site.sql("SELECT * FROM loose_readings"), site.log)
    site.publish("other/I", "0")  # once this is stored too, the first is sure to have been acknowledged
    wait_for(lambda: len(site.sql("SELECT * FROM loose_readings")) == 2, site.log)
    site.kill()
    site.publish("c/U", {"value": 3.7})
    site.start().settle(1)
    assert site.sample_count() == 1 and not site.sql("SELECT * FROM refusals")


def test_the_commands_show_and_retry_what_is_set_aside(make_site, make_lab):
    site = make_site()
    lab = make_lab(f"sqlite:///{site.database}")
    add(lab, 0, poison=[0])
    drain(lab, Fragile(lab, MemoryError()))
    assert "1 set_aside" in site.run("refusals").stdout
    assert "for the daemon: 1." in site.run("refusals", "--retry").stdout
    assert drain(lab, Decoder(lab.settings.mqtt.sources)) == (0, 0) and status(lab)["sample_count"] == 1
