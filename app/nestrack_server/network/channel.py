"""A socket driven by callbacks, so that a row and its reply pass through no task or queue."""

import asyncio
from collections import deque
from contextlib import suppress
from typing import Protocol

from starlette.types import Receive, Scope, Send

EXTENSION = "nestrack.channel"


class Peer(Protocol):
    """The server's end of a channel."""

    def received(self, data: str | bytes) -> None: ...

    def drained(self) -> None:
        """The channel is no longer blocked."""

    def disconnected(self) -> None: ...


class Channel(Protocol):
    """An accepted WebSocket."""

    blocked: bool  # The client is behind with reading.

    def attach(self, peer: Peer) -> None: ...

    def write(self, text: bytes) -> None:
        """Send a text frame, or buffer it. After a disconnection, do nothing."""

    def set_reading(self, reading: bool) -> None:
        """Pause or resume. Frames that have already been read may still arrive."""

    async def detach(self) -> None:
        """Hand the socket back to ASGI, with everything that was written on its way."""


def open_channel(scope: Scope, receive: Receive, send: Send) -> Channel:
    """Return the connection's own channel, or one over ASGI if it was relayed here."""
    direct: Channel | None = scope.get("extensions", {}).get(EXTENSION)
    return direct or _RelayedChannel(receive, send)


class _RelayedChannel:
    def __init__(self, receive: Receive, send: Send) -> None:
        self.blocked = False
        self._receive = receive
        self._send = send
        self._reading = asyncio.Event()
        self._reading.set()
        self._outbox: deque[bytes] = deque()
        self._size = 0
        self._writer: asyncio.Task[None] | None = None
        self._gone = False

    def attach(self, peer: Peer) -> None:
        self._peer = peer
        self._reader = asyncio.create_task(self._read())

    def write(self, text: bytes) -> None:
        if not self._gone:
            self._outbox.append(text)
            self._size += len(text)
            self.blocked |= self._size > 2**16
            self._writer = self._writer or asyncio.create_task(self._write())

    def set_reading(self, reading: bool) -> None:
        if reading:
            self._reading.set()
        else:
            self._reading.clear()

    async def detach(self) -> None:
        self._reader.cancel()
        if self._writer:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._writer, 5)

    async def _read(self) -> None:
        with suppress(Exception):  # However the relay fails, the client is gone.
            while await self._reading.wait():
                message = await self._receive()
                if message["type"] == "websocket.disconnect":
                    break
                if message["type"] == "websocket.receive":
                    self._peer.received(message.get("text") or message.get("bytes") or "")
        self._disconnect()

    async def _write(self) -> None:
        try:
            while self._outbox:
                text = self._outbox.popleft()
                await self._send({"type": "websocket.send", "text": text.decode()})
                self._size -= len(text)
        except Exception:
            self._disconnect()
        self._writer = None
        if self.blocked:
            self.blocked = False
            self._peer.drained()

    def _disconnect(self) -> None:
        self._gone, self.blocked = True, False
        self._outbox.clear()
        self._peer.disconnected()
