"""The dashboard over a lab in this process, and real Chromium."""

import shutil
from contextlib import ExitStack
from dataclasses import replace

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from fadecast.settings import Web
from fadecast.web.server import start_web
from support.processes import free_port

expect.set_options(timeout=60_000)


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


@pytest.fixture(scope="module")
def browser():
    found = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found, args=["--disable-quic"])
