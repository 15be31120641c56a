"""Pipes between servers: ordered messages of any size, with flow control, over plain NATS.

NATS may lose messages when a connection breaks. So each server numbers what it sends to another,
and repeats the number every beat. A gap, or a long silence, ends every pipe between the two; a
pipe therefore delivers a prefix of what was sent, and clients resend the rest.
"""

import asyncio
import secrets
import struct
from collections import deque
from collections.abc import Callable
from enum import IntEnum

from nats.aio.msg import Msg

from nestrack_server.cluster.broker import Broker, best_effort
from nestrack_server.cluster.leases import BEATS
from nestrack_server.common.options import KIB

VERSION = 1
_ENVELOPE = struct.Struct("<BB8sQ8s")  # Version, kind, sender, its count so far, pipe.
_WINDOW = 512 * KIB  # What a pipe may have on its way or unread, in each direction.
_FRAGMENT = 128 * KIB
_OVERHEAD = 128  # Added to each fragment's size, so that tiny ones are bounded too.
_FORGOTTEN = 100 * BEATS


class _Kind(IntEnum):
    OPEN = 0
    PING = 1
    MORE = 2  # A fragment of a message.
    LAST = 3  # A message's last fragment.
    CREDIT = 4
    END = 5


class _Link:
    """Everything between this server and one other."""

    def __init__(self, broker: Broker, me: str, peer: str) -> None:
        self.broker = broker
        self.subject = _subject(broker, peer)
        self.pipes: dict[bytes, Pipe] = {}
        self.sent = self.heard = self.silent_beats = 0
        self._me = bytes.fromhex(me)

    def wrap(self, kind: _Kind, pipe: bytes, data: bytes = b"") -> bytes:
        self.sent += kind > _Kind.PING
        return _ENVELOPE.pack(VERSION, kind, self._me, self.sent, pipe) + data

    async def post(self, kind: _Kind, pipe: bytes, data: bytes = b"") -> bool:
        with best_effort():
            await self.broker.client.publish(self.subject, self.wrap(kind, pipe, data))
            return True
        return False

    async def break_pipes(self) -> None:
        pipes = list(self.pipes.values())
        for pipe in pipes:
            pipe.note_end()
        for pipe in pipes:
            await self.post(_Kind.END, pipe.name)


class Pipe:
    """One end. Whoever has it must `close` it."""

    def __init__(self, link: _Link, name: bytes) -> None:
        self.name = name
        self.ended = False
        self._link = link
        self._inbox: deque[tuple[bytes, bool]] = deque()
        self._partial: list[bytes] = []
        self._credit = _WINDOW
        self._owed = 0
        self._readable = asyncio.Event()
        self._writable = asyncio.Event()
        self._sending = asyncio.Lock()
        link.pipes[name] = self

    async def send(self, message: bytes) -> None:
        """Wait for room and send, or raise `BrokenPipeError`."""
        size = min(_FRAGMENT, self._link.broker.part_bytes)
        halfway = False
        async with self._sending:
            for start in range(0, len(message) or 1, size):
                fragment = message[start : start + size]
                kind = _Kind.MORE if start + size < len(message) else _Kind.LAST
                try:
                    while self._credit <= 0 and not self.ended:
                        self._writable.clear()
                        await self._writable.wait()
                    self._credit -= len(fragment) + _OVERHEAD
                    halfway = kind is _Kind.MORE  # A cancelled post has still sent its fragment.
                    posted = not self.ended and await self._link.post(kind, self.name, fragment)
                except asyncio.CancelledError:
                    if halfway:  # Nothing can follow half a message.
                        await self.close()
                    raise
                if not posted:
                    self.note_end()
                    raise BrokenPipeError("the other server is gone")

    async def receive(self) -> bytes | None:
        """Return the next message, or None after the last that came through."""
        while True:
            if self._owed >= _WINDOW // 4 and not self.ended:
                owed, self._owed = self._owed, 0
                await self._link.post(_Kind.CREDIT, self.name, b"%d" % owed)
            if self._inbox:
                fragment, is_last = self._inbox.popleft()
                self._owed += len(fragment) + _OVERHEAD
                self._partial.append(fragment)
                if is_last:
                    fragments, self._partial = self._partial, []
                    return b"".join(fragments)
            elif self.ended:
                return None
            else:
                self._readable.clear()
                await self._readable.wait()

    async def close(self) -> None:
        if not self.ended:
            self.note_end()
            await self._link.post(_Kind.END, self.name)

    def note_end(self) -> None:
        self.ended = True
        self._link.pipes.pop(self.name, None)
        self._readable.set()
        self._writable.set()

    def note(self, kind: int, data: bytes) -> None:
        if kind == _Kind.END:
            self.note_end()
        elif kind == _Kind.CREDIT:
            self._credit += int(data)
            self._writable.set()
        else:
            self._inbox.append((data, kind == _Kind.LAST))
            self._readable.set()


