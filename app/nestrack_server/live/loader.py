"""A session's tracker in memory: loading it, checkpointing it, and letting it go."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from time import perf_counter
from typing import NamedTuple

from nestrack import Tracker
from nestrack_server.common.errors import Refusal
from nestrack_server.common.options import MIB, Options
from nestrack_server.live import checkpoints
from nestrack_server.live.budget import Budget, Holder, return_freed_memory
from nestrack_server.live.changes import NOTHING
from nestrack_server.live.intake import Intake
from nestrack_server.live.jobs import JobQueue
from nestrack_server.live.journal import Journal
from nestrack_server.live.pools import Pool, Pools
from nestrack_server.live.retention import Retention
from nestrack_server.live.summary import Summary
from nestrack_server.store.links import HEADS_BYTES, Heads

logger = logging.getLogger("nestrack.session")

_HEAVY_ROW = 0.02  # Seconds; a session with longer rows keeps out of the quick pool.
_CHECKPOINT_WORK = 3.0  # Seconds of filtering that a restart may have to repeat.
_FLEET_WORK = 0.4  # Members in arrays are quick to write, and a large fleet is slow to load.


class Context(NamedTuple):
    """What all sessions share."""

    options: Options
    pools: Pools
    budget: Budget


class Loader:
    """Its coroutines are called from the session's jobs, so one runs at a time."""

    def __init__(
        self,
        session: Holder,
        summary: Summary,
        journal: Journal,
        jobs: JobQueue,
        context: Context,
        on_load: Callable[[Tracker], Awaitable[None]],
    ) -> None:
        self.retention = Retention(session.header.id, journal, context.options, summary.fleet)
        self._on_load = on_load
        self.intake: Intake | None = None
        self._session = session
        self._memory = summary.memory
        self._journal = journal
        self._jobs = jobs
        self._options, self._pools, self._budget = context
        self._rows_due = self._options.checkpoint_rows
        self._checkpointer: asyncio.Task[None] | None = None

    @property
    def row_pool(self) -> Pool:
        seconds = self.intake.row_seconds if self.intake else 0
        heavy = seconds > _HEAVY_ROW if seconds else self._memory > 32 * MIB
        return self._pools.heavy if heavy else self._pools.quick

    @property
    def side_pool(self) -> Pool:
        """The pool for any other work on the tracker."""
        return self._pools.heavy if self.row_pool is self._pools.heavy else self._pools.chores

    async def adopt(self, tracker: Tracker) -> None:
        await self._budget.reserve(self._session, tracker.memory_bytes)
        self._journal.heads = Heads() if tracker.fleet else None
        self._start(tracker)
        await self._remember()
        await self._on_load(tracker)

    async def _remember(self) -> None:
        """Keep a checkpoint of a session that isn't durable, for smoothing to start from."""
        assert self.intake
        journal, tracker = self._journal, self.intake.tracker
        journal.recent.unmarked = 0
        is_small = not tracker.fleet and self._memory <= 4 * self._budget.log_room
        if is_small or not tracker.index:
            data = await self.side_pool.run(partial(tracker.snapshot, tables=False))
            journal.recent.mark(journal.end, data, self._budget.log_room)

    def _start(self, tracker: Tracker) -> Intake:
        self.intake = Intake(tracker)
        self.count_memory(changed=True)
        return self.intake

    def count_memory(self, changed: bool = False) -> None:
        """A fleet grows and shrinks with its members, and any tracker when it has been changed."""
        if self.intake and (fleet := self.intake.tracker.fleet):
            if changed and self._journal.heads:
                fleet.on_start = self._journal.heads.starts.append
            size = self.intake.tracker.memory_bytes
            self._memory = size + min(HEADS_BYTES, size)  # Heads take memory only once used.
            self._budget.resize(self._session, self._memory)
            fleet.room = self._budget.room_for(self._session) - self._memory + fleet.memory_bytes
        elif self.intake and changed:
            self._memory = self.intake.tracker.memory_bytes
            self._budget.resize(self._session, self._memory)

    async def load(self) -> Intake:
        """Load as a part of the job that needs it, so that no unload can come in between."""
        if self.intake is None:
            start, journal, retention = perf_counter(), self._journal, self.retention
            await self._budget.reserve(self._session, self._memory)
            self.intake = self._start(await retention.load(self.side_pool, self.row_pool))
            self.intake.seconds = retention.replay_seconds  # The next crash would repeat it too.
            await self._on_load(self.intake.tracker)
            self._jobs.spawn(self._return_memory)
            logger.debug(
                "Session %s loaded at index %d in %.3f s, replaying %d rows",
                *(self._session.header.id, journal.end.rows, perf_counter() - start),
                journal.end.rows - retention.checkpointed.rows,
            )
        return self.intake

    def hasten_checkpoint(self) -> None:
        if self.intake:
            self.intake.seconds = math.inf

    def checkpoint_due(self) -> bool:
        intake, writing = self.intake, self._checkpointer and not self._checkpointer.done()
        if intake is None or writing:
            return False
        if not self._session.header.durable:
            return self._journal.recent.unmarked > self._journal.room // 3
        tracker, retention = intake.tracker, self.retention
        rows, writing_took = tracker.index - retention.checkpointed.rows, retention.save_seconds
        work = max(_CHECKPOINT_WORK, 10 * writing_took)
        if tracker.fleet and tracker.table_columns is not None:
            work = max(_FLEET_WORK, writing_took / 2)
        if intake.seconds > work:
            return True
        if rows >= self._rows_due:  # What has changed only grows, so it needn't be counted sooner.
            worth = checkpoints.worth_in_rows(tracker, retention.chain)
            self._rows_due = max(self._rows_due, worth)
        return rows >= self._rows_due

    async def checkpoint(self) -> None:
        """Take the snapshot now, and write it while rows go on."""
        if self.intake is None:
            return
        if not self._session.header.durable:
            await self._remember()
            return
        await self._saved()
        self.intake.seconds, self._rows_due = 0, self._options.checkpoint_rows
        if self._journal.end != self.retention.checkpointed:
            taken = await self.retention.take(self.intake.tracker, self.row_pool)
            self._checkpointer = self._jobs.spawn(partial(self._save, [taken]))

    async def checkpoint_afresh(self) -> None:
        """Store a checkpoint that needs no earlier state or batch, so that those can be erased."""
        tracker = (await self.load()).tracker
        await self._saved()
        await self._journal.commit(self._journal.of_change(NOTHING), frees=True)
        if self._session.header.durable:
            taken = await self.retention.take(tracker, self.side_pool, afresh=True)
            await self.retention.save(taken, frees=True)
        else:
            await self._remember()

    async def _saved(self) -> None:
        if self._checkpointer:
            await self._checkpointer

    async def _save(self, taken: list[checkpoints.Taken]) -> None:
        """Failing loses nothing but time. Nothing holds the list's item once it is written."""
        try:
            await self.retention.save(taken.pop())
        except Refusal as error:
            name = self._session.header.id
            logger.warning("Session %s: checkpoint failed: %s", name, error.detail)
        await self._save_zones()
        await self._return_memory()

    async def _save_zones(self, everything: bool = False) -> None:
        if self._journal.zones:
            with suppress(Refusal):  # They are tried again, or made again.
                await self._journal.zones.save(everything)

    async def _return_memory(self) -> None:
        if self._journal.heads and self._memory > 32 * MIB:
            await self._pools.chores.run(return_freed_memory)

    async def unload(self) -> None:
        """Checkpoint and free the tracker, if it can be loaded again."""
        header = self._session.header
        if self.intake and header.durable:
            await self.checkpoint()
            await self._saved()
            await self._save_zones(everything=True)
            self.drop()
            logger.debug("Session %s unloaded at index %d", header.id, self._journal.end.rows)

    def drop(self) -> None:
        self.intake = self._journal.heads = None
        self.retention.unloaded()
        self._budget.release(self._session)
