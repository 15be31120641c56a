"""Uvicorn's protocols, with the bounds that they lack and a direct path for a stream's frames."""

import asyncio
import re
from collections.abc import Callable
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets import http11
from websockets.frames import Frame, Opcode
from websockets.http11 import Request
from websockets.protocol import State

from nestrack_server.common.errors import TooLarge
from nestrack_server.common.limits import megabytes
from nestrack_server.common.options import MOST_SOCKETS
from nestrack_server.network.channel import EXTENSION, Peer
from nestrack_server.protocol.problems import error_message

_HEAD_BYTES = 2**16
_HEAD_SECONDS = 30
_FRAGMENTS = 4096
_SESSION = re.compile(rb"/v1/sessions/([A-Za-z0-9_.:~-]+)/")

# A handshake is parsed again by websockets, whose own bounds are 8 KiB a line and 128 headers.
http11.MAX_LINE_LENGTH = _HEAD_BYTES
http11.MAX_NUM_HEADERS = _HEAD_BYTES // 4


class HttpProtocol(HttpToolsProtocol):
    """Gives a request's head a bounded size and time, and declines upgrades but to a WebSocket."""

    _head_bytes: int | None = 0  # None while a body is being read.
    _head_timer: asyncio.TimerHandle | None = None

    def __init__(self, *args: Any, hand_over: Callable[[str, int, bytes], bool], **named: Any):
        """`hand_over` is a `Placement`'s."""
        super().__init__(*args, **named)
        self._hand_over = hand_over

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._start_timer()
        if MOST_SOCKETS and len(self.connections) > MOST_SOCKETS:
            transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_timer()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._head_bytes is not None:
            self._head_bytes += len(data)
        self._unset_keepalive_if_required()
        self._parse(data)
        if self._head_bytes and not self.transport.is_closing():
            if self._head_bytes > _HEAD_BYTES:
                self.send_400_response("The request's headers are too large.")
            elif self._head_timer is None:
                self._start_timer()

    def on_headers_complete(self) -> None:
        self._head_bytes = None
        self._stop_timer()
        if not self._declines_upgrade():
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._head_bytes = 0
        if not self._declines_upgrade():
            super().on_message_complete()

    def _parse(self, data: bytes) -> None:
        while data:
            try:
                self.parser.feed_data(data)
            except httptools.HttpParserError:
                self.send_400_response("Invalid HTTP request received.")
            except httptools.HttpParserUpgrade as upgrade:
                if self._declines_upgrade():
                    # The parser takes the body for the new protocol's, so ask again without it.
                    data = self._head(without=b"upgrade") + data[upgrade.args[0] :]
                    self.parser = httptools.HttpRequestParser(self)
                    self.parser.set_dangerous_leniencies(lenient_data_after_close=True)
                    continue
                if self._should_upgrade() and not self._pass_to_owner():
                    self.handle_websocket_upgrade()
            return

    def _pass_to_owner(self) -> bool:
        """Give a socket to the process that runs its session. The state of TLS can't go along."""
        session = _SESSION.search(self.url.partition(b"?")[0])
        answering = self.cycle is not None and not self.cycle.response_complete
        if not session or self.scheme != "http" or answering:
            return False
        if self.transport.get_write_buffer_size():
            return False
        descriptor = self.transport.get_extra_info("socket").fileno()
        if passed := self._hand_over(session[1].decode(), descriptor, self._head()):
            self.transport.abort()  # This closes only our copy.
        return passed

    def _declines_upgrade(self) -> bool:
        """Say whether the request offers another protocol, as Java and `curl --http2` offer h2c."""
        if not self.parser.should_upgrade() or self._should_upgrade():
            return False
        return any(name == b"upgrade" for name, _ in self.headers)

    def _head(self, without: bytes = b"") -> bytes:
        """Return the line and headers of the request that has just been parsed."""
        method, version = self.parser.get_method(), self.parser.get_http_version().encode()
        headers = (b"%s: %s\r\n" % pair for pair in self.headers if pair[0] != without)
        return b"%s %s HTTP/%s\r\n%s\r\n" % (method, self.url, version, b"".join(headers))

    def _start_timer(self) -> None:
        self._head_timer = self.loop.call_later(_HEAD_SECONDS, self.transport.abort)

    def _stop_timer(self) -> None:
        if self._head_timer:
            self._head_timer.cancel()
            self._head_timer = None


