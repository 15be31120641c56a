"""A running session: one queue, worked through in order, one step at a time.

Frames of rows are filtered in a worker thread while earlier ones are being committed. Anything else
(loading, a lookup, a forecast, a checkpoint) first waits for those commits, so it never sees a row
that isn't stored. If a commit fails the whole object is closed: its tracker is ahead of the log,
and the next request builds a new one from the store.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

from nestrack import Tracker
from nestrack_server.common import metrics
from nestrack_server.common.errors import Internal, Moved, NotFound, Refusal, Unavailable
from nestrack_server.common.options import MIB, Options
from nestrack_server.live.budget import Budget
from nestrack_server.live.journal import Journal
from nestrack_server.live.ledger import Frame, Ledger
from nestrack_server.live.pools import Pool, Pools
from nestrack_server.live.summary import Summary
from nestrack_server.store import Header

T = TypeVar("T")
logger = logging.getLogger("nestrack.session")

_HEAVY_ROW = 0.02  # Seconds; a session with longer rows keeps out of the quick pool.
_CHECKPOINT_WORK = 3.0  # Seconds of filtering that a restart may have to repeat.


class Context(NamedTuple):
    """What all sessions share."""

    options: Options
    pools: Pools
    budget: Budget
    closed: Callable[["Session"], None]


class _Call(NamedTuple):
    action: Callable[[], Awaitable[Any]]
    future: "asyncio.Future[Any]"
    needs_tracker: bool


class Session:
    """Used from the event loop only."""

    def __init__(self, header: Header, journal: Journal, context: Context) -> None:
        self.header = header
        self.journal = journal
        self.summary = Summary.read(header)
        self.last_used = perf_counter()
        self.busy = False
        self.closed: Refusal | None = None
        self.deleting = False
        self.listeners: set[Callable[[Refusal], None]] = set()  # Told when the session closes.
        self.watchers: set[asyncio.Event] = set()  # Set when rows are committed.
        self._options, self._pools, self.budget, self._on_close = context
        self._ledger: Ledger | None = None
        self._queue: deque[Frame | _Call] = deque()
        self._reads: deque[_Call] = deque()
        self._unsaved: list[Frame] = []
        self._saver: asyncio.Task[None] | None = None
        self._checkpointer: asyncio.Task[None] | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._unloaded: asyncio.Event | None = None  # Present while an unload is wanted.
        self._refusing: Refusal | None = None
        self._backlog_rows = self._backlog_bytes = 0

    @property
    def index(self) -> int:
        """How many rows are committed."""
        return self.journal.end.rows

    @property
    def loaded(self) -> bool:
        return self._ledger is not None

    async def adopt(self, tracker: Tracker) -> None:
        """Take the tracker of a session that isn't durable."""
        await self.budget.reserve(self, tracker.memory_bytes)
        self._ledger = Ledger(tracker)
        self.journal.room = self.budget.log_room

    def submit(self, frame: Frame) -> None:
        """Queue rows. `frame.done` is called once they are stored, unless the session closes."""
        if self._refusing:
            raise _fresh(self._refusing)
        self.budget.check_backlog(frame.cost)
        self._count(len(frame.rows), frame.cost)
        self.last_used = frame.arrived
        self._queue.append(frame)
        if not self.busy:
            self._next()

    async def feed(self, rows: list[Any], size: int) -> list[bytes]:
        """Return the replies to rows that took `size` bytes to send."""
        future: asyncio.Future[list[bytes]] = asyncio.get_running_loop().create_future()
        cost = size + len(rows) * self.summary.reply_bytes
        self.submit(Frame(rows, cost, lambda frame: _resolve(future, frame.replies)))
        return await self._outcome(future)

    async def use(self, read: Callable[[Tracker], T], *, quick: bool = False) -> T:
        """Return what `read` makes of the tracker; in a thread unless it is `quick`.

        Reads take turns with the queued frames, and don't wait for them all.
        """

        async def action() -> T:
            assert self._ledger
            job = partial(read, self._ledger.tracker)
            return job() if quick else await self._side_pool().run(job)

        return await self._call(self._reads, action)

    async def reset(self) -> None:
        async def action() -> None:
            assert self._ledger
            await self.journal.commit(self.journal.reset_batch())
            await self._pool().run(self._ledger.tracker.reset)

        await self._call(self._queue, action)

    async def unload(self) -> None:
        """Checkpoint and free the tracker, ahead of whatever is queued."""
        if not self.closed:
            unloaded = self._unloaded = self._unloaded or asyncio.Event()
            if not self.busy:
                self._next()
            await unloaded.wait()

    async def finish(self, reason: Refusal) -> None:
        """Take nothing new, answer what is queued, and checkpoint."""
        call = self._call(self._queue, self._unload, needs_tracker=False)
        self._refusing = reason
        await call

    def close(self, reason: Refusal) -> None:
        """Stop at once. Whatever is unanswered gets `reason`."""
        if self.closed:
            return
        if self.deleting:
            reason = NotFound(f"the session {self.header.id!r} was deleted")
        self.closed = self._refusing = reason = _fresh(reason)
        self._ledger = None
        self._queue = deque()  # A worker may still be reading the old one.
        self._count(-self._backlog_rows, -self._backlog_bytes)
        self.budget.release(self)
        self._on_close(self)
        for task in self._tasks:
            task.cancel()
        if self._unloaded:
            self._unloaded.set()
        for listener in list(self.listeners):
            listener(_fresh(reason))

    def _call(
        self, queue: deque[Any], action: Callable[[], Awaitable[T]], needs_tracker: bool = True
    ) -> Coroutine[Any, Any, T]:
        if self._refusing:
            raise _fresh(self._refusing)
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self.last_used = perf_counter()
        queue.append(_Call(action, future, needs_tracker))
        if not self.busy:
            self._next()
        return self._outcome(future)

    async def _outcome(self, future: "asyncio.Future[T]") -> T:
        listener = partial(_reject, future)
        self.listeners.add(listener)
        try:
            return await future
        finally:
            self.listeners.discard(listener)

    def _count(self, rows: int, cost: int) -> None:
        self._backlog_rows += rows
        self._backlog_bytes += cost
        self.budget.backlog_rows += rows
        self.budget.backlog_bytes += cost

    def _pool(self) -> Pool:
        seconds = self._ledger.row_seconds if self._ledger else 0
        heavy = seconds > _HEAVY_ROW if seconds else self.summary.memory > 32 * MIB
        return self._pools.heavy if heavy else self._pools.quick

    def _side_pool(self) -> Pool:
        return self._pools.heavy if self._pool() is self._pools.heavy else self._pools.chores

    # Each step below ends by calling `_next`, which starts the one after it.

    def _next(self, last: Callable[[], Awaitable[None]] | None = None) -> None:
        if self.closed:
            return
        self.busy = True
        ledger, head = self._ledger, self._queue[0] if self._queue else None
        waiting = head is not None or bool(self._reads)
        if ledger and ledger.wanted:
            self._step(self._look_up)
        elif ledger and type(head) is Frame and head.replies:
            self._filter(ledger)
        elif self._unloaded and not (waiting and last == self._load):  # A load must bear fruit.
            self._step(self._unload)
        elif not waiting and not self._checkpoint_due():
            self.busy = False
        elif isinstance(head, _Call) and not head.needs_tracker and not self._reads:
            self._step(self._answer_call)
        elif ledger is None:
            self._step(self._load)
        elif self._checkpoint_due():
            self._step(self._checkpoint)
        elif self._reads and not (type(head) is Frame and last == self._answer_read):
            self._step(self._answer_read)
        elif isinstance(head, _Call):
            self._step(self._answer_call)
        else:
            self._filter(ledger)

    def _filter(self, ledger: Ledger) -> None:
        self._pool().submit(partial(ledger.advance, self._queue), self._advanced)

    def _step(self, step: Callable[[], Awaitable[None]]) -> None:
        async def run() -> None:
            if self._saver:
                await self._saver
            await step()
            self._next(step)

        self._spawn(run)

    def _spawn(self, work: Callable[[], Awaitable[None]]) -> "asyncio.Task[None]":
        async def guarded() -> None:
            try:
                await work()
            except Exception as error:
                self._fail(error)

        task = asyncio.create_task(guarded())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _fail(self, error: Exception) -> None:
        name = self.header.id
        if isinstance(error, MemoryError):
            error = Unavailable("the server ran out of memory")
        if not isinstance(error, Refusal):
            logger.error("Session %s failed", name, exc_info=error)
            error = Internal("the session failed; the server's log has the cause")
        elif not self.closed:
            level = logging.INFO if isinstance(error, Moved) else logging.WARNING
            logger.log(level, "Session %s closed at index %d: %s", name, self.index, error.detail)
        self.close(error)

    def _advanced(self, frames: list[Frame], error: Exception | None) -> None:
        if self.closed:
            return
        if error:
            self._fail(error)
        elif frames and not self.header.durable:
            self._deliver(frames)  # Nothing can read the log before this callback returns.
            if batch := self.journal.batch(frames):
                self.journal.note(batch)
        elif frames:
            self._unsaved += frames
            self._saver = self._saver or self._spawn(self._save)
        self._next()

    async def _save(self) -> None:
        while self._unsaved:
            frames, self._unsaved = self._unsaved, []
            await self.journal.commit(self.journal.batch(frames))
            self._deliver(frames)
        self._saver = None

    def _deliver(self, frames: list[Frame]) -> None:
        for frame in frames:
            self._count(-len(frame.rows), -frame.cost)
            frame.done(frame)
            self.last_used = perf_counter()
            metrics.LATENCY.observe(self.last_used - frame.arrived)
            for status, count in frame.statuses.items():
                metrics.ROWS[status].inc(count)
        for watcher in self.watchers:
            watcher.set()

    async def _look_up(self) -> None:
        assert self._ledger and self._ledger.wanted
        record = await self.journal.find(*self._ledger.wanted)
        await self._pools.quick.run(partial(self._ledger.supply, record))

    async def _answer_call(self) -> None:
        call = self._queue.popleft()
        assert isinstance(call, _Call)
        _resolve(call.future, await call.action())

    async def _answer_read(self) -> None:
        call = self._reads.popleft()
        await self.journal.commit(None)
        try:
            _resolve(call.future, await call.action())
        except Exception as error:  # A read changes nothing, so the session is still sound.
            _reject(call.future, error)

    async def _load(self) -> None:
        start = perf_counter()
        await self.budget.reserve(self, self.summary.memory)
        tracker = await self.journal.load(self._side_pool(), self._pool())
        self._ledger = Ledger(tracker)
        logger.debug(
            "Session %s loaded at index %d in %.3f s, replaying %d rows",
            *(self.header.id, self.index, perf_counter() - start),
            self.index - self.journal.checkpointed.rows,
        )

    def _checkpoint_due(self) -> bool:
        ledger, writing = self._ledger, self._checkpointer and not self._checkpointer.done()
        if not self.header.durable or ledger is None or writing:
            return False
        rows = ledger.tracker.index - self.journal.checkpointed.rows
        work = max(_CHECKPOINT_WORK, 10 * self.journal.checkpoint_seconds)
        return rows >= self._options.checkpoint_rows or ledger.seconds > work

    async def _checkpoint(self) -> None:
        """Take the snapshot now, and write it while rows go on."""
        assert self._ledger
        self._ledger.seconds = 0
        position = self.journal.end
        if position != self.journal.checkpointed:
            data = await self._pool().run(self._ledger.tracker.snapshot)
            self.journal.checkpointed = position
            self._checkpointer = self._spawn(partial(self.journal.checkpoint, position, data))

    async def _unload(self) -> None:
        if self._ledger and self.header.durable:
            if self._checkpointer:
                await self._checkpointer
            await self._checkpoint()
            if self._checkpointer:
                await self._checkpointer
            self._ledger = None
            self.budget.release(self)
            logger.debug("Session %s unloaded at index %d", self.header.id, self.index)
        if self._unloaded:
            self._unloaded.set()
            self._unloaded = None


def _fresh(reason: Refusal) -> Refusal:
    """Copy an error: raising one object many times would pile up its tracebacks."""
    return type(reason)(reason.detail, **reason.extra)


def _resolve(future: "asyncio.Future[T]", result: T) -> None:
    if not future.done():
        future.set_result(result)


def _reject(future: "asyncio.Future[Any]", error: Exception) -> None:
    if not future.done():
        future.set_exception(error)
