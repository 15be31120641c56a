"""A session's log of batches: adding to it, and reading rows and events back."""

import math
import time
from collections import deque
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from time import perf_counter
from typing import Any, NamedTuple

import orjson

from nestrack_server.common import metrics
from nestrack_server.common.errors import Refusal
from nestrack_server.common.options import MIB, Options
from nestrack_server.common.wire import dumps
from nestrack_server.live.changes import Change, Event, is_the_users
from nestrack_server.live.intake import Frame
from nestrack_server.live.member_history import Member, rows_of
from nestrack_server.store import Batch, Log, Position, records
from nestrack_server.store.links import Heads, starts_in
from nestrack_server.store.memory import MemoryLog
from nestrack_server.store.records import Entry, Record
from nestrack_server.store.zones import Contents, Span, ZoneMap

_RECENT_EVENTS = 200
_START = Position(0, 0)


class Addition(NamedTuple):
    """The next batch of a log, and what it holds."""

    batch: Batch
    contents: Contents


class Journal:
    """A session's log. Without a stored `log`, it keeps only the `room` newest bytes, in memory."""

    def __init__(self, log: Log | None, end: Position, options: Options) -> None:
        self.log = log
        self.end = end  # Of what is committed.
        self.expired = _START  # The end of what `keep` has put out of sight.
        self.recent = MemoryLog()  # With a stored log, this only spares watchers from reading it.
        self.room = 0
        self.zones = ZoneMap(log, end) if log else None
        self.heads: Heads | None = None  # Of a fleet's links, while its tracker is loaded.
        self._history = options.history
        self._events: deque[Event] = deque(maxlen=_RECENT_EVENTS)  # The newest, with no gap.
        self._last_event = math.inf if log else 0  # The log has no event after this.

    @classmethod
    async def claim(cls, log: Log, options: Options) -> "Journal":
        await log.claim()
        return cls(log, max([await log.tail() or _START, *await log.checkpoints()]), options)

    @property
    def source(self) -> Log | MemoryLog:
        return self.log or self.recent

    def of_frames(self, frames: list[Frame]) -> Addition | None:
        """Return what these frames add to the log, if anything."""
        accepted, refused, last_seqs, times, row_times = [], [], {}, [], []
        for frame in frames:
            accepted += frame.accepted
            refused += frame.refused
            times += frame.times
            row_times += frame.row_times
            last_seqs.update(frame.last_seqs)
        if not accepted:
            return None
        keys = [key for frame in frames for key in frame.keys] if self.heads else []
        links = self.heads.link(self.end.rows, keys, accepted) if self.heads else b""
        record = Record(accepted, refused, links=links, arrived=time.time())
        batch = self._next(record, last_seqs)
        events = records.events_of(record) if any(x.has_events for x in frames) else ()
        return Addition(batch, Contents(times, row_times, events))

    def of_change(self, change: Change | None, events: Sequence[Event] = ()) -> Addition:
        """Return what a change adds to the log; with none, a reset."""
        text, caused = dumps(change) if change else b"", [*map(dumps, events)]
        batch = self._next(Record((), (), not change, text, b"", caused, time.time()), {})
        if self.heads and change:
            self.heads.note(batch.end, change)
        return Addition(batch, Contents(events=events))

    def _next(self, record: Record, last_seqs: dict[str, int]) -> Batch:
        end = Position(self.end.number + 1, self.end.rows + len(record.accepted))
        return records.encode(end, last_seqs, record)

    async def commit(self, added: Addition | None, *, frees: bool = False) -> None:
        """Make a batch durable; with none, make sure that this server still has the session."""
        if added is None:
            if self.log:
                await self.log.confirm()
            return
        if self.log:
            start = perf_counter()
            try:
                await self.log.append(added.batch, frees=frees)
            except Refusal:
                metrics.FAILED_WRITES.inc()
                raise
            metrics.COMMITS.observe(perf_counter() - start)
        self.note(added)

    def note(self, added: Addition) -> None:
        batch, contents = added
        self.end = batch.end
        if self.room:
            self.recent.add(batch, self.room)
        if self.zones:
            self.zones.add(batch, contents)
        for event in contents.events:
            self._events.append(event)
            self._last_event = event["event"]
            metrics.EVENTS[event["state"]].inc()

    def set_watched(self, watched: bool) -> None:
        if self.log:
            self.room = MIB // 4 if watched else 0
            if not watched:
                self.recent = MemoryLog()

    def drop_copies(self) -> None:
        """Forget what is held in memory only for speed, as some of it is being erased."""
        self._events.clear()
        if self.log:
            self.recent = MemoryLog()

    async def find(self, source: str, seq: int) -> Record | None:
        batch = await self.source.find(source, seq)
        return records.decode(batch) if batch and batch.end > self.expired else None

    def kept(self, after: int) -> int:
        """Return the index after which rows are both wanted and kept."""
        return max(after, self.expired.rows, self.end.rows - self._history if self._history else 0)

    def _holding(self, after: int) -> Log | MemoryLog:
        """Return where to read the rows after an index."""
        return self.recent if self.recent.holds(after + 1) else self.source

    async def _stretches(
        self, span: Span | None, after_event: int | None = None
    ) -> list[tuple[Position, Position]]:
        if self.zones is None:  # A log in memory is short.
            return [(_START, self.end)]
        return await self.zones.stretches(span, after_event)

    async def ranges(self, after: int, until: int, span: Span | None) -> list[tuple[int, int]]:
        """Return the parts of the indices (after, until] that are kept and may be within a span."""
        after = self.kept(after)
        found = [(a.rows, b.rows) for a, b in await self._stretches(span)] if span else [(0, until)]
        clipped = ((max(start, after), min(end, until)) for start, end in found)
        return [(start, end) for start, end in clipped if start < end]

    async def entries(
        self,
        after: int,
        until: int,
        member: Member | None = None,
        changes: list[Change] | None = None,
        starts: set[int] | None = None,
        span: Span | None = None,
    ) -> AsyncGenerator[Entry, None]:
        """Yield the rows and replies that are still kept, with an index in (after, until].

        What else was done before each of a whole session's rows is added to `changes`.
        The index of a row that went from the prior is added to `starts` before it is yielded.
        """
        for start, end in await self.ranges(after, until, span):
            if member:
                rows = self._of_member(member, start, end, starts)
            else:
                rows = self._of_all(start, end, changes, starts)
            async with aclosing(rows):
                async for entry in rows:
                    if entry[0] and (span is None or span.holds(_time_of(entry, span))):
                        yield entry

    async def _of_member(
        self, member: Member, after: int, until: int, starts: set[int] | None
    ) -> AsyncGenerator[Entry, None]:
        async with aclosing(rows_of(member, self._holding(after), after, until)) as rows:
            async for row in rows:
                if starts is not None and row.starts:
                    starts.add(row.number)
                yield row.entry

    async def _of_all(
        self, after: int, until: int, changes: list[Change] | None, starts: set[int] | None
    ) -> AsyncGenerator[Entry, None]:
        since = after + (changes is None and starts is None)
        async with aclosing(self._holding(after).read(since)) as batches:
            async for batch in batches:
                record = records.decode(batch)
                if changes is not None and (record.reset or record.change):
                    change = {"reset": True} if record.reset else orjson.loads(record.change)
                    if is_the_users(change):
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

    async def events(
        self, after: int, key: str | None = None, span: Span | None = None
    ) -> AsyncGenerator[Event, None]:
        """Yield the events after a number that are committed by now, and still kept."""
        first = self.kept(0)
        async with aclosing(self._events_after(after, span)) as events:
            async for event in events:
                # One that no row caused has the index of the row before it.
                is_new = event["event"] > after and event["index"] >= first
                if (
                    is_new
                    and key in (None, event.get("key"))
                    and (span or Span()).holds(event["t"])
                ):
                    yield event

    async def _events_after(self, after: int, span: Span | None) -> AsyncGenerator[Event, None]:
        if after >= self._last_event:
            return
        if self._events and self._events[0]["event"] <= after + 1:
            for event in list(self._events):
                yield event
            return
        for start, end in await self._stretches(span, after):
            start = max(start, self.expired)
            if start >= end:
                continue
            async with aclosing(self.source.read(max(start.rows, self.kept(0)))) as batches:
                async for batch in batches:
                    if start < batch.end <= end:
                        for event in records.events_in(batch):
                            yield event
                    if batch.end >= end:
                        break

    async def last_row_arrived(self) -> float:
        """Return when the newest row arrived, or 0 if that isn't known."""
        async with aclosing(self.source.read(self.end.rows)) as batches:
            async for batch in batches:
                return records.arrival(batch)
        return 0.0

    async def records(
        self, start: Position, end: Position, rows: int | None = None
    ) -> AsyncGenerator[tuple[Position, list[Record]], None]:
        """Yield runs of the batches after `start`, each with its end; they stop at any gap.

        The last batch is that at `end`, or the first to reach the index `rows`. A change is a
        run by itself.
        """
        run, size = list[Record](), 0
        if start >= end or (rows is not None and start.rows >= rows):
            return
        async with aclosing(self.source.read(start.rows)) as batches:
            async for batch in batches:
                if batch.end.number <= start.number:
                    continue
                if batch.end.number != start.number + 1:
                    break
                record = records.decode(batch)
                if run and (record.change or run[-1].change or size > MIB // 4):
                    yield start, run
                    run, size = [], 0
                run.append(record)
                start, size = batch.end, size + len(batch.data)
                if start == end or (rows is not None and start.rows >= rows):
                    break
        if run:
            yield start, run

    async def continues(self, position: Position) -> bool:
        """Tell whether the log still has all that came after a position."""
        if position == self.end:
            return True
        async with aclosing(self.source.read(position.rows)) as batches:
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


def _time_of(entry: Entry, span: Span) -> float:
    row: dict[str, Any] = orjson.loads(entry[0]) if span.per_second else {}
    return float(row["t"] / span.per_second if "t" in row else orjson.loads(entry[1])["t"])
