"""One connection to an MQTT broker. paho runs it on a thread, and reports to the event loop."""

import asyncio
import socket
import ssl
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from nestrack.errors import NestrackError

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_KEEPALIVE = 30  # Seconds.
_LINGER_SECONDS = 3
_FOR_EVER = 2**32 - 1
# Messages that the broker may send ahead. They don't count toward the limit of its queue, so a
# first subscription's retained messages fit. It is well below the rows that `Repeats` remembers.
_RECEIVE_MAXIMUM = 10_000


class Login(NamedTuple):
    """How to reach a broker. A user or a password in the URL overrides the one here."""

    url: str
    client_id: str
    username: str | None = None
    password: str | None = None
    ca_file: str | None = None
    cert: str | None = None
    cert_key: str | None = None


class Address:
    """A login that has been checked."""

    def __init__(self, login: Login) -> None:
        try:
            url = urlsplit(login.url if "://" in login.url else f"mqtt://{login.url}")
            usual_port = _PORTS[url.scheme]
            self.host, self.port = url.hostname or "", url.port or usual_port
        except (ValueError, KeyError):
            self.host = ""
        if not self.host:
            raise NestrackError("give the broker as mqtt://HOST[:PORT], or mqtts, ws or wss")
        self.name = f"{url.scheme}://{url.netloc.rpartition('@')[2]}"
        self.client_id = login.client_id
        self.username = unquote(url.username or "") or login.username
        self.password = unquote(url.password or "") or login.password
        path = (url.path or "/mqtt") + f"?{url.query}" * bool(url.query)
        self.socket_path = path if url.scheme.startswith("ws") else None
        self.tls = _tls(login) if url.scheme in ("mqtts", "wss") else None
        if not self.tls and (login.ca_file or login.cert):
            raise NestrackError("certificates need a broker at mqtts:// or wss://")


def _tls(login: Login) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=login.ca_file)
        if login.cert:
            context.load_cert_chain(login.cert, login.cert_key)
    except OSError as error:
        files = " or ".join(filter(None, (login.ca_file, login.cert, login.cert_key)))
        raise NestrackError(f"can't use {files} for TLS: {error}") from None
    return context


def _linger(client: Client, userdata: Any, own: Any) -> None:
    """Wait for the broker to close first.

    A broker that writes to a closed socket gives up on the acknowledgements that it has yet to
    read. Their messages then take up its queue, and crowd out new ones.
    """
    deadline = time.monotonic() + _LINGER_SECONDS
    with suppress(OSError), socket.socket(fileno=socket.dup(own.fileno())) as raw:
        while (left := deadline - time.monotonic()) > 0:
            raw.settimeout(left)
            if not raw.recv(2**16):
                break


class Connection(Client):
    """Takes up the lasting session, and never reconnects."""

    def __init__(self, address: Address, version_5: bool) -> None:
        super().__init__(
            CallbackAPIVersion.VERSION2,
            address.client_id,
            clean_session=None if version_5 else False,
            protocol=MQTTProtocolVersion.MQTTv5 if version_5 else MQTTProtocolVersion.MQTTv311,
            transport="websockets" if address.socket_path else "tcp",
            reconnect_on_failure=False,
            manual_ack=True,
        )
        if address.socket_path:
            self.ws_set_options(address.socket_path)
        if address.username:
            self.username_pw_set(address.username, address.password)
        if address.tls:
            self.tls_set_context(address.tls)
        self.max_inflight_messages = 0  # The outbox keeps to the broker's limit.
        self.version_5, self._address = version_5, address
        self._event_loop = asyncio.get_running_loop()
        self.ended = asyncio.Event()
        self.error: BaseException | None = None
        """The last one that the connection met."""
        self.farewell: str | None = None
        """The reason that the broker gave for closing."""
        self.on_log, self.on_disconnect = self._logged, self._closed
        self.on_connect_fail = self._not_connected

    def on_loop(self, callback: Callable[..., None]) -> Callable[..., None]:
        """Return a callback for paho that runs on the event loop, without paho's two arguments."""

        def handed_over(client: Client, userdata: Any, *arguments: Any) -> None:
            self._event_loop.call_soon_threadsafe(callback, *arguments)

        return handed_over

    def open(self) -> None:
        lasting: dict[str, Any] = {}
        if self.version_5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = _FOR_EVER
            properties.ReceiveMaximum = _RECEIVE_MAXIMUM
            lasting = {"clean_start": False, "properties": properties}
        self.connect_async(self._address.host, self._address.port, _KEEPALIVE, **lasting)
        self.loop_start()

    def subscribe_to(self, filters: Sequence[str]) -> None:
        """In MQTT 5, a subscription that exists already brings no retained messages."""
        if self.version_5:
            options = SubscribeOptions(1, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB)
            self.subscribe([(text, options) for text in filters])
        else:
            self.subscribe([(text, 1) for text in filters])

    async def close(self) -> None:
        """Send what is written, and say goodbye."""
        self.on_socket_close = _linger
        self.disconnect()
        with suppress(TimeoutError):
            await asyncio.wait_for(self.ended.wait(), 5)

    def loop_forever(self, *_: Any, **__: Any) -> MQTTErrorCode:
        """Run on paho's thread, and tell of its end whatever the cause."""
        try:
            return super().loop_forever(retry_first_connection=False)
        except Exception as error:  # Such as a packet that paho can't decode.
            self.error = error
            return MQTTErrorCode.MQTT_ERR_UNKNOWN
        finally:
            self._sock_close()
            with suppress(RuntimeError):  # The event loop has ended.
                self._event_loop.call_soon_threadsafe(self.ended.set)

    def _not_connected(self, *_: Any) -> None:
        self.error = sys.exception()

    def _logged(self, *_: Any) -> None:
        """In TLS 1.3 a refusal comes after the handshake, where paho only logs it."""
        if isinstance(error := sys.exception(), ssl.SSLError) and error.reason:
            self.error = error

    def _closed(self, client: Client, userdata: Any, flags: Any, reason: Any, _: Any) -> None:
        if flags.is_disconnect_packet_from_server and reason.is_failure:
            self.farewell = str(reason)
