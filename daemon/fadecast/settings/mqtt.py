"""The broker, and how each kind of logger writes its messages."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from fadecast.settings.section import Port, Positive, Section, known_zone, read_secret

SAMPLES_TOPIC = "fadecast/cells/{cell_id}/samples"
CELL_ID, CHANNEL = "{cell_id}", "{channel}"


def _quantity_pattern(topic: str) -> str:
    levels = topic.split("/")
    if topic.count(CELL_ID) > 1 or "{" in topic.replace(CELL_ID, ""):
        raise ValueError("a topic can name its cell once, with {cell_id}, as in lab/{cell_id}/data")
    if not topic or "#" in levels[:-1] or any(len(x) > 1 and ("+" in x or "#" in x) for x in levels):
        raise ValueError("+ must be a whole level of the topic, and # the whole last level")
    if topic.startswith("$share/"):
        raise ValueError("a shared subscription splits a cell between daemons; give each its own topics")
    return topic


def _topic_pattern(topic: str) -> str:
    if any("{" in level and level != CELL_ID for level in topic.split("/")):
        raise ValueError("{cell_id} must be one whole level of the topic, as in lab/{cell_id}/data")
    return _quantity_pattern(topic)


_QuantityTopic = Annotated[str, AfterValidator(_quantity_pattern)] | None


class Source(Section):
    """An entry of [[mqtt.sources]], which says how one kind of logger names and scales what it sends."""

    topic: Annotated[str, AfterValidator(_topic_pattern)] = SAMPLES_TOPIC
    current_topic: _QuantityTopic = None
    voltage_topic: _QuantityTopic = None
    temperature_topic: _QuantityTopic = None
    hold_minutes: Positive = 15.0  # how long a reading from one of those three topics stands for its quantity
    cell_field: str | None = None
    cell_name: str | None = None
    samples_field: str | None = None
    time_field: str = "time"  # empty: the logger has no clock, so its samples are stamped on arrival
    current_field: str = "current"
    voltage_field: str = "voltage"
    temperature_field: str = "temperature"
    time_unit: Literal["s", "ms", "us", "ns"] = "s"
    current_unit: Literal["A", "mA", "uA"] = "A"
    voltage_unit: Literal["V", "mV"] = "V"
    temperature_unit: Literal["C", "K", "F"] = "C"
    current_sign: Literal["charge-positive", "discharge-positive"] = "charge-positive"
    timezone: Annotated[str, AfterValidator(known_zone)] = "UTC"

    @property
    def topics(self) -> list[str]:
        """List the topic of whole samples, or else those of current, voltage and any temperature, in that order."""
        apart = [self.current_topic, self.voltage_topic, self.temperature_topic]
        return [topic for topic in apart if topic] or [self.topic]

    @property
    def channel_field(self) -> str | None:
        """Name the field that has {channel} in it, if a message holds several channels."""
        if CHANNEL in self.current_field:
            return self.current_field
        return self.voltage_field if CHANNEL in self.voltage_field else None

    @property
    def id_pattern(self) -> str:
        """Give the pattern from which the ids of this source's cells are made."""
        numbered = self.channel_field and CHANNEL not in (self.cell_field or "")
        return self.cell_name or (f"{CELL_ID}-{CHANNEL}" if numbered else CELL_ID)

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if self.cell_field is None and CELL_ID in self.id_pattern:
            for topic in self.topics:
                if CELL_ID not in topic and ("+" in topic or "#" in topic):
                    raise ValueError("put {cell_id} in topic, or name the payload's cell_field")
        names = self.time_field, self.current_field, self.voltage_field, self.temperature_field, self.cell_field
        if self.current_topic or self.voltage_topic or self.temperature_topic:
            self._check_quantity_topics()
        elif len(set(names)) < len(names):
            raise ValueError("each *_field needs a name of its own")
        if "{" in self.id_pattern.replace(CELL_ID, "").replace(CHANNEL, ""):
            raise ValueError("cell_name can hold {cell_id} and {channel}, and no other braces")
        if not self.channel_field and CHANNEL in f"{self.id_pattern} {self.cell_field} {self.temperature_field}":
            raise ValueError("put {channel} in current_field or voltage_field too")
        if self.channel_field and CHANNEL not in self.id_pattern.replace(CELL_ID, self.cell_field or ""):
            raise ValueError("put {channel} in cell_name, or all channels would be stored as one cell")
        return self

    def _check_quantity_topics(self) -> None:
        if not (self.current_topic and self.voltage_topic):
            raise ValueError("a topic for each quantity needs both current_topic and voltage_topic")
        if self.topic != SAMPLES_TOPIC or self.samples_field or self.channel_field:
            raise ValueError("current_topic cannot go with topic, samples_field or {channel}; use another entry")
        if len(set(self.topics)) < len(self.topics):
            raise ValueError("each quantity needs a topic of its own; for one that carries them all, set topic")
        named = {CELL_ID in topic for topic in self.topics}
        if self.cell_field is None and CELL_ID in self.id_pattern and len(named) > 1:
            raise ValueError("put {cell_id} in each quantity's topic, or give the one cell's id as cell_name")


class Mqtt(Section):
    """The [mqtt] section, which says where the broker is and how to log in to it."""

    host: str = "127.0.0.1"
    port: Port = 1883
    embedded: bool = True
    protocol: Literal["auto", "3.1.1", "5"] = "auto"
    client_id: str | None = None
    username: str | None = None
    password_file: str | None = None
    tls: bool = False
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    broker_folder: str | None = None
    sources: Annotated[list[Source], Field(min_length=1)] = [Source()]

    def password(self) -> str | None:
        """Read the broker's password from the environment or its file."""
        return read_secret("FADECAST_MQTT_PASSWORD", self.password_file, "mqtt.password_file")
