"""What is done once at a server's start, whether it is one process or has workers."""

import ipaddress
import logging
import secrets
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from nestrack_server.common.errors import Refusal, StartupError
from nestrack_server.common.options import Options
from nestrack_server.network.access import Keys, read_keys
from nestrack_server.store import Store
from nestrack_server.store.sqlite import SQLiteStore

logger = logging.getLogger("nestrack")


def prepare_process(options: Options, log_prefix: str = "") -> None:
    layout = f"%(asctime)s %(levelname)s {log_prefix}%(message)s"
    logging.basicConfig(format=layout, level=logging.WARNING)
    logger.setLevel(options.log_level.upper())  # Ours only: the libraries' debug logs show headers.
    _raise_file_limit()


def load_keys(options: Options, listed: str) -> tuple[Keys, str | None]:
    keys, first = read_keys(listed, options.api_keys_file)
    if options.no_auth and keys:
        raise StartupError("--no-auth and API keys contradict each other; leave one out")
    return keys, first


def folder_store(options: Options, owns: Callable[[str], bool] | None = None) -> SQLiteStore:
    if "://" in options.store:
        raise StartupError("--store takes a folder, or nats://HOST:PORT,...")
    return SQLiteStore(Path(options.store).expanduser(), sync=not options.no_sync, owns=owns)


def listen(options: Options) -> socket.socket:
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


def is_public(listener: socket.socket) -> bool:
    return not ipaddress.ip_address(listener.getsockname()[0]).is_loopback


def address(listener: socket.socket, options: Options) -> str:
    host, port = listener.getsockname()[:2]
    host = "127.0.0.1" if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    return f"{'https' if options.tls_cert else 'http'}://{host}:{port}"


async def secure(options: Options, listener: socket.socket, store: Store, keys: Keys) -> str | None:
    """Warn of unsafe options. If the server needs a key and has none, add one and return it."""
    if options.no_sync:
        logger.warning("Syncing is off: a power cut can lose rows that were answered")
    if keys or not is_public(listener):
        return None
    if options.no_auth:
        logger.warning("Keys are off: anyone who can reach this port can use every session")
        return None
    key = await _generate_key(store)
    keys.add(key)
    return key


def announce(options: Options, url: str, key: str | None, stopping: threading.Event) -> None:
    print(f"Nestrack is ready. The dashboard is at {url}/", flush=True)
    for several in [False] * options.demo + [True] * options.demo_targets:
        from nestrack_server.host.demo import run_demo  # It brings numba into a supervisor.

        threading.Thread(target=run_demo, args=(url, key, stopping, several), daemon=True).start()


async def _generate_key(store: Store) -> str:
    """Return the store's own key: a new one at each start would lock its sessions away."""
    try:
        key = await store.remember("api-key", f"nk_{secrets.token_urlsafe(24)}")
    except Refusal as error:
        raise StartupError(f"can't store a generated API key: {error.detail}") from None
    print("Other machines can reach this server and no key was given, so one was generated.")
    print(f"API key: {key}", flush=True)
    return key


def _raise_file_limit() -> None:
    """Many systems allow a process only 1,024 sockets until it asks for more."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 2**16 if hard == resource.RLIM_INFINITY else min(hard, 2**20)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
