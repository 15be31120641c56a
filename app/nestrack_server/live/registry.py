"""Every session: creating and deleting them, and bringing them in and out of memory."""

import asyncio
import logging
import math
import secrets
import time
from contextlib import suppress
from time import perf_counter
from weakref import WeakValueDictionary

from nestrack import Tracker
from nestrack_server.common.errors import Damaged, Exists, Moved, NotFound, Refusal
from nestrack_server.common.options import Options
from nestrack_server.common.tasks import each
from nestrack_server.live.budget import Budget
from nestrack_server.live.journal import Journal
from nestrack_server.live.loader import Context
from nestrack_server.live.placement import Key, Placement
from nestrack_server.live.pools import Pools
from nestrack_server.live.session import Session
from nestrack_server.live.summary import Summary
from nestrack_server.live.upkeep import Agenda
from nestrack_server.store import Header, Position, Store
from nestrack_server.store.interface import AGENDA, NOTES, SUMMARY

logger = logging.getLogger("nestrack.session")

_AGENDA_SECONDS = 20  # Between looks at what the other servers of a cluster may have left.
_RETRY_SECONDS = 5


class Registry:
    """The stored sessions, and the `Residents` among them."""

    def __init__(self, store: Store, placement: Placement, pools: Pools, options: Options) -> None:
        self._store = store
        self._placement = placement
        self._options = options
        budget = Budget(options, placement.tally, lambda: placement.make_room(self))
        self._context = Context(options, pools, budget)
        self._sessions: dict[Key, Session] = {}
        self._locks: WeakValueDictionary[Key, asyncio.Lock] = WeakValueDictionary()
        self._due: dict[Key, float] = {}  # When sessions that aren't resident have work to do.
        self._stopping = False

    async def create(self, tenant: str, id: str | None, tracker: Tracker, durable: bool) -> Header:
        """Store a new session. A durable one is loaded at its first use, by whoever runs it."""
        summary = Summary.of(tracker)
        id = id or self._new_id()
        header = Header(tenant, id, secrets.token_hex(16), durable, summary.encode())
        start = Position(0, tracker.index)
        self._context.budget.check(summary.memory)
        if durable:
            origin = start, await self._context.pools.chores.run(tracker.snapshot)
            await self._store.create(header, origin, self._options.max_sessions)
        else:
            await self._create_here(header, tracker, start)
        logger.info("Session %s created: %s, %d states", id, summary.kind, len(summary.states))
        return header

    def _new_id(self) -> str:
        while not self._placement.owns(id := secrets.token_hex(8)):
            pass
        return id

    async def _create_here(self, header: Header, tracker: Tracker, start: Position) -> None:
        key = header.tenant, header.id
        async with self._lock(key):
            if await self._store.get(*key):
                raise Exists(f"there is already a session called {header.id!r}")
            await self._placement.hold(key)
            journal = Journal(None, start, self._options)
            session = Session(header, journal, self._context, self._forget, {})
            try:
                await session.adopt(tracker)
                await self._store.create(header, None, self._options.max_sessions)
            except BaseException:
                session.close(Moved("the session was not created"))
                self._placement.released(key)
                raise
            self._sessions[key] = session

    async def get(self, key: Key) -> Session:
        """Return a session, making it resident. Its tracker is loaded only when it is needed."""
        if key not in self._sessions:
            async with self._lock(key):
                if key not in self._sessions:
                    self._sessions[key] = await self._open(key)
        session = self._sessions[key]
        session.last_used = perf_counter()
        return session

    async def _open(self, key: Key) -> Session:
        if self._stopping:
            raise Moved("the server is stopping")
        header = await self._header(key)
        await self._placement.hold(key)
        try:
            if not header.durable:  # It went with the server that ran it.
                await self._store.delete(header)
                raise _absent(key)
            journal = await Journal.claim(log := self._store.log(header), self._options)
            notes = dict(zip(NOTES, await each(log.note, NOTES), strict=True))
            return Session(header, journal, self._context, self._forget, notes)
        except BaseException:
            self._placement.released(key)
            raise

    async def _header(self, key: Key) -> Header:
        header = await self._store.get(*key)
        if header is None:
            raise _absent(key)
        return header

    async def delete(self, key: Key) -> None:
        async with self._lock(key):
            header = await self._header(key)
            session = self._sessions.get(key)
            if session:
                session.deleting = True

            def close() -> None:
                if session:
                    session.close(_absent(key))

            try:
                await self._store.delete(header, close)
            finally:
                if session:
                    session.deleting = False
        logger.info("Session %s deleted", header.id)

    async def index(self, header: Header) -> int | None:
        """Return how many rows a session has, without making it resident; None if unknown."""
        if session := self._sessions.get((header.tenant, header.id)):
            return session.index
        if not header.durable:
            return None
        log = self._store.log(header)
        end = await log.tail() or max(await log.checkpoints(), default=None)
        return end.rows if end else None

    async def summary(self, header: Header) -> Summary:
        """Return a session's present summary, without making it resident."""
        if session := self._sessions.get((header.tenant, header.id)):
            return session.summary
        newer = await self._store.log(header).note(SUMMARY) if header.durable else b""
        return Summary.read(header, newer)

    def _lock(self, key: Key) -> asyncio.Lock:
        return self._locks.setdefault(key, asyncio.Lock())

    def _forget(self, session: Session) -> None:
        key = session.header.tenant, session.header.id
        if self._sessions.get(key) is session:
            del self._sessions[key]
            self._placement.released(key)
            if session.header.durable and (due := session.upkeep.agenda.due) < math.inf:
                self._due[key] = due or time.time() + _RETRY_SECONDS

    def resident(self) -> list[Key]:
        return list(self._sessions)

    def resident_index(self, key: Key) -> int | None:
        return self._sessions[key].index if key in self._sessions else None

    def next_to_unload(self) -> tuple[bool, float] | None:
        session = self._context.budget.least_needed()
        return (session.busy, session.last_used) if session else None

    async def unload_one(self) -> None:
        if session := self._context.budget.least_needed():
            await session.unload()

    def movable(self, key: Key) -> bool:
        return key not in self._sessions or self._sessions[key].header.durable

    async def release(self, key: Key) -> None:
        if session := self._sessions.get(key):
            reason = Moved("the server is stopping" if self._stopping else "the session is moving")
            with suppress(Refusal, TimeoutError):
                async with asyncio.timeout(self._options.grace):
                    await session.finish(reason)
            session.close(reason)

    def drop(self, key: Key) -> None:
        if session := self._sessions.get(key):
            session.close(Moved("another server has taken the session over"))

    async def stop(self) -> None:
        """Release every session, and open no more."""
        self._stopping = True
        await asyncio.gather(*map(self.release, self.resident()))

    async def keep_house(self) -> None:
        """For ever: unload idle sessions, and keep the logs in memory to their share."""
        while True:
            await asyncio.sleep(min(self._options.idle / 2, 2))
            for session in list(self._sessions.values()):
                if not session.header.durable:
                    session.journal.room = self._context.budget.log_room
                    session.journal.recent.shrink(session.journal.room)
                elif not session.busy and perf_counter() - session.last_used > self._options.idle:
                    if session.loaded:
                        await session.unload()
                    elif not (session.listeners or session.upkeep.erasing.locked()):
                        used = session.last_used
                        await session.upkeep.leave()
                        if session.last_used == used:
                            session.close(Moved("the session was idle"))

    async def keep_appointments(self) -> None:
        """For ever: open each session whose agenda says that it has work to do by itself."""
        next_look = 0.0
        while True:
            if time.time() >= next_look:
                with suppress(Refusal):
                    await self._read_agendas()
                    next_look = (
                        time.time() + _AGENDA_SECONDS if self._options.clustered else math.inf
                    )
            now = time.time()
            for key in [key for key, due in self._due.items() if due <= now]:
                del self._due[key]
                try:
                    if key not in self._sessions:
                        await self.get(key)
                except (NotFound, Moved, Damaged):  # Another server has it, or none can.
                    pass
                except Refusal:
                    self._due[key] = now + _RETRY_SECONDS
            await asyncio.sleep(0.5)

    async def _read_agendas(self) -> None:
        for agenda in filter(None, map(Agenda.decode, await self._store.notes(AGENDA))):
            if self._placement.owns(agenda.id):
                self._due[agenda.tenant, agenda.id] = agenda.due


def _absent(key: Key) -> NotFound:
    return NotFound(f"there is no session called {key[1]!r}")
