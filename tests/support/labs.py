"""Labs on real databases, driven in this process through the daemon's own functions."""

import json
import time
from contextlib import ExitStack

import pytest

from fadecast.ingest.decoder import Decoder
from fadecast.ingest.message import Message, pack_messages
from fadecast.lab.imports.importer import Importer
from fadecast.lab.imports.sample_limits import checked_ticks, store_ticks
from fadecast.pipeline.refresh import work_out
from fadecast.runtime.inbox_decoder import drain_inbox
from fadecast.settings import Settings
from fadecast.workspace import open_lab
from fadecast_storage import cells, inbox
from fadecast_storage.views import queries

LFP = {"nominal_capacity_ah": 1.1, "min_voltage": 2.0, "max_voltage": 3.6, "pretrained": "matr"}
OXIDE = {"nominal_capacity_ah": 2.0, "min_voltage": 2.7, "max_voltage": 4.2}
RESULT_VIEWS = ("window_features", "discharges", "forecast_history", "forecast_curve", "cell_status")


def settings_for(url, **sections):
    return Settings.model_validate(sections | {"storage": {"url": url} | sections.get("storage", {})})


@pytest.fixture
def make_lab(tmp_path):
    """Opens a lab with these sections of settings, in a new SQLite file unless given a `url`."""
    with ExitStack() as stack:
        count = iter(range(10_000))
        yield lambda url=None, **sections: stack.enter_context(
            open_lab(settings_for(url or f"sqlite:///{tmp_path}/lab{next(count)}.db", **sections))
        )


@pytest.fixture
def lab(make_lab):
    return make_lab()


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    return f"sqlite:///{tmp_path}/either.db" if request.param == "sqlite" else request.getfixturevalue("postgres_url")


@pytest.fixture
def any_lab(make_lab, database_url):
    return make_lab(database_url)


def store_samples(lab, cell_id, samples):
    """Commit one chunk, in any order and as part of no import. Returns how many of its samples were new."""
    if not len(samples):
        return 0
    ticks = checked_ticks(cell_id, samples)
    with lab.db.write() as connection:
        return store_ticks(lab, connection, cell_id, ticks, None)


def load(lab, cell_id, *parts):
    """Store each part and work it out, as `import` does. Returns the cell's status."""
    for part in parts:
        store_samples(lab, cell_id, part)
        work_out(lab, [cell_id])
    return status(lab, cell_id)


def receive(lab, *payloads, topic="fadecast/cells/c/samples", arrived_s=None, retained=False):
    """Pass messages through the inbox, as the daemon does."""
    encoded = [p if isinstance(p, bytes) else (p if isinstance(p, str) else json.dumps(p)).encode() for p in payloads]
    messages = [Message(topic, payload, arrived_s or time.time(), retained) for payload in encoded]
    with lab.db.write() as connection:
        inbox.add(connection, lab.daemon, len(messages), pack_messages(messages))
    drain_inbox(lab, Decoder(lab.settings.mqtt.sources))
    with lab.db.read() as connection:
        pending = [cell.cell_id for cell in cells.all_cells(connection) if cell.pending]
    for cell_id in pending:
        work_out(lab, [cell_id])


def view(lab, name, order_by="day", **matching):
    with lab.db.read() as connection:
        return queries.read_view(connection, name, order_by, **matching)


def status(lab, cell_id="c"):
    [row] = view(lab, "cell_status", cell_id=cell_id)
    return row


def results(lab, cell_id="c", views=RESULT_VIEWS):
    """All that the public views say of a cell, bar its name."""
    return {name: [row | {"cell_id": None} for row in view(lab, name, cell_id=cell_id)] for name in views}


def refusal_counts(lab):
    return {row["reason"]: row["total"] for row in view(lab, "refusal_counts", "reason")}


def add_table(lab, curve, until_day=None, **options):
    """Store one cell's table as an import of its own, and return how many rows were new."""
    [outcome] = Importer(lab, [], **options).add_tables([curve], until_day).values()
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
