"""The web server, in a thread beside the daemon's own."""

import socket
import threading

import msgspec
import uvicorn
from fastapi import APIRouter

from fadecast.errors import FadecastError, UsageError
from fadecast.settings import is_loopback
from fadecast.web.app import create_app
from fadecast.workspace import Lab

_GRACE_S = 2  # for requests under way at a stop


class WebServer(msgspec.Struct, frozen=True):
    """Stands for a server that is running in its own thread."""

    address: str
    _server: uvicorn.Server
    _thread: threading.Thread

    def is_alive(self) -> bool:
        """Tell whether it is still serving."""
        return self._thread.is_alive()

    def stop(self) -> None:
        """Stop serving, after a short wait for requests under way."""
        self._server.should_exit = True
        self._thread.join(2 * _GRACE_S)


def start_web(lab: Lab, operations_router: APIRouter | None) -> WebServer:
    """Take the port now, so that a failure reaches the caller, and serve in the background."""
    web = lab.settings.web
    token = web.token()
    if token is None and not is_loopback(web.host):
        raise UsageError(
            f"web.host: listening on {web.host!r} needs a token. Set FADECAST_WEB_TOKEN or web.token_file."
        )
    app = create_app(lab, token, operations_router)
    family = socket.AF_INET6 if ":" in web.host else socket.AF_INET
    try:
        listener = socket.create_server((web.host, web.port), family=family)
    except OSError as error:
        raise FadecastError(
            f"The dashboard cannot listen on {web.host} port {web.port}: {error.strerror}. "
            "Stop what is using it, or change web.port or web.host."
        ) from None
    config = uvicorn.Config(
        app,
        log_config=None,
        log_level="error",
        access_log=False,
        lifespan="off",
        ws="none",
        server_header=False,
        timeout_graceful_shutdown=_GRACE_S,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), name="web", daemon=True)
    thread.start()
    host = f"[{web.host}]" if ":" in web.host else web.host
    return WebServer(f"http://{host}:{web.port}/", server, thread)
