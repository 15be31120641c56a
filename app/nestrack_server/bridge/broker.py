"""A lasting session at an MQTT broker, kept over as many connections as it takes."""

import asyncio
import ssl
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from paho.mqtt.client import MQTTMessage

from nestrack.errors import NestrackError
from nestrack_server.bridge.connection import Address, Connection, Login
from nestrack_server.bridge.outbox import Limits, Outbox, Publication

_PAUSES = (1, 2, 4, 5)  # Seconds between attempts.
# Two clients with one id throw each other out as fast as they reconnect.
_BRIEF_SECONDS, _BRIEF_IN_A_ROW = 15, 3
# The TLS alerts with which a broker refuses a client's certificate, or the lack of one.
_REFUSALS = ("CERTIFICATE", "UNKNOWN_CA", "ACCESS_DENIED", "HANDSHAKE_FAILURE", "DECRYPT_ERROR")
_PASSING = ("Server unavailable", "Server busy", "Connection rate exceeded", "Quota exceeded")
_OF_THE_LOGIN = ("Bad user name or password", "Not authorized", "Banned")


class Delivery(NamedTuple):
    topic: str
    payload: bytes
    packet: int
    """Its packet identifier, which a redelivery keeps; 0 with QoS 0, which needs no answer."""
    redelivered: bool
    retained: bool
    connection: int


class Broker:
    """`versions` are those of MQTT to try at each connection, in order."""

    def __init__(
        self,
        login: Login,
        filters: Sequence[str],
        say: Callable[[str], None],
        versions: Sequence[str] = ("5", "3.1.1"),
    ) -> None:
        self._address = Address(login)
        self.name = self._address.name
        self._filters, self._say, self._versions = filters, say, versions
        self.outbox = Outbox()
        self.subscribed = asyncio.Event()
        self._count = self._brief = 0  # Connections: all, and the brief ones in a row.
        self._granted_qos = 1
        self._trouble = ""
        self._said: set[str] = set()
        # Of the present connection.
        self._accepted_at: float | None = None
        self._refusal: str | None = None
        self._failure: str | None = None
        self._limits = Limits()

    async def run(self, received: Callable[[Delivery], None]) -> None:
        """Stay connected until cancelled. Raise what trying again won't mend."""
        failures = 0
        while True:
            for version in self._versions:
                connection = await self._connect(version, received)
                self._fail_if_refused(connection)
                # An older broker refuses MQTT 5 in many ways, or just closes the connection.
                is_unreachable = isinstance(connection.error, OSError)
                if self._accepted_at or is_unreachable or self._refusal in _PASSING + _OF_THE_LOGIN:
                    break
            self._explain(connection)
            failures = 0 if self._accepted_at else min(failures + 1, len(_PAUSES) - 1)
            await asyncio.sleep(_PAUSES[failures])

    def acknowledge(self, delivery: Delivery) -> None:
        if delivery.packet and delivery.connection == self._count:
            self.outbox.acknowledge(delivery.packet)

    def publish(self, publication: Publication) -> None:
        """Send a message, now or after reconnecting."""
        if publication.retain and not self._limits.retains:
            self._say_once("retains no messages, so --retain has no effect")
        self.outbox.publish(publication)

    async def _connect(self, version: str, received: Callable[[Delivery], None]) -> Connection:
        """Return a connection once it has ended."""
        connection, count = Connection(self._address, version == "5"), self._count
        self._accepted_at = self._refusal = None

        def deliver(message: MQTTMessage) -> None:
            packet, payload = message.mid if message.qos else 0, bytes(message.payload)
            again, retained = bool(message.dup), bool(message.retain)
            received(Delivery(message.topic, payload, packet, again, retained, count))

        connection.on_connect = connection.on_loop(lambda *x: self._connected(connection, *x))
        connection.on_subscribe = connection.on_loop(lambda _, x, __: self._granted(connection, x))
        connection.on_publish = connection.on_loop(self.outbox.answered)
        connection.on_message = connection.on_loop(deliver)
        connection.open()
        try:
            await connection.ended.wait()
        except asyncio.CancelledError:
            if self._accepted_at:
                await connection.close()
            raise
        self._count += 1
        return connection

    def _connected(self, connection: Connection, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._refusal = str(reason)
            return
        self._accepted_at, self._limits = time.monotonic(), Limits.stated(properties)
        # In MQTT 3.1.1 each subscription brings all retained messages, which crowd out live ones.
        if connection.version_5 or not (flags.session_present and self.subscribed.is_set()):
            connection.subscribe_to(self._filters)
        else:
            self._ready(connection)

    def _granted(self, connection: Connection, reasons: Any) -> None:
        for text, reason in zip(self._filters, reasons, strict=False):
            if reason.is_failure:
                self._failure = f"{self.name} refuses the subscription to {text}: {reason}"
                connection.disconnect()
                return
        self._granted_qos = min(reason.value for reason in reasons)
        self._ready(connection)

    def _ready(self, connection: Connection) -> None:
        limits = self._limits
        if not (self._granted_qos and limits.qos):
            self._say_once("allows only QoS 0, so messages are lost while the bridge is away")
            limits = limits if connection.version_5 else limits._replace(qos=0)
        self._trouble, connection.on_log = "", None
        self.outbox.opened(connection, limits)
        self.subscribed.set()
        self._say(f"Subscribed to {', '.join(self._filters)} at {self.name}")

    def _fail_if_refused(self, connection: Connection) -> None:
        """Give up on a refused subscription, and at the start on a refused certificate."""
        if self._failure:
            raise NestrackError(self._failure)
        error = connection.error
        if self.subscribed.is_set() or not isinstance(error, ssl.SSLError):
            return
        if isinstance(error, ssl.SSLCertVerificationError):
            raise NestrackError(f"{self.name} isn't trusted: {error.verify_message}; see --ca-file")
        alert = (getattr(error, "reason", None) or "").partition("_ALERT_")[2]
        if any(refusal in alert for refusal in _REFUSALS):
            alert = alert.replace("_", " ").lower()
            raise NestrackError(f"{self.name} refuses the TLS connection: {alert}; see --cert")

    def _explain(self, connection: Connection) -> None:
        """Say why a connection ended; or raise that, if it is a refusal at the start."""
        was_publishing = self.outbox.closed()
        if self._refusal:
            trouble = f"refuses the connection: {self._refusal}"
            if not self.subscribed.is_set() and self._refusal not in _PASSING:
                raise NestrackError(f"{self.name} {trouble}")
        elif connection.error and not self._accepted_at:
            trouble = f"can't be reached: {connection.error}"
        else:
            trouble = "closed the connection" + f": {connection.farewell}" * bool(
                connection.farewell
            )
        if not self._accepted_at or time.monotonic() - self._accepted_at > _BRIEF_SECONDS:
            self._brief = 0
        elif not (was_publishing or connection.farewell):
            self._brief += 1
        if connection.farewell == "Session taken over" or self._brief >= _BRIEF_IN_A_ROW:
            trouble += (
                f". Another client seems to have the id {self._address.client_id}, and takes some "
                "of this one's messages; give each bridge its own --client-id"
            )
        if trouble != self._trouble:
            self._trouble = trouble
            self._say(f"The broker {self.name} {trouble}; trying again")

    def _say_once(self, remark: str) -> None:
        if remark not in self._said:
            self._said.add(remark)
            self._say(f"The broker {self.name} {remark}")
