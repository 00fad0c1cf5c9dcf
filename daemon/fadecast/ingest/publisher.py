"""Publishing at QoS 1, with a bound on what the broker has not yet accepted."""

import threading
import time
from collections.abc import Callable
from typing import Self

import msgspec
import numpy as np
from paho.mqtt.reasoncodes import ReasonCode

from fadecast.errors import FadecastError, UsageError
from fadecast.ingest import client as mqtt
from fadecast.ingest.topics import cell_topic, covers, topic_filter
from fadecast.samples import Samples
from fadecast.settings import Mqtt

_SAMPLES_PER_MESSAGE = 1000
_MAX_UNACCEPTED = 100  # messages, which are held in memory until the broker accepts them
_CONNECT_S = 10.0  # a port that is silent for this long is not an MQTT broker's
_PATIENCE_S = 120.0  # for a broker that goes away, unless told to wait for it


def _check_taken(settings: Mqtt, topic: str) -> None:
    """Refuse a topic that the daemon would miss or misread, since the broker would accept it with no sign."""
    source = next((one for one in settings.sources if any(covers(topic_filter(t), topic) for t in one.topics)), None)
    if source is None or source.model_dump(exclude={"topic", "timezone"}, exclude_defaults=True):
        raise UsageError(
            f"mqtt.sources: a daemon with these settings would not read {topic} in the default form. "
            "Put an empty [[mqtt.sources]] entry first, or use `fadecast import`."
        )


class Publisher:
    """A context manager for publishing, which reconnects by itself and sends again whatever was under way."""

    def __init__(self, settings: Mqtt, wait_for_broker: bool = False) -> None:
        self._settings, self._waits = settings, wait_for_broker
        self._changed = threading.Condition()
        self._unaccepted = 0
        self._failure: str | None = None
        self._client = mqtt.make_client(settings, settings.protocol == "5")
        self._client.max_inflight_messages_set(_MAX_UNACCEPTED)
        self._client.reconnect_delay_set(1, 5)
        self._client.on_connect = lambda _client, _data, _flags, reason, _properties: self._on_connect(reason)
        self._client.on_publish = lambda _client, _data, _mid, reason, _properties: self._on_publish(reason)

    def __enter__(self) -> Self:
        try:
            (self._client.connect_async if self._waits else self._client.connect)(*mqtt.broker_address(self._settings))
        except (OSError, ValueError) as error:
            raise FadecastError(mqtt.unreachable_text(self._settings, error)) from None
        self._client.loop_start()
        try:
            if not self._waits and not self._wait(self._client.is_connected, _CONNECT_S):
                silence = TimeoutError("it does not speak MQTT, or wants another mqtt.tls")
                raise FadecastError(mqtt.unreachable_text(self._settings, silence))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    @property
    def is_connected(self) -> bool:
        """Say whether the connection to the broker is up now."""
        return self._client.is_connected()

    def send(self, cell_id: str, samples: Samples) -> None:
        """Publish a cell's samples on its topic, in the default form."""
        _check_taken(self._settings, cell_topic(cell_id))
        for at in range(0, len(samples), _SAMPLES_PER_MESSAGE):
            part = samples[at : at + _SAMPLES_PER_MESSAGE]
            columns = {"time": part.time_s, "current": part.current_a, "voltage": part.voltage_v}
            if not np.isnan(part.temperature_c).all():
                columns["temperature"] = part.temperature_c
            self.publish(cell_topic(cell_id), {name: column.tolist() for name, column in columns.items()})

    def publish(self, topic: str, document: object, retain: bool = False) -> None:
        """Publish a document as JSON, with NaN as null. It waits while too many messages are under way."""
        self._wait(lambda: self._unaccepted < _MAX_UNACCEPTED, None)
        with self._changed:
            self._unaccepted += 1
        self._client.publish(topic, msgspec.json.encode(document), qos=1, retain=retain)

    def flush(self, timeout_s: float | None = None) -> bool:
        """Wait until the broker has accepted all that was sent. Returns False if time runs out first."""
        return self._wait(lambda: self._unaccepted == 0, timeout_s)

    def _wait(self, done: Callable[[], bool], timeout_s: float | None) -> bool:
        began_s = progress_s = time.monotonic()
        with self._changed:
            while True:
                if self._failure:
                    raise FadecastError(self._failure)
                if done():
                    return True
                now_s, before = time.monotonic(), self._unaccepted
                if timeout_s is not None and now_s - began_s >= timeout_s:
                    return False
                if not self._waits and now_s - progress_s > _PATIENCE_S:
                    stalled = TimeoutError(f"it has accepted nothing for {_PATIENCE_S:.0f} s")
                    raise FadecastError(mqtt.unreachable_text(self._settings, stalled))
                self._changed.wait(0.1)
                if self._unaccepted != before:
                    progress_s = now_s

    def _on_connect(self, reason: ReasonCode) -> None:
        with self._changed:
            if reason.is_failure and not mqtt.is_temporary(reason):
                self._failure = mqtt.connection_refused_text(self._settings, reason)
            self._changed.notify_all()

    def _on_publish(self, reason: ReasonCode) -> None:
        with self._changed:
            self._unaccepted -= 1
            if reason.is_failure:
                self._failure = f"The broker refused a message: {reason}. Check its access rules for fadecast/#."
            self._changed.notify_all()
