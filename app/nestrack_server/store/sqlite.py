"""The default engine: one SQLite file in a folder that only one server may use."""

import asyncio
import sqlite3
from collections.abc import AsyncGenerator, Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from sqlite3 import Connection
from typing import Any, cast
from weakref import WeakValueDictionary

from nestrack_server.common.errors import Damaged, Exists, Moved, Refusal, StartupError, TooMany
from nestrack_server.store import reclaiming, schema
from nestrack_server.store.database import Database, Inserts, empty_log
from nestrack_server.store.interface import Batch, Header, Log, Position, Sliceable, Store, Visitor
from nestrack_server.store.locks import FolderLock, WriteLock
from nestrack_server.store.reclaiming import Reclaimer

_PART = 2**20  # Checkpoints are written in parts, so that other sessions' rows get in between.
_PAGE_BYTES = 2**18
_DELETE_SECONDS = 10  # After which a deleted session is cleared away in the background.
_HEADER = "tenant, id, uid, durable, summary"


class SQLiteStore(Store):
    """With `sync` off, commits survive a killed process but the last few may not a power cut.

    Several processes may have it open if each has an `owns`, which says by their ids which sessions
    it alone creates, writes and deletes. One of them takes the folder's lock for all.
    """

    def __init__(
        self, folder: Path, *, sync: bool = True, owns: Callable[[str], bool] | None = None
    ) -> None:
        self._folder = folder
        self._owns = owns or (lambda id: True)
        turns = WriteLock(folder) if owns else None
        self._database = Database(folder / schema.FILE, sync=sync, lock=turns)
        self.lock = FolderLock(folder)
        self._writers: WeakValueDictionary[str, Log] = WeakValueDictionary()
        self._reclaimer = Reclaimer(self._database)

    async def open(self, *, lock: bool = True) -> None:
        try:
            if lock:
                self.lock.acquire()
                (self._folder / schema.FILE).touch(mode=0o600)
            self._database.start(partial(self._prepare, is_first=lock))
            debris = await self._database.query("SELECT key, id FROM sessions WHERE tenant IS NULL")
        except (OSError, sqlite3.Error, Refusal, StartupError) as error:
            await self.close()
            raise StartupError(f"can't open the store in {self._folder}: {error}") from None
        self._reclaimer.start([key for key, id in debris if self._owns(id)])

    def _prepare(self, db: Connection, is_first: bool) -> None:
        schema.prepare(db)
        if is_first and not schema.can_shrink(db):
            schema.make_shrinkable(db, self._database.space.free)
            empty_log(db)
        db.create_function("owned", 1, self._owns)
        with suppress(sqlite3.OperationalError):  # A full disk must not keep history from readers.
            db.execute("DELETE FROM sessions WHERE NOT durable AND owned(id)")

    async def close(self) -> None:
        self._reclaimer.stop()
        await self._database.close()
        self.lock.release()

    async def ready(self) -> bool:
        return self._database.is_open

    async def create(
        self, header: Header, origin: tuple[Position, bytes] | None, limit: int
    ) -> None:
        def add(db: Connection, tenant: str | None) -> int:
            values = (tenant, *header[1:])
            sql = f"INSERT INTO sessions ({_HEADER}) VALUES (?, ?, ?, ?, ?)"
            return db.execute(sql, values).lastrowid or 0

        def check(db: Connection) -> None:
            if db.execute("SELECT 1 FROM sessions WHERE tenant=? AND id=?", header[:2]).fetchall():
                raise Exists(f"there is already a session called {header.id!r}")
            sql = "SELECT count(*) FROM sessions WHERE tenant=?"
            if db.execute(sql, header[:1]).fetchone()[0] >= limit:
                raise TooMany(f"the limit of {limit} sessions is reached (--max-sessions)")

        def at_once(db: Connection) -> None:
            check(db)
            key = add(db, header.tenant)
            if origin:
                _put_part(db, key, origin[0], 0, origin[1])

        def reveal(db: Connection) -> None:
            check(db)
            db.execute("UPDATE sessions SET tenant=? WHERE key=?", (header.tenant, key))

        size = len(header.summary) + 1
        if origin is None or len(origin[1]) <= _PART:
            await self._database.write(at_once, size=size + len(origin[1] if origin else b""))
            return
        key = await self._database.write(lambda db: add(db, None), size=size)
        try:
            await _save(self._database, key, *origin, check=lambda: None)
            await self._database.write(reveal)
        except Refusal:
            self._reclaimer.start([key])
            raise

    async def get(self, tenant: str, id: str) -> Header | None:
        sql = f"SELECT {_HEADER} FROM sessions WHERE tenant=? AND id=?"
        return next(map(_header, await self._database.query(sql, tenant, id)), None)

    async def page(self, tenant: str, after: str, limit: int) -> list[Header]:
        sql = f"SELECT {_HEADER} FROM sessions WHERE tenant=? AND id>? ORDER BY id LIMIT ?"
        return list(map(_header, await self._database.query(sql, tenant, after, limit)))

    async def tenants(self) -> list[str]:
        sql = "SELECT DISTINCT tenant FROM sessions WHERE tenant NOT NULL"
        return [tenant for (tenant,) in await self._database.query(sql)]

    async def delete(self, header: Header) -> None:
        def hide(db: Connection) -> list[int]:
            self._writers.pop(header.uid, None)
            db.execute("UPDATE sessions SET tenant=NULL WHERE uid=?", (header.uid,))
            return [key for (key,) in db.execute(_KEY, (header.uid,))]

        cleared = self._reclaimer.start(await self._database.write(hide))
        await asyncio.wait([cleared], timeout=_DELETE_SECONDS)

    def log(self, header: Header) -> Log:
        return _SQLiteLog(self._database, header.uid, self._writers)

    async def remember(self, name: str, value: str) -> str:
        await _change(self._database, "INSERT OR IGNORE INTO facts VALUES (?, ?)", (name, value))
        return await self.recall(name) or value

    async def recall(self, name: str) -> str | None:
        """Return what `remember` keeps under `name`, if anything."""
        rows = await self._database.query("SELECT value FROM facts WHERE name=?", name)
        return str(rows[0][0]) if rows else None


