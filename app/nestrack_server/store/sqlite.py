"""The default engine: one SQLite file in a folder that only one server may use."""

import asyncio
import logging
import sqlite3
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from sqlite3 import Connection
from typing import Any
from weakref import WeakValueDictionary

from nestrack_server.common.errors import (
    Exists,
    Refusal,
    StartupError,
    TooMany,
    Unavailable,
)
from nestrack_server.store import schema
from nestrack_server.store.database import Database, empty_log
from nestrack_server.store.interface import Header, Log, Position, Store
from nestrack_server.store.locks import FolderLock, WriteLock
from nestrack_server.store.reclaiming import Reclaimer
from nestrack_server.store.sqlite_log import (
    KEY_OF_UID,
    PART,
    SQLiteLog,
    added_values,
    blob,
    put_part,
    save,
)
from nestrack_server.store.zones import ZoneMap

logger = logging.getLogger("nestrack.store")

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
            if not await self._database.read(schema.is_current):
                await self._upgrade()
        except (OSError, sqlite3.Error, Refusal, StartupError) as error:
            await self.close()
            raise StartupError(f"can't open the store in {self._folder}: {error}") from None
        self._reclaimer.start([key for key, id in debris if self._owns(id)])

    async def _upgrade(self) -> None:
        """Bring a store to format 3. On a full disk that waits for the first write with room."""
        try:
            await self._database.write(schema.upgrade)
        except Unavailable:
            self._database.before_adding = schema.upgrade
            return
        sql = f"SELECT {_HEADER} FROM sessions WHERE tenant NOT NULL AND durable"
        if headers := await self._database.query(sql):
            logger.info("Upgrading the store to format %d: indexing its history", schema.VERSION)
        for log in map(self.log, map(_header, headers)):
            with suppress(Refusal):  # A session's first query by time makes what is missing.
                await ZoneMap(log, await log.tail() or Position(0, 0)).complete()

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
                put_part(db, key, origin[0], 0, origin[1])

        def reveal(db: Connection) -> None:
            check(db)
            db.execute("UPDATE sessions SET tenant=? WHERE key=?", (header.tenant, key))

        size = len(header.summary) + 1
        if origin is None or len(origin[1]) <= PART:
            await self._database.write(at_once, size=size + len(origin[1] if origin else b""))
            return
        key = await self._database.write(lambda db: add(db, None), size=size)
        try:
            await save(self._database, key, *origin, check=lambda: None)
            await self._database.write(reveal)
        except Refusal:
            self._reclaimer.start([key])
            raise

    async def get(self, tenant: str, id: str) -> Header | None:
        sql = f"SELECT {_HEADER} FROM sessions WHERE tenant=? AND id=?"
        return next(map(_header, await self._database.query(sql, tenant, id)), None)

    async def notes(self, name: str) -> list[bytes]:
        sql = "SELECT data FROM notes JOIN sessions ON key=session WHERE name=? AND tenant NOT NULL"
        return await added_values(self._database, sql, name)

    async def page(self, tenant: str, after: str, limit: int) -> list[Header]:
        sql = f"SELECT {_HEADER} FROM sessions WHERE tenant=? AND id>? ORDER BY id LIMIT ?"
        return list(map(_header, await self._database.query(sql, tenant, after, limit)))

    async def tenants(self) -> list[str]:
        sql = "SELECT DISTINCT tenant FROM sessions WHERE tenant NOT NULL"
        return [tenant for (tenant,) in await self._database.query(sql)]

    async def delete(self, header: Header, gone: Callable[[], object] = lambda: None) -> None:
        def hide(db: Connection) -> list[int]:
            self._writers.pop(header.uid, None)
            db.execute("UPDATE sessions SET tenant=NULL WHERE uid=?", (header.uid,))
            return [key for (key,) in db.execute(KEY_OF_UID, (header.uid,))]

        cleared = self._reclaimer.start(await self._database.write(hide))
        gone()
        await asyncio.wait([cleared], timeout=_DELETE_SECONDS)

    def log(self, header: Header) -> Log:
        return SQLiteLog(self._database, self._reclaimer, header.uid, self._writers)

    async def remember(self, name: str, value: str) -> str:
        sql = "INSERT OR IGNORE INTO facts VALUES (?, ?)"
        await self._database.write(lambda db: db.execute(sql, (name, value)).rowcount)
        return await self.recall(name) or value

    async def recall(self, name: str) -> str | None:
        """Return what `remember` keeps under `name`, if anything."""
        rows = await self._database.query("SELECT value FROM facts WHERE name=?", name)
        return str(rows[0][0]) if rows else None


def _header(row: Any) -> Header:
    return Header(row[0], row[1], row[2], bool(row[3]), blob(row[4]))
