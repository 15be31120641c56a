"""A SQLite file for asyncio: one thread that commits all waiting writes at once, and readers."""

import asyncio
import logging
import math
import sqlite3
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from itertools import chain
from pathlib import Path
from queue import Empty, SimpleQueue
from time import monotonic
from typing import Any, NamedTuple, TypeVar

from nestrack_server.common.errors import Damaged, DiskFull, Internal, Refusal, Unavailable
from nestrack_server.store.locks import WriteLock
from nestrack_server.store.space import Space

T = TypeVar("T")
logger = logging.getLogger("nestrack.store")

Inserts = dict[str, list[tuple[Any, ...]]]  # "INSERT INTO table" → rows to add.
_ROWS_PER_STATEMENT = 128
_REVIEW_SECONDS = 1


class _Write(NamedTuple):
    action: Callable[[sqlite3.Connection], Any]
    inserts: Inserts
    size: int
    future: "asyncio.Future[Any]"
    alone: bool = False


class Database:
    """Runs functions of a connection off the event loop, and words SQLite's errors for clients."""

    def __init__(self, path: Path, *, sync: bool, lock: WriteLock | None = None) -> None:
        """`lock` is needed if other processes write to the file too."""
        self._turn = lock.held if lock else nullcontext
        # Only a transaction that begins as a writer waits out the repair after another's death.
        self._begin = "BEGIN IMMEDIATE" if lock else "BEGIN"
        self._path = path
        self._sync = sync
        self._writes: SimpleQueue[_Write | None] = SimpleQueue()
        self._local = threading.local()
        self._connections: list[sqlite3.Connection] = []
        self._readers = ThreadPoolExecutor(2, "store-read")
        self._writer: threading.Thread | None = None
        self.failing = False
        self.space = Space(path)
        self._added_at = -math.inf
        self.before_adding: Callable[[sqlite3.Connection], None] | None = None

    def start(self, prepare: Callable[[sqlite3.Connection], None]) -> None:
        """Open the file, let `prepare` check or make the tables, and start writing."""
        with self._turn():
            try:
                prepare(connection := self._connect())
            except sqlite3.OperationalError:  # Even opening takes some room.
                self.space.release()
                prepare(connection := self._connect())
            self.space.review(connection)
        self._loop = asyncio.get_running_loop()
        self._writer = threading.Thread(
            target=self._write_forever, args=(connection,), name="store-write", daemon=True
        )
        self._writer.start()

    async def close(self) -> None:
        """Commit what is waiting, then close every connection."""
        writer, self._writer = self._writer, None
        if writer:
            self._writes.put(None)
            await asyncio.to_thread(writer.join)
        self._readers.shutdown()
        with suppress(OSError), self._turn():  # The last one to close takes a checkpoint.
            while self._connections:
                self._connections.pop().close()

    @property
    def is_open(self) -> bool:
        return self._writer is not None

    async def read(self, action: Callable[[sqlite3.Connection], T]) -> T:
        """Run `action` on committed data."""
        if not self.is_open:
            raise Unavailable("the store is closed")
        return await self._loop.run_in_executor(self._readers, self._read, action)

    async def query(self, sql: str, *values: Any) -> list[Any]:
        """Return all the rows of one statement."""
        return await self.read(lambda connection: connection.execute(sql, values).fetchall())

    async def write(
        self,
        action: Callable[[sqlite3.Connection], T],
        inserts: Inserts | None = None,
        size: int = 0,
    ) -> T:
        """Run `action`, add `inserts`, and return once both are committed.

        An action may raise a Refusal only before it has changed anything, and may be run again.
        A write that adds data gives its `size` in bytes. Any other may use up the disk's reserve.
        """
        if inserts:
            self._added_at = monotonic()
        result: T = await self._queue(action, inserts or {}, size, alone=False)
        return result

    async def give_way(self, since: float) -> None:
        """Pause after a step of bulk work that began at a monotonic time, if rows are arriving."""
        if self._added_at > since - 1:
            # A checkpoint for each step is short. The automatic one would stall a commit.
            await self.maintain(lambda db: db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall())
            await asyncio.sleep(min(monotonic() - since, 1))

    async def maintain(self, action: Callable[[sqlite3.Connection], T]) -> T:
        """Run `action` under the write lock, but outside any transaction."""
        result: T = await self._queue(action, {}, 0, alone=True)
        return result

    async def _queue(self, action: Any, inserts: Inserts, size: int, alone: bool) -> Any:
        if not self.is_open:
            raise Unavailable("the store is closed")
        future = self._loop.create_future()
        self._writes.put(_Write(action, inserts, size, future, alone))
        return await future

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(
            self._path, isolation_level=None, check_same_thread=False, cached_statements=512
        )
        self._connections.append(connection)
        connection.execute(f"PRAGMA synchronous = {'FULL' if self._sync else 'NORMAL'}")
        connection.execute(f"PRAGMA fullfsync = {int(self._sync)}")  # macOS needs this to sync.
        connection.execute("PRAGMA journal_size_limit = 67108864")
        connection.execute(f"PRAGMA wal_autocheckpoint = {self.space.log_pages}")
        connection.execute("PRAGMA secure_delete = ON")
        return connection

    def _read(self, action: Callable[[sqlite3.Connection], T]) -> T:
        try:
            if not hasattr(self._local, "connection"):
                self._local.connection = self._connect()
            return action(self._local.connection)
        except sqlite3.Error as error:
            raise _worded(error) from error

    def _write_forever(self, connection: sqlite3.Connection) -> None:
        while True:
            try:
                waiting = [self._writes.get(timeout=_REVIEW_SECONDS)]
            except Empty:
                self._review(connection)
                continue
            while not self._writes.empty():
                waiting.append(self._writes.get())
            together = [write for write in waiting if write and not write.alone]
            for group in (together, *([write] for write in waiting if write and write.alone)):
                if group:
                    outcomes = self._commit(connection, group)
                    if self.space.is_full:
                        self._review(connection)
                    self._loop.call_soon_threadsafe(_settle, group, outcomes)
            if waiting[-1] is None:
                return

    def _review(self, connection: sqlite3.Connection) -> None:
        with suppress(sqlite3.Error, OSError), self._turn():
            self.space.review(connection)

    def _commit(self, connection: sqlite3.Connection, group: Sequence[_Write]) -> list[Any]:
        """Return each write's result or exception."""
        changes = connection.total_changes
        try:
            # Checkpoints too need the lock: beside another process's commit, one can lose that
            # commit in SQLite 3.7.0 to 3.51.2 (its "WAL-reset bug").
            with self._turn():
                if len(group) > 1:
                    outcomes = self._attempt(connection, group)
                else:
                    outcomes = self._insist(connection, group[0])
        except Exception as error:
            if len(group) > 1:  # One session's damage or size must not fail the others.
                return [self._commit(connection, [write])[0] for write in group]
            if _is_full(error):
                self.space.note_full()
            elif not self.failing:
                logger.error("A write to %s failed: %s", self._path, error)
            self.failing = True
            return [_worded(error)]
        if self.failing and connection.total_changes > changes:
            logger.info("Writes to %s succeed again", self._path)
            self.failing = False
        return outcomes

    def _insist(self, connection: sqlite3.Connection, write: _Write) -> list[Any]:
        """Commit one write, and make what room there is for it if the disk turns it down."""
        with suppress(sqlite3.OperationalError):
            return self._attempt(connection, [write])
        if not write.size:
            self.space.release()
        with suppress(sqlite3.Error):  # Lets the write-ahead log start over.
            connection.execute("PRAGMA wal_checkpoint(PASSIVE)")
        try:
            return self._attempt(connection, [write])
        except sqlite3.OperationalError as error:
            if write.size or not _is_full(error):
                raise
        # A value that is larger than the reserve can't be overwritten. Its pages are cut off the
        # file, or used again, instead.
        connection.execute("PRAGMA secure_delete = FAST")
        try:
            return self._attempt(connection, [write])
        finally:
            connection.execute("PRAGMA secure_delete = ON")

    def _attempt(self, connection: sqlite3.Connection, group: Sequence[_Write]) -> list[Any]:
        try:
            if group[0].alone:
                return [group[0].action(connection)]
            return self._transact(connection, group)
        except Exception:
            with suppress(sqlite3.Error):
                connection.rollback()
            raise

    def _transact(self, connection: sqlite3.Connection, group: Sequence[_Write]) -> list[Any]:
        outcomes: list[Any] = []
        tables: Inserts = defaultdict(list)
        connection.execute(self._begin)
        pending = 0
        for write in group:
            try:
                if write.size:
                    self.space.admit(connection, write.size, pending)
                    if self.before_adding:
                        self.before_adding(connection)
                outcomes.append(write.action(connection))
            except Refusal as refusal:
                outcomes.append(refusal)
            else:
                pending += write.size
                for into, rows in write.inserts.items():
                    tables[into] += rows
        # Few, long statements: after each one this thread has to queue for the interpreter's lock.
        for into, rows in tables.items():
            for start in range(0, len(rows), _ROWS_PER_STATEMENT):
                some = rows[start : start + _ROWS_PER_STATEMENT]
                slots = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
                connection.execute(f"{into} VALUES {slots}", list(chain(*some)))
        connection.execute("COMMIT")
        return outcomes


def empty_log(connection: sqlite3.Connection) -> bool:
    """Cut the write-ahead log to nothing; return False if a reader still needs it."""
    connection.execute("PRAGMA busy_timeout = 20")  # Every write waits meanwhile.
    try:
        return not connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
    finally:
        connection.execute("PRAGMA busy_timeout = 5000")


def _settle(group: Sequence[_Write], outcomes: list[Any]) -> None:
    for write, outcome in zip(group, outcomes, strict=True):
        if write.future.cancelled():
            continue
        if isinstance(outcome, Exception):
            write.future.set_exception(outcome)
        else:
            write.future.set_result(outcome)


def _is_full(error: Exception) -> bool:
    return getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL


def _worded(error: Exception) -> Refusal:
    if _is_full(error):
        return DiskFull()
    if isinstance(error, sqlite3.OperationalError | MemoryError | OSError):
        return Unavailable(f"the store failed: {error}")
    if isinstance(error, sqlite3.DatabaseError):
        return Damaged(f"the store is damaged: {error}")
    return Internal(f"the store failed: {error!r}")
