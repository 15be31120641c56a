"""A session's tracker in memory: loading it, checkpointing it, and letting it go."""

import asyncio
import logging
from functools import partial
from time import perf_counter
from typing import NamedTuple

from nestrack import Tracker
from nestrack_server.common.options import MIB, Options
from nestrack_server.live.budget import Budget, Holder
from nestrack_server.live.jobs import JobQueue
from nestrack_server.live.journal import Journal
from nestrack_server.live.ledger import Ledger
from nestrack_server.live.pools import Pool, Pools

logger = logging.getLogger("nestrack.session")

_HEAVY_ROW = 0.02  # Seconds; a session with longer rows keeps out of the quick pool.
_CHECKPOINT_WORK = 3.0  # Seconds of filtering that a restart may have to repeat.


class Context(NamedTuple):
    """What all sessions share."""

    options: Options
    pools: Pools
    budget: Budget


class Loader:
    """Its coroutines are called from the session's jobs, so one runs at a time."""

    def __init__(
        self, session: Holder, memory: int, journal: Journal, jobs: JobQueue, context: Context
    ) -> None:
        self.ledger: Ledger | None = None
        self._session = session
        self._memory = memory
        self._journal = journal
        self._jobs = jobs
        self._options, self._pools, self._budget = context
        self._checkpointer: asyncio.Task[None] | None = None

    @property
    def row_pool(self) -> Pool:
        seconds = self.ledger.row_seconds if self.ledger else 0
        heavy = seconds > _HEAVY_ROW if seconds else self._memory > 32 * MIB
        return self._pools.heavy if heavy else self._pools.quick

    @property
    def side_pool(self) -> Pool:
        """The pool for any other work on the tracker."""
        return self._pools.heavy if self.row_pool is self._pools.heavy else self._pools.chores

    async def adopt(self, tracker: Tracker) -> None:
        await self._budget.reserve(self._session, tracker.memory_bytes)
        self.ledger = Ledger(tracker)

    async def load(self) -> Ledger:
        """Load as a part of the job that needs it, so that no unload can come in between."""
        if self.ledger is None:
            start, journal = perf_counter(), self._journal
            await self._budget.reserve(self._session, self._memory)
            self.ledger = Ledger(await journal.load(self.side_pool, self.row_pool))
            logger.debug(
                "Session %s loaded at index %d in %.3f s, replaying %d rows",
                *(self._session.header.id, journal.end.rows, perf_counter() - start),
                journal.end.rows - journal.checkpointed.rows,
            )
        return self.ledger

    def checkpoint_due(self) -> bool:
        ledger, writing = self.ledger, self._checkpointer and not self._checkpointer.done()
        if not self._session.header.durable or ledger is None or writing:
            return False
        rows = ledger.tracker.index - self._journal.checkpointed.rows
        work = max(_CHECKPOINT_WORK, 10 * self._journal.checkpoint_seconds)
        return rows >= self._options.checkpoint_rows or ledger.seconds > work

    async def checkpoint(self) -> None:
        """Take the snapshot now, and write it while rows go on."""
        assert self.ledger
        self.ledger.seconds = 0
        journal, position = self._journal, self._journal.end
        if position != journal.checkpointed:
            data = await self.row_pool.run(self.ledger.tracker.snapshot)
            journal.checkpointed = position
            self._checkpointer = self._jobs.spawn(partial(journal.checkpoint, position, data))

    async def unload(self) -> None:
        """Checkpoint and free the tracker, if it can be loaded again."""
        header = self._session.header
        if self.ledger and header.durable:
            if self._checkpointer:
                await self._checkpointer
            await self.checkpoint()
            if self._checkpointer:
                await self._checkpointer
            self.drop()
            logger.debug("Session %s unloaded at index %d", header.id, self._journal.end.rows)

    def drop(self) -> None:
        self.ledger = None
        self._budget.release(self._session)
