"""Taking all trace of one member out of a fleet's tracker, checkpoints and log."""

from contextlib import aclosing
from functools import partial
from typing import Any

import orjson

from nestrack_server.common.errors import Damaged
from nestrack_server.common.wire import dumps
from nestrack_server.live.changes import NOTHING
from nestrack_server.live.jobs import InTurn
from nestrack_server.live.journal import Journal
from nestrack_server.live.loader import Loader
from nestrack_server.live.pools import Pool
from nestrack_server.store import Batch, Position, records
from nestrack_server.store.links import relinked
from nestrack_server.store.records import ERASED, Entry


async def erase_member(key: str, journal: Journal, loader: Loader, in_turn: InTurn) -> bool:
    """Return whether there was any trace of it.

    A checkpoint without the member comes first, so that its rows are never needed for a replay.
    Nothing that names the member is logged, so there is no such record to erase afterwards.
    """
    was_member, end = False, journal.end

    async def forget() -> None:
        nonlocal was_member, end
        intake = await loader.load()
        assert journal.heads
        was_member = await loader.side_pool.run(partial(intake.erase, key))
        if was_member or journal.heads.of(key)[0]:
            await loader.checkpoint_afresh()
            if journal.log:
                await loader.retention.clear_of(key, loader.side_pool)
        end = journal.end

    await in_turn(forget)
    return await _erase_from_log(journal, key, end, loader.side_pool) or was_member


async def _erase_from_log(journal: Journal, key: str, end: Position, pool: Pool) -> bool:
    """Erase a member from the batches up to `end`; return whether any had it.

    Its links would lead to its rows, but not to its refused rows, changes and events of silence.
    """
    quoted = dumps(key)

    async def edit(batch: Batch) -> bytes | None:
        return await pool.run(partial(_without, key, batch)) if quoted in batch.data else None

    async with aclosing(journal.source.read(0)) as batches:
        async for batch in batches:
            if batch.end > end:
                return False
            if await edit(batch):
                break
        else:
            return False
    await journal.source.rewrite(batch.end, end, edit)
    journal.drop_copies()
    return True


def _without(key: str, batch: Batch) -> bytes | None:
    """Return a batch's bytes without a member, or None if they would be the same."""
    try:
        record = records.decode(batch)
    except Damaged:  # Nothing in it can be read, but the member's bytes must go all the same.
        return b"erased"
    mention = b'"key":' + dumps(key)

    def is_its(line: bytes) -> bool:
        return mention in line and orjson.loads(line).get("key") == key

    def cleaned(entry: Entry) -> Entry:
        row, reply = entry
        if mention not in reply:
            return entry
        if is_its(row):
            return ERASED
        estimate: dict[str, Any] = orjson.loads(reply)
        estimate["events"] = [x for x in estimate.get("events", ()) if x.get("key") != key]
        return row, dumps({name: x for name, x in estimate.items() if name != "events" or x})

    names_it = record.change in (dumps({"forget": key}), dumps({"reset": key}))
    accepted = [*map(cleaned, record.accepted)]
    edited = record._replace(
        accepted=accepted,
        refused=[entry for entry in record.refused if not is_its(entry[0])],
        change=dumps(NOTHING) if names_it else record.change,
        links=record.links and relinked(record.links, accepted),
        events=[event for event in record.events if not is_its(event)] or (),
    )
    return None if edited == record else records.encode(batch.end, {}, edited).data
