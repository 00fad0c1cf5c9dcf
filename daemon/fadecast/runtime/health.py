"""What a daemon's `/healthz` answers, and how another process asks it."""

from contextlib import closing
from http.client import HTTPConnection, HTTPException
from typing import Literal

import msgspec

from fadecast.settings.section import reachable_host
from fadecast.settings.services import Web

_TIMEOUT_S = 5.0


class Health(msgspec.Struct, frozen=True, omit_defaults=True):
    """The body of `/healthz`. Its field names are public."""

    status: Literal["ok", "failing"]
    problems: list[str]
    backlog: int | None  # messages and cells still to be worked out, or None if the database cannot be read
    warnings: list[str] = []


def fetch_health(web: Web) -> Health | None:
    """Ask the daemon on this web port for its health. Returns None if no daemon answers there."""
    try:
        with closing(HTTPConnection(reachable_host(web.host), web.port, timeout=_TIMEOUT_S)) as connection:
            connection.request("GET", "/healthz")
            return msgspec.json.decode(connection.getresponse().read(), type=Health)
    except (OSError, HTTPException, ValueError, msgspec.DecodeError):
        return None
