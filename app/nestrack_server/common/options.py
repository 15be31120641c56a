"""The server's options. Each field is a flag, and an environment variable `NESTRACK_<NAME>`."""

import ipaddress
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
KIB, MIB, GIB = 2**10, 2**20, 2**30

WINDOW = 1024  # Rows that a producer may have unanswered.

# On Windows the event loop ends if it has to watch more than 512 sockets, its own among them.
MOST_SOCKETS = 480 if sys.platform == "win32" else None


def _whole(low: int, high: int = 2**62) -> Callable[[str], int]:
    def parse(text: str) -> int:
        with suppress(ValueError):
            if low <= int(text) <= high:
                return int(text)
        span = f"of at least {low}" if high == 2**62 else f"from {low} to {high}"
        raise ValueError(f"{text!r} is not a whole number {span}")

    return parse


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < float("inf"):
            return float(text)
    raise ValueError(f"{text!r} is not a positive number of seconds")


def _lease(text: str) -> float:
    if not 1 <= _seconds(text) <= 3600:
        raise ValueError(f"{text!r} is not from 1 to 3600 seconds")
    return float(text)


def _name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_]{1,32}", text):
        raise ValueError(f"{text!r} is not 1 to 32 letters, digits and underscores")
    return text


def _size(text: str) -> int:
    match = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) ?([KMGT]?)(?:I?B)?", text.upper())
    size = int(float(match[1]) * KIB ** " KMGT".index(match[2] or " ")) if match else 0
    if size < 1:
        raise ValueError(f"{text!r} is not a size, such as 65536, 16M or 2G")
    return size


def switch(text: str) -> bool:
    """Parse the variable of a flag that takes no value."""
    if text.lower() not in ("1", "true", "yes", "on", "0", "false", "no", "off"):
        raise ValueError(f"{text!r} is neither true nor false")
    return text.lower() in ("1", "true", "yes", "on")


def _list(text: str) -> tuple[str, ...]:
    return tuple(filter(None, (item.strip().lower() for item in text.split(","))))


def _origins(text: str) -> tuple[str, ...]:
    origins = tuple(origin.rstrip("/") for origin in _list(text))
    for origin in origins:
        if not re.fullmatch(r"\*|null|[a-z][a-z0-9+.-]*://[^/*\s]+", origin):
            raise ValueError(f"{origin!r} is not an origin, such as https://app.example.com")
    return origins


def _networks(text: str) -> tuple[str, ...]:
    items = () if text.lower() == "none" else _list(text)
    for item in items:
        try:
            if item != "*":
                ipaddress.ip_network(item)
        except ValueError:
            raise ValueError(f"{item!r} is not an address or a network, as 10.0.0.0/8") from None
    return items


def _prefix(text: str) -> str:
    prefix = f"/{text.strip('/')}".rstrip("/")
    if not re.fullmatch(r"(/[A-Za-z0-9_~-][A-Za-z0-9_.~-]*)*", prefix):
        raise ValueError(f"{text!r} is not a path, such as /tracker")
    if prefix in ("/v1", "/static", "/docs", "/metrics", "/healthz", "/readyz"):
        raise ValueError(f"{text!r} is one of the server's own paths")
    return prefix


def _tiles(text: str) -> str:
    if text.lower() == "none":
        return "none"
    is_url = re.fullmatch(r"https?://[\w.-]+(:\d+)?/[!-~]*", text, re.ASCII)
    if not is_url or not all(part in text for part in ("{z}", "{x}", "{y}")):
        example = "https://tiles.example.com/{z}/{x}/{y}.png"
        raise ValueError(f"{text!r} is neither none nor an address like {example}")
    return text


def _one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError(f"{text!r} is not one of {', '.join(choices)}")
        return text.lower()

    return parse


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _half_of_memory() -> int:
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # A container's share.
        with suppress(ValueError, OSError):
            sizes.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(sizes, default=8 * GIB) // 2


def option(default: T, parse: Callable[[str], Any], metavar: str, help: str) -> T:
    """Declare an option; `help` ends with the default in brackets, if there is one to show."""
    return field(default=default, metadata={"parse": parse, "metavar": metavar, "help": help})