class SocketProtocol(WebSocketsSansIOProtocol):
    """A WebSocket that is also a `Channel`."""

    blocked = False
    _peer: Peer | None = None
    _paused = False

    def attach(self, peer: Peer) -> None:
        self._peer = peer
        while not self.queue.empty():
            message = self.queue.get_nowait()
            if message["type"] == "websocket.receive":
                peer.received(message.get("text") or message.get("bytes") or "")
        if self.disconnected:
            peer.disconnected()
        elif self.read_paused and not self._paused:
            self.read_paused = False
            self.transport.resume_reading()

    def write(self, text: bytes) -> None:
        if self.conn.state is State.OPEN and not self.transport.is_closing():
            self.transport.write(Frame(Opcode.TEXT, text).serialize(mask=False))

    def set_reading(self, reading: bool) -> None:
        if reading == self._paused and not self.transport.is_closing():
            self._paused = self.read_paused = not reading
            if reading:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()

    async def detach(self) -> None:
        self._peer = None

    def handle_connect(self, event: Request) -> None:
        super().handle_connect(event)
        if hasattr(self, "scope"):
            self.scope["extensions"][EXTENSION] = self  # type: ignore[assignment]

    def data_received(self, data: bytes) -> None:
        if self.conn.parser_exc is None:  # Otherwise this is the rest of a refused frame.
            super().data_received(data)

    def send_receive_event_to_app(self) -> None:
        if self._peer is None:
            super().send_receive_event_to_app()
        else:
            frames, self.frames = self.frames, []
            self._peer.received(b"".join(frames))

    def handle_cont(self, event: Frame) -> None:
        if len(self.frames) > _FRAGMENTS:  # Empty fragments count for nothing towards the limit.
            self.frames = [b"".join(self.frames)]
        super().handle_cont(event)

    def handle_ping(self) -> None:
        if self.blocked:  # Pongs for a client that reads nothing would pile up.
            self.conn.data_to_send()
        else:
            super().handle_ping()

    def handle_parser_exception(self) -> None:
        """Close with the reason, and read on a while: a reset would wipe out the explanation."""
        close = self.conn.close_sent
        if close is None:
            self.transport.close()
            return
        if close.code == TooLarge.close_code:
            text = error_message(frame_too_large(self.config.ws_max_size))
            self.transport.write(Frame(Opcode.TEXT, text).serialize(mask=False))
        self.transport.write(b"".join(self.conn.data_to_send()))
        self.frames, self.close_sent = [], True
        self.close_timer = self.loop.call_later(5, self.transport.abort)
        if self.transport.can_write_eof():
            self.transport.write_eof()
        self.queue.put_nowait({"type": "websocket.disconnect", "code": close.code})

    def keepalive_timeout(self) -> None:
        if self._paused and not self.blocked:  # The pong may be behind rows that we aren't reading.
            self.pong_timer = None
            self.schedule_ping()
        else:
            super().keepalive_timeout()

    def pause_writing(self) -> None:
        super().pause_writing()
        self.blocked = True

    def resume_writing(self) -> None:
        super().resume_writing()
        self.blocked = False
        if self._peer:
            self._peer.drained()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self.blocked = False
        if self._peer:
            self._peer.disconnected()


def frame_too_large(limit: int) -> TooLarge:
    return TooLarge(f"the frame is over the limit of {megabytes(limit)} (--max-body)")
