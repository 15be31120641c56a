"""Which servers are alive. Each renews one message in a stream that expires them.

One lease covers all of a server's sessions, so that renewing costs the same for any number.
"""

import asyncio
import logging
import os
import secrets
import socket
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic

import orjson

from nestrack_server.cluster.layout import Layout
from nestrack_server.common.errors import Unavailable

logger = logging.getLogger("nestrack.cluster")

VERSION = 1
BEATS = 5  # Renewals in the time of one lease.


@dataclass
class Peer:
    """Another server, as it last described itself."""

    sessions: int
    stopping: bool


class Leases:
    """This server's lease, and its view of the others'."""

    def __init__(self, layout: Layout, count_sessions: Callable[[], int]) -> None:
        self.server = secrets.token_hex(8)  # New at each start: a restarted server holds nothing.
        self.peers: dict[str, Peer] = {}
        self.stopping = False
        self.term = 0  # Rises with each lapse, during which anything may have been taken over.
        self._layout = layout
        self._stream = layout.servers
        self._count_sessions = count_sessions
        self._expiry = 0.0  # Counted from sending, so it is never later than NATS's own.
        self._calm_from = 0.0

    @property
    def beat(self) -> float:
        return self._layout.lease / BEATS

    @property
    def overdue(self) -> float:
        """Seconds since the lease ran out; negative while it holds."""
        return monotonic() - self._expiry

    async def renew(self) -> None:
        """Raise `Unavailable` if that takes more than two beats."""
        about = {"format": VERSION, "host": socket.gethostname(), "pid": os.getpid()}
        state = {"sessions": self._count_sessions(), "stopping": self.stopping}
        sent = monotonic()
        await self._stream.put(self.server, orjson.dumps(about | state), 2 * self.beat)
        if self.term and self.overdue > -2 * self.beat:
            self._calm_from = monotonic() + 3 * self.beat
        if self.overdue > 0:
            if self.term:
                logger.warning("This server's lease had lapsed for %.1f s", self.overdue)
            self.term += 1
        self._expiry = max(self._expiry, sent + self._layout.lease)

    async def keep_renewing(self) -> None:
        while True:
            try:
                await self.renew()
            except Unavailable as error:
                logger.debug("The lease was not renewed: %s", error.detail)
                await asyncio.sleep(self.beat / 4)
            else:
                await asyncio.sleep(self.beat)

    async def give_up(self) -> None:
        """End the lease now, so that nobody has to wait for it."""
        self._expiry = 0
        with suppress(Unavailable, TimeoutError):
            await asyncio.wait_for(self._stream.purge(self.server), 2)

    async def look_around(self) -> None:
        """Refresh `peers` from any replica. One that it misses is not thereby taken for dead."""
        peers = {}
        for message in await self._stream.glance("*", 1, 4096):
            state = orjson.loads(message.data)
            peers[message.subject] = Peer(state["sessions"], state["stopping"])
        if not peers.pop(self.server, None):  # The replica is behind, or didn't answer.
            self.peers = {}
            return
        for server in peers.keys() - self.peers.keys():
            logger.info("Server %s is in the cluster", server)
        for server in self.peers.keys() - peers.keys():
            logger.info("Server %s has left the cluster", server)
        self.peers = peers

    async def is_alive(self, server: str) -> bool:
        """Say whether another server's sessions must be left to it.

        When this server has had trouble renewing, NATS may be the cause; then the others get
        time to renew too, before their silence counts against them.
        """
        if server in self.peers or await self._stream.last(server):
            return True
        return self.overdue > -2 * self.beat or monotonic() < self._calm_from
