"""Which server runs a session. Alone, a server runs them all; a cluster overrides this."""

from typing import Protocol

from starlette.types import ASGIApp, Receive, Scope, Send

Key = tuple[str, str]  # A session's tenant and id.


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


class Placement:
    """Runs every session here."""

    async def start(self, app: ASGIApp, residents: Residents) -> None:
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

    async def hold(self, key: Key) -> None:
        """Make sure that this server owns a session that is about to become resident.

        Raise `Moved` if another one does. Without this, a late request would fence the owner off.
        """

    def released(self, key: Key) -> None:
        """Note that a session that was held is no longer resident."""

    async def ready(self) -> bool:
        """Say whether sessions can be placed now."""
        return True

    async def drain(self) -> None:
        """Take no more sessions. The server then releases each one that is resident."""

    async def stop(self) -> None:
        """Let go of everything; the store closes next."""
