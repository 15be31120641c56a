"""Who owns each session: a message that names a server, and counts while its lease does.

Only the owner writes its own name, always by compare-and-set. It keeps a session for as long as
that is resident or a request for it is under way.
"""

import asyncio
import logging
import secrets
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple
from weakref import WeakValueDictionary

import orjson

from nestrack_server.cluster import metrics
from nestrack_server.cluster.layout import token
from nestrack_server.cluster.leases import Leases
from nestrack_server.cluster.stream import Stream
from nestrack_server.common.errors import Unavailable
from nestrack_server.common.tasks import Background, each
from nestrack_server.live.placement import Key

logger = logging.getLogger("nestrack.cluster")

VERSION = 1


class _Title(NamedTuple):
    seq: int
    term: int  # Of the lease under which it was written.


class Owners:
    """This server's titles to sessions. `lose` is told of each that turns out to be another's."""

    def __init__(self, stream: Stream, leases: Leases, lose: Callable[[Key], None]) -> None:
        self.resident: set[Key] = set()
        self.leaving: set[Key] = set()  # Being handed over, and so not to be entered.
        self._stream = stream
        self._leases = leases
        self._lose = lose
        self._titles: dict[Key, _Title] = {}
        self._users: Counter[Key] = Counter()
        self._locks: WeakValueDictionary[Key, asyncio.Lock] = WeakValueDictionary()
        self._background = Background()

    def __len__(self) -> int:
        return len(self._titles)

    def has(self, key: Key) -> bool:
        title = self._titles.get(key)
        return title is not None and title.term == self._leases.term

    async def find(self, key: Key) -> str | None:
        """Return the live server that owns a session, if there is one."""
        if key in self._titles:
            return self._leases.server
        _, server = await self._read(key)
        if server and (server == self._leases.server or await self._leases.is_alive(server)):
            return server
        return None

    async def acquire(self, key: Key) -> bool:
        """Own a session, unless another server does or this one is giving it up."""
        leases = self._leases
        if leases.stopping or key in self.leaving or leases.overdue > 0:
            return False
        if self.has(key):
            return True
        async with self._lock(key):
            return self.has(key) or await self._take(key, may_be_new=True)

    async def _take(self, key: Key, may_be_new: bool) -> bool:
        me, term = self._leases.server, self._leases.term
        while True:
            last, server = await self._read(key)
            if server != me:
                if self._titles.pop(key, None):
                    logger.warning("Session %s was taken over while the lease had lapsed", key[1])
                    self._lose(key)
                if not may_be_new or (server and await self._leases.is_alive(server)):
                    return False
            # Even its own title is written again, which stops a take-over that is under way.
            data = orjson.dumps({"format": VERSION, "server": me, "stamp": secrets.token_hex(4)})
            if seq := await self._stream.put_after(_subject(key), data, last):
                self._titles[key] = _Title(seq, term)
                if server not in (None, me):
                    logger.info("Session %s taken over from server %s", key[1], server)
                    metrics.MOVES.labels("taken_over").inc()
                return True

    async def review(self) -> None:
        """After a lapse, find out which sessions are still this server's."""

        async def check(key: Key) -> None:
            async with self._lock(key):
                if key in self._titles and not self.has(key):
                    await self._take(key, may_be_new=False)

        await each(check, [key for key in self._titles if not self.has(key)], 32)
        for key in self.resident - self._titles.keys():  # It was lost while it was being opened.
            self._lose(key)

    @contextmanager
    def using(self, key: Key) -> Iterator[None]:
        self._users[key] += 1
        try:
            yield
        finally:
            self._users[key] -= 1
            if not self._users[key]:
                del self._users[key]
                self.tidy(key)

    def tidy(self, key: Key) -> None:
        """Give a title up soon, unless it is needed."""
        if self._is_spare(key):
            self._background.start(self.give_up(key))

    def _is_spare(self, key: Key) -> bool:
        if key not in self._titles or key in self.resident:
            return False
        return key not in self._users or key in self.leaving or self._leases.stopping

    async def give_up(self, key: Key) -> None:
        async with self._lock(key):
            if self._is_spare(key):
                with suppress(Unavailable):  # Then its requests come here, and it is taken again.
                    await self._stream.remove(self._titles.pop(key).seq)

    async def stop(self) -> None:
        await self._background.stop(grace=1)

    async def _read(self, key: Key) -> tuple[int, str | None]:
        message = await self._stream.last(_subject(key))
        return (message.seq, orjson.loads(message.data)["server"]) if message else (0, None)

    def _lock(self, key: Key) -> asyncio.Lock:
        return self._locks.setdefault(key, asyncio.Lock())


def _subject(key: Key) -> str:
    return f"{key[0]}.{token(key[1])}"
