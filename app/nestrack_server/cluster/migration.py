"""Copying the sessions of a SQLite store into a cluster, history included.

A session appears in the cluster only once it is whole, so an interrupted copy can be run again.
"""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress

from nestrack_server.cluster.record import bundles
from nestrack_server.cluster.store import JetStreamStore
from nestrack_server.common.errors import Damaged, Exists
from nestrack_server.store import Batch, Header, Log, Store, records
from nestrack_server.store.interface import NOTES

_NO_LIMIT = 2**62


async def durable_sessions(source: Store) -> list[Header]:
    headers: list[Header] = []
    for tenant in sorted(await source.tenants()):
        after = ""
        while page := await source.page(tenant, after, 1000):
            headers += (header for header in page if header.durable)
            after = page[-1].id
    return headers


async def copy_session(
    source: Store, target: JetStreamStore, header: Header, progress: Callable[[int], object]
) -> bool:
    """Copy a session, telling `progress` of its rows; return False if it was there already.

    Raise `Exists` if the cluster has something else under its id, or `Damaged`.
    """
    old, new = source.log(header), target.log(header)
    if present := await target.get(header.tenant, header.id):
        if present.uid != header.uid:
            raise Exists("the cluster has another session with this id")
        if not await _contains(target, source, header):
            raise Exists("it was copied before, and has had more rows in the folder since")
        return False
    positions = await old.checkpoints()
    if not positions:
        raise Damaged("it has no checkpoint")
    await target.erase(header.uid)  # What an interrupted copy left.
    await target.stage(header, None)
    await new.claim()
    rows = 0
    async with aclosing(bundles(_reindexed(old), target.broker.part_bytes // 2)) as copied:
        async for bundle in copied:
            await new.extend(bundle)
            progress(bundle[-1].end.rows - rows)
            rows = bundle[-1].end.rows
    for position in positions:
        await new.save(position, await old.load(position))
    for zones in await old.zones():
        await new.add_zones(rows, zones)
    for name in NOTES:
        if note := await old.note(name):
            await new.put_note(name, note)
    await target.reveal(header, _NO_LIMIT)
    return True


async def _reindexed(log: Log) -> AsyncGenerator[Batch, None]:
    async with aclosing(log.read(0)) as batches:
        async for batch in batches:
            with suppress(Damaged):  # Copied as it is, so that the rest isn't left behind.
                batch = records.reindexed(batch)
            yield batch


async def _contains(target: Store, source: Store, header: Header) -> bool:
    """Say whether the cluster has the folder's last batch, or has trimmed its log beyond it."""
    old, new = source.log(header), target.log(header)
    end = await old.tail()
    if end is None:
        return True
    async with aclosing(old.read(end.rows)) as batches:
        last = [batch async for batch in batches][-1]
    async with aclosing(new.read(0)) as batches:
        first = await anext(batches, None)
    if first and first.end.number > end.number:
        return True
    async with aclosing(new.read(end.rows)) as batches:
        async for batch in batches:
            if batch.end.number >= end.number:
                return batch.data == last.data
    return False
