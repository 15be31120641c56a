"""A session's log on JetStream: a chain of records on one subject.

Each record is published on condition that the one before it is still the subject's newest. A new
writer starts with an empty record, its fence, after which no write of an earlier writer can meet
that condition. Safety rests on this alone, and not on leases or clocks.

A message can't be edited. So `rewrite` copies the log to subjects of another name, and the list of
checkpoints, which is fenced too, says which name counts.
"""

import asyncio
import secrets
from bisect import bisect_left
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import aclosing
from time import monotonic
from typing import NamedTuple

import orjson

from nestrack_server.cluster.broker import PATIENCE
from nestrack_server.cluster.checkpoints import Checkpoints
from nestrack_server.cluster.layout import Layout
from nestrack_server.cluster.record import Index, Record, bundles, unpack
from nestrack_server.common.errors import Damaged, Moved, Unavailable
from nestrack_server.common.tasks import each
from nestrack_server.store import Batch, Log, Position
from nestrack_server.store.interface import Editor, Visitor

_MARK_SHARE = 8  # A mark is written once the log has grown by this many times the size of one.
_NOTHING = Record(0, b"", 0, 0, None, 0, (), b"")
_MOST_PLACES = 20_000
_MOST_TOTALS = 200_000  # Twice the sources that a tracker remembers.


class _Place(NamedTuple):
    """Where a record is in its stream, and how many rows the log has at its end."""

    rows: int
    seq: int
    previous: int


