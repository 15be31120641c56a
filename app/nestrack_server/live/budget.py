"""The memory that sessions may take, and who gives way when it runs out."""

import asyncio
import gc
from typing import Protocol

from nestrack_server.common import metrics
from nestrack_server.common.errors import OverLimit, TooMany, Unavailable
from nestrack_server.common.limits import megabytes
from nestrack_server.common.options import KIB, MIB
from nestrack_server.store import Header


class Holder(Protocol):
    """A session, as far as memory goes."""

    header: Header
    last_used: float

    @property
    def busy(self) -> bool: ...

    async def unload(self) -> None: ...


class Budget:
    """`limit` bytes for trackers, a quarter of that each for rows in flight and memory logs."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._held: dict[Holder, int] = {}
        self._used = 0
        self._pinned = 0  # The part held by sessions that aren't durable, which can't be unloaded.
        self._transient = 0  # How many of those there are.
        self.backlog_rows = 0
        self.backlog_bytes = 0
        metrics.LOADED.set_function(lambda: len(self._held))
        metrics.MEMORY.set_function(lambda: self._used)
        metrics.QUEUE.set_function(lambda: self.backlog_rows)

    def check(self, size: int) -> None:
        """Refuse a session that wouldn't fit even with every durable one unloaded."""
        if self._pinned + size > self._limit:
            raise (TooMany if size <= self._limit else OverLimit)(
                f"the session needs {megabytes(size)} of memory, and "
                f"{megabytes(self._limit - self._pinned)} is available (--max-memory)"
            )

    async def reserve(self, session: Holder, size: int) -> None:
        """Set memory aside, unloading the least recently used durable sessions if need be."""
        while self._used + size > self._limit:
            self.check(size)
            durable = (other for other in self._held if other.header.durable)
            await min(durable, key=lambda other: (other.busy, other.last_used)).unload()
        self._held[session] = size
        self._count(session, size, 1)

    def release(self, session: Holder) -> None:
        size = self._held.pop(session, None)
        if size is not None:
            self._count(session, size, -1)
            if size > 64 * MIB:  # A cycle could keep the arrays long after they are written off.
                asyncio.get_running_loop().call_soon(gc.collect)

    def _count(self, session: Holder, size: int, sign: int) -> None:
        self._used += sign * size
        if not session.header.durable:
            self._pinned += sign * size
            self._transient += sign

    def check_backlog(self, cost: int) -> None:
        """Turn a large frame away while too much is waiting; small ones always pass."""
        full = self.backlog_bytes and self.backlog_bytes + cost > max(self._limit // 4, 64 * MIB)
        if full and cost > 16 * KIB:
            raise Unavailable("the server has too many rows waiting; try again shortly")

    @property
    def log_room(self) -> int:
        """The bytes of history that each session that isn't durable may keep."""
        return min(16 * MIB, self._limit // 4 // max(self._transient, 1))
