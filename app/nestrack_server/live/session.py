"""A running session: a queue of jobs, which run one at a time.

Frames and resets keep their order in `_writes`. One job takes a turn at them, and queues itself
again while any are left, so reads and checkpoints get in between.

Frames are filtered, here or in a thread, while earlier ones are being committed. Anything else
(loading, a lookup, a forecast, a checkpoint) first waits for those commits, so it never sees a row
that isn't stored. If a commit fails the whole object is closed: its tracker is ahead of the log,
and the next request builds a new one from the store.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from time import perf_counter
from typing import Any, TypeVar

from nestrack import NestrackError, Tracker
from nestrack_server.common import metrics
from nestrack_server.common.errors import Internal, Moved, NotFound, Refusal, Unavailable
from nestrack_server.live.changes import Change, apply_change
from nestrack_server.live.jobs import JobQueue
from nestrack_server.live.journal import Journal
from nestrack_server.live.ledger import Frame
from nestrack_server.live.loader import Context, Loader
from nestrack_server.live.refusals import Refusals
from nestrack_server.live.shortcut import Shortcut
from nestrack_server.live.summary import Summary
from nestrack_server.store import Header

T = TypeVar("T")
logger = logging.getLogger("nestrack.session")

Step = Callable[[], Awaitable[None]]


class Session:
    """Used from the event loop only."""

    def __init__(
        self,
        header: Header,
        journal: Journal,
        context: Context,
        on_close: Callable[["Session"], None],
    ) -> None:
        self.header = header
        self.journal = journal
        self.summary = Summary.read(header)
        self.last_used = perf_counter()
        self.closed: Refusal | None = None
        self.deleting = False
        self.listeners: set[Callable[[Refusal], None]] = set()  # Told when the session closes.
        self.watchers: set[asyncio.Event] = set()  # Set when rows are committed.
        self.refusals = Refusals()
        self.reruns: dict[type, Any] = {}  # See `reruns`.
        self.context = context
        self.budget = context.budget
        self._pools = context.pools
        self._on_close = on_close
        self._jobs = JobQueue(self._fail)
        self._loader = Loader(self, self.summary.memory, journal, self._jobs, context)
        self._writes: deque[Frame | Step] = deque()
        self._writing = False  # Whether the job that takes the writes is queued or running.
        self._unsaved: list[Frame] = []
        self._saver: asyncio.Task[None] | None = None
        self._unloaded: asyncio.Event | None = None  # Present while an unload is wanted.
        self._refusing: Refusal | None = None
        self._backlog_rows = self._backlog_bytes = 0
        self._unfiltered_rows = 0
        self._shortcut = Shortcut(lambda: self._unfiltered_rows)

    @property
    def index(self) -> int:
        """How many rows are committed."""
        return self.journal.end.rows

    @property
    def busy(self) -> bool:
        return self._jobs.busy

    @property
    def loaded(self) -> bool:
        return self._loader.ledger is not None

    async def adopt(self, tracker: Tracker) -> None:
        """Take the tracker of a session that isn't durable."""
        await self._loader.adopt(tracker)
        self.journal.room = self.budget.log_room

    def submit(self, frame: Frame) -> None:
        """Queue rows. `frame.done` is called once they are stored, unless the session closes."""
        self._admit()
        self.budget.check_backlog(frame.cost)
        self._count(len(frame.rows), frame.cost)
        self._unfiltered_rows += len(frame.rows)
        self._write(frame)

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

        async def answer() -> None:
            tracker = (await self._loader.load()).tracker
            await self.journal.commit(None)
            try:
                job = partial(read, tracker)
                _resolve(future, job() if quick else await self._loader.side_pool.run(job))
            except Exception as error:  # A read changes nothing, so the session is still sound.
                _reject(future, error)

        self._admit()
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._queue(answer)
        return await self._outcome(future)

    async def reset(self) -> None:
        async def step() -> None:
            tracker = (await self._loader.load()).tracker
            await self.journal.commit(self.journal.reset_batch())
            await self._loader.row_pool.run(tracker.reset)

        self._admit()
        await self._await_step(step, self._write)

    async def change(self, change: Change) -> None:
        """Apply and log a change, in its place among the rows; or raise NestrackError."""
        refusals: list[NestrackError] = []

        async def step() -> None:
            tracker = (await self._loader.load()).tracker
            try:
                await self._loader.side_pool.run(partial(apply_change, tracker, change))
            except NestrackError as error:
                refusals.append(error)
            await self.journal.commit(None if refusals else self.journal.change_batch(change))
            self._loader.count_memory(changed=True)

        self._admit()
        await self._await_step(step, self._write)
        if refusals:
            raise refusals[0]

    async def unload(self) -> None:
        """Checkpoint and free the tracker, ahead of whatever is queued."""
        if not self.closed:
            if self._unloaded is None:
                self._unloaded = asyncio.Event()
                self._queue(self._unload, first=True)
            await self._unloaded.wait()

    async def finish(self, reason: Refusal) -> None:
        """Take nothing new, answer what is queued, and checkpoint."""
        self._admit()
        self._refusing = reason
        await self._await_step(partial(asyncio.sleep, 0), self._write)  # Behind the last write,
        await self._await_step(self._unload, self._queue)  # and then behind the last read.

    def close(self, reason: Refusal) -> None:
        """Stop at once. Whatever is unanswered gets `reason`."""
        if self.closed:
            return
        if self.deleting:
            reason = NotFound(f"the session {self.header.id!r} was deleted")
        self.closed = self._refusing = reason = _fresh(reason)
        self._writes = deque()  # A worker may still be reading the old one.
        self._count(-self._backlog_rows, -self._backlog_bytes)
        self._loader.drop()
        self._on_close(self)
        self._jobs.close()
        if self._unloaded:
            self._unloaded.set()
        for listener in list(self.listeners):
            listener(_fresh(reason))

    def _admit(self) -> None:
        if self._refusing:
            raise _fresh(self._refusing)
        self.last_used = perf_counter()

    async def _await_step(self, step: Step, enqueue: Callable[[Step], None]) -> None:
        async def noted() -> None:
            await step()
            _resolve(future, None)

        if self.closed:
            raise _fresh(self.closed)
        future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        enqueue(noted)
        await self._outcome(future)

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

    def _queue(self, step: Step, *, first: bool = False) -> None:
        self._jobs.add(partial(self._run, step, self._end_job), first=first)

    def _run(self, step: Step, then: Callable[[], None]) -> None:
        """Do a step once the rows that have been filtered are stored."""

        async def run() -> None:
            if self._saver:
                await self._saver
            await step()
            then()

        self._jobs.spawn(run)

    def _end_job(self) -> None:
        if self._loader.checkpoint_due():
            self._queue(self._loader.checkpoint, first=True)
        self._jobs.next()

    def _write(self, write: Frame | Step) -> None:
        self._writes.append(write)
        if not self._writing:
            self._writing = True
            self._jobs.add(self._take_turn)

    def _take_turn(self) -> None:
        """The job that works on the oldest writes."""
        if self.closed:
            return
        head, ledger = self._writes[0], self._loader.ledger
        if not isinstance(head, Frame):
            self._writes.popleft()
            self._run(head, self._end_turn)
        elif ledger is None or ledger.wanted:
            self._run(self._prepare, self._take_turn)
        else:
            work = partial(ledger.advance, self._writes)
            self._shortcut.submit(work, self._loader.row_pool, self._advanced)

    def _end_turn(self) -> None:
        self._loader.count_memory()
        head, ledger = self._writes[0] if self._writes else None, self._loader.ledger
        if ledger and isinstance(head, Frame) and (head.replies or ledger.wanted):
            self._take_turn()  # Nothing may see the tracker halfway through a frame.
            return
        self._writing = head is not None
        if self._writing:
            self._jobs.add(self._take_turn)
        self._end_job()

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
            return
        self._unfiltered_rows -= sum(len(frame.rows) for frame in frames)
        if frames and not self.header.durable:
            self._deliver(frames)  # Nothing can read the log before this callback returns.
            if batch := self.journal.batch(frames):
                self.journal.note(batch)
        elif frames:
            self._unsaved += frames
            self._saver = self._saver or self._jobs.spawn(self._save)
        self._end_turn()

    async def _save(self) -> None:
        while self._unsaved:
            frames, self._unsaved = self._unsaved, []
            await self.journal.commit(self.journal.batch(frames))
            self._deliver(frames)
        self._saver = None

    def _deliver(self, frames: list[Frame]) -> None:
        for frame in frames:
            self._count(-len(frame.rows), -frame.cost)
            if "refused" in frame.statuses:
                self.refusals.add(frame, self.index)
            frame.done(frame)
            self.last_used = perf_counter()
            metrics.LATENCY.observe(self.last_used - frame.arrived)
            for status, count in frame.statuses.items():
                metrics.ROWS[status].inc(count)
        for watcher in self.watchers:
            watcher.set()

    async def _prepare(self) -> None:
        """Fetch what the next row needs: the tracker, or the stored reply to a repeat."""
        ledger = await self._loader.load()
        if ledger.wanted:
            record = await self.journal.find(*ledger.wanted)
            await self._pools.quick.run(partial(ledger.supply, record))

    async def _unload(self) -> None:
        await self._loader.unload()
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
