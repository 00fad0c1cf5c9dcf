"""An MQTT client set up from the settings, and its failures in plain words."""

import ssl

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.reasoncodes import ReasonCode

from fadecast.errors import UsageError
from fadecast.settings import Mqtt
from fadecast.settings.section import reachable_host

KEEPALIVE_S = 30
DEFAULT_USER = "fadecast"


def broker_address(settings: Mqtt) -> tuple[str, int, int]:
    """Give the host, port and keep-alive time that a client connects with."""
    return reachable_host(settings.host), settings.port, KEEPALIVE_S


def broker_name(settings: Mqtt) -> str:
    """Give the broker's host and port, as messages to the user show them."""
    return f"{reachable_host(settings.host)}:{settings.port}"


def make_client(
    settings: Mqtt, version_5: bool, client_id: str = "", clean_session: bool | None = None, manual_ack: bool = False
) -> Client:
    """Make an unconnected client with the settings' login and TLS. The last three arguments are paho's own."""
    protocol = MQTTProtocolVersion.MQTTv5 if version_5 else MQTTProtocolVersion.MQTTv311
    client = Client(CallbackAPIVersion.VERSION2, client_id, clean_session, protocol=protocol, manual_ack=manual_ack)
    password = settings.password()
    if settings.username or password:
        client.username_pw_set(settings.username or DEFAULT_USER, password)
    if settings.tls:
        client.tls_set_context(_tls_context(settings))
    return client


def _tls_context(settings: Mqtt) -> ssl.SSLContext:
    # With the embedded broker, the certificate and key are the broker's own.
    trusted = settings.ca_file or (settings.cert_file if settings.embedded else None)
    try:
        context = ssl.create_default_context(cafile=trusted)
    except OSError as error:
        raise UsageError(f"mqtt.ca_file: cannot use {trusted}: {error.strerror}. Give a PEM file.") from None
    if settings.embedded:
        context.check_hostname = reachable_host(settings.host) not in ("127.0.0.1", "::1")
    elif settings.cert_file:
        try:
            context.load_cert_chain(settings.cert_file, settings.key_file)
        except OSError as error:
            raise UsageError(f"mqtt.cert_file or mqtt.key_file cannot be used: {error.strerror}.") from None
    return context


def connection_refused_text(settings: Mqtt, reason: ReasonCode) -> str:
    """Say that the broker refused the connection, and which settings to check."""
    fix = "Check mqtt.protocol and mqtt.client_id."
    if str(reason) in ("Not authorized", "Bad user name or password"):
        fix = "Check mqtt.username, and the password in FADECAST_MQTT_PASSWORD or mqtt.password_file."
    return f"The broker at {broker_name(settings)} refused the connection: {reason}. {fix}"


def is_temporary(reason: ReasonCode) -> bool:
    """Say whether a refused connection is worth trying again."""
    return str(reason) in ("Server unavailable", "Server busy", "Quota exceeded", "Connection rate exceeded")


def unreachable_text(settings: Mqtt, error: Exception) -> str:
    """Say that the broker cannot be reached, and what to do about it."""
    if isinstance(error, ssl.SSLError):
        return f"TLS with the broker at {broker_name(settings)} failed: {error}. Check mqtt.tls and mqtt.ca_file."
    fix = "Start `fadecast run`" if settings.embedded else "Start the broker"
    cause = getattr(error, "strerror", None) or error
    return f"No broker answers at {broker_name(settings)}: {cause}. {fix}, or check mqtt.host and mqtt.port."
