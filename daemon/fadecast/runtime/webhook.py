"""Posting an alert in the form that its receiver takes, with a cell's name kept as plain text."""

import base64
import html
import json
import re
import time
import urllib.error
import urllib.request
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from http.client import HTTPException
from importlib.metadata import version
from typing import NamedTuple
from urllib.parse import unquote_to_bytes, urlsplit

import msgspec

from fadecast.errors import UsageError
from fadecast.settings import Alerts

_TIMEOUT_S = 10.0
_MAX_CHARS = 950  # within Discord's 2,000 characters when all are escaped, and within ntfy's 4,096 bytes
# A space of no width after these keeps a chat from seeing a mention, a channel, a Markdown link or an address.
_LIVE = re.compile(r"[@#~](?=\S)|\](?=[(\[:])|:(?=//)|\.(?=[^\W\d_])")
_ADDRESSES = {  # patterns for host and path
    "teams": r"[^/]*\.(logic\.azure\.(com|us)|api\.powerplatform\.com|webhook\.office\.com)/.*",
    "discord": r"([^/]*\.)?discord(app)?\.com/api/(v\d+/)?webhooks/[^/]+/[^/]+/?",  # but not with /slack after it
    "google-chat": r"chat\.googleapis\.com/.*",
    "ntfy": r"ntfy\..*",
}


class AlertMessage(msgspec.Struct, frozen=True):
    """An alert as it is sent, over MQTT or to a webhook. Its field names are public."""

    id: int
    cell_id: str | None  # None for an alert about the whole lab
    kind: str
    message: str
    happened_at: str | None


class Delivery(NamedTuple):
    """What became of one post."""

    state: str  # sent, failed, due (to be tried again) or off
    problem: str | None = None  # without the address
    wait_s: float = 0.0  # that the receiver asked for


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would turn the POST into a GET with no body, and seem to succeed."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


@dataclass(frozen=True, repr=False)
class Webhook:
    """An address to post alerts to. It has no repr, because the address is a secret."""

    url: str
    format: str
    authorization: str | None

    def post(self, alert: AlertMessage) -> Delivery:
        """Post an alert once."""
        body, headers = _content(self.format, alert)
        agent = "DiscordBot (fadecast, {})" if self.format == "discord" else "fadecast/{}"  # Discord may block others
        headers["User-Agent"] = agent.format(version("fadecast"))
        if self.authorization:
            headers["Authorization"] = self.authorization
        try:
            request = urllib.request.Request(self.url, body, headers)
            urllib.request.build_opener(_NoRedirects).open(request, timeout=_TIMEOUT_S).close()
        except urllib.error.HTTPError as error:
            passing = error.code >= 500 or error.code in (408, 429)
            hint = f" to the {self.format} form; check alerts.webhook_format" if error.code in (400, 415, 422) else ""
            wait_s = _asked_wait_s(error.headers.get("Retry-After", ""))
            return Delivery("due" if passing else "failed", f"it answered {error.code}{hint}", wait_s)
        except (OSError, HTTPException, ValueError) as error:
            return Delivery("due", type(getattr(error, "reason", error)).__name__)
        return Delivery("sent")


def _asked_wait_s(retry_after: str) -> float:
    """Read a Retry-After header, which has seconds or a date. Anything else asks for no wait."""
    if re.fullmatch(r"\d+(\.\d+)?", retry_after.strip()):
        return float(retry_after)
    try:
        return mktime_tz(date) - time.time() if (date := parsedate_tz(retry_after)) else 0.0
    except (ValueError, OverflowError):
        return 0.0


def webhook_of(settings: Alerts) -> Webhook | None:
    """Make the webhook that the settings name, if any, choosing its format from its address unless one is set."""
    if not (url := settings.webhook()):
        return None
    try:
        parts = urlsplit(url)
        host, _ = parts.hostname, parts.port
    except ValueError:
        host = None
    if not host:
        raise UsageError("alerts.webhook_url has no valid host and port. In a password, write / # ? as %2F %23 %3F.")
    login, _at, address = parts.netloc.rpartition("@")
    secret = unquote_to_bytes(login if ":" in login else f"{login}:")
    known = (name for name, pattern in _ADDRESSES.items() if re.fullmatch(pattern, host + (parts.path or "/")))
    return Webhook(
        parts._replace(netloc=address).geturl(),
        next(known, "json") if settings.webhook_format == "auto" else settings.webhook_format,
        f"Basic {base64.b64encode(secret).decode()}" if login else None,
    )


def _content(form: str, alert: AlertMessage) -> tuple[bytes, dict[str, str]]:
    text = _LIVE.sub("\\g<0>\u200b", f"{alert.cell_id or 'fadecast'}: {alert.message}")
    short = text[:_MAX_CHARS]
    document: object
    match form:
        case "ntfy":
            return short.encode(), {"Content-Type": "text/plain; charset=utf-8", "Title": f"fadecast: {alert.kind}"}
        case "discord":
            document = {"content": re.sub(r"[\\*_~`|<>\[\]#-]", r"\\\g<0>", short), "allowed_mentions": {"parse": []}}
        case "google-chat":  # it refuses fields that it does not know, and has no escape for <users/all> or a link
            document = {"text": short.replace("<", "‹").replace(">", "›")}
        case "teams":  # unlike a TextBlock, a TextRun is not read as Markdown
            block = {"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": short}]}
            card = {"type": "AdaptiveCard", "version": "1.2", "body": [block]}
            attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "contentUrl": None, "content": card}
            document = {"type": "message", "attachments": [attachment]}
        case _:  # Slack and its like show `text`, and would read < and & in it as markup
            document = msgspec.structs.asdict(alert) | {"text": html.escape(text, quote=False)}
    return json.dumps(document).encode(), {"Content-Type": "application/json"}
