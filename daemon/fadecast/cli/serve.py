"""The dashboard with no daemon."""

import signal
import time
from contextlib import suppress

import typer

from fadecast.cli.console import opened
from fadecast.errors import FadecastError


def serve(context: typer.Context) -> None:
    """Serve the dashboard and its API over a database alone.

    Example: fadecast --config archive.toml serve
    """
    from fadecast.web.server import start_web

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with opened(context) as lab, suppress(KeyboardInterrupt):
        server = start_web(lab, None)
        try:
            print(f"The dashboard is at {server.address} (Ctrl-C stops it)", flush=True)
            while server.is_alive():
                time.sleep(0.2)
            raise FadecastError("The web server stopped by itself. See the messages above.")
        finally:
            server.stop()
