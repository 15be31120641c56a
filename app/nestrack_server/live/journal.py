"""What a session remembers: batches of rows for history and resends, and checkpoints to reload."""

import logging
from collections.abc import AsyncGenerator
from contextlib import aclosing
from time import perf_counter

import orjson

from nestrack import Tracker
from nestrack.errors import NestrackError
from nestrack_server.common import metrics
from nestrack_server.common.errors import Damaged, OverLimit, Refusal
from nestrack_server.common.options import MIB, WINDOW, Options
from nestrack_server.common.wire import dumps
from nestrack_server.live import checkpoints
from nestrack_server.live.changes import Change
from nestrack_server.live.checkpoints import Chain
from nestrack_server.live.ledger import Frame, replay
from nestrack_server.live.member_history import Member, rows_of
from nestrack_server.live.pools import Pool
from nestrack_server.store import Batch, Log, Position, records
from nestrack_server.store.links import Heads, starts_in
from nestrack_server.store.memory import MemoryLog
from nestrack_server.store.records import Entry, Record

logger = logging.getLogger("nestrack.session")


class Journal:
    """A session's log. Without a stored `log`, it keeps only the `room` newest bytes, in memory."""

    def __init__(self, name: str, log: Log | None, end: Position, options: Options) -> None:
        self.log = log
        self.end = end  # Of what is committed.
        self.checkpointed = end  # Where the last checkpoint was tried.
        self.checkpoint_seconds = 0.0  # How long it took to write.
        self.replay_seconds = 0.0  # How long the rows after it took, when they were last loaded.
        self.recent = MemoryLog()  # With a stored log, this only spares watchers from reading it.
        self.room = 0
        self._name = name
        self._options = options
        self.heads: Heads | None = None  # Of a fleet's links, while its tracker is loaded.
        self.chain: Chain = []  # The newest checkpoint known to load, after those it builds on.
        self._has_tables = False  # Large ones, which only the first checkpoint holds.
        self._starts: list[Position] = []  # See `_keep_starts`.
        self._fallback: list[Position] = []  # The chain before, which shares nothing with it.

    @classmethod
    async def claim(cls, name: str, log: Log, options: Options) -> "Journal":
        await log.claim()
        ends = [await log.tail() or Position(0, 0), *await log.checkpoints()]
        return cls(name, log, max(ends), options)

    def batch(self, frames: list[Frame]) -> Batch | None:
        """Return what these frames add to the log, if anything."""
        accepted, refused, last_seqs = [], [], {}
        for frame in frames:
            accepted += frame.accepted
            refused += frame.refused
            last_seqs.update(frame.last_seqs)
        if not accepted:
            return None
        end = Position(self.end.number + 1, self.end.rows + len(accepted))
        keys = [key for frame in frames for key in frame.keys] if self.heads else []
        links = self.heads.link(self.end.rows, keys, accepted) if self.heads else b""
        return records.encode(end, last_seqs, Record(accepted, refused, links=links))

    def reset_batch(self) -> Batch:
        end = Position(self.end.number + 1, self.end.rows)
        return records.encode(end, {}, Record((), reset=True))

    def change_batch(self, change: Change) -> Batch:
        end = Position(self.end.number + 1, self.end.rows)
        if self.heads:
            self.heads.note(end, change)
        return records.encode(end, {}, Record((), change=dumps(change)))

    async def commit(self, batch: Batch | None) -> None:
        """Make a batch durable; with none, make sure that this server still has the session."""
        if batch is None:
            if self.log:
                await self.log.confirm()
            return
        if self.log:
            start = perf_counter()
            try:
                await self.log.append(batch)
            except Refusal:
                metrics.FAILED_WRITES.inc()
                raise
            metrics.COMMITS.observe(perf_counter() - start)
        self.note(batch)

    def note(self, batch: Batch) -> None:
        self.end = batch.end
        if self.room:
            self.recent.add(batch, self.room)

    def set_watched(self, watched: bool) -> None:
        if self.log:
            self.room = MIB // 4 if watched else 0
            if not watched:
                self.recent = MemoryLog()

    async def find(self, source: str, seq: int) -> Record | None:
        batch = await (self.log or self.recent).find(source, seq)
        return records.decode(batch) if batch else None

    def kept(self, after: int) -> int:
        """Return the index after which rows are both wanted and kept."""
        history = self._options.history
        return max(after, self.end.rows - history) if history else after

    def _kept(self, after: int) -> tuple[int, Log | MemoryLog]:
        """Return that index, and where to read the rows."""
        after = self.kept(after)
        return after, self.log if self.log and not self.recent.holds(after + 1) else self.recent

    async def entries(
        self,
        after: int,
        until: int,
        member: Member | None = None,
        changes: list[Change] | None = None,
        starts: set[int] | None = None,
    ) -> AsyncGenerator[Entry, None]:
        """Yield the rows and replies that are still kept, with an index in (after, until].

        What else was done before each of a whole session's rows is added to `changes`.
        The index of a row that went from the prior is added to `starts` before it is yielded.
        """
        after, source = self._kept(after)
        if after >= until:
            return
        if member:
            async with aclosing(rows_of(member, source, after, until)) as rows:
                async for row in rows:
                    if starts is not None and row.starts:
                        starts.add(row.number)
                    yield row.entry
            return
        async with aclosing(source.read(after + (changes is None and starts is None))) as batches:
            async for batch in batches:
                record = records.decode(batch)
                if changes is not None and (record.reset or record.change):
                    change = {"reset": True} if record.reset else orjson.loads(record.change)
                    changes.append({"after": batch.end.rows, **change})
                accepted = record.accepted
                before = batch.end.rows - len(accepted)
                if starts is not None and record.links:
                    starts.update(before + 1 + place for place in starts_in(record.links))
                elif starts is not None and (record.reset or not before):
                    starts.add(before + 1)
                for entry in accepted[max(after - before, 0) : max(until - before, 0)]:
                    yield entry
                if batch.end.rows >= until:
                    return

    async def load(self, chores: Pool, pool: Pool) -> Tracker:
        """Rebuild the tracker from the newest checkpoint that loads, and the log after it."""
        assert self.log
        cause = "there are none"
        for position in await self.log.checkpoints():
            try:
                loaded = await checkpoints.load(self.log, position, chores, self._options)
            except (Damaged, NestrackError) as error:
                if error.code == "limit":
                    raise OverLimit(error.detail) from None
                cause = error.detail
                metrics.CHECKPOINTS.labels("damaged").inc()
                logger.warning(
                    "Session %s: the checkpoint at index %d is damaged: %s",
                    *(self._name, position.rows, error.detail),
                )
                continue
            tracker, self.heads, self.chain = loaded
            self._has_tables = bool(tracker.model.large_tables)
            start = perf_counter()
            await self._replay(tracker, position, pool)
            self.checkpointed, self.replay_seconds = position, perf_counter() - start
            return tracker
        raise Damaged(f"none of the session's checkpoints can be loaded: {cause}")

    async def _replay(self, tracker: Tracker, position: Position, pool: Pool) -> None:
        async with aclosing(self.records(position, self.end)) as runs:
            async for end, run in runs:
                rows = position.rows
                for number, record in enumerate(run if self.heads else (), position.number + 1):
                    assert self.heads
                    self.heads.replay(rows, record.links)
                    self.heads.note(Position(number, rows), orjson.loads(record.change or b"{}"))
                    rows += len(record.accepted)
                try:
                    await pool.exhaust(replay(tracker, run))
                except NestrackError as error:
                    raise Damaged(f"a stored row is now refused: {error.detail}") from None
                position = end
        if position != self.end or tracker.index != position.rows:
            raise Damaged(f"the session's log has a gap after index {position.rows}")

    async def records(
        self, start: Position, end: Position, rows: int | None = None
    ) -> AsyncGenerator[tuple[Position, list[Record]], None]:
        """Yield runs of the batches after `start`, each with its end; they stop at any gap.

        The last batch is that at `end`, or the first to reach the index `rows`.
        """
        run, size = list[Record](), 0
        if start >= end or (rows is not None and start.rows >= rows):
            return
        async with aclosing((self.log or self.recent).read(start.rows)) as batches:
            async for batch in batches:
                if batch.end.number <= start.number:
                    continue
                if batch.end.number != start.number + 1:
                    break
                run.append(records.decode(batch))
                start, size = batch.end, size + len(batch.data)
                if start == end or (rows is not None and start.rows >= rows):
                    break
                if size > MIB // 4:
                    yield start, run
                    run, size = [], 0
        if run:
            yield start, run

    async def continues(self, position: Position) -> bool:
        """Tell whether the log still has all that came after a position."""
        if position == self.end:
            return True
        async with aclosing((self.log or self.recent).read(position.rows)) as batches:
            async for batch in batches:
                if batch.end.number > position.number:
                    return batch.end.number == position.number + 1
        return False

    async def whole_from(self) -> list[Position]:
        """Return the checkpoints from which the log is whole, oldest first."""
        found = sorted(await self.log.checkpoints() if self.log else self.recent.checkpoints)
        while found and not await self.continues(found[0]):
            del found[0]
        return found

    def _keep_starts(self, chain: Chain, history: int) -> None:
        """Keep a few whole checkpoints of a fleet, so that all its kept rows can be smoothed."""
        starts = self._starts = self._starts or [(self.chain or chain)[0].position]
        if chain[0].position.rows > starts[-1].rows + history / 2:
            starts.append(chain[0].position)
        while starts[1:] and starts[1].rows <= chain[-1].position.rows - history:
            del starts[0]

    async def checkpoint(self, chain: Chain, data: bytes) -> None:
        """Save a checkpoint and drop what it makes needless. Failing loses nothing but time."""
        assert self.log
        position = chain[-1].position
        try:
            start = perf_counter()
            await self.log.save(position, data)
            self.checkpoint_seconds = perf_counter() - start
            metrics.CHECKPOINTS.labels("saved").inc()
            if len(chain) == 1:
                self._fallback = [part.position for part in self.chain or chain]
            history = self._options.history
            if history and self.heads:
                self._keep_starts(chain, history)
            self.chain = chain
            kept = {*self._fallback, *self._starts, *(part.position for part in chain)}
            stored = await self.log.checkpoints()
            if history and not self.heads:
                # Smoothing starts from the oldest, so a few are spread over the rows that are kept.
                kept |= {
                    *{
                        4 * old.rows // history: old
                        for old in stored
                        if old.rows >= position.rows - history
                    }.values()
                }
            for old in stored:
                # While the log is whole, the first checkpoint can rebuild any state.
                is_known = self._fallback or old > chain[0].position
                is_needed = old in kept or (not old.number and (self._has_tables or not history))
                if is_known and not is_needed:
                    await self.log.discard(old)
            if history and self._fallback:
                needed = position.rows - max(history, 4 * WINDOW)
                await self.log.trim(
                    min(needed, *(x.rows for x in (self._fallback[-1], *self._starts)))
                )
        except Refusal as error:
            metrics.CHECKPOINTS.labels("failed").inc()
            logger.warning("Session %s: checkpoint failed: %s", self._name, error.detail)
