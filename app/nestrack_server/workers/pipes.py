"""How workers reach each other: by sending an open socket to the other's inbox.

It is either a client's own connection, or one end of a new pipe. An inbox outlives its worker, so
what is sent during a restart waits there.
"""

import asyncio
import socket
import struct
import sys
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from nestrack_server.common.options import KIB
from nestrack_server.workers.shared import Descriptors

_LENGTH = struct.Struct("<I")
_WINDOW = 256 * KIB  # Unread bytes at which a pipe stops reading.
_LONGEST_NOTE = 80 * KIB
_ACCEPTED = b"accepted"

# macOS may lose a socket that its sender closes while it is on its way.
CAN_SEND_AND_CLOSE = sys.platform == "linux"


class Pipe(asyncio.Protocol):
    """One end: ordered messages of any size, with flow control. Whoever has it must `close` it."""

    def __init__(self) -> None:
        self.ended = False
        self._buffer = bytearray()
        self._inbox: deque[bytes] = deque()
        self._unread = 0
        self._paused = False
        self._readable = asyncio.Event()
        self._writable = asyncio.Event()
        self._writable.set()

    @classmethod
    async def over(cls, connection: socket.socket) -> "Pipe":
        return (await asyncio.get_running_loop().connect_accepted_socket(cls, connection))[1]

    async def accept(self) -> None:
        await self.send(_ACCEPTED)

    async def send(self, message: bytes) -> None:
        """Wait for room and send, or raise `BrokenPipeError`."""
        await self._writable.wait()
        if self.ended or self._transport.is_closing():
            raise BrokenPipeError("the other worker is gone")
        self._transport.write(_LENGTH.pack(len(message)) + message)

    async def receive(self) -> bytes | None:
        """Return the next message, or None after the last that came through."""
        while not self._inbox:
            if self.ended:
                return None
            self._readable.clear()
            await self._readable.wait()
        message = self._inbox.popleft()
        self._unread -= _LENGTH.size + len(message)
        if self._paused and self._unread < _WINDOW and not self.ended:
            self._paused = False
            self._transport.resume_reading()
        return message

    async def close(self) -> None:
        self._note_end()
        self._transport.close()

    async def finish(self) -> None:
        """Let the other end close first. If it wrote to a closed pipe, it would read no further."""
        if not self._transport.is_closing():
            self._transport.write_eof()
            while await self.receive() is not None:
                pass

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport: asyncio.Transport = transport  # type: ignore[assignment]

    def data_received(self, data: bytes) -> None:
        buffer, start = self._buffer, 0
        buffer += data
        while len(buffer) >= (body := start + _LENGTH.size):
            end = body + _LENGTH.unpack_from(buffer, start)[0]
            if end > len(buffer):
                break
            self._inbox.append(bytes(buffer[body:end]))
            start = end
        del buffer[:start]
        self._unread += start
        self._readable.set()
        if self._unread >= _WINDOW and not self._paused:
            self._paused = True
            self._transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._note_end()

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def _note_end(self) -> None:
        self.ended = True
        self._readable.set()
        self._writable.set()


class Inboxes:
    """This worker's inbox, and the way to the others'. A socket travels with a short note."""

    def __init__(self, descriptors: Descriptors, worker: int) -> None:
        self._inbox = socket.socket(fileno=descriptors.inboxes[worker])
        self._addresses = [socket.socket(fileno=number) for number in descriptors.addresses]
        for end in (self._inbox, *self._addresses):
            end.setblocking(False)

    def listen(self, received: Callable[[bytes, socket.socket], None]) -> None:
        def take() -> None:
            with suppress(BlockingIOError):
                while True:
                    note, numbers, _, _ = socket.recv_fds(self._inbox, _LONGEST_NOTE, 1)
                    for number in numbers:  # There is none if this process may open no more.
                        received(note, socket.socket(fileno=number))

        asyncio.get_running_loop().add_reader(self._inbox, take)

    def stop_listening(self) -> None:
        asyncio.get_running_loop().remove_reader(self._inbox)

    def post(self, worker: int, note: bytes, descriptor: int) -> bool:
        """Send a copy of a socket; return False if there is no room for it just now."""
        with suppress(OSError):
            if len(note) <= _LONGEST_NOTE:
                socket.send_fds(self._addresses[worker], [note], [descriptor])
                return True
        return False

    async def open(self, worker: int, note: bytes, timeout: float) -> Pipe | None:
        """Return a pipe to a worker, or None if it declines, dies or doesn't answer in time."""
        near, far = socket.socketpair()
        with far:
            pipe, accepted = await Pipe.over(near), False
            try:
                with suppress(TimeoutError):
                    async with asyncio.timeout(timeout):
                        while not self.post(worker, note, far.fileno()):
                            await asyncio.sleep(0.02)
                        if CAN_SEND_AND_CLOSE:  # Then the worker's death ends the pipe at once.
                            far.close()
                        accepted = await pipe.receive() == _ACCEPTED
            finally:
                if not accepted:
                    await pipe.close()
        return pipe if accepted else None
