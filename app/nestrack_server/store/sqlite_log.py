"""One session's batches, checkpoints, zones and notes in SQLite."""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, closing
from functools import partial
from sqlite3 import Connection
from time import monotonic
from typing import Any, cast
from weakref import WeakValueDictionary

from nestrack_server.common.errors import Damaged, Moved
from nestrack_server.store import reclaiming, schema
from nestrack_server.store.database import Database, Inserts
from nestrack_server.store.interface import Batch, Editor, Log, Position, Sliceable, Visitor
from nestrack_server.store.reclaiming import Reclaimer

PART = 2**20  # Checkpoints are written in parts, so that other sessions' rows get in between.
_PAGE_BYTES = 2**18
KEY_OF_UID = "SELECT key FROM sessions WHERE uid=?"
_OF_SESSION = f"session=({KEY_OF_UID})"


class SQLiteLog(Log):
    """Only this process writes the session, so a claim is an entry in `writers`, not a write."""

    def __init__(
        self,
        database: Database,
        reclaimer: Reclaimer,
        uid: str,
        writers: "WeakValueDictionary[str, Log]",
    ) -> None:
        self._database = database
        self._reclaimer = reclaimer
        self._uid = uid
        self._writers = writers
        self._key = 0
        self._trimming_before: Position | None = None

    async def claim(self) -> None:
        def take(db: Connection) -> None:
            row = db.execute(f"{KEY_OF_UID} AND tenant NOT NULL", (self._uid,)).fetchone()
            if row is None:
                raise Moved("the session was deleted")
            self._key = row[0]
            self._writers[self._uid] = self

        await self._database.write(take)

    def _check(self) -> None:
        if self._writers.get(self._uid) is not self:
            raise Moved("the session has a newer writer, or was deleted")

    async def confirm(self) -> None:
        self._check()

    async def append(self, batch: Batch, *, frees: bool = False) -> None:
        key, (number, rows) = self._key, batch.end
        seqs = [(key, source, seq, rows, number) for source, seq in batch.last_seqs.items()]
        inserts: Inserts = {
            "INSERT INTO batches": [(key, rows, number, batch.data)],
            "REPLACE INTO seqs": seqs,  # A source that was forgotten may use a seq again.
        }

        def prepare(db: Connection) -> None:
            self._check()
            if before := self._trimming_before:
                reclaiming.keep_pace(db, key, before, len(batch.data))

        await self._database.write(prepare, inserts, 0 if frees else len(batch.data))

    async def tail(self) -> Position | None:
        sql = (
            f"SELECT number, rows FROM batches WHERE {_OF_SESSION} "
            "ORDER BY rows DESC, number DESC LIMIT 1"
        )
        return next(map(Position._make, await self._database.query(sql, self._uid)), None)

    async def read(self, since: int) -> AsyncGenerator[Batch, None]:
        sql = (
            f"SELECT number, rows, data FROM batches WHERE {_OF_SESSION} "
            "AND (rows, number) > (?, ?) ORDER BY rows, number"
        )
        after = Position(-1, since)

        def page(db: Connection) -> tuple[list[Batch], bool]:
            batches, size = [], 0
            with closing(db.execute(sql, (self._uid, after.rows, after.number))) as cursor:
                for row in cursor:
                    batches.append(_batch(row))
                    size += len(batches[-1].data)
                    if size >= _PAGE_BYTES:
                        return batches, True
            return batches, False

        more = True
        while more:
            batches, more = await self._database.read(page)
            for batch in batches:
                after = batch.end
                yield batch

    async def visit(self, index: int, visitor: Visitor) -> None:
        sql = (
            f"SELECT rowid, number, rows FROM batches WHERE {_OF_SESSION} AND rows>=? "
            "ORDER BY rows, number LIMIT 1"
        )

        def walk(db: Connection) -> None:
            db.execute("BEGIN")  # Or a batch could be trimmed between finding and opening it.
            with db:
                at = index
                while at and (found := db.execute(sql, (self._uid, at)).fetchone()):
                    with db.blobopen("batches", "data", found[0], readonly=True) as data:
                        at = visitor(at, Position(*found[1:]), cast(Sliceable, data))

        await self._database.read(walk)

    async def find(self, source: str, seq: int) -> Batch | None:
        sql = (
            "SELECT number, rows, data FROM seqs JOIN batches USING (session, rows, number) "
            f"WHERE {_OF_SESSION} AND source=? AND seq>=? ORDER BY seq LIMIT 1"
        )
        return next(map(_batch, await self._database.query(sql, self._uid, source, seq)), None)

    async def trim(self, before: int, number: int = 0) -> None:
        self._trimming_before = end = Position(number, before)
        try:
            await reclaiming.trim(self._database, self._key, end, self._check)
        finally:
            self._trimming_before = None

    async def rewrite(self, start: Position, end: Position, edit: Editor) -> None:
        def put(edited: list[tuple[Any, ...]], db: Connection) -> None:
            self._check()
            db.executemany(
                "UPDATE batches SET data=? WHERE session=? AND number=? AND rows=?", edited
            )

        edited, size = [], 0
        async with aclosing(self.read(start.rows)) as batches:
            async for batch in batches:
                if batch.end > end:
                    break
                if batch.end >= start and (data := await edit(batch)):
                    edited.append((data, self._key, *batch.end))
                    size += len(data) + 8192
                    if size > _PAGE_BYTES:
                        began = monotonic()
                        await self._database.write(partial(put, edited))
                        await self._database.give_way(began)
                        edited, size = [], 0
        await self._database.write(partial(put, edited))

    async def scrub(self) -> None:
        await self._reclaimer.start([])

    async def add_zones(self, until: int, data: bytes) -> None:
        sql = "INSERT INTO zones SELECT key, ?, ? FROM sessions WHERE uid=? AND tenant NOT NULL"
        values = until, data, self._uid
        await self._database.write(lambda db: db.execute(sql, values).rowcount, size=len(data))

    async def zones(self) -> list[bytes]:
        sql = f"SELECT data FROM zones WHERE {_OF_SESSION}"
        return await added_values(self._database, sql, self._uid)

    async def put_note(self, name: str, data: bytes) -> None:
        def put(db: Connection) -> None:
            self._check()
            schema.upgrade(db)
            if data:
                db.execute("REPLACE INTO notes VALUES (?, ?, ?)", (name, self._key, data))
            else:
                db.execute("DELETE FROM notes WHERE session=? AND name=?", (self._key, name))

        await self._database.write(put)

    async def note(self, name: str) -> bytes:
        sql = f"SELECT data FROM notes WHERE {_OF_SESSION} AND name=?"
        return b"".join(await added_values(self._database, sql, self._uid, name))

    async def save(self, position: Position, checkpoint: bytes, *, frees: bool = False) -> None:
        await save(self._database, self._key, position, checkpoint, self._check, frees)

    async def checkpoints(self) -> list[Position]:
        sql = (
            f"SELECT number, rows FROM checkpoints WHERE {_OF_SESSION} AND part=0 "
            "ORDER BY number DESC"
        )
        return list(map(Position._make, await self._database.query(sql, self._uid)))

    async def load(self, position: Position) -> bytes:
        def join(db: Connection) -> bytes:
            sql = f"SELECT data FROM checkpoints WHERE {_OF_SESSION} AND number=? ORDER BY part"
            parts = db.execute(sql, (self._uid, position.number)).fetchall()
            if not parts:
                raise Damaged(f"the checkpoint at index {position.rows} is missing")
            return b"".join(blob(data) for (data,) in parts)

        return await self._database.read(join)

    async def discard(self, position: Position) -> None:
        number = position.number
        await reclaiming.discard(self._database, self._key, number, number, self._check)


