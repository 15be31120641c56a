"""Taking all trace of one member out of a fleet's log."""

from contextlib import aclosing
from functools import partial
from typing import Any

import orjson

from nestrack_server.common.errors import Damaged
from nestrack_server.common.wire import dumps
from nestrack_server.live.changes import NOTHING
from nestrack_server.live.journal import Journal
from nestrack_server.live.pools import Pool
from nestrack_server.store import Batch, Position, records
from nestrack_server.store.links import relinked
from nestrack_server.store.records import ERASED, Entry


async def erase_from_log(journal: Journal, key: str, end: Position, pool: Pool) -> bool:
    """Erase a member from the batches up to `end`; return whether any had it.

    Its links would lead to its rows, but not to its refused rows, changes and events of silence.
    """
    quoted = dumps(key)

    async def edit(batch: Batch) -> bytes | None:
        return await pool.run(partial(without, key, batch)) if quoted in batch.data else None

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


def without(key: str, batch: Batch) -> bytes | None:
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
