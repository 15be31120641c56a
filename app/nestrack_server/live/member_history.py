"""One member's rows in a fleet's log: by their links where they are sparse, or else by a scan."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from typing import NamedTuple

import orjson

from nestrack_server.store import Log, Position, records
from nestrack_server.store.interface import Sliceable
from nestrack_server.store.links import LEVELS, Configured, Linked, bucket_of
from nestrack_server.store.memory import MemoryLog

# Following a link costs about as much as scanning this many rows.
_SPARSE = 32


class Member(NamedTuple):
    """A key, and what `Heads.of` said of it when the session had `until` rows."""

    key: str
    rows: int = 0
    newest: int | None = None
    """None if unknown."""
    configured: Sequence[Configured] = ()


async def rows_of(
    member: Member, log: Log | MemoryLog, after: int, until: int
) -> AsyncGenerator[Linked, None]:
    """Yield a member's rows with an index in (after, until]."""
    if member.newest is not None and member.newest <= after:
        return
    if member.newest is None or member.rows * _SPARSE > until:
        rows = _scan(log, bucket_of(member.key), after, min(until, member.newest or until))
    else:
        rows = _descend(log, member.newest, after, LEVELS - 1)
    async with aclosing(rows):
        async for row in rows:
            if row.number > until:
                return
            if row.entry[0] and orjson.loads(row.entry[0])["key"] == member.key:
                yield row


async def _scan(
    log: Log | MemoryLog, bucket: int, after: int, until: int
) -> AsyncGenerator[Linked, None]:
    async with aclosing(log.read(after + 1)) as batches:
        async for batch in batches:
            for row in records.in_bucket(batch, bucket):
                if row.number > after:
                    yield row
            if batch.end.rows >= until:
                return


async def _descend(
    log: Log | MemoryLog, newest: int, after: int, level: int
) -> AsyncGenerator[Linked, None]:
    """Yield, oldest first, the rows after an index that `newest` leads to."""
    found: list[Linked] = []

    def follow(index: int, end: Position, data: Sliceable) -> int:
        if (row := records.linked_row(end, data, index)) is None:  # It has been trimmed.
            return 0
        found.append(row)
        return row.earlier[level] if row.earlier[level] > after else 0

    await log.visit(newest, follow)
    await asyncio.sleep(0)  # A log in memory never waits.
    for row in reversed(found):
        if not level or row.earlier[0] <= after:
            yield row
        else:
            async with aclosing(_descend(log, row.number, after, level - 1)) as rows:
                async for earlier in rows:
                    yield earlier
        after = row.number