class JetStreamLog(Log):
    """See `Log`."""

    def __init__(self, layout: Layout, uid: str) -> None:
        self._stream, checkpoint_stream = layout.shard(uid)
        self._checkpoints = Checkpoints(checkpoint_stream, uid)
        self._layout, self._uid = layout, uid
        self._appending, self._trimming = asyncio.Lock(), asyncio.Lock()
        self._head: Record | None = None  # The newest record, while this is the writer.
        self._name = b""
        self._totals: dict[str, int] = {}
        self._until_mark = 0  # Bytes.
        self._places: list[_Place] = []  # In order: the records that `visit` has come across.
        self._use("")

    def _use(self, log: str) -> None:
        self._log, self._places = log, []
        self._records, self._parts = f"{self._uid}.records{log}", f"{self._uid}.parts{log}"

    async def begin(self, origin: tuple[Position, bytes] | None) -> None:
        """Start a new session's log. No other write expects an empty subject, as a purge leaves."""
        self._name = secrets.token_bytes(8)
        await self._write(_NOTHING, ())
        await self._checkpoints.begin(origin)

    async def claim(self) -> None:
        self._head, self._name = None, secrets.token_bytes(8)
        deadline, fence = monotonic() + PATIENCE, None
        while fence is None:
            last = await self._last()
            if last is None:
                raise Moved("the session was deleted")
            if monotonic() > deadline:
                raise Unavailable("another server is still writing to the session")
            self._totals, self._until_mark = await self._totals_up_to(last), 0
            if fence := await self._write(last, ()):
                log, spare = await self._checkpoints.claim(fence.seq)
                if log != self._log:  # It was rewritten, and the fence is in the old copy.
                    self._use(log)
                    fence = None
                elif spare:
                    await self._purge(spare)
        self._head = fence

    async def _purge(self, spare: list[str]) -> None:
        for log in spare:
            for kind in ("records", "parts"):
                await self._stream.purge(f"{self._uid}.{kind}{log}")
        await self._checkpoints.name_logs(self._log, [])

    async def confirm(self) -> None:
        await self._checkpoints.confirm()

    async def append(self, batch: Batch, *, frees: bool = False) -> None:
        async with self._appending:
            await self.extend([batch])

    async def extend(self, batches: Sequence[Batch]) -> None:
        """Add batches in one write."""
        head, self._head = self._head, None
        self._head = await self._write(head, batches) if head else None
        if self._head is None:
            raise Moved("the session has a newer writer, or was deleted")

    async def _write(self, last: Record, batches: Sequence[Batch]) -> Record | None:
        """Add a record after `last` and return it, or None if something else is there."""
        for batch in batches:
            for source, seq in batch.last_seqs.items():
                self._totals.pop(source, None)  # So that the least recently heard come first.
                self._totals[source] = seq
            self._until_mark -= len(batch.data)
        if len(self._totals) > _MOST_TOTALS:
            self._totals = dict(list(self._totals.items())[-_MOST_TOTALS * 3 // 4 :])
        is_mark = self._until_mark <= 0
        if is_mark:
            self._until_mark = _MARK_SHARE * len(orjson.dumps(self._totals))
        index = Index.of(batches, self._totals if is_mark else None).encode()
        body = b"".join([index, *(batch.data for batch in batches)])
        size = self._stream.broker.part_bytes
        inline = size if len(body) <= size else min(len(index), size // 2)

        async def put(start: int) -> int:
            return await self._stream.put(self._parts, body[start : start + size])

        parts = await each(put, range(inline, len(body), size)) if len(body) > size else ()
        end, mark = batches[-1].end if batches else last.end, 0 if is_mark else last.last_mark
        record = Record(0, self._name, last.seq, mark, end, len(index), parts, body[:inline])
        stored = await self._stream.put_after(self._records, record.encode(), last.seq)
        return record._replace(seq=stored, inline=b"") if stored else None

    async def tail(self) -> Position | None:
        last = await self._last()
        return last.end if last else None

    async def read(self, since: int) -> AsyncGenerator[Batch, None]:
        if last := await self._last():
            log, before = self._log, await self._last_short_of((since, 0), last)
            async with aclosing(self._follow(before.seq + 1, last)) as records:
                async for record in records:
                    for batch in await self._batches(record):
                        if batch.end.rows >= since:
                            yield batch
            self._check_unchanged(log)

    def _check_unchanged(self, log: str) -> None:
        """A reader of a log that has been purged meanwhile may have missed records."""
        if log != self._log:
            raise Unavailable("the session's history was being rewritten; try again")

    async def visit(self, index: int, visitor: Visitor) -> None:
        batches: list[Batch] = []
        first = 0  # The lowest index that is known to be in them.
        log = self._log
        while index:
            if not (batches and first <= index <= batches[-1].end.rows):
                record = await self._reaching(index)
                if not (record and (batches := await self._batches(record))):
                    self._check_unchanged(log)
                    return
                first = min(index, batches[0].end.rows)
            batch = next(batch for batch in batches if batch.end.rows >= index)
            index = visitor(index, batch.end, batch.data)

    async def _reaching(self, rows: int) -> Record | None:
        """Return the first record that takes the log to so many rows, by interpolation search."""
        places, probes = self._places, 0
        record = None if places and places[-1].rows >= rows else self._note(await self._last())
        while (at := bisect_left(places, (rows,))) < len(places):
            low, high = places[at - 1] if at else _Place(0, 0, 0), places[at]
            if high.previous > low.seq:
                share = (rows - low.rows) / (high.rows - low.rows) if probes % 3 < 2 else 0.5
                start = min(low.seq + max(round(share * (high.seq - low.seq)), 1), high.previous)
                record, probes = self._note(await self._first_from(start)), probes + 1
                if record and record.seq < high.seq:
                    continue
            return record if record and record.seq == high.seq else await self._record_at(high.seq)
        return None

    def _note(self, record: Record | None) -> Record | None:
        if record:
            places = self._places
            if len(places) > _MOST_PLACES:
                del places[:-1:2]
            place = _Place(record.end.rows if record.end else 0, record.seq, record.previous)
            if place not in places[(at := bisect_left(places, place)) : at + 1]:
                places.insert(at, place)
        return record

    async def find(self, source: str, seq: int) -> Batch | None:
        async def is_early(record: Record) -> bool:
            mark = await self._record_at(record.mark) if record.mark else record
            totals = (await self._index(mark)).totals if mark else None
            return (totals or {}).get(source, -1) < seq

        if last := await self._last():
            log = self._log
            start = (await self._bisect(is_early, last)).last_mark + 1
            async with aclosing(self._follow(start, last)) as records:
                async for record in records:
                    for place, entry in enumerate((await self._index(record)).batches):
                        if entry[3].get(source, -1) >= seq:
                            batches = await self._batches(record)
                            return batches[place] if batches else None
            self._check_unchanged(log)
        return None

    async def trim(self, before: int, number: int = 0) -> None:
        await self.confirm()
        async with self._trimming:
            if last := await self._last():
                # The newest record stays whatever is asked: purging it would lift the fence.
                end = min((await self._last_short_of((before, number), last)).seq, last.previous)
                for subject in (self._records, self._parts, f"{self._uid}.zones"):
                    await self._stream.purge(subject, end + 1)

    async def rewrite(self, start: Position, end: Position, edit: Editor) -> None:
        copy, copied = JetStreamLog(self._layout, self._uid), Position(-1, 0)

        async def edited() -> AsyncGenerator[Batch, None]:
            async with aclosing(self.read(copied.rows)) as batches:
                async for batch in batches:
                    if batch.end > copied:
                        data = await edit(batch) if start <= batch.end <= end else None
                        yield batch._replace(data=data or batch.data)

        async def catch_up() -> None:
            nonlocal copied
            async with aclosing(bundles(edited(), self._stream.broker.part_bytes // 2)) as some:
                async for bundle in some:
                    await copy.extend(bundle)
                    copied = bundle[-1].end

        async with self._trimming:
            old = self._log
            copy._use(f"-{secrets.token_hex(6)}")
            await self._checkpoints.name_logs(old, [copy._log])
            copy._name = self._name
            copy._head = await copy._write(_NOTHING, ())
            for _ in range(2):  # The second pass leaves little for the third, which rows wait for.
                await catch_up()
            async with self._appending:
                await catch_up()
                head, self._head = self._head, None
                if head is None or copied != head.end:
                    raise Moved("the session has a newer writer, or was deleted")
                await self._checkpoints.name_logs(copy._log, [old])
                self._use(copy._log)
                self._head, self._totals, self._until_mark = copy._head, copy._totals, 0
            await self._purge([old])

    async def scrub(self) -> None:
        """NATS frees a purged message's bytes when it next compacts its files."""

    async def add_zones(self, until: int, data: bytes) -> None:
        await self._stream.put(f"{self._uid}.zones", data)

    async def zones(self) -> list[bytes]:
        """Any replica may answer, since zones that are missed are made again."""
        found: list[bytes] = []
        start = 1
        while messages := await self._stream.glance(f"{self._uid}.zones", start, 512):
            found += (message.data for message in messages)
            start = messages[-1].seq + 1
        return found

    async def put_note(self, name: str, data: bytes) -> None:
        await self._checkpoints.put_note(name, data)

    async def note(self, name: str) -> bytes:
        return await self._checkpoints.note(name)

    async def save(self, position: Position, checkpoint: bytes, *, frees: bool = False) -> None:
        await self._checkpoints.save(position, checkpoint)

    async def checkpoints(self) -> list[Position]:
        return await self._checkpoints.positions()

    async def load(self, position: Position) -> bytes:
        return await self._checkpoints.load(position)

    async def discard(self, position: Position) -> None:
        await self._checkpoints.discard(position)

    async def _last(self) -> Record | None:
        message = await self._stream.last(self._records)
        if message is None and (log := await self._checkpoints.log_name()) != self._log:
            self._use(log)
            return await self._last()
        return Record.decode(message) if message else None

    async def _first_from(self, start: int) -> Record | None:
        message = await self._stream.next(self._records, start)
        return Record.decode(message) if message else None

    async def _record_at(self, seq: int) -> Record | None:
        message = await self._stream.at(seq)
        return Record.decode(message) if message else None

    async def _last_short_of(self, end: tuple[int, int], last: Record) -> Record:
        """Return the last record that ends before these rows and this number."""

        async def is_early(record: Record) -> bool:
            return record.end is None or (record.end.rows, record.end.number) < end

        return await self._bisect(is_early, last)

    async def _bisect(self, is_early: Callable[[Record], Awaitable[bool]], last: Record) -> Record:
        """Return the last record that is early, given that the early ones all come first.

        Seqs are shared with other sessions, so a probe takes the first record from a seq onwards.
        The two ends are tried first: most reads are of the newest rows or of everything.
        """
        if await is_early(last):
            return last
        best, low, high, probes = _NOTHING, 1, last.previous, 0
        while low <= high:
            middle = (high, low)[probes] if probes < 2 else (low + high + 1) // 2
            record, probes = await self._first_from(middle), probes + 1
            if record and await is_early(record):
                best, low = record, record.seq + 1
            else:
                high = min(record.previous if record else 0, middle - 1)
        return best

    async def _follow(self, start: int, last: Record) -> AsyncGenerator[Record, None]:
        """Yield the records from seq `start` up to `last`.

        Any replica may supply those that continue the chain. Where it breaks, the leader is asked.
        """
        previous, count = start - 1, 8
        while previous < last.seq:
            if previous == last.previous:
                yield last
                return
            stuck = True
            for message in await self._stream.glance(self._records, previous + 1, count):
                record = Record.decode(message)
                if record.previous > previous or record.seq > last.seq:
                    break
                yield record
                previous, stuck = record.seq, False
            count = min(4 * count, 512)
            if stuck:
                following = await self._first_from(previous + 1)
                if following is None:
                    return
                yield following
                previous = following.seq

    async def _totals_up_to(self, last: Record) -> dict[str, int]:
        totals: dict[str, int] = {}
        if not last.mark:
            return (await self._index(last)).totals or totals
        async with aclosing(self._follow(last.mark, last)) as records:
            async for record in records:
                index = await self._index(record)
                totals.update(index.totals or {})
                for *_, last_seqs in index.batches:
                    totals.update(last_seqs)
        return totals

    async def _index(self, record: Record) -> Index:
        body = (
            record.inline if len(record.inline) >= record.index_size else await self._body(record)
        )
        return Index.decode(body[: record.index_size]) if body else Index([], None)

    async def _batches(self, record: Record) -> list[Batch]:
        body = await self._body(record)
        return unpack(record, body) if body else []

    async def _body(self, record: Record) -> bytes | None:
        """Return a record's whole body, or None if it has been trimmed since it was read."""
        if not record.parts:
            return record.inline
        parts = await each(self._stream.at, record.parts)
        if all(parts):
            return b"".join([record.inline, *(part.data for part in parts if part)])
        if await self._stream.at(record.seq):
            raise Damaged("a record of the log lacks a part")
        return None
