"""Who may read the dashboard: anyone on this machine, or anyone with the token."""

import base64
import hmac
import re
from urllib.parse import urlsplit

from fastapi import Request, Response
from fastapi.responses import JSONResponse

from fadecast.settings import is_loopback

_OPEN_PATH = "/healthz"  # supervisors and load balancers have no token


def refusal(request: Request, token: str | None) -> Response | None:
    """Return the answer to a request that may not be served, or None to let it through."""
    if token is None:
        # Another site's page can point its own name at 127.0.0.1, but it cannot forge the Host header.
        if _names_this_machine(request.headers.get("host", "")):
            return None
        detail = "Use 127.0.0.1 or localhost. Any other name needs FADECAST_WEB_TOKEN or web.token_file."
        return JSONResponse({"detail": detail}, 403)
    offered = _offered_token(request.headers.get("authorization", ""))
    if request.scope["path"] == _OPEN_PATH or hmac.compare_digest(offered, token.encode()):
        return None
    detail = "Send the token as 'Authorization: Bearer TOKEN', or as the password with any user name."
    return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": 'Basic realm="fadecast", charset="UTF-8"'})


def _names_this_machine(host_header: str) -> bool:
    try:
        name = urlsplit(f"//{host_header}").hostname or ""
    except ValueError:
        return False
    return is_loopback(name) and re.fullmatch(r"[\w.:\[\]]+", host_header) is not None


def _offered_token(authorization: str) -> bytes:
    scheme, _, value = authorization.partition(" ")
    if scheme.lower() == "bearer":
        return value.strip().encode("latin-1")  # the header's own bytes
    try:
        return base64.b64decode(value).partition(b":")[2] if scheme.lower() == "basic" else b""
    except ValueError:
        return b""
