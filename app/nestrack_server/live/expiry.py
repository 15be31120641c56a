"""The setting `keep`: erasing rows, with their estimates and events, some time after they came."""

import time
from contextlib import aclosing

from nestrack_server.common.wire import dumps
from nestrack_server.live.changes import NOTHING
from nestrack_server.live.jobs import InTurn
from nestrack_server.live.journal import Journal
from nestrack_server.live.loader import Loader
from nestrack_server.store import Position, records

_CHECKPOINTS = 4  # Within `keep`, at least, since smoothing can start only from one of them.
_NOTHING = dumps(NOTHING)


class Expiry:
    """The tracker's state is no row, and stays."""

    def __init__(self, journal: Journal, loader: Loader, in_turn: InTurn) -> None:
        self._journal, self._loader, self._in_turn = journal, loader, in_turn
        self._erased = journal.expired
        self._oldest: float | None = None  # When the oldest batch that is kept arrived, if known.
        self._checkpointed_at = time.time()

    async def run(self, keep: float) -> float:
        """Erase what is due, and return when the next row will be. It may raise a Refusal."""
        journal, now = self._journal, time.time()
        if self._oldest is None or self._oldest <= now - keep:
            journal.expired, self._oldest = await self._find(now - keep)
        if journal.expired > self._erased:
            journal.drop_copies()
            await self._erase()
        if journal.log and now > self._checkpointed_at + keep / _CHECKPOINTS:
            self._checkpointed_at = now
            if self._loader.retention.checkpointed != journal.end:
                await self._in_turn(self._loader.checkpoint)
        return (self._oldest or now) + keep

    async def _find(self, deadline: float) -> tuple[Position, float | None]:
        """Return the end of the batches that arrived by a time, and when the next one arrived.

        A batch of an older format counts as having arrived with the first that has a time.
        """
        journal = self._journal
        end = journal.expired
        async with aclosing(journal.source.read(end.rows)) as batches:
            async for batch in batches:
                if batch.end > journal.end:
                    break
                is_last = batch.end == journal.end
                if batch.end <= end or (is_last and batch.data.endswith(_NOTHING)):
                    continue
                if (arrived := records.arrival(batch)) > deadline:
                    return end, arrived
                end = batch.end if arrived else end
        return end, None

    async def _erase(self) -> None:
        journal, retention = self._journal, self._loader.retention
        expired = journal.expired
        if journal.log is None:
            if expired == journal.end:
                await self._in_turn(self._loader.checkpoint_afresh)
            await journal.recent.trim(expired.rows, expired.number + 1)
        else:
            if not await retention.prune():
                await self._in_turn(self._loader.checkpoint_afresh)
            await journal.log.scrub()
        self._erased = expired
