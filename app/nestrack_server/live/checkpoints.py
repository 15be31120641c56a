"""Taking and loading checkpoints. A fleet's form a chain: a whole one, and then changes.

A new link replaces those that are not over twice its size, so a chain is short and at most twice
as large as the fleet, and a member that stays silent is written again only a few times.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from nestrack import Tracker, snapshots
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


def worth_in_rows(tracker: Tracker, chain: Chain) -> int:
    """Return how many rows it takes for a fleet's next checkpoint to be small beside them."""
    if tracker.fleet is None:
        return 0
    mark = chain[-1].mark if chain else None
    return _ROWS_PER_CHANGE * tracker.fleet.changes(mark.revision if mark else 0)


def take(
    tracker: Tracker, heads: Heads | None, position: Position, chain: Chain
) -> tuple[Chain, bytes]:
    """Return the chain that a new checkpoint ends, and its bytes."""
    fleet = tracker.fleet
    if fleet is None or heads is None:
        return [Part(position)], tracker.snapshot(tables=False)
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
        tracker.snapshot(since=since, tables=False),
        base,
        fleet.revision,
        members,
        links,
        configured,
    )
    return [*kept, Part(position, tracker.mark(), members)], increments.encode(increment)


async def load(
    log: Log, position: Position, pool: Pool, options: Options
) -> tuple[Tracker, Heads | None, Chain]:
    """Return what a checkpoint holds; raise Damaged or NestrackError if it can't be used."""
    found = {position: increments.decode(await log.load(position))}
    while base := found[min(found)].base:
        if base >= min(found):
            raise Damaged("it builds on a later one")
        found[base] = increments.decode(await log.load(base))
    parts = sorted(found.items())
    *earlier, newest = (increment.snapshot for _, increment in parts)
    if snapshots.lacks_tables(newest):  # Only the session's first checkpoint has them.
        first = await log.load(min(await log.checkpoints()))
        newest = snapshots.with_tables_of(first, newest)
    tracker = await pool.run(partial(restore, newest, options, earlier))
    if tracker.index != position.rows:
        raise Damaged(f"it holds index {tracker.index}")
    if tracker.fleet is None:
        return tracker, None, [Part(position)]
    heads = Heads()
    for _, increment in parts:
        heads.merge(increment.heads)
        heads.configured += increment.configured
    # Without its sources, a mark makes the next checkpoint hold them all, which does no harm.
    chain = [Part(at, Mark(old.revision, {}), old.members) for at, old in parts[:-1]]
    return tracker, heads, [*chain, Part(position, tracker.mark(), found[position].members)]


def restore(snapshot: bytes, options: Options, earlier: Sequence[bytes] = ()) -> Tracker:
    """Return the tracker in a snapshot, if it is within the server's limits."""
    tracker = Tracker.restore(snapshot, model_limits(options), earlier=earlier)
    check_tracker(tracker, options)
    return tracker
