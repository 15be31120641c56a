"""Taking and loading checkpoints. A fleet's form a chain: a whole one, and then changes.

A new link replaces those that are not over twice its size, so a chain is short and at most twice
as large as the fleet, and a member that stays silent is written again only a few times.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from nestrack import Tracker, snapshots
from nestrack.model import Model
from nestrack.tracker import Mark
from nestrack_server.common.errors import Damaged
from nestrack_server.common.limits import check_tracker, model_limits
from nestrack_server.common.options import Options
from nestrack_server.live.pools import Pool
from nestrack_server.store import Log, Position, increments
from nestrack_server.store.increments import Increment
from nestrack_server.store.links import Heads

# A chain starts anew after this many rows for each member, as the log can't be trimmed past it.
_ROWS_PER_MEMBER = 64
# A member's checkpoint is as large as a row or two in the log, so it is worth this many rows.
_ROWS_PER_CHANGE = 8


class Part(NamedTuple):
    """A checkpoint in a chain."""

    position: Position
    mark: Mark | None = None
    members: int = 0


Chain = list[Part]


class Taken(NamedTuple):
    """A new checkpoint."""

    chain: Chain
    """The one that it ends."""
    data: bytes
    model: Model
    tables: Position | None
    """The checkpoint that holds the model's large tables, if it has any."""


class Loaded(NamedTuple):
    tracker: Tracker
    heads: Heads | None
    chain: Chain
    tables: Position | None


def worth_in_rows(tracker: Tracker, chain: Chain) -> int:
    """Return how many rows it takes for a fleet's next checkpoint to be small beside them."""
    if tracker.fleet is None:
        return 0
    mark = chain[-1].mark if chain else None
    return _ROWS_PER_CHANGE * tracker.fleet.changes(mark.revision if mark else 0)


def take(
    tracker: Tracker, heads: Heads | None, position: Position, chain: Chain, tables: Position | None
) -> Taken:
    """Return a checkpoint. It has the model's tables, unless `tables` names one that has."""
    fleet, model, with_tables = tracker.fleet, tracker.model, tables is None
    elsewhere = tables if tables and tables.number else None
    tables = (tables or position) if model.large_tables else None
    if fleet is None or heads is None:
        data = tracker.snapshot(tables=with_tables)
        data = increments.encode(Increment(data, tables=elsewhere)) if elsewhere else data
        return Taken([Part(position)], data, model, tables)
    is_old = chain and position.rows - chain[0].position.rows > _ROWS_PER_MEMBER * chain[0].members
    kept = (
        []
        if is_old
        else [part for part in chain if part.mark and part.mark.revision >= fleet.oldest_base]
    )
    while kept and (mark := kept[-1].mark) and kept[-1].members <= 2 * fleet.changes(mark.revision):
        kept.pop()
    base, since, _ = kept[-1] if kept else (None, None, 0)
    members = fleet.changes(since.revision if since else 0)
    links = heads.export(base.rows if base else 0)
    configured = [x for x in heads.configured if base is None or x.position > base]
    increment = Increment(
        tracker.snapshot(since=since, tables=with_tables),
        base,
        fleet.revision,
        members,
        links,
        configured,
        elsewhere,
    )
    chain = [*kept, Part(position, tracker.mark(), members)]
    return Taken(chain, increments.encode(increment), model, tables)


async def needs(log: Log, position: Position) -> list[Position]:
    """Return the checkpoints that one builds on directly; none if it is damaged."""
    try:
        increment = increments.decode(await log.load(position))
    except Damaged:
        return []
    return [x for x in (increment.base, await _tables_of(log, increment)) if x]


async def _tables_of(log: Log, increment: Increment) -> Position | None:
    if not snapshots.lacks_tables(increment.snapshot):
        return None
    return increment.tables or min(await log.checkpoints())


async def load(log: Log, position: Position, pool: Pool, options: Options) -> Loaded:
    """Return what a checkpoint holds; raise Damaged or NestrackError if it can't be used."""
    found = {position: increments.decode(await log.load(position))}
    while base := found[min(found)].base:
        if base >= min(found):
            raise Damaged("it builds on a later one")
        found[base] = increments.decode(await log.load(base))
    parts = sorted(found.items())
    *earlier, newest = (increment.snapshot for _, increment in parts)
    if tables := await _tables_of(log, found[position]):
        holder = increments.decode(await log.load(tables)).snapshot
        newest = snapshots.with_tables_of(holder, newest)
    tracker = await pool.run(partial(restore, newest, options, earlier))
    if tracker.index != position.rows:
        raise Damaged(f"it holds index {tracker.index}")
    tables = (tables or position) if tracker.model.large_tables else None
    if tracker.fleet is None:
        return Loaded(tracker, None, [Part(position)], tables)
    heads = Heads()
    for _, increment in parts:
        heads.merge(increment.heads)
        heads.configured += increment.configured
    # Without its sources, a mark makes the next checkpoint hold them all, which does no harm.
    chain = [Part(at, Mark(old.revision, {}, at.rows), old.members) for at, old in parts[:-1]]
    chain.append(Part(position, tracker.mark(), found[position].members))
    return Loaded(tracker, heads, chain, tables)


def restore(snapshot: bytes, options: Options, earlier: Sequence[bytes] = ()) -> Tracker:
    """Return the tracker in a snapshot, if it is within the server's limits."""
    tracker = Tracker.restore(snapshot, model_limits(options), earlier=earlier)
    check_tracker(tracker, options)
    return tracker
