"""Which process runs a session. Alone, one runs them all; workers and clusters override this."""

import socket
from collections.abc import Awaitable, Callable, Sequence
from typing import Protocol

from prometheus_client.registry import Collector
from starlette.types import ASGIApp, Receive, Scope, Send

from nestrack_server.common import metrics
from nestrack_server.common.tally import Tally

Key = tuple[str, str]  # A session's tenant and id.
# Serves a client's connection here, given the head of the request that has been read from it.
Adopt = Callable[[socket.socket, bytes], Awaitable[None]]


class Residents(Protocol):
    """The sessions that this server is running."""

    def resident(self) -> list[Key]:
        """Return their keys."""

    def movable(self, key: Key) -> bool:
        """Say whether a session would survive a move: it is durable, or isn't here."""

    async def release(self, key: Key) -> None:
        """Answer the rows already taken, checkpoint, close the sockets with 1012, and forget."""

    def drop(self, key: Key) -> None:
        """Forget at once, writing nothing; whatever is unanswered fails as retryable."""

    def resident_index(self, key: Key) -> int | None:
        """Return how many rows a session has, if it is here."""

    def next_to_unload(self) -> tuple[bool, float] | None:
        """Rank the tracker that `unload_one` would free, if any; the lowest should go first."""

    async def unload_one(self) -> None:
        """Free the durable tracker that was used least recently, an idle one if possible."""


class Placement:
    """Runs every session here."""

    async def start(self, app: ASGIApp, residents: Residents, adopt: Adopt) -> None:
        """Begin taking sessions; called when the store is open and the kernels are loaded.

        `app` serves a request here, with no check of access: it trusts `scope["nestrack.tenant"]`.
        """

    async def dispatch(
        self, key: Key | None, scope: Scope, receive: Receive, send: Send, app: ASGIApp
    ) -> None:
        """Serve an admitted request or socket, through `app` or by relaying it to the owner.

        `key` is None when the request creates a session; otherwise that session may not exist.
        A `Refusal` raised before anything is sent reaches the client in the proper form.
        """
        await app(scope, receive, send)

    def hand_over(self, id: str, descriptor: int, head: bytes) -> bool:
        """Pass a socket's connection to the session's owner, if possible, to spare a relay.

        Nothing has been checked yet. After True, close this process's copy of the connection.
        """
        return False

    def owns(self, id: str) -> bool:
        """Say whether a new session with this id could be run here."""
        return True

    async def hold(self, key: Key) -> None:
        """Make sure that this server owns a session that is about to become resident.

        Raise `Moved` if another one does. Without this, a late request would fence the owner off.
        """

    def released(self, key: Key) -> None:
        """Note that a session that was held is no longer resident."""

    def tally(self, name: str) -> Tally:
        """Return one of the `COUNTS`, shared by all the processes that a limit applies to."""
        return Tally()

    async def make_room(self, residents: Residents) -> None:
        """Have one of those processes unload a tracker."""
        await residents.unload_one()

    async def indices(self, keys: Sequence[Key]) -> dict[Key, int]:
        """Return how many rows those of these sessions have that run in one of those processes."""
        return {}

    async def metrics(self) -> Collector:
        """Return the metrics of those processes together."""
        return metrics.REGISTRY

    async def ready(self) -> bool:
        """Say whether sessions can be placed now."""
        return True

    async def drain(self) -> None:
        """Take no more sessions. The server then releases each one that is resident."""

    async def stop(self) -> None:
        """Let go of everything; the store closes next."""
