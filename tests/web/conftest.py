"""The dashboard over a lab in this process, and real Chromium."""

import shutil
import threading
from contextlib import ExitStack
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from fadecast.settings import Web
from fadecast.web.server import start_web
from support.processes import free_port

expect.set_options(timeout=60_000)
_INSIDE = ("127.0.0.1", "localhost")


@pytest.fixture
def serve():
    """Serves a lab on a free port, and gives a client for it."""
    with ExitStack() as stack:

        def start(lab, **web):
            settings = lab.settings.model_copy(update={"web": Web(port=free_port(), **web)})
            server = start_web(replace(lab, settings=settings), None)
            stack.callback(server.stop)
            return stack.enter_context(httpx.Client(base_url=server.address, trust_env=False, timeout=60))

        yield start


class _Outside(BaseHTTPRequestHandler):
    """The browser's proxy for every host but the tests' own. It passes nothing on."""

    def do_GET(self):
        self.send_error(403)

    do_CONNECT = do_POST = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def browser():
    """It can reach loopback alone, and `stay_on_loopback` fails a test whose pages ask for more."""
    found = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("chromium is not installed")
    with sync_playwright() as playwright, ThreadingHTTPServer(("127.0.0.1", 0), _Outside) as outside:
        threading.Thread(target=outside.serve_forever, args=(0.05,), daemon=True).start()
        # Unlike a route on the page, a proxy also stops what Chromium asks for on its own account.
        walled_in = [f"--proxy-server=127.0.0.1:{outside.server_port}", "--disable-quic"]
        walled_in.append(f"--proxy-bypass-list=<-loopback>;{';'.join(_INSIDE)}")
        launched = playwright.chromium.launch(executable_path=found, args=walled_in)
        launched.beyond_loopback = []

        def note(request):
            address = urlsplit(request.url)
            if address.hostname and address.hostname not in _INSIDE:
                launched.beyond_loopback.append(request.url)

        def watched(make):
            def make_watched(**options):
                made = make(**options)
                getattr(made, "context", made).on("request", note)
                return made

            return make_watched

        launched.new_context, launched.new_page = watched(launched.new_context), watched(launched.new_page)
        yield launched
        outside.shutdown()


@pytest.fixture(autouse=True)
def stay_on_loopback(request):
    asked = request.getfixturevalue("browser").beyond_loopback if "browser" in request.fixturenames else []
    yield
    found, asked[:] = list(asked), []
    assert not found, f"a page asked for {found}"
