"""Each receiver's form, posted to a stand-in on loopback. No other address is ever called."""

import base64
import json
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from fadecast.errors import UsageError
from fadecast.runtime.webhook import AlertMessage, webhook_of
from fadecast.settings import Alerts

NAME = "<users/all> @everyone *Ω* [a](b)"
INERT = "<users/all> @\u200beveryone *Ω* [a]\u200b(b)"
ALERT = {"id": 1, "cell_id": NAME, "kind": "eol_near", "message": "It ends soon.", "happened_at": "2026-01-31T12:00Z"}


@pytest.fixture
def post():
    """Posts an alert, and gives the path, headers and body that arrived."""
    arrived = []

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            arrived.append((self.path, self.headers, self.rfile.read(int(self.headers["Content-Length"])).decode()))
            self.send_response(204)
            self.end_headers()

        def log_message(self, *_):
            pass

    def send(form, login="", **changes):
        threading.Thread(target=server.handle_request, daemon=True).start()
        url = f"http://{login}127.0.0.1:{server.server_port}/hook?key=a%2Fb"
        assert webhook_of(Alerts(webhook_url=url, webhook_format=form)).post(AlertMessage(**ALERT | changes)) == (
            "sent",
            None,
            0,
        )
        return arrived.pop()

    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        yield send


def test_teams_gets_an_adaptive_card_as_an_attachment(post):
    body = json.loads(post("teams")[2])
    [attachment] = body["attachments"]
    assert (body["type"], attachment["contentType"]) == ("message", "application/vnd.microsoft.card.adaptive")
    assert attachment["content"]["type"] == "AdaptiveCard"
    assert attachment["content"]["body"][0]["inlines"] == [{"type": "TextRun", "text": f"{INERT}: It ends soon."}]


def test_discord_gets_content_within_its_limit_that_mentions_nobody(post):
    _, headers, body = post("discord")
    content = "\\<users/all\\> @\u200beveryone \\*Ω\\* \\[a\\]\u200b(b): It ends soon."
    assert json.loads(body) == {"content": content, "allowed_mentions": {"parse": []}}
    assert headers["User-Agent"].startswith("DiscordBot (")
    assert len(json.loads(post("discord", message="*" * 5000)[2])["content"]) <= 2000


def test_google_chat_gets_text_and_no_other_field(post):
    assert json.loads(post("google-chat")[2]) == {"text": "‹users/all› @\u200beveryone *Ω* [a]\u200b(b): It ends soon."}


def test_ntfy_gets_plain_text_within_its_limit(post):
    _, headers, body = post("ntfy")
    assert (body, headers["Title"]) == (f"{INERT}: It ends soon.", "fadecast: eol_near")
    assert len(post("ntfy", message="🔋" * 5000)[2].encode()) <= 4096


@pytest.mark.parametrize("form", ["auto", "json", "slack"])
def test_others_get_the_alert_itself(post, form):
    _, headers, body = post(form)
    assert json.loads(body) == ALERT | {"text": "&lt;users/all&gt; @\u200beveryone *Ω* [a]\u200b(b): It ends soon."}
    assert headers["Content-Type"] == "application/json" and "Authorization" not in headers


@pytest.mark.parametrize("form", ["teams", "discord", "google-chat", "ntfy", "slack"])
def test_no_form_has_a_live_mention_or_address(post, form):
    body = post(form, cell_id=None, message="@here ~town https://a.example www.b.example fell to 79.5 %.")[2]
    shown = body if form != "slack" else json.loads(body)["text"]
    assert not any(live in shown for live in ("@here", "~town", "://", "a.example", "www.b")) and "79.5 %." in shown


@pytest.mark.parametrize(("header", "wait_s"), [("7", 7), ("1.5", 1.5), ("a date", 60), ("soon", 0), ("nan", 0)])
def test_a_busy_receiver_says_how_long_to_wait(header, wait_s):
    class Busy(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(429)
            self.send_header("Retry-After", formatdate(time.time() + 60, usegmt=True) if header == "a date" else header)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Busy) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        done = webhook_of(Alerts(webhook_url=f"http://127.0.0.1:{server.server_port}/")).post(AlertMessage(**ALERT))
    assert done.state == "due" and done.wait_s == pytest.approx(wait_s, rel=0.2)


@pytest.mark.parametrize(("login", "sent"), [("lab:p%40ss%2F@", "lab:p@ss/"), (":tk_1@", ":tk_1"), ("key@", "key:")])
def test_a_password_in_the_address_becomes_a_header(post, login, sent):
    path, headers, _ = post("auto", login)
    assert base64.b64decode(headers["Authorization"].removeprefix("Basic ")).decode() == sent
    assert path == "/hook?key=a%2Fb" and "@" not in headers["Host"]


@pytest.mark.parametrize(
    ("address", "form"),
    [
        ("prod-15.uksouth.logic.azure.com:443/workflows/1/triggers/manual/paths/invoke?sig=x", "teams"),
        ("a1.b2.environment.api.powerplatform.com/powerautomate/automations/direct/workflows/1", "teams"),
        ("discord.com/api/webhooks/1/token?wait=true", "discord"),
        ("discord.com/api/webhooks/1/token/slack", "json"),
        ("chat.googleapis.com/v1/spaces/A/messages?key=k", "google-chat"),
        ("me:secret@ntfy.lab.example/cells", "ntfy"),
        ("hooks.slack.com/services/T/B/x", "json"),
        ("lab.example/a.logic.azure.com/", "json"),
    ],
)
def test_the_form_is_found_from_the_address(address, form):
    assert webhook_of(Alerts(webhook_url=f"https://{address}")).format == form


def test_an_address_that_cannot_work_is_refused_without_showing_it():
    with pytest.raises(UsageError, match="%2F") as caught:
        webhook_of(Alerts(webhook_url="http://lab:se/cret@127.0.0.1/hook"))
    assert "cret" not in str(caught.value)
