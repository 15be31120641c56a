"""What the server needs of a storage engine.

A session is a header, a log of batches and some checkpoints. An engine keeps their bytes and
finds them again; `records` says what the bytes mean and detects damage.

Any method may raise `Unavailable`, and any read `Damaged`. A write that returns is durable. One
that raises `Unavailable` is wholly there or wholly absent, and the next `claim` settles which.
"""

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import NamedTuple, Protocol

# The notes beside a log: when the session next has work to do by itself; its newest refused rows;
# and its summary, if a change of model has outdated the header's.
NOTES = AGENDA, REFUSED, SUMMARY = "agenda", "refused", "summary"


class Header(NamedTuple):
    """What never changes about a session."""

    tenant: str  # Whose it is: 1 to 64 of A-Z a-z 0-9 _ -
    id: str  # Unique within the tenant: 1 to 128 of A-Z a-z 0-9 _ - . : ~
    uid: str  # 32 random hex digits, which tell it from an earlier session with the same id.
    durable: bool  # If false the store holds only this header, to reserve the id and to list it.
    summary: bytes  # What a list of sessions shows.


class Position(NamedTuple):
    """A point in a log: after batch `number`, when the session had accepted `rows` rows.

    Numbers rise by one from batch to batch. `rows` never falls; a reset leaves it as it was.
    """

    number: int
    rows: int


class Batch(NamedTuple):
    """Rows with their replies, or a reset: the unit that is written atomically."""

    end: Position
    last_seqs: dict[str, int]  # Source → its highest seq here, above that in any earlier batch.
    data: bytes


class Sliceable(Protocol):
    """Bytes, or a stored value that is read only where it is sliced."""

    def __getitem__(self, where: slice, /) -> bytes: ...


# Given a row's index, and the end and bytes of its batch, it returns the next index to visit, or 0.
Visitor = Callable[[int, Position, Sliceable], int]
# Given a batch, it returns the bytes to keep in its place, or None to leave it.
Editor = Callable[[Batch], Awaitable[bytes | None]]


class Log(ABC):
    """One session's batches and checkpoints. Anyone may read; only the latest claimant may write.

    Writing without the latest claim, or to a deleted session, raises `Moved`. A writer has at most
    one `append` in flight, but may do any other write beside it.
    """

    @abstractmethod
    async def claim(self) -> None:
        """Become the writer. No write of an earlier claim takes effect after this returns."""

    @abstractmethod
    async def confirm(self) -> None:
        """Raise `Moved` unless this is still the writer; asked before answering without a write."""

    @abstractmethod
    async def append(self, batch: Batch, *, frees: bool = False) -> None:
        """Add a batch of any size. After a failure, claim again before the next write."""

    @abstractmethod
    async def tail(self) -> Position | None:
        """Return the end of the last batch, or None if there is none."""

    @abstractmethod
    def read(self, since: int) -> AsyncGenerator[Batch, None]:
        """Yield in order the batches with `end.rows >= since`, holding only a few in memory.

        The cost of starting must not grow in proportion to the log. `last_seqs` may be left empty
        here and in `find`: `records.reindexed` recovers it.
        """

    @abstractmethod
    async def visit(self, index: int, visitor: Visitor) -> None:
        """Show the first batch with `end.rows >= index` to a visitor, and so on for as long as that
        names another index and there is such a batch. It may be called from another thread.
        """

    @abstractmethod
    async def find(self, source: str, seq: int) -> Batch | None:
        """Return the first batch whose `last_seqs[source]` is at least `seq`."""

    @abstractmethod
    async def trim(self, before: int, number: int = 0) -> None:
        """Forget the batches with `(end.rows, end.number) < (before, number)`; never the last."""

    @abstractmethod
    async def rewrite(self, start: Position, end: Position, edit: Editor) -> None:
        """Edit the batches from `start` to `end`. If this fails, only some may have changed."""

    @abstractmethod
    async def scrub(self) -> None:
        """Remove from the disk the bytes of whatever has been forgotten or replaced."""

    @abstractmethod
    async def add_zones(self, until: int, data: bytes) -> None:
        """Keep a part of the zone map, until the row `until` is trimmed. It needs no claim."""

    @abstractmethod
    async def zones(self) -> list[bytes]:
        """Return the parts of the zone map, in any order."""

    @abstractmethod
    async def put_note(self, name: str, data: bytes) -> None:
        """Keep a small value beside the log, in place of any of that name; empty, it is removed."""

    @abstractmethod
    async def note(self, name: str) -> bytes:
        """Return such a value, or no bytes."""

    @abstractmethod
    async def save(self, position: Position, checkpoint: bytes, *, frees: bool = False) -> None:
        """Keep a checkpoint of any size, in place of any at the same position.

        One that `frees` older data may use a full disk's reserve.
        """

    @abstractmethod
    async def checkpoints(self) -> list[Position]:
        """Return the positions of the checkpoints, newest first."""

    @abstractmethod
    async def load(self, position: Position) -> bytes:
        """Return a checkpoint; raise `Damaged` if it is absent."""

    @abstractmethod
    async def discard(self, position: Position) -> None:
        """Forget a checkpoint, if it is there."""


class Store(ABC):
    """All the sessions."""

    @abstractmethod
    async def open(self) -> None:
        """Get ready, or raise `StartupError`."""

    @abstractmethod
    async def close(self) -> None:
        """Finish the writes in flight and let go."""

    @abstractmethod
    async def ready(self) -> bool:
        """Say, promptly, whether the store can be used now."""

    @abstractmethod
    async def create(
        self, header: Header, origin: tuple[Position, bytes] | None, limit: int
    ) -> None:
        """Add a session, which nobody sees without its first checkpoint, `origin`.

        Raise `Exists` if the id is taken, or `TooMany` if the tenant already has `limit` sessions.
        """

    @abstractmethod
    async def get(self, tenant: str, id: str) -> Header | None:
        """Return a session's header, or None."""

    @abstractmethod
    async def notes(self, name: str) -> list[bytes]:
        """Return the notes of this name of all the sessions. See `Log.put_note`."""

    @abstractmethod
    async def page(self, tenant: str, after: str, limit: int) -> list[Header]:
        """Return a tenant's first `limit` sessions with ids above `after`, in order of id."""

    @abstractmethod
    async def tenants(self) -> list[str]:
        """Return the tenants that have sessions."""

    @abstractmethod
    async def delete(self, header: Header, gone: Callable[[], object] = lambda: None) -> None:
        """Remove the session with this `uid`, if it is there, with its log and checkpoints.

        `gone` is called once nobody can see it, before its space is freed.
        """

    @abstractmethod
    def log(self, header: Header) -> Log:
        """Return a new, unclaimed handle on a session's log."""

    @abstractmethod
    async def remember(self, name: str, value: str) -> str:
        """Keep `value` under `name` unless there is one already; return the one that is kept."""