_KEY = "SELECT key FROM sessions WHERE uid=?"
_OF_SESSION = f"session=({_KEY})"


class _SQLiteLog(Log):
    """Only this process writes the session, so a claim is an entry in `writers`, not a write."""

    def __init__(self, database: Database, uid: str, writers: "WeakValueDictionary[str, Log]"):
        self._database = database
        self._uid = uid
        self._writers = writers
        self._key = 0

    async def claim(self) -> None:
        def take(db: Connection) -> None:
            row = db.execute(f"{_KEY} AND tenant NOT NULL", (self._uid,)).fetchone()
            if row is None:
                raise Moved("the session was deleted")
            self._key = row[0]
            self._writers[self._uid] = self

        await self._database.write(take)

    def _check(self, db: Connection | None = None) -> None:
        if self._writers.get(self._uid) is not self:
            raise Moved("the session has a newer writer, or was deleted")

    async def confirm(self) -> None:
        self._check()

    async def append(self, batch: Batch) -> None:
        key, (number, rows) = self._key, batch.end
        inserts: Inserts = {
            "batches": [(key, rows, number, batch.data)],
            "seqs": [(key, source, seq, rows, number) for source, seq in batch.last_seqs.items()],
        }
        await self._database.write(self._check, inserts, len(batch.data))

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

    async def trim(self, before: int) -> None:
        await reclaiming.trim(self._database, self._key, Position(0, before), self._check)

    async def save(self, position: Position, checkpoint: bytes) -> None:
        await _save(self._database, self._key, position, checkpoint, self._check)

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
            return b"".join(_blob(data) for (data,) in parts)

        return await self._database.read(join)

    async def discard(self, position: Position) -> None:
        number = position.number
        await reclaiming.discard(self._database, self._key, number, number, self._check)


def _blob(value: object) -> bytes:
    """Damage can change a value's type; the checksum of whoever reads it then fails."""
    return value if isinstance(value, bytes) else b""


def _header(row: Any) -> Header:
    return Header(row[0], row[1], row[2], bool(row[3]), _blob(row[4]))


def _batch(row: Any) -> Batch:
    return Batch(Position(row[0], row[1]), {}, _blob(row[2]))


async def _change(
    database: Database, sql: str, values: tuple[Any, ...], check: Callable[[], None] = lambda: None
) -> int:
    """Commit one statement, and return how many rows it changed."""

    def run(db: Connection) -> int:
        check()
        return db.execute(sql, values).rowcount

    return await database.write(run)


def _put_part(db: Connection, key: int, position: Position, part: int, data: bytes) -> None:
    db.execute("INSERT INTO checkpoints VALUES (?, ?, ?, ?, ?)", (key, *position, part, data))


async def _save(
    database: Database, key: int, position: Position, data: bytes, check: Callable[[], None]
) -> None:
    """Write the parts last to first: a checkpoint is listed only once it has part 0."""
    last = max(len(data) - 1, 0) // _PART

    def put(db: Connection) -> None:
        check()
        if part == last:  # Also clear what an interrupted save left behind.
            db.execute(
                "DELETE FROM checkpoints WHERE session=?1 AND (number=?2 OR number NOT IN "
                "(SELECT number FROM checkpoints WHERE session=?1 AND part=0))",
                (key, position.number),
            )
        _put_part(db, key, position, part, data[part * _PART : (part + 1) * _PART])

    for part in range(last, -1, -1):  # noqa: B007
        await database.write(put, size=min(len(data) + 1, _PART))
