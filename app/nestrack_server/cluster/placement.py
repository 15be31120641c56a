"""Where a session runs in a cluster: with its owner, or else on a server that has few."""

import asyncio
import logging
import random
from contextlib import suppress
from time import monotonic

import orjson
from starlette.types import ASGIApp, Receive, Scope, Send

from nestrack_server.cluster import metrics
from nestrack_server.cluster.broker import PATIENCE
from nestrack_server.cluster.leases import BEATS, Leases
from nestrack_server.cluster.owners import Owners
from nestrack_server.cluster.pipes import Offer, Pipe, Switchboard
from nestrack_server.cluster.store import JetStreamStore
from nestrack_server.common.errors import Moved, StartupError, Unavailable
from nestrack_server.common.tasks import Background
from nestrack_server.live.placement import Adopt, Key, Placement, Residents
from nestrack_server.network import relay

logger = logging.getLogger("nestrack.cluster")

# A server keeps a new session unless it has 10% more than another, and sheds some only at 25% more.
# The gap between the two keeps sessions from going back and forth.
_KEEP, _SHED = 1.10, 1.25
_SHED_AFTER = 3  # Beats, by when the others' counts are up to date.


class ClusterPlacement(Placement):
    """See `Placement`."""

    def __init__(self, store: JetStreamStore, grace: float) -> None:
        self._store = store
        self._grace = grace
        self._leases = Leases(store.layout, lambda: len(self._owners))
        self._owners: Owners = Owners(store.layout.owners, self._leases, self._lose)
        self._switchboard = Switchboard(store.broker, self._leases.server, self._offered)
        self._chores = Background()
        self._guests = Background()  # What other servers have relayed here.
        self._relayed: dict[Pipe, str] = {}  # What this one relays: "http" or "websocket".
        self._uneven_beats = 0

    async def start(self, app: ASGIApp, residents: Residents, adopt: Adopt) -> None:
        self._app, self._residents = app, residents
        await self._switchboard.start()
        deadline = monotonic() + 2 * PATIENCE
        while self._leases.overdue > 0:
            try:
                await self._leases.renew()
                await self._leases.look_around()
            except Unavailable as error:
                if monotonic() > deadline:
                    raise StartupError(f"can't join the cluster: {error.detail}") from None
                await asyncio.sleep(self._leases.beat)
        logger.info("Joined the cluster as server %s", self._leases.server)
        metrics.SERVERS.set_function(lambda: len(self._leases.peers) + 1)
        metrics.OWNED.set_function(lambda: len(self._owners))
        metrics.RELAYED.set_function(lambda: len(self._relayed))
        self._chores.start(self._leases.keep_renewing())
        self._chores.start(self._switchboard.keep_watch(self._leases.beat))
        self._chores.start(self._keep_house())

    async def ready(self) -> bool:
        return self._leases.overdue < 0

    async def drain(self) -> None:
        """Hand the sessions over, while the requests that were relayed from here finish."""
        self._leases.stopping = True
        self._chores.start(self._announce())
        deadline = monotonic() + self._grace
        await asyncio.gather(*map(self._residents.release, self._residents.resident()))
        while "http" in self._relayed.values() and monotonic() < deadline:
            await asyncio.sleep(0.05)
        for pipe in list(self._relayed):
            await pipe.close()

    async def _announce(self) -> None:
        with suppress(Unavailable):
            await self._leases.renew()

    async def stop(self) -> None:
        await self._guests.stop(grace=1)
        await self._switchboard.close()
        await self._owners.stop()
        await self._chores.stop()
        await self._leases.give_up()

    async def dispatch(
        self, key: Key | None, scope: Scope, receive: Receive, send: Send, app: ASGIApp
    ) -> None:
        """Keep a client waiting through a take-over or a hand-over, but not through an outage."""
        leases, pause, passed_over = self._leases, 0.01, set[str]()
        deadline = monotonic() + (BEATS + 3) * leases.beat + 2
        while True:
            if leases.overdue > 0:
                await self._await_lease()
            if leases.stopping:
                raise Moved("the server is stopping")
            owner = await self._owners.find(key) if key else None
            if key is None or (owner is None and await self._store.get(*key) is None):
                await app(scope, receive, send)
                return
            server = owner or self._choose(passed_over)
            if server == leases.server:
                with self._owners.using(key):
                    if await self._owners.acquire(key):
                        await app(scope, receive, send)
                        return
            elif pipe := await self._switchboard.open(server, orjson.dumps(key), 2 * leases.beat):
                self._relayed[pipe] = scope["type"]
                try:
                    await relay.forward(pipe, scope, receive, send)
                finally:
                    del self._relayed[pipe]
                    await pipe.close()
                return
            elif owner is None:
                passed_over.add(server)
            if monotonic() > deadline:
                raise Unavailable("the server that runs the session is not answering")
            await asyncio.sleep(pause)
            pause = min(2 * pause, 0.25)

    async def _await_lease(self) -> None:
        """A server that was merely held up renews at once."""
        for _ in range(10):
            await asyncio.sleep(0.1)
            if self._leases.overdue < 0:
                return
        raise Unavailable("the store is not available")

    def _choose(self, passed_over: set[str]) -> str:
        """Return the server for a session that has none."""
        peers = self._leases.peers
        willing = [name for name in peers if not peers[name].stopping and name not in passed_over]
        if willing:
            name = min(willing, key=lambda name: (peers[name].sessions, random.random()))
            if len(self._owners) > _KEEP * peers[name].sessions:
                peers[name].sessions += 1  # Until it says so itself.
                return name
        return self._leases.server

    def _offered(self, offer: Offer) -> None:
        self._guests.start(self._host(offer))

    async def _host(self, offer: Offer) -> None:
        tenant, id = orjson.loads(offer.purpose)
        key, accepted = (tenant, id), False
        try:
            with self._owners.using(key):
                with suppress(Unavailable):
                    accepted = await self._owners.acquire(key)
                await offer.answer(accepted)
                if accepted:
                    await relay.serve(offer.pipe, self._app)
        finally:
            await offer.pipe.close()

    async def hold(self, key: Key) -> None:
        if not await self._owners.acquire(key):
            raise Moved("another server runs the session")
        self._owners.resident.add(key)

    def released(self, key: Key) -> None:
        self._owners.resident.discard(key)
        self._owners.tidy(key)

    def _lose(self, key: Key) -> None:
        self._residents.drop(key)

    async def _keep_house(self) -> None:
        while True:
            await asyncio.sleep(self._leases.beat)
            if self._leases.overdue > PATIENCE:  # Cut off: let watchers try another server.
                for key in filter(self._residents.movable, self._residents.resident()):
                    self._residents.drop(key)
            elif self._leases.overdue < 0:
                with suppress(Unavailable):
                    await self._leases.look_around()
                    await self._owners.review()
                    self._balance()

    def _balance(self) -> None:
        """Shed a few sessions if others have far fewer; each is placed afresh at its next use."""
        loads = [peer.sessions for peer in self._leases.peers.values() if not peer.stopping]
        mine = len(self._owners)
        uneven = loads and mine > _SHED * min(loads) + 1
        if not uneven or self._owners.leaving or self._leases.stopping:
            self._uneven_beats = 0
            return
        self._uneven_beats += 1
        if self._uneven_beats >= _SHED_AFTER:
            self._uneven_beats = 0
            excess = int(mine - (mine + sum(loads)) / (len(loads) + 1))
            if excess < 1 and mine < max(loads):
                return
            movable = list(filter(self._residents.movable, self._residents.resident()))
            count = min(max(excess, 1), max(8, mine // 10), len(movable))
            for key in random.sample(movable, count):
                self._owners.leaving.add(key)
                self._chores.start(self._shed(key))

    async def _shed(self, key: Key) -> None:
        try:
            await self._residents.release(key)
            await self._owners.give_up(key)
            metrics.MOVES.labels("shed").inc()
        finally:
            self._owners.leaving.discard(key)
