"""The broker, and how each kind of logger writes its messages."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from fadecast.settings.section import Port, Section, known_zone, read_secret

SAMPLES_TOPIC = "fadecast/cells/{cell_id}/samples"


def _topic_pattern(topic: str) -> str:
    levels = topic.split("/")
    if levels.count("{cell_id}") > 1 or any("{" in level and level != "{cell_id}" for level in levels):
        raise ValueError("{cell_id} must be one whole level of the topic, as in lab/{cell_id}/data")
    if not topic or "#" in levels[:-1] or any(len(x) > 1 and ("+" in x or "#" in x) for x in levels):
        raise ValueError("+ must be a whole level of the topic, and # the whole last level")
    if topic.startswith("$share/"):
        raise ValueError("a shared subscription splits a cell between daemons; give each its own topics")
    return topic


class Source(Section):
    """How one kind of logger names and scales what it sends."""

    topic: Annotated[str, AfterValidator(_topic_pattern)] = SAMPLES_TOPIC
    cell_field: str | None = None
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

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if self.cell_field is None and "{cell_id}" not in self.topic and ("+" in self.topic or "#" in self.topic):
            raise ValueError("put {cell_id} in topic, or name the payload's cell_field")
        fields = [self.time_field, self.current_field, self.voltage_field, self.temperature_field]
        if len({*fields, self.cell_field}) < 5:
            raise ValueError("each *_field needs a name of its own")
        return self


class Mqtt(Section):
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
        return read_secret("FADECAST_MQTT_PASSWORD", self.password_file, "mqtt.password_file")
