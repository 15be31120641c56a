"""One server's life: open the store, listen, load the kernels, serve, and stop in good order."""

import asyncio
import gc
import ipaddress
import logging
import os
import secrets
import signal
import socket
import ssl
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import uvicorn
from starlette.types import ASGIApp

from nestrack_server.common.errors import Refusal, StartupError
from nestrack_server.common.options import Options
from nestrack_server.host.app import create_app, guard
from nestrack_server.host.compiling import load_kernels
from nestrack_server.host.demo import run_demo
from nestrack_server.live.placement import Placement
from nestrack_server.live.service import Service
from nestrack_server.network.access import Browsers, Keys, read_keys
from nestrack_server.network.proxies import trusted_addresses
from nestrack_server.network.transport import HttpProtocol, SocketProtocol
from nestrack_server.store import Store
from nestrack_server.store.sqlite import SQLiteStore

logger = logging.getLogger("nestrack")


def serve(options: Options, listed_keys: str) -> None:
    """Run until SIGINT or SIGTERM, or raise StartupError."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    logger.setLevel(options.log_level.upper())  # Ours only: the libraries' debug logs show headers.
    keys, first_key = read_keys(listed_keys, options.api_keys_file)
    if options.no_auth and keys:
        raise StartupError("--no-auth and API keys contradict each other; leave one out")
    _raise_file_limit()
    sys.setswitchinterval(0.001)  # The event loop gets its turn sooner beside a busy thread.
    with asyncio.Runner(loop_factory=_new_loop) as runner:
        runner.run(_serve(options, keys, first_key))


async def _serve(options: Options, keys: Keys, key: str | None) -> None:
    store, placement = _connect(options)
    await store.open()
    try:
        listener = _listen(options)
        public = not ipaddress.ip_address(listener.getsockname()[0]).is_loopback
        if public and not keys and not options.no_auth:
            key = await _generate_key(store)
            keys.add(key)
        elif public and not keys:
            logger.warning("Keys are off: anyone who can reach this port can use every session")
        if options.no_sync:
            logger.warning("Syncing is off: a power cut can lose rows that were answered")
        service = Service(options, store, placement)
        app = create_app(service)
        browsers = Browsers(options, keyed_and_public=public and bool(keys))
        server = _Server(_configure(guard(app, service, keys, browsers), options), service)
        await server.live(app, listener, key)
    finally:
        await store.close()
    logger.info("Stopped")
    if server.compiling:  # The compiler can't be interrupted, and may crash a normal exit.
        sys.stdout.flush()
        os._exit(0)


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, service: Service) -> None:
        super().__init__(config)
        self.compiling = True
        self._service = service
        self._stop_demo = threading.Event()

    async def live(self, app: ASGIApp, listener: socket.socket, key: str | None) -> None:
        starting = asyncio.create_task(self._get_ready(app, _address(listener, self.config), key))
        try:
            await self.serve([listener])
        finally:
            starting.cancel()
            await self._service.stop()
        with suppress(asyncio.CancelledError):
            await starting

    async def _get_ready(self, app: ASGIApp, url: str, key: str | None) -> None:
        options = self._service.options
        try:
            logger.info("Listening on %s", url)
            try:
                await self._service.pools.chores.run(lambda: load_kernels(options.threads))
            except Exception:
                self.compiling = False
                raise
            self.compiling = False
            await self._service.start(app)
        except Exception:
            self.should_exit = True
            raise
        gc.freeze()  # Later collections skip the imported modules, and so pause far less.
        gc.set_threshold(20_000)
        print(f"Nestrack is ready. The dashboard is at {url}/", flush=True)
        if options.demo:
            threading.Thread(target=run_demo, args=(url, key, self._stop_demo), daemon=True).start()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Finish the sessions' work first: uvicorn would close their sockets under them."""
        logger.info("Stopping")
        self._stop_demo.set()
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


def _configure(app: ASGIApp, options: Options) -> uvicorn.Config:
    if options.tls_key and not options.tls_cert:
        raise StartupError("--tls-key needs --tls-cert")
    config = uvicorn.Config(
        app,
        interface="asgi3",
        http=HttpProtocol,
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
    if "://" in options.store:
        raise StartupError("--store takes a folder, or nats://HOST:PORT,...")
    return SQLiteStore(Path(options.store).expanduser(), sync=not options.no_sync), Placement()


def _listen(options: Options) -> socket.socket:
    try:
        found = socket.getaddrinfo(options.host.strip("[]"), options.port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda item: item[0] != socket.AF_INET)
        both = address[0] == "::" and socket.has_dualstack_ipv6()
        listener = socket.create_server(address, family=family, dualstack_ipv6=both)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise StartupError(
            f"can't listen on {options.host}:{options.port}: {cause}; see --host and --port"
        ) from None
    if hasattr(socket, "TCP_USER_TIMEOUT"):  # Drop a client that takes no bytes for two minutes.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 120_000)
    return listener


def _address(listener: socket.socket, config: uvicorn.Config) -> str:
    host, port = listener.getsockname()[:2]
    host = "127.0.0.1" if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    return f"{'https' if config.is_ssl else 'http'}://{host}:{port}"


async def _generate_key(store: Store) -> str:
    """Return the store's own key: a new one at each start would lock its sessions away."""
    try:
        key = await store.remember("api-key", f"nk_{secrets.token_urlsafe(24)}")
    except Refusal as error:
        raise StartupError(f"can't store a generated API key: {error.detail}") from None
    print("Other machines can reach this server and no key was given, so one was generated.")
    print(f"API key: {key}", flush=True)
    return key


def _new_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.SelectorEventLoop()
    import uvloop

    return uvloop.new_event_loop()


def _raise_file_limit() -> None:
    """Many systems allow a process only 1,024 sockets until it asks for more."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 2**16 if hard == resource.RLIM_INFINITY else min(hard, 2**20)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
