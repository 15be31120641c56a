"""One server's life: open the store, listen, load the kernels, serve, and stop in good order."""

import asyncio
import gc
import logging
import os
import signal
import socket
import ssl
import sys
import threading
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import uvicorn
from starlette.types import ASGIApp

from nestrack_server.common.errors import StartupError
from nestrack_server.common.options import Options
from nestrack_server.host import startup
from nestrack_server.host.app import create_app, guard
from nestrack_server.host.compiling import load_kernels
from nestrack_server.live.placement import Placement
from nestrack_server.live.service import Service
from nestrack_server.network.access import Browsers, Keys
from nestrack_server.network.proxies import trusted_addresses
from nestrack_server.network.transport import HttpProtocol, SocketProtocol
from nestrack_server.store import Store

logger = logging.getLogger("nestrack")


def serve(options: Options, listed_keys: str) -> None:
    """Run until SIGINT or SIGTERM, or raise StartupError."""
    startup.prepare_process(options)
    run(_serve(options, *startup.load_keys(options, listed_keys)))


def run(life: Coroutine[Any, Any, bool]) -> None:
    """Run a server's life, which returns whether it left the compiler running."""
    sys.setswitchinterval(0.001)  # The event loop gets its turn sooner beside a busy thread.

    async def to_the_end() -> None:
        if await life:  # The compiler can't be interrupted, and may crash a normal exit.
            sys.stdout.flush()
            os._exit(0)

    with asyncio.Runner(loop_factory=_new_loop) as runner:
        runner.run(to_the_end())


async def _serve(options: Options, keys: Keys, key: str | None) -> bool:
    store, placement = _connect(options)
    await store.open()
    try:
        listener = startup.listen(options)
        key = await startup.secure(options, listener, store, keys) or key
        server = Server(options, store, placement, listener, keys)
        url = startup.address(listener, options)
        logger.info("Listening on %s", url)
        await server.live(ready=lambda: startup.announce(options, url, key, server.stopping))
    finally:
        await store.close()
    logger.info("Stopped")
    return server.compiling


class Server(uvicorn.Server):
    """Serves on a socket that listens already, from a store that is open."""

    def __init__(
        self,
        options: Options,
        store: Store,
        placement: Placement,
        listener: socket.socket,
        keys: Keys,
    ) -> None:
        self.compiling = True
        self.stopping = threading.Event()
        self._listener = listener
        self._service = service = Service(options, store, placement)
        self._app = create_app(service)
        browsers = Browsers(options, keyed_and_public=startup.is_public(listener) and bool(keys))
        self._protocol = partial(HttpProtocol, hand_over=placement.hand_over)
        guarded = guard(self._app, service, keys, browsers)
        super().__init__(_configure(guarded, self._protocol, options))

    async def live(self, ready: Callable[[], object]) -> None:
        """Serve until told to stop; call `ready` once the kernels are loaded."""
        starting = asyncio.create_task(self._get_ready(ready))
        try:
            await self.serve([self._listener])
        finally:
            starting.cancel()
            await self._service.stop()
        with suppress(asyncio.CancelledError):
            await starting

    async def _get_ready(self, ready: Callable[[], object]) -> None:
        options = self._service.options
        try:
            try:
                await self._service.pools.chores.run(lambda: load_kernels(options.threads))
            except Exception:
                self.compiling = False
                raise
            self.compiling = False
            await self._service.start(self._app, self._adopt)
        except Exception:
            self.should_exit = True
            raise
        gc.freeze()  # Later collections skip the imported modules, and so pause far less.
        gc.set_threshold(20_000)
        ready()

    async def _adopt(self, connection: socket.socket, head: bytes) -> None:
        """Serve a connection whose request another process has read."""
        protocol = self._protocol(self.config, self.server_state, {})
        loop = asyncio.get_running_loop()
        with suppress(OSError):  # The client has left meanwhile.
            transport, _ = await loop.connect_accepted_socket(lambda: protocol, connection)
            if not transport.is_closing():
                protocol.data_received(head)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Finish the sessions' work first: uvicorn would close their sockets under them."""
        logger.info("Stopping")
        self.stopping.set()
        draining = asyncio.create_task(self._service.drain())
        while not draining.done() and not self.force_exit:
            await asyncio.wait([draining], timeout=0.1)
        await asyncio.sleep(0.05)  # For the sockets' handlers to say why they close.
        await super().shutdown(sockets)

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Unlike uvicorn, don't die of the signal afterwards: the store is still to be closed."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self.handle_exit)
        yield


def _configure(app: ASGIApp, protocol: Any, options: Options) -> uvicorn.Config:
    if options.tls_key and not options.tls_cert:
        raise StartupError("--tls-key needs --tls-cert")
    config = uvicorn.Config(
        app,
        interface="asgi3",
        http=protocol,
        ws=SocketProtocol,
        ws_max_size=options.max_body,
        ws_per_message_deflate=False,
        ws_ping_timeout=60,
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_keep_alive=75,  # Longer than clients and proxies keep theirs, so they close first.
        timeout_graceful_shutdown=1,
        backlog=4096,
        forwarded_allow_ips=trusted_addresses(options.trusted_proxies),
        ssl_certfile=options.tls_cert,
        ssl_keyfile=options.tls_key,
    )
    try:
        config.load()
    except (OSError, ssl.SSLError) as error:
        raise StartupError(f"can't load the TLS certificate {options.tls_cert}: {error}") from None
    return config


def _connect(options: Options) -> tuple[Store, Placement]:
    if options.clustered:
        try:
            from nestrack_server.cluster import connect
        except ModuleNotFoundError as error:
            raise StartupError(f"a NATS store needs the `cluster` extra: {error}") from None
        return connect(options)
    return startup.folder_store(options), Placement()


def _new_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.SelectorEventLoop()
    import uvloop

    return uvloop.new_event_loop()
