"""The parts of a running server that the routes use."""

import asyncio

from starlette.types import ASGIApp

from nestrack_server.common.errors import Moved, Unavailable
from nestrack_server.common.options import Options
from nestrack_server.common.tasks import Background
from nestrack_server.live.placement import Adopt, Placement
from nestrack_server.live.pools import Pools
from nestrack_server.live.registry import Registry
from nestrack_server.store import Store


class Service:
    """Starts out waiting for the kernels; then serves; then stops."""

    def __init__(self, options: Options, store: Store, placement: Placement) -> None:
        self.options = options
        self.store = store
        self.placement = placement
        self.pools = Pools(options.threads)
        self.sessions = Registry(store, placement, self.pools, options)
        self._settled = asyncio.Event()
        self._stopping = False
        self._chores = Background()
        self._has_started = False

    async def start(self, app: ASGIApp, adopt: Adopt) -> None:
        await self.placement.start(app, self.sessions, adopt)
        self._has_started = True
        self._chores.start(self.sessions.keep_house())
        self._chores.start(self.sessions.keep_appointments())
        self._settled.set()

    async def drain(self) -> None:
        """Answer what has been taken, checkpoint, and close the sockets."""
        self._stopping = True
        self._settled.set()
        if self._has_started:
            await self._chores.stop()
            await self.placement.drain()
            await self.sessions.stop()

    async def stop(self) -> None:
        if self._has_started:
            await self.placement.stop()

    async def wait_until_serving(self) -> None:
        """Hold a request back while the kernels compile."""
        await self._settled.wait()
        if self._stopping:
            raise Moved("the server is stopping")

    async def check_ready(self) -> None:
        if not self._settled.is_set():
            raise Unavailable("the kernels are still loading")
        await self.wait_until_serving()
        if not (await self.store.ready() and await self.placement.ready()):
            raise Unavailable("the store is not available")
