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
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from time import perf_counter
from typing import Any, TypeVar

from nestrack import NestrackError, Tracker
from nestrack_server.common import metrics
from nestrack_server.common.errors import Internal, Moved, NotFound, Refusal, Unavailable
from nestrack_server.live.changes import Change, Event, apply_change, changes_model
from nestrack_server.live.erasure import erase_member
from nestrack_server.live.intake import Frame
from nestrack_server.live.jobs import JobQueue, Step
from nestrack_server.live.journal import Journal
from nestrack_server.live.loader import Context, Loader
from nestrack_server.live.refusals import Refusals
from nestrack_server.live.shortcut import Shortcut
from nestrack_server.live.summary import Summary
from nestrack_server.live.upkeep import Upkeep
from nestrack_server.store import Header
from nestrack_server.store.interface import AGENDA, REFUSED, SUMMARY

T = TypeVar("T")
logger = logging.getLogger("nestrack.session")


class Session:
    """Used from the event loop only."""

    def __init__(
        self,
        header: Header,
        journal: Journal,
        context: Context,
        on_close: Callable[["Session"], None],
        notes: Mapping[str, bytes],
    ) -> None:
        self.header = header
        self.journal = journal
        self.summary = Summary.read(header, notes.get(SUMMARY, b""))
        self.last_used = perf_counter()
        self.closed: Refusal | None = None
        self.deleting = False
        self.listeners: set[Callable[[Refusal], None]] = set()  # Told when the session closes.
        self.watchers: set[asyncio.Event] = set()  # Set when rows or events are committed.
        self.reruns: dict[type, Any] = {}  # See `reruns`.
        self.context = context
        self.budget = context.budget
        self._pools = context.pools
        self._on_close = on_close
        self._jobs = JobQueue(self._fail)
        self._loader = loader = Loader(
            self, self.summary, journal, self._jobs, context, self._loaded
        )
        self.refusals = Refusals(journal.log, self._jobs)
        self.refusals.resume(notes.get(REFUSED, b""))
        self.upkeep = Upkeep(header, journal, loader, self.refusals, self._jobs, self._in_turn)
        self.upkeep.resume(notes.get(AGENDA, b""))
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
        return self._loader.intake is not None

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

        Reads take turns with the queued frames, and don't wait for them all. One that is
        cancelled stops.
        """

        async def answer() -> None:
            if future.done():
                return
            tracker = (await self._loader.load()).tracker
            await self.journal.commit(None)
            try:
                job = partial(read, tracker)
                _resolve(future, job() if quick else await self._loader.side_pool.run(job, future))
            except Exception as error:  # A read changes nothing, so the session is still sound.
                _reject(future, error)

        self._admit()
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._queue(answer)
        return await self._outcome(future)

    async def reset(self) -> None:
        await self._apply(None, Tracker.reset)

    async def change(self, change: Change) -> None:
        """Apply and log a change, in its place among the rows; or raise NestrackError."""
        await self._apply(change, partial(apply_change, change=change))

    async def _apply(self, change: Change | None, apply: Callable[[Tracker], list[Event]]) -> None:
        refusals: list[NestrackError] = []

        async def step() -> None:
            tracker = (await self._loader.load()).tracker
            try:
                events = await self._loader.side_pool.run(partial(apply, tracker))
            except NestrackError as error:
                refusals.append(error)
                await self.journal.commit(None)
                return
            await self.upkeep.prepare(tracker)
            await self.journal.commit(self.journal.of_change(change, events))
            self._loader.count_memory(changed=True)
            if change and changes_model(change):  # Loading it again is too slow to repeat.
                self._loader.hasten_checkpoint()
            await self._follow(tracker)

        await self._in_turn(step)
        if refusals:
            raise refusals[0]

    async def erase(self, key: str) -> None:
        """Remove a member and all its history; or raise NotFound if there is no trace of it.

        It goes on if the client leaves. Should the server die first, asking again completes it.
        """
        future: asyncio.Future[bool] = asyncio.get_running_loop().create_future()

        async def work() -> None:
            try:
                async with self.upkeep.erasing:
                    found = await erase_member(key, self.journal, self._loader, self._in_turn)
                    found |= await self.refusals.erase(key)
                    for rerun in self.reruns.values():
                        await rerun.unload()
                    if self.journal.log:
                        await self.journal.log.scrub()
                _resolve(future, found)
            except Refusal as refusal:
                _reject(future, refusal)

        self._admit()
        self._jobs.spawn(work)
        if not await self._outcome(future):
            raise NotFound(f"the fleet has no member {key!r}, and no rows of one")

    async def _in_turn(self, step: Step) -> None:
        self._admit()

        async def announced() -> None:
            await step()
            self._wake_watchers()

        await self._await_step(announced, self._write)

    async def _loaded(self, tracker: Tracker) -> None:
        with suppress(Unavailable):  # A store that can't be written can still be read.
            await self._follow(tracker)

    async def _follow(self, tracker: Tracker) -> None:
        """Bring what is known without the tracker up to date with its settings."""
        summary, old = self.summary.updated(tracker), self.summary
        self.summary = summary
        await self.upkeep.follow(tracker)
        if summary != old and self.journal.log:
            await self.journal.log.put_note(SUMMARY, summary.encode())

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
        self._shortcut.stop()
        self._loader.drop()
        self.upkeep.clock.stop()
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
        head, intake = self._writes[0], self._loader.intake
        if not isinstance(head, Frame):
            self._writes.popleft()
            self._run(head, self._end_turn)
        elif intake is None or intake.wanted:
            self._run(self._prepare, self._take_turn)
        else:
            work = partial(intake.advance, self._writes)
            is_steady = intake.tracker.model.rates is None
            self._shortcut.submit(work, self._loader.row_pool, self._advanced, is_steady)

    def _end_turn(self) -> None:
        self._loader.count_memory()
        head, intake = self._writes[0] if self._writes else None, self._loader.intake
        if intake:
            self.upkeep.clock.follow(intake.tracker)
        if intake and isinstance(head, Frame) and (head.replies or intake.wanted):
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
        if self._loader.row_pool is self._pools.quick:
            self._pools.long_jobs.small_job_at = perf_counter()
        self._unfiltered_rows -= sum(len(frame.rows) for frame in frames)
        if frames and not self.header.durable:
            self._deliver(frames)  # Nothing can read the log before this callback returns.
            if added := self.journal.of_frames(frames):
                self.journal.note(added)
        elif frames:
            self._unsaved += frames
            self._saver = self._saver or self._jobs.spawn(self._save)
        self._end_turn()

    async def _save(self) -> None:
        while self._unsaved:
            frames, self._unsaved = self._unsaved, []
            await self.journal.commit(self.journal.of_frames(frames))
            self._deliver(frames)
        self._saver = None

    def _deliver(self, frames: list[Frame]) -> None:
        for frame in frames:
            self._count(-len(frame.rows), -frame.cost)
            if "refused" in frame.statuses:
                self.refusals.add(frame)
            frame.done(frame)
            self.last_used = perf_counter()
            metrics.LATENCY.observe(self.last_used - frame.arrived)
            for status, count in frame.statuses.items():
                metrics.ROWS[status].inc(count)
        self._wake_watchers()

    def _wake_watchers(self) -> None:
        for watcher in self.watchers:
            watcher.set()

    async def _prepare(self) -> None:
        """Fetch what the next row needs: the tracker, or the stored reply to a repeat."""
        intake = await self._loader.load()
        if intake.wanted:
            record = await self.journal.find(*intake.wanted)
            await self._pools.quick.run(partial(intake.supply, record))

    async def _unload(self) -> None:
        await self._loader.unload()
        with suppress(Refusal):
            await self.refusals.save()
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
