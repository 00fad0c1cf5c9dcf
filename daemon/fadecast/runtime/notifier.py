"""Sending what the database says is due: alerts and retained forecasts over MQTT, alerts to a webhook.

MQTT and the webhook each have a thread, which marks a row only once it is accepted. So a dead receiver slows nothing,
and a restart loses nothing.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterable

import msgspec
from sqlalchemy.exc import OperationalError

from fadecast.errors import FadecastError
from fadecast.ingest.publisher import Publisher
from fadecast.ingest.topics import cell_topic
from fadecast.logs import Throttle
from fadecast.runtime.webhook import AlertMessage, Delivery, Webhook
from fadecast.workspace import Lab
from fadecast_storage import alerts, derived
from fadecast_storage.views import queries

log = logging.getLogger(__name__)

_POLL_S = 0.5
_GROUP = 40  # alerts, and as many forecasts, in one step: together they fit what a publisher may have under way
_DATABASE_RETRY_S, _BROKER_RETRY_S = 2.0, 60.0  # a broker that has refused is unlikely to relent soon
_WEBHOOK_MAX_WAIT_S = 300.0
_WEBHOOK_MAX_ASKED_S = 3600.0  # a longer Retry-After may be in milliseconds, as Discord's once was
_WEBHOOK_GIVE_UP_S = 86_400.0  # an alert that is not taken in a day is marked as failed, to let later ones through
_MARKED_OFF_AT_ONCE = 1000


def _repeat(step: Callable[[], float], stop: threading.Event) -> None:
    while not stop.is_set():
        try:
            stop.wait(step())
        except OperationalError:
            stop.wait(_DATABASE_RETRY_S)  # the subscriber and the worker report it


def _read_alerts(lab: Lab, ids: Iterable[int]) -> list[AlertMessage]:
    with lab.db.read() as connection:
        rows = queries.read_view(connection, "alerts", "id", id=list(ids))
    return msgspec.convert(rows, list[AlertMessage], from_attributes=True)


def publish_over_mqtt(lab: Lab, stop: threading.Event) -> None:
    """Publish due alerts and changed forecasts over MQTT until `stop` is set."""

    def step() -> float:
        if not publisher.is_connected:
            return _POLL_S
        with lab.db.read() as connection:
            due = alerts.due(connection, "mqtt", lab.daemon, _GROUP)
            changed = derived.unpublished(connection, lab.daemon, _GROUP)
            statuses = queries.cell_status(connection, cell_id=list(changed)) if changed else []
        if not (due or changed):
            return _POLL_S
        for alert in _read_alerts(lab, due):
            log.info("Alert %s for %s: %s", alert.kind, alert.cell_id or "the lab", alert.message)
            publisher.publish(lab.settings.alerts.topic, alert)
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
        except FadecastError as error:  # a broker that refuses these may still bring samples
            log.warning("Alerts and forecasts are not being published. %s", error)
            stop.wait(_BROKER_RETRY_S)


def post_to_webhook(lab: Lab, webhook: Webhook | None, stop: threading.Event) -> None:
    """Post due alerts in order, waiting longer after a failure, or as told. With no webhook, mark them `off`."""
    wait_s, throttle = _POLL_S, Throttle(log)

    def step() -> float:
        nonlocal wait_s
        with lab.db.read() as connection:
            due = alerts.due(connection, "webhook", lab.daemon, 1 if webhook else _MARKED_OFF_AT_ONCE)
        if not due:
            return _POLL_S
        to_send = _read_alerts(lab, due)  # none if its cell was deleted just now
        outcome, problem, asked_s = webhook.post(to_send[0]) if webhook and to_send else Delivery("off")
        if problem:
            throttle.warning("webhook", f"The webhook did not take an alert: {problem}.")
        if outcome == "due" and time.time() - min(due.values()) < _WEBHOOK_GIVE_UP_S:
            wait_s = min(2 * wait_s, _WEBHOOK_MAX_WAIT_S)
            return max(wait_s, min(asked_s, _WEBHOOK_MAX_ASKED_S))
        wait_s = _POLL_S
        with lab.db.write() as connection:
            alerts.mark_delivery(connection, "webhook", list(due), "failed" if outcome == "due" else outcome)
        return 0.0

    _repeat(step, stop)