@dataclass(frozen=True)
class Options:
    """How one server runs."""

    host: str = option("127.0.0.1", str, "ADDRESS", "address to listen on [127.0.0.1]")
    port: int = option(8000, _whole(0, 65535), "N", "port to listen on; 0 picks one [8000]")
    demo: bool = option(False, switch, "", "track simulated vans and a robot, live")
    demo_targets: bool = option(False, switch, "", "track several simulated targets in clutter")
    tiles: str = option(
        "", _tiles, "URL", "the map's raster tiles, or none [offer OpenStreetMap's]"
    )
    workers: int = option(1, _whole(1, 128), "N", "processes that share the sessions [1]")
    worker_timeout: float = option(
        10.0, _seconds, "SECONDS", "replace a worker that has hung for this long [10]"
    )
    threads: int = option(_cores(), _whole(1, 1024), "N", "threads that filter [one per core]")
    log_level: str = option(
        "info",
        _one_of("debug", "info", "warning", "error"),
        "LEVEL",
        "debug (with every request), info, warning or error [info]",
    )

    store: str = option(
        "nestrack-data", str, "DIR|URL", "a folder, or nats://HOST:PORT,... [./nestrack-data]"
    )
    no_sync: bool = option(
        False, switch, "", "reply before the disk has synced: a power cut can lose answered rows"
    )
    history: int = option(0, _whole(0), "ROWS", "estimates kept per session; 0 keeps all [0]")
    checkpoint_rows: int = option(1000, _whole(1), "ROWS", "rows between checkpoints [1000]")
    idle: float = option(300.0, _seconds, "SECONDS", "unload a session idle for this long [300]")
    grace: float = option(8.0, _seconds, "SECONDS", "time to finish work when stopping [8]")

    api_keys_file: str | None = option(
        None, str, "FILE", "API keys, one per line; or set NESTRACK_API_KEYS=KEY,KEY"
    )
    no_auth: bool = option(False, switch, "", "need no key, even when listening beyond loopback")
    allow_hosts: tuple[str, ...] = option((), _list, "NAME,...", "more names for the Host header")
    allow_origins: tuple[str, ...] = option(
        (), _origins, "ORIGIN,...", "web pages, other than the dashboard, that may call the API"
    )
    tls_cert: str | None = option(None, str, "FILE", "serve HTTPS with this certificate chain")
    tls_key: str | None = option(None, str, "FILE", "the certificate's private key")
    root_path: str = option("", _prefix, "PATH", "the prefix under which a proxy shows the server")
    trusted_proxies: tuple[str, ...] | None = option(
        None, _networks, "NETWORK,...", "whose X-Forwarded-* headers count; or none [127.0.0.1,::1]"
    )

    max_body: int = option(16 * MIB, _size, "SIZE", "a JSON body or a socket frame [16M]")
    max_upload: int = option(GIB, _size, "SIZE", "a snapshot, an uploaded file or its replies [1G]")
    max_reply: int = option(256 * MIB, _size, "SIZE", "the reply to one request or frame [256M]")
    max_rows: int = option(50_000, _whole(1), "N", "rows in a frame or JSON body [50000]")
    max_sessions: int = option(100_000, _whole(1), "N", "sessions per API key [100000]")
    max_connections: int = option(4096, _whole(1), "N", "open sockets and requests [4096]")
    max_memory: int = option(
        _half_of_memory(), _size, "SIZE", "all loaded sessions together [half of the machine's]"
    )
    max_particles: int = option(20_000_000, _whole(1), "N", "particles in a session [20000000]")
    max_horizon: float = option(1e8, _seconds, "SECONDS", "a forecast's horizon [1e8]")
    max_states: int = option(2000, _whole(1), "N", "states in a model [2000]")
    max_expression: int = option(50_000, _whole(1), "N", "characters in an expression [50000]")
    max_depth: int = option(100, _whole(1, 200), "N", "nesting in an expression [100]")
    max_nodes: int = option(300_000, _whole(1), "N", "operations in a whole model [300000]")
    max_model: int = option(400_000, _whole(1), "N", "characters in a whole model [400000]")
    max_correlated: int = option(200, _whole(1), "N", "noises correlated with each other [200]")

    cluster_name: str = option(
        "nestrack", _name, "NAME", "sets apart clusters that share a NATS account [nestrack]"
    )
    lease: float | None = option(
        None, _lease, "SECONDS", "silence after which a server's sessions are taken over [5]"
    )
    nats_replicas: int | None = option(
        None, _whole(1, 5), "N", "copies of a new cluster's data [3, or 1 on a lone NATS node]"
    )
    nats_shards: int | None = option(
        None, _whole(1, 64), "N", "streams that a new cluster spreads its logs over [2]"
    )
    nats_max_bytes: int | None = option(
        None, _size, "SIZE", "room for all of a cluster's streams, where NATS demands a bound"
    )
    nats_wait: float = option(60.0, _seconds, "SECONDS", "time to wait for NATS at the start [60]")
    nats_creds: str | None = option(None, str, "FILE", "a NATS .creds file, or an NKey seed")
    nats_ca: str | None = option(None, str, "FILE", "the authority that signed NATS's certificate")
    nats_cert: str | None = option(None, str, "FILE", "a client certificate to show to NATS")
    nats_key: str | None = option(None, str, "FILE", "that certificate's private key")

    @property
    def clustered(self) -> bool:
        return self.store.startswith(("nats://", "tls://"))
