"""Deleting in small steps, and giving the freed pages back to the file system.

Each step is one short commit, so other sessions' rows get in between. SQLite overwrites what it
deletes, but old pages stay in its write-ahead log until `Reclaimer` has emptied that.
"""

import asyncio
import logging
from collections.abc import Callable
from sqlite3 import Connection
from time import monotonic

from nestrack_server.common.errors import Refusal, Unavailable
from nestrack_server.common.options import KIB, MIB
from nestrack_server.store import schema
from nestrack_server.store.database import Database, empty_log
from nestrack_server.store.interface import Position
from nestrack_server.store.space import pragma

logger = logging.getLogger("nestrack.store")

LAST = 2**63 - 1
_STEP_ROWS, _STEP_BYTES, _STEP_PAGES = 500, 512 * KIB, 256
_SMALL_STORE = 32 * MIB  # One that can be rewritten while rows wait.
_RETRY_SECONDS = 2
Check = Callable[[], None]


def _first(table: str, where: str, order: str, size: int | str = _STEP_BYTES) -> str:
    """Return a statement that deletes about `size` bytes of rows, and at least one."""
    return f"""
        DELETE FROM {table} WHERE rowid IN (SELECT id FROM (
            SELECT id, sum(size) OVER (ROWS UNBOUNDED PRECEDING) - size AS before FROM (
                SELECT rowid AS id, ifnull(length(data), 0) AS size FROM {table}
                WHERE session=?1 AND {where} ORDER BY {order} LIMIT {_STEP_ROWS})
        ) WHERE before < {size})"""


_BATCHES = _first("batches", "(rows, number) < (?2, ?3)", "rows, number", "?4")
_ZONES = _first("zones", "rows < ?2", "rows")
_CHECKPOINTS = _first("checkpoints", "number BETWEEN ?2 AND ?3", "number, part")
# Within a source `rows` rises with `seq`, so each one's oldest entries are found without a scan.
_SEQS = f"""
    WITH RECURSIVE sources(name) AS (
        SELECT min(source) FROM seqs WHERE session=?1 UNION ALL
        SELECT (SELECT min(source) FROM seqs WHERE session=?1 AND source>name)
        FROM sources WHERE name NOT NULL)
    SELECT source, seq FROM sources CROSS JOIN seqs ON session=?1 AND source=name AND seq < ifnull(
        (SELECT seq FROM seqs WHERE session=?1 AND source=name AND (rows, number) >= (?2, ?3)
         ORDER BY seq LIMIT 1), 1e19)
    LIMIT {_STEP_ROWS}"""


async def delete_all(database: Database, sql: str, values: tuple[int, ...], check: Check) -> None:
    """Repeat a statement until it deletes nothing."""

    def some(db: Connection) -> int:
        check()
        return db.execute(sql, values).rowcount

    began = monotonic()
    is_bulk = await database.write(some)
    while is_bulk and await database.write(some):  # One step, as for most checkpoints, is no bulk.
        await database.give_way(began)
        began = monotonic()


async def trim(database: Database, key: int, before: Position, check: Check) -> None:
    values = key, before.rows, before.number
    await delete_all(database, _BATCHES, (*values, _STEP_BYTES), check)
    seqs = f"DELETE FROM seqs WHERE session=?1 AND (source, seq) IN ({_SEQS})"
    await delete_all(database, seqs, values, check)
    if await database.read(schema.is_current):
        await delete_all(database, _ZONES, values[:2], check)


def keep_pace(db: Connection, key: int, before: Position, added: int) -> None:
    """Help a `trim` by twice the bytes that its session adds. Giving way, it could fall behind."""
    db.execute(_BATCHES, (key, before.rows, before.number, 2 * added))


async def discard(database: Database, key: int, low: int, high: int, check: Check) -> None:
    await delete_all(database, _CHECKPOINTS, (key, low, high), check)


class Reclaimer:
    """Clears hidden sessions away and shrinks the file, and tries again for as long as it fails."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._hidden: list[int] = []
        self._waiting: list[asyncio.Future[Refusal | None]] = []
        self._task: asyncio.Task[None] | None = None

    def start(self, hidden: list[int]) -> "asyncio.Future[Refusal | None]":
        """Begin with these sessions' keys. The future gets the first attempt's error, or None."""
        self._hidden += hidden
        self._waiting.append(done := asyncio.get_running_loop().create_future())
        self._task = self._task or asyncio.create_task(self._run())
        return done

    def stop(self) -> None:
        """What is left is found at the next start."""
        if self._task:
            self._task.cancel()

    async def _run(self) -> None:
        failure: Refusal | None = None
        while self._waiting or failure:
            waiting, self._waiting = self._waiting, []
            try:
                await self._attempt()
                failure = None
            except Refusal as error:
                if not failure:
                    logger.warning("Deleted data is still on disk, for now: %s", error.detail)
                failure = error
            for done in waiting:
                if not done.done():
                    done.set_result(failure)
            if failure and not self._waiting:
                await asyncio.sleep(_RETRY_SECONDS)
        self._task = None

    async def _attempt(self) -> None:
        database = self._database
        while self._hidden:
            await self._sweep(self._hidden[0])
            del self._hidden[0]
        began = monotonic()
        while await database.maintain(self._shrink):
            await database.give_way(began)
            began = monotonic()
        for pause in (0.01, 0.05, 0.2, 0):
            if await database.maintain(empty_log):
                return
            await asyncio.sleep(pause)
        raise Unavailable("a reader, such as a backup, is using the store's write-ahead log")

    async def _sweep(self, key: int) -> None:
        database = self._database
        await trim(database, key, Position(LAST, LAST), check=lambda: None)
        await discard(database, key, 0, LAST, check=lambda: None)

        def finish(db: Connection) -> None:
            if schema.is_current(db):
                db.execute("DELETE FROM notes WHERE session=?", (key,))
            db.execute("DELETE FROM sessions WHERE key=?", (key,))

        await database.write(finish)

    def _shrink(self, db: Connection) -> bool:
        """Give some free pages back, and tell whether to go on."""
        if not schema.can_shrink(db):
            schema.make_shrinkable(db, min(self._database.space.free, 2 * _SMALL_STORE))
            return False
        free = pragma(db, "freelist_count")
        if free:
            db.executescript(f"PRAGMA incremental_vacuum({_STEP_PAGES})")
        return free > _STEP_PAGES