def blob(value: object) -> bytes:
    """Damage can change a value's type; the checksum of whoever reads it then fails."""
    return value if isinstance(value, bytes) else b""


async def added_values(database: Database, sql: str, *values: str) -> list[bytes]:
    """Query a table of format 3, which an older store lacks for as long as its disk is full."""

    def query(db: Connection) -> list[bytes]:
        return [blob(x) for (x,) in db.execute(sql, values)] if schema.is_current(db) else []

    return await database.read(query)


def _batch(row: Any) -> Batch:
    return Batch(Position(row[0], row[1]), {}, blob(row[2]))


def put_part(db: Connection, key: int, position: Position, part: int, data: bytes) -> None:
    db.execute("INSERT INTO checkpoints VALUES (?, ?, ?, ?, ?)", (key, *position, part, data))


async def save(
    database: Database,
    key: int,
    position: Position,
    data: bytes,
    check: Callable[[], None],
    frees: bool = False,
) -> None:
    """Write the parts last to first: a checkpoint is listed only once it has part 0."""
    last = max(len(data) - 1, 0) // PART

    def put(db: Connection) -> None:
        check()
        if part == last:  # Also clear what an interrupted save left behind.
            db.execute(
                "DELETE FROM checkpoints WHERE session=?1 AND (number=?2 OR number NOT IN "
                "(SELECT number FROM checkpoints WHERE session=?1 AND part=0))",
                (key, position.number),
            )
        put_part(db, key, position, part, data[part * PART : (part + 1) * PART])

    for part in range(last, -1, -1):  # noqa: B007
        await database.write(put, size=0 if frees else min(len(data) + 1, PART))
