"""A session's stored checkpoints: which one to load, and which ones, and which rows, to keep.

Kept are the newest, one to fall back on, a few for smoothing to start from, and all that these
build on. The log is never trimmed past the newest.
"""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import aclosing
from functools import partial
from itertools import pairwise
from time import perf_counter

import orjson

from nestrack import Tracker
from nestrack.errors import NestrackError
from nestrack.model import Model
from nestrack_server.common import metrics
from nestrack_server.common.errors import Damaged, OverLimit, Refusal
from nestrack_server.common.options import WINDOW, Options
from nestrack_server.live import checkpoints
from nestrack_server.live.checkpoints import Chain, Taken
from nestrack_server.live.intake import replay
from nestrack_server.live.journal import Journal
from nestrack_server.live.pools import Pool
from nestrack_server.store import Log, Position

logger = logging.getLogger("nestrack.session")

_STARTS = 4  # Over the rows that a capped history keeps.
_LONGEST_LEAD = 4  # Smoothing the last rows filters up to so many times as many before them.
_ROW_BYTES = 256  # Roughly. A start isn't worth more room than the rows that it spares.


class Retention:
    def __init__(self, name: str, journal: Journal, options: Options, is_fleet: bool) -> None:
        self.checkpointed = journal.end  # Where the last checkpoint was tried.
        self.save_seconds = 0.0  # How long it took to write.
        self.replay_seconds = 0.0  # How long the rows after it took, when they were last loaded.
        self.chain: Chain = []  # The newest checkpoint known to load, after those it builds on.
        self.keeps_by_time = False
        self._name, self._journal, self._options, self._is_fleet = name, journal, options, is_fleet
        self._model: Model | None = None  # That of the chain.
        self._tables: Position | None = None  # The checkpoint with that model's large tables.
        self._needs: dict[Position, set[Position]] = {}
        self._damaged: set[Position] = set()
        self._size = 0
        self._turn = asyncio.Lock()

    @property
    def _log(self) -> Log:
        assert self._journal.log
        return self._journal.log

    async def load(self, chores: Pool, pool: Pool) -> Tracker:
        """Rebuild the tracker from the newest checkpoint that loads, and the log after it."""
        cause = "there are none"
        for position in await self._log.checkpoints():
            try:
                loaded = await checkpoints.load(self._log, position, chores, self._options)
            except (Damaged, NestrackError) as error:
                if error.code == "limit":
                    raise OverLimit(error.detail) from None
                cause = error.detail
                self._damaged.add(position)
                metrics.CHECKPOINTS.labels("damaged").inc()
                logger.warning(
                    "Session %s: the checkpoint at index %d is damaged: %s",
                    *(self._name, position.rows, error.detail),
                )
                continue
            tracker, self._journal.heads, self.chain, self._tables = loaded
            self._model, start = tracker.model, perf_counter()
            await self._replay(tracker, position, pool)
            self.checkpointed, self.replay_seconds = position, perf_counter() - start
            return tracker
        raise Damaged(f"none of the session's checkpoints can be loaded: {cause}")

    def unloaded(self) -> None:
        self._model = None

    async def _replay(self, tracker: Tracker, position: Position, pool: Pool) -> None:
        journal, heads = self._journal, self._journal.heads
        async with aclosing(journal.records(position, journal.end)) as runs:
            async for end, run in runs:
                rows = position.rows
                for number, record in enumerate(run, position.number + 1):
                    if heads:
                        heads.replay(rows, record.links)
                        heads.note(Position(number, rows), orjson.loads(record.change or b"{}"))
                        rows += len(record.accepted)
                try:
                    await pool.exhaust(replay(tracker, run))
                except NestrackError as error:
                    raise Damaged(f"a stored row is now refused: {error.detail}") from None
                position = end
        if position != journal.end or tracker.index != position.rows:
            raise Damaged(f"the session's log has a gap after index {position.rows}")

    async def take(self, tracker: Tracker, pool: Pool, *, afresh: bool = False) -> Taken:
        """Return a checkpoint at the log's end. Taken `afresh`, it needs no earlier state."""
        journal, chain, tables = self._journal, self.chain, self._tables
        position = self.checkpointed = journal.end
        oldest = position.rows + 1 if afresh else 0
        if self.keeps_by_time:  # What it builds on must not expire long before it.
            oldest = max(oldest, position.rows - (position.rows - journal.expired.rows) // _STARTS)
            tracker.drop_rows(position.rows)  # The log has them, for as long as it may.
        is_same = tracker.model is self._model
        if not is_same or (chain and chain[0].position.rows < oldest):
            chain = []
        if not is_same or (tables and 0 < tables.rows < oldest):
            tables = None
        return await pool.run(
            partial(checkpoints.take, tracker, journal.heads, position, chain, tables)
        )

    async def save(self, taken: Taken, *, frees: bool = False) -> None:
        """Store a checkpoint, or raise a Refusal; and drop what it makes needless."""
        position = taken.chain[-1].position
        async with self._turn:
            start = perf_counter()
            try:
                await self._log.save(position, taken.data, frees=frees)
            except Refusal:
                metrics.CHECKPOINTS.labels("failed").inc()
                raise
            metrics.CHECKPOINTS.labels("saved").inc()
            self.save_seconds, self._size = perf_counter() - start, len(taken.data)
            self.chain, self._model, self._tables = taken.chain, taken.model, taken.tables
            needs = {part.position for part in taken.chain} | {taken.tables or position}
            self._needs[position] = needs
            self._damaged.discard(position)
        await self.prune()

    async def _needed_by(self, position: Position) -> set[Position]:
        """Return a checkpoint and all that it builds on."""
        if position not in self._needs:
            direct = await checkpoints.needs(self._log, position) if position.number else ()
            earlier = [await self._needed_by(other) for other in direct if other < position]
            self._needs[position] = {position}.union(*earlier)
        return self._needs[position]

    async def _is_unexpired(self, position: Position) -> bool:
        """Tell whether a checkpoint loads with no state, and no row, from before `expired`."""
        expired = self._journal.expired
        return not expired.number or (
            position >= expired
            and all(x >= expired or not x.rows for x in await self._needed_by(position))
        )

    async def prune(self) -> bool:
        """Discard needless checkpoints and rows. Return whether all that has expired could go."""
        async with self._turn:
            stored = await self._log.checkpoints()
            sound = sorted(set(stored) - self._damaged)
            if not sound:
                return False
            journal, newest, history = self._journal, sound[-1], self._options.history
            expired = journal.expired
            usable = [x for x in sound if not expired.number or await self._is_unexpired(x)]
            starts = sorted({newest, *self._starts(usable), *await self._fallback(usable)})
            kept = set[Position]().union(*[await self._needed_by(x) for x in starts])
            await self._discard([x for x in stored if x not in kept])
            if history:  # Resends need the last rows, whatever the history is.
                await self._trim(min(newest.rows - max(history, 4 * WINDOW), starts[0].rows), 0)
            if expired.number and newest in usable and expired < journal.end:
                await self._trim(expired.rows, expired.number + 1)
                return True
            return False

    async def _fallback(self, usable: Sequence[Position]) -> list[Position]:
        """Return the checkpoint to load if the newest is damaged.

        It shares nothing with that one, unless the log would have to be kept for its sake.
        """
        if not usable:
            return []
        shared = {usable[-1]} if self._options.history else await self._needed_by(usable[-1])
        return [x for x in usable if x not in shared][-1:]

    def _starts(self, usable: Sequence[Position]) -> list[Position]:
        """Return where smoothing may start: at the oldest kept row, and ever closer to the end."""
        if not usable:
            return []
        end, history = usable[-1].rows, self._options.history
        if history:
            usable = usable[max(sum(x.rows <= end - history for x in usable) - 1, 0) :]
        is_capped = bool(history) or self.keeps_by_time
        starts = [usable[0]]
        if self._is_fleet and not is_capped:  # A member is smoothed from its own rows alone.
            return starts
        widest = min(history or end, end - self._journal.expired.rows) / _STARTS
        for position, following in pairwise(usable[1:]):
            gap = following.rows - starts[-1].rows
            is_far = gap > _LONGEST_LEAD * (end - following.rows) and not self._is_fleet
            is_cheap = (position.rows - starts[-1].rows) * _ROW_BYTES >= self._size
            if (is_capped and gap > widest) or (is_far and is_cheap):
                starts.append(position)
        return starts

    async def _discard(self, positions: Sequence[Position]) -> None:
        for position in sorted(positions, reverse=True):  # Before what they build on.
            await self._log.discard(position)
            self._needs.pop(position, None)
            self._damaged.discard(position)

    async def _trim(self, rows: int, number: int) -> None:
        if rows > 0 or number:
            await self._log.trim(rows, number)
            if self._journal.zones:
                self._journal.zones.trim(rows)

    async def clear_of(self, key: str, pool: Pool) -> None:
        """Leave a member in no checkpoint, given that the newest was just taken without it.

        The oldest start is written again, so that the other members can still be smoothed.
        """
        async with self._turn:
            first, *later = await self._journal.whole_from()
            if later and first.rows:
                try:
                    old = await checkpoints.load(self._log, first, pool, self._options)
                except (Damaged, NestrackError):
                    first = later[-1]
                else:
                    old.tracker.erase(key)
                    tables = old.tables if old.tables and not old.tables.rows else None
                    take = partial(checkpoints.take, old.tracker, old.heads, first, [], tables)
                    await self._log.save(first, (await pool.run(take)).data, frees=True)
                    self._needs[first] = {first, tables or first}
            stored = await self._log.checkpoints()
            await self._discard([x for x in stored[1:] if x.rows and x != first])