class Offer:
    """Another server's wish for a pipe, which it makes for the reason in `purpose`."""

    def __init__(self, pipe: Pipe, purpose: bytes, broker: Broker, reply: str) -> None:
        self.pipe = pipe
        self.purpose = purpose
        self._broker = broker
        self._reply = reply

    async def answer(self, accepted: bool) -> None:
        with best_effort():
            await self._broker.client.publish(self._reply, b"yes" if accepted else b"no")


class Switchboard:
    """All of this server's pipes. `offered` is called for each that another server opens."""

    def __init__(self, broker: Broker, server: str, offered: Callable[[Offer], None]) -> None:
        self._broker = broker
        self._server = server
        self._offered = offered
        self._links: dict[str, _Link] = {}

    async def start(self) -> None:
        await self._broker.listen(_subject(self._broker, self._server), self._take)

    async def open(self, peer: str, purpose: bytes, timeout: float) -> Pipe | None:
        """Return a pipe, or None if the peer declines or doesn't answer."""
        link = self._link(peer)
        pipe, accepted = Pipe(link, secrets.token_bytes(8)), False
        try:
            with best_effort():
                request = link.wrap(_Kind.OPEN, pipe.name, purpose)
                reply = await self._broker.client.request(link.subject, request, timeout)
                link.silent_beats = 0
                accepted = reply.data == b"yes" and not pipe.ended
        finally:
            if not accepted:
                await pipe.close()
        return pipe if accepted else None

    async def keep_watch(self, beat: float) -> None:
        """Silence is counted in beats, so that this server's pauses aren't held against others."""
        while True:
            await asyncio.sleep(beat)
            for peer, link in list(self._links.items()):
                link.silent_beats += 1
                await link.post(_Kind.PING, b"")
                if link.silent_beats > BEATS:
                    await link.break_pipes()
                if link.silent_beats > _FORGOTTEN:
                    del self._links[peer]

    async def close(self) -> None:
        for link in list(self._links.values()):
            await link.break_pipes()

    def _link(self, peer: str) -> _Link:
        if peer not in self._links:
            self._links[peer] = _Link(self._broker, self._server, peer)
        return self._links[peer]

    async def _take(self, message: Msg) -> None:
        version, kind, sender, count, name = _ENVELOPE.unpack_from(message.data)
        if version != VERSION:
            return
        link, data = self._link(sender.hex()), message.data[_ENVELOPE.size :]
        expected = link.heard + (kind > _Kind.PING)
        link.heard, link.silent_beats = count, 0
        if count != expected:
            await link.break_pipes()
        if kind == _Kind.OPEN:
            self._offered(Offer(Pipe(link, name), data, self._broker, message.reply))
        elif pipe := link.pipes.get(name):
            pipe.note(kind, data)


def _subject(broker: Broker, server: str) -> str:
    return f"{broker.name}.relay.{server}"
