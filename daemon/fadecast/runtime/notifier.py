"""Sending what the database says is due: alerts and retained forecasts over MQTT, alerts to a webhook.

Each channel has a thread of its own and marks a row only once it is accepted, so a dead receiver slows
nothing and a restart loses nothing.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterable

from sqlalchemy.exc import OperationalError

from fadecast.errors import FadecastError
from fadecast.ingest.publisher import Publisher
from fadecast.ingest.topics import cell_topic
from fadecast.logs import Throttle
from fadecast.runtime.webhook import Webhook
from fadecast.workspace import Lab
from fadecast_storage import alerts, derived
from fadecast_storage.database import Row
from fadecast_storage.views import queries

log = logging.getLogger(__name__)

_POLL_S = 0.5
_GROUP = 40  # of each kind, so that both fit what a publisher may have under way
_WEBHOOK_MAX_WAIT_S = 300.0
_WEBHOOK_GIVE_UP_S = 86_400.0


def _repeat(step: Callable[[], float], stop: threading.Event) -> None:
    while not stop.is_set():
        try:
            stop.wait(step())
        except OperationalError:
            stop.wait(2.0)  # the subscriber and the worker say so already


def _documents(lab: Lab, ids: Iterable[int]) -> list[Row]:
    with lab.db.read() as connection:
        rows = queries.read_view(connection, "alerts", "id", id=list(ids))
    return [{key: row[key] for key in ("id", "cell_id", "kind", "message", "happened_at")} for row in rows]


def publish_news(lab: Lab, stop: threading.Event) -> None:
    def step() -> float:
        if not publisher.is_connected:
            return _POLL_S
        with lab.db.read() as connection:
            due = alerts.due(connection, "mqtt", lab.daemon, _GROUP)
            changed = derived.unpublished(connection, lab.daemon, _GROUP)
            statuses = queries.cell_status(connection, cell_id=list(changed)) if changed else []
        if not (due or changed):
            return _POLL_S
        for document in _documents(lab, due):
            log.info(
                "Alert %s%s: %s", document["kind"], f" for {document['cell_id'] or 'the lab'}", document["message"]
            )
            publisher.publish(lab.settings.alerts.topic, document)
        for status in statuses:
            publisher.publish(cell_topic(status.cell_id, "forecast"), status, retain=True)
        while not publisher.flush(_POLL_S):
            if stop.is_set():
                return 0.0
        with lab.db.write() as connection:
            alerts.mark_delivery(connection, "mqtt", list(due), "sent")
            if changed:
                derived.mark_published(connection, list(changed.values()))
        return 0.1

    while not stop.is_set():
        try:
            with Publisher(lab.settings.mqtt, wait_for_broker=True) as publisher:
                _repeat(step, stop)
        except FadecastError as error:  # a broker that will not take news may still bring samples
            log.warning("Alerts and forecasts are not being published. %s", error)
            stop.wait(60.0)


def call_webhook(lab: Lab, webhook: Webhook | None, stop: threading.Event) -> None:
    """In order, with growing waits after a failure. With no webhook, alerts are marked `off`."""
    wait_s, throttle = _POLL_S, Throttle(log)

    def step() -> float:
        nonlocal wait_s
        with lab.db.read() as connection:
            due = alerts.due(connection, "webhook", lab.daemon, 1 if webhook else 1000)
        if not due:
            return _POLL_S
        documents = _documents(lab, due)  # none if its cell was deleted just now
        outcome, problem = webhook.post(documents[0]) if webhook and documents else ("off", None)
        if problem:
            throttle.warning("webhook", f"The webhook did not take an alert: {problem}.")
        if outcome == "due" and time.time() - min(due.values()) < _WEBHOOK_GIVE_UP_S:
            wait_s = min(2 * wait_s, _WEBHOOK_MAX_WAIT_S)
            return wait_s
        wait_s = _POLL_S
        with lab.db.write() as connection:
            alerts.mark_delivery(connection, "webhook", list(due), "failed" if outcome == "due" else outcome)
        return 0.0

    _repeat(step, stop)
