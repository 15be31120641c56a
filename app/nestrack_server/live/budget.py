"""The memory that sessions may take, and who gives way when it runs out."""

import asyncio
import ctypes
import gc
import sys
from collections.abc import Awaitable, Callable
from typing import Protocol

from nestrack_server.common import metrics
from nestrack_server.common.errors import OverLimit, TooMany, Unavailable
from nestrack_server.common.limits import megabytes
from nestrack_server.common.options import KIB, MIB, Options
from nestrack_server.common.tally import Tally
from nestrack_server.store import Header


def return_freed_memory() -> None:
    """glibc keeps what large buffers leave free, which for a fleet can be as much as it holds."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class Holder(Protocol):
    """A session, as far as memory goes."""

    header: Header
    last_used: float

    @property
    def busy(self) -> bool: ...

    async def unload(self) -> None: ...


class Budget:
    """--max-memory for trackers, and a quarter of that each for rows in flight and memory logs.

    `make_room` has a tracker unloaded, in this process or in another that shares the tallies.
    """

    def __init__(
        self,
        options: Options,
        tally: Callable[[str], Tally],
        make_room: Callable[[], Awaitable[None]],
    ) -> None:
        self._limit = options.max_memory
        self._backlog_limit = max(self._limit // 4, 64 * MIB) // options.workers
        self._make_room = make_room
        self._held: dict[Holder, int] = {}
        self._used = tally("memory")
        self._pinned = tally("pinned_memory")
        self._pinned_sessions = tally("pinned_sessions")
        self._shrinking: asyncio.Task[None] | None = None
        self.backlog_rows = 0
        self.backlog_bytes = 0
        metrics.LOADED.set_function(lambda: len(self._held))
        metrics.MEMORY.set_function(lambda: self._used.own)
        metrics.QUEUE.set_function(lambda: self.backlog_rows)

    def check(self, size: int) -> None:
        """Refuse a session that wouldn't fit even with every durable one unloaded."""
        available = self._limit - self._pinned.total
        if size > available:
            raise (TooMany if size <= self._limit else OverLimit)(
                f"the session needs {megabytes(size)} of memory, and "
                f"{megabytes(available)} is available (--max-memory)"
            )

    async def reserve(self, session: Holder, size: int) -> None:
        """Set memory aside, unloading the least recently used durable sessions if need be."""
        while self._used.total + size > self._limit:
            self.check(size)
            await self._make_room()
        self._held[session] = size
        self._count(session, size, 1)

    def room_for(self, session: Holder) -> int:
        """Return the most that a session could grow to, with every durable one unloaded."""
        own = 0 if session.header.durable else self._held.get(session, 0)
        return self._limit - self._pinned.total + own

    def resize(self, session: Holder, size: int) -> None:
        """Count a fleet at its present size, and unload other sessions if that is too much."""
        change, self._held[session] = size - self._held[session], size
        self._used.add(change)
        if not session.header.durable:
            self._pinned.add(change)
        if self._used.total > self._limit and not self._shrinking:
            self._shrinking = asyncio.create_task(self._shrink())

    async def _shrink(self) -> None:
        try:
            while self._pinned.total <= self._limit < self._used.total:
                await self._make_room()
        finally:
            self._shrinking = None

    def least_needed(self) -> Holder | None:
        durable = (session for session in self._held if session.header.durable)
        return min(durable, key=lambda session: (session.busy, session.last_used), default=None)

    def release(self, session: Holder) -> None:
        size = self._held.pop(session, None)
        if size is not None:
            self._count(session, size, -1)
            if size > 64 * MIB:  # A cycle could keep the arrays long after they are written off.
                asyncio.get_running_loop().call_soon(gc.collect)

    def _count(self, session: Holder, size: int, sign: int) -> None:
        self._used.add(sign * size)
        if not session.header.durable:
            self._pinned.add(sign * size)
            self._pinned_sessions.add(sign)

    def check_backlog(self, cost: int) -> None:
        """Turn a large frame away while too much is waiting; small ones always pass."""
        full = self.backlog_bytes and self.backlog_bytes + cost > self._backlog_limit
        if full and cost > 16 * KIB:
            raise Unavailable("the server has too many rows waiting; try again shortly")

    @property
    def log_room(self) -> int:
        """The bytes of history that each session that isn't durable may keep."""
        return min(16 * MIB, self._limit // 4 // max(self._pinned_sessions.total, 1))
