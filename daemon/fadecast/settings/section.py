"""What all sections of the settings share."""

import ipaddress
import os
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import BaseModel, ConfigDict, Field

from fadecast.errors import UsageError

Port = Annotated[int, Field(ge=1, le=65535)]
Positive = Annotated[float, Field(gt=0)]


def known_zone(name: str) -> str:
    """Check that a setting names a time zone, and return the name."""
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone; use a name such as Europe/Oslo") from None
    return name


class Section(BaseModel):
    """The base of every section, which refuses unknown keys and values of the wrong type."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)


def read_secret(variable: str, file: str | None, key: str) -> str | None:
    """Read a secret from the environment, or else from the file that the setting `key` names."""
    if value := os.environ.get(variable):
        return value
    if file is None:
        return None
    try:
        return Path(file).read_text(encoding="utf-8-sig").strip("\r\n") or None
    except (OSError, UnicodeDecodeError) as error:
        reason = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise UsageError(f"{key}: cannot read {file}: {reason}. Mend the file or set {variable}.") from None


def reachable_host(host: str) -> str:
    """Give the address at which to connect to a server, which may be set to listen on every interface."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)


def is_loopback(host: str) -> bool:
    """Say whether only this machine can reach the host."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
