"""The connection to an MQTT broker: a lasting session, with messages acknowledged by hand."""

import ssl
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from nestrack.errors import NestrackError

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_KEEPALIVE, _LONGEST_PAUSE = 30, 5  # Seconds.
# The TLS alerts with which a broker refuses a client's certificate, or the lack of one.
_REFUSALS = ("CERTIFICATE", "UNKNOWN_CA", "ACCESS_DENIED", "HANDSHAKE_FAILURE", "DECRYPT_ERROR")


class Login(NamedTuple):
    """How to reach a broker. A user or a password in the URL overrides the one here."""

    url: str
    client_id: str
    username: str | None = None
    password: str | None = None
    ca_file: str | None = None
    cert: str | None = None
    cert_key: str | None = None


class Delivery(NamedTuple):
    topic: str
    payload: bytes
    packet: int
    """Its packet identifier, which a redelivery keeps; 0 with QoS 0, which needs no answer."""
    redelivered: bool
    connection: int


class Broker:
    """Reconnects for ever. Its callbacks are called from a thread of its own."""

    def __init__(self, login: Login, filters: Sequence[str], say: Callable[[str], None]) -> None:
        try:
            url = urlsplit(login.url if "://" in login.url else f"mqtt://{login.url}")
            self._host, self._port = url.hostname or "", url.port or _PORTS[url.scheme]
        except (ValueError, KeyError):
            self._host = ""
        if not self._host:
            raise NestrackError("give the broker as mqtt://HOST[:PORT], or mqtts, ws or wss")
        self.name = f"{url.scheme}://{url.netloc.rpartition('@')[2]}"
        self._filters, self._say = filters, say
        self._connection = 0
        self._has_subscribed = self._resumed = False
        self._trouble = ""
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            login.client_id,
            clean_session=False,
            transport="websockets" if url.scheme.startswith("ws") else "tcp",
            manual_ack=True,
        )
        if url.scheme.startswith("ws"):
            client.ws_set_options(url.path or "/mqtt")
        if username := unquote(url.username or "") or login.username:
            client.username_pw_set(username, unquote(url.password or "") or login.password)
        if url.scheme in ("mqtts", "wss"):
            client.tls_set_context(_tls(login))
        elif login.ca_file or login.cert:
            raise NestrackError("certificates need a broker at mqtts:// or wss://")
        client.reconnect_delay_set(1, _LONGEST_PAUSE)
        # Unlimited, so that an estimate is always sent before its message is acknowledged.
        client.max_inflight_messages = 0

    def start(self, received: Callable[[Delivery], None], failed: Callable[[str], None]) -> None:
        """`failed` hears of what trying again won't mend."""
        client, self._received, self._failed = self._client, received, failed
        client.on_connect, client.on_connect_fail = self._connected, self._not_connected
        client.on_subscribe, client.on_disconnect = self._subscribed, self._disconnected
        client.on_message = self._message
        client.on_log = self._logged
        client.connect_async(self._host, self._port, _KEEPALIVE)
        client.loop_start()

    def stop(self) -> None:
        self._client.on_disconnect = None
        self._client.disconnect()
        self._client.loop_stop()

    def acknowledge(self, delivery: Delivery) -> None:
        # On a later connection its identifier may be another message's. It comes again anyway.
        if delivery.packet and delivery.connection == self._connection:
            self._client.ack(delivery.packet, 1)

    def publish(self, topic: str, payload: bytes, retain: bool) -> bool:
        """Send a message, now or after reconnecting. Return False if too many are waiting."""
        sent = self._client.publish(topic, payload, 1, retain)
        return sent.rc != MQTTErrorCode.MQTT_ERR_QUEUE_SIZE

    def _connected(self, client: Client, _: Any, flags: Any, reason: Any, __: Any) -> None:
        if not reason.is_failure:
            self._resumed = flags.session_present
            client.subscribe([(text, 1) for text in self._filters])
        elif self._has_subscribed or reason == "Server unavailable":
            self._report(f"refuses the connection: {reason}")
        else:
            self._failed(f"{self.name} refuses the connection: {reason}")

    def _subscribed(self, client: Client, _: Any, packet: int, reasons: Any, __: Any) -> None:
        for text, reason in zip(self._filters, reasons, strict=False):
            if reason.is_failure:
                self._failed(f"{self.name} refuses the subscription to {text}")
                return
        self._has_subscribed, self._trouble, client.on_log = True, "", None
        self._say(f"Subscribed to {', '.join(self._filters)} at {self.name}")

    def _not_connected(self, client: Client, _: Any) -> None:
        cause = sys.exception()
        if isinstance(cause, ssl.SSLCertVerificationError) and not self._has_subscribed:
            self._failed(f"{self.name} isn't trusted: {cause.verify_message}; see --ca-file")
        elif not self._fail_if_refused():
            self._report(f"can't be reached: {cause}")

    def _logged(self, *_: Any) -> None:
        """In TLS 1.3 a refusal comes after the handshake, where the client only logs it."""
        self._fail_if_refused()

    def _fail_if_refused(self) -> bool:
        """Give up at the start if the error at hand is a refusal of the bridge's certificate."""
        cause = sys.exception()
        reason = getattr(cause, "reason", None) if isinstance(cause, ssl.SSLError) else None
        alert = (reason or "").partition("_ALERT_")[2]
        if self._has_subscribed or not any(refusal in alert for refusal in _REFUSALS):
            return False
        alert = alert.replace("_", " ").lower()
        self._trouble = alert  # So that the closing that follows isn't reported as one to retry.
        self._failed(f"{self.name} refuses the TLS connection: {alert}; see --cert")
        return True

    def _disconnected(self, *_: Any) -> None:
        self._connection += 1
        if not self._trouble:
            self._report("closed the connection")

    def _report(self, trouble: str) -> None:
        if trouble != self._trouble:
            self._trouble = trouble
            self._say(f"The broker {self.name} {trouble}; trying again")

    def _message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        packet = message.mid if message.qos else 0
        # Subscribing again brings the retained messages again, which a resumed session has had.
        payload = b"" if message.retain and self._resumed else bytes(message.payload)
        self._received(
            Delivery(message.topic, payload, packet, bool(message.dup), self._connection)
        )


def _tls(login: Login) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=login.ca_file)
        if login.cert:
            context.load_cert_chain(login.cert, login.cert_key)
    except OSError as error:
        files = " or ".join(filter(None, (login.ca_file, login.cert, login.cert_key)))
        raise NestrackError(f"can't use {files} for TLS: {error}") from None
    return context
