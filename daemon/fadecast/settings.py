"""config.toml, checked. A wrong setting is reported by its key."""

import difflib
import ipaddress
import os
import re
import tomllib
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from fadecast.errors import UsageError

DEFAULT_FILE = Path("config.toml")
SAMPLES_TOPIC = "fadecast/cells/{cell_id}/samples"

Port = Annotated[int, Field(ge=1, le=65535)]
Positive = Annotated[float, Field(gt=0)]


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone; use a name such as Europe/Oslo") from None
    return name


def _topic_pattern(topic: str) -> str:
    levels = topic.split("/")
    if levels.count("{cell_id}") > 1 or any("{" in level and level != "{cell_id}" for level in levels):
        raise ValueError("{cell_id} must be one whole level of the topic, as in lab/{cell_id}/data")
    if not topic or "#" in levels[:-1] or any(len(x) > 1 and ("+" in x or "#" in x) for x in levels):
        raise ValueError("+ must be a whole level of the topic, and # the whole last level")
    if topic.startswith("$share/"):
        raise ValueError("a shared subscription splits a cell between daemons; give each its own topics")
    return topic


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)


class Storage(Section):
    url: str = "sqlite:///fadecast.db"
    password_file: str | None = None
    keep_samples_days: Annotated[float, Field(ge=2)] | None = None
    max_cells: Annotated[int, Field(ge=1)] = 100_000

    def password(self) -> str | None:
        return read_secret("FADECAST_DATABASE_PASSWORD", self.password_file, "storage.password_file")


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
    timezone: Annotated[str, AfterValidator(_known_zone)] = "UTC"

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


class Web(Section):
    enabled: bool = True
    host: str = "127.0.0.1"
    port: Port = 8787
    token_file: str | None = None

    def token(self) -> str | None:
        return read_secret("FADECAST_WEB_TOKEN", self.token_file, "web.token_file")


class CellType(Section):
    cells: list[str] = ["*"]
    nominal_capacity_ah: Positive
    min_voltage: Annotated[float, Field(ge=0)]
    max_voltage: Positive
    eol_fraction: Annotated[float, Field(gt=0, lt=1)] = 0.8
    max_gap_minutes: Annotated[float, Field(gt=0, le=360)] = 15.0
    pretrained: Literal["matr"] | None = None

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.min_voltage >= self.max_voltage:
            raise ValueError("min_voltage must be below max_voltage")
        return self


class Training(Section):
    """The paper's hyperparameters, and when the daemon retrains."""

    automatic: bool = True
    check_every_minutes: Positive = 10.0
    splitter: Literal["curvature", "kmeans", "nelder-mead"] = "curvature"
    feature_count: Annotated[int, Field(ge=1, le=74)] = 5
    correlation_limit: Annotated[float, Field(gt=0, le=1)] = 0.85
    improvement_threshold: Annotated[float, Field(ge=0)] = 0.01
    max_submodels: Annotated[int, Field(ge=1, le=50)] = 10
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0


class Alerts(Section):
    enabled: bool = True
    eol_near_days: Positive = 3.0
    silent_minutes: Positive = 60.0
    max_temperature_c: float = 60.0
    faster_than_days: Annotated[float, Field(ge=0.5, le=30)] = 3.0
    old_data_per_hour: Annotated[int, Field(ge=0)] = 10
    topic: Annotated[str, Field(pattern=r"^[^#+$\s][^#+\s]*$")] = "fadecast/alerts"
    webhook_url: str | None = None
    webhook_url_file: str | None = None

    def webhook(self) -> str | None:
        url = read_secret("FADECAST_WEBHOOK_URL", self.webhook_url_file, "alerts.webhook_url_file")
        url = url or self.webhook_url
        if url and not re.fullmatch(r"https?://[!-~]+", url):
            raise UsageError("alerts.webhook_url must start with http:// or https://, and have no spaces.")
        return url


class Settings(Section):
    storage: Storage = Storage()
    mqtt: Mqtt = Mqtt()
    web: Web = Web()
    training: Training = Training()
    alerts: Alerts = Alerts()
    cell_types: dict[str, CellType] = {
        "a123-lfp": CellType(nominal_capacity_ah=1.1, min_voltage=2.0, max_voltage=3.6, pretrained="matr")
    }

    def type_of(self, cell_id: str) -> str | None:
        """The name of the first cell type with a pattern that matches."""
        for name, cell_type in self.cell_types.items():
            if any(cell_id == pattern or fnmatchcase(cell_id, pattern) for pattern in cell_type.cells):
                return name
        return None


def load_settings(path: Path | None) -> Settings:
    """Read the given file, else ./config.toml, else use the built-in defaults."""
    if path is None and not DEFAULT_FILE.exists():
        return Settings()
    path = path or DEFAULT_FILE
    try:
        raw = path.read_bytes()
        utf16 = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
        return Settings.model_validate(tomllib.loads(raw.decode("utf-16" if utf16 else "utf-8-sig")))
    except OSError as error:
        raise UsageError(f"Cannot read the settings file {path}: {error.strerror}. Check --config.") from None
    except UnicodeDecodeError:
        raise UsageError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{path} is not valid TOML: {error}") from None
    except ValidationError as error:
        problems = (_describe(e["loc"], e["type"], e["msg"]) for e in error.errors())
        raise UsageError("\n".join(f"{path}: {problem}" for problem in problems)) from None


def _describe(location: tuple[int | str, ...], kind: str, message: str) -> str:
    # The value is left out on purpose: a misplaced password must not reach the logs.
    key = ".".join(map(str, location))
    if kind == "missing":
        return f"{key} is missing"
    if kind != "extra_forbidden":
        return f"{key}: {message.removeprefix('Value error, ')}"
    known = list(_section_at(location[:-1]).model_fields)
    close = difflib.get_close_matches(str(location[-1]), known, n=1)
    return f"{key} is not a setting; " + (f"did you mean {close[0]}?" if close else f"use {', '.join(known)}")


def _section_at(location: tuple[int | str, ...]) -> Any:
    section: Any = Settings
    for part in location:
        inner = get_args(section)  # a list or a table of sections
        section = inner[-1] if inner else section.model_fields[part].annotation
    return section


def read_secret(variable: str, file: str | None, key: str) -> str | None:
    """A secret from the environment, else from the file that the setting `key` names."""
    if value := os.environ.get(variable):
        return value
    if file is None:
        return None
    try:
        return Path(file).read_text(encoding="utf-8-sig").strip("\r\n") or None
    except (OSError, UnicodeDecodeError) as error:
        reason = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise UsageError(f"{key}: cannot read {file}: {reason}. Mend the file or set {variable}.") from None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
