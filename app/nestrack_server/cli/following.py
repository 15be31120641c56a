"""What the commands share that follow a server's session for ever: `bridge` and `notify`."""

import argparse
import asyncio
import math
import signal
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import nestrack_client
from nestrack.errors import NestrackError
from nestrack_server.bridge.events import Position, usual_path
from nestrack_server.cli.arguments import say


def add_server_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--url",
        default="http://127.0.0.1:8000",
        help="the server, with its key in NESTRACK_API_KEY [%(default)s]",
    )
    parser.add_argument(
        "--position",
        type=Path,
        metavar="FILE",
        help="where to note the last event that was delivered [in ~/.local/state/nestrack]",
    )


def run_client(work: Coroutine[Any, Any, None]) -> int:
    try:
        asyncio.run(work)
    except nestrack_client.NestrackError as error:
        hint = "; put the key in NESTRACK_API_KEY" * (error.code == "unauthorized")
        raise NestrackError(error.detail + hint, error.code) from None
    return 0


@asynccontextmanager
async def followed_session(
    args: argparse.Namespace,
) -> AsyncIterator[tuple[nestrack_client.AsyncSession, dict[str, Any]]]:
    """Give the session and its description, once the server is there."""
    async with nestrack_client.AsyncClient(args.url, retry_for=math.inf) as client:
        try:
            await client.wait_until_ready(2)
        except nestrack_client.UnavailableError as error:
            say(f"Waiting for the server: {error.detail}")
            await client.wait_until_ready(math.inf)
        session = await client.session(args.session)
        yield session, await session.info()


def position_of(args: argparse.Namespace, info: dict[str, Any], *receiver: str) -> Position:
    """Return how far the session's events have been delivered to this receiver."""
    path = args.position or usual_path(args.url, args.session, *receiver)
    position = Position(path, info["created"])
    if position.event > (newest := info.get("events", 0)):
        say(f"The session is back at event {newest}, as after a restore, so delivery goes on there")
        position.move(newest)
    return position


def on_signal(stop: Callable[[], object]) -> None:
    with suppress(NotImplementedError):  # Windows has no such handlers.
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop)
