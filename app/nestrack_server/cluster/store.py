"""The JetStream engine: the sessions' headers here, their logs in `log`.

A session exists exactly while its header does. Its log is written before the header and purged
after it, and meanwhile a note says that the session is unsettled. If the server dies in between,
another one finds the note and clears the log away.
"""

import asyncio
import random
import time
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from weakref import WeakValueDictionary

import orjson

from nestrack_server.cluster.broker import PATIENCE, Broker
from nestrack_server.cluster.layout import Layout, token, untoken
from nestrack_server.cluster.log import JetStreamLog
from nestrack_server.cluster.stream import Message
from nestrack_server.common.errors import Damaged, Exists, Refusal, TooLarge, TooMany, Unavailable
from nestrack_server.common.options import Options
from nestrack_server.common.tasks import Background, each
from nestrack_server.store import Header, Position, Store

VERSION = 1
_ABANDONED = 24 * 3600  # Seconds after which nobody can still be at work on an unsettled session.

# Counting a tenant's sessions is slow. It is skipped while all the tenants together are further
# from the limit than the creations that 64 servers can have under way.
_UNCOUNTED = 8
_MARGIN = 64 * _UNCOUNTED


class JetStreamStore(Store):
    """See `Store`."""

    def __init__(self, options: Options) -> None:
        self.broker = Broker(options)
        self.layout = Layout(self.broker, options)
        self._wait = options.nats_wait
        self._sessions = self.layout.sessions
        self._background = Background()
        self._uncounted = asyncio.Semaphore(_UNCOUNTED)
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._ids: dict[
            str, tuple[int, list[str]]
        ] = {}  # Tenant → newest header's seq, sorted ids.
        self._probe: tuple[float, asyncio.Task[bool]] | None = None

    async def open(self) -> None:
        deadline = time.monotonic() + self._wait
        try:
            await self.broker.open(deadline)
            await self.layout.open(deadline)
        except BaseException:
            await self.close()
            raise
        self._background.start(self._keep_house())

    async def close(self) -> None:
        await self._background.stop()
        await self.broker.close()

    async def ready(self) -> bool:
        if not self.broker.client.is_connected:
            return False
        # Probes need no key, so many of them share one round of questions.
        if not self._probe or (self._probe[1].done() and time.monotonic() > self._probe[0] + 0.25):
            self._probe = time.monotonic(), asyncio.create_task(self._have_leaders())
        return await asyncio.shield(self._probe[1])

    async def _have_leaders(self) -> bool:
        layout = self.layout
        streams = [layout.sessions, layout.owners, *layout.logs, *layout.checkpoints]
        try:
            await each(lambda stream: stream.check_leader(1.5), streams, len(streams))
        except Unavailable:
            return False
        return True

    async def create(
        self, header: Header, origin: tuple[Position, bytes] | None, limit: int
    ) -> None:
        if header.durable:
            await self._check_id(header)
            await self.stage(header, origin)
        await self.reveal(header, limit)

    async def stage(self, header: Header, origin: tuple[Position, bytes] | None) -> None:
        """Start the log of a session that nobody sees until `reveal`."""
        await self._unsettle(header)
        await self.log(header).begin(origin)

    async def reveal(self, header: Header, limit: int) -> None:
        """Add a session's header, or else clear its log away and raise why not."""
        data = _encode(header)
        try:
            if len(data) > self.broker.client.max_payload - 1024:
                raise TooLarge("the names of the model's states don't fit in NATS's max_payload")
            if not await self._add_far_from_limit(header, data, limit):
                await self._add_in_turn(header, data, limit)
        except (Exists, TooLarge, TooMany):
            if header.durable:
                await self.settle(*header[:3])
            raise
        if header.durable:
            await self.settle(*header[:3])

    async def _add_far_from_limit(self, header: Header, data: bytes, limit: int) -> bool:
        async with self._uncounted:
            if await self._sessions.size() + _MARGIN >= limit:
                return False
            return await self._put_header(header, data, 0)

    async def _add_in_turn(self, header: Header, data: bytes, limit: int) -> None:
        """Write on condition that the tenant has gained no session since they were counted."""
        everyone = f"header.{header.tenant}.*"
        async with self._turns.setdefault(header.tenant, asyncio.Lock()):
            deadline = time.monotonic() + PATIENCE
            while time.monotonic() < deadline:
                newest = await self._sessions.last(everyone)
                await self._check_id(header)
                if await self._sessions.count(everyone) >= limit:
                    raise TooMany(f"the limit of {limit} sessions is reached (--max-sessions)")
                last = newest.seq if newest else 0
                if await self._put_header(header, data, last, everyone):
                    return
        raise Unavailable("too many sessions are being created at once")

    async def _put_header(self, header: Header, data: bytes, last: int, among: str = "") -> bool:
        """Writes on different conditions can both pass at once. The first header is the session."""
        subject = _subject(*header[:2])
        seq = await self._sessions.put_after(subject, data, last, among)
        if seq and (first := await self._sessions.next(subject)) and first.seq < seq:
            await self._sessions.remove(seq)
            return False
        return bool(seq)

    async def _check_id(self, header: Header) -> None:
        if await self._sessions.last(_subject(*header[:2])):
            raise Exists(f"there is already a session called {header.id!r}")

    async def get(self, tenant: str, id: str) -> Header | None:
        message = await self._sessions.next(_subject(tenant, id))
        return _decode(message) if message else None

    async def notes(self, name: str) -> list[bytes]:
        streams = self.layout.checkpoints
        return [
            message.data for stream in streams async for message in stream.walk(f"*.note.{name}")
        ]

    async def page(self, tenant: str, after: str, limit: int) -> list[Header]:
        """JetStream can't list in pages, so the ids are fetched anew when a session is added."""
        everyone = f"header.{tenant}.*"
        newest = await self._sessions.last(everyone)
        if newest is None:
            return []
        seq, ids = self._ids.get(tenant, (0, []))
        if seq != newest.seq:
            subjects = await self._sessions.subjects(everyone)
            ids = sorted(untoken(subject.rpartition(".")[2]) for subject in subjects)
            self._ids[tenant] = newest.seq, ids

        async def look_up(id: str) -> Header | None:
            try:
                return await self.get(tenant, id)
            except Damaged:  # It is listed as one whose summary can't be read.
                return Header(tenant, id, "0" * 32, True, b"")

        headers: list[Header] = []
        start = bisect_right(ids, after)
        while some := ids[start : start + limit - len(headers)]:
            found = await each(look_up, some, 16)
            headers += filter(None, found)
            start += len(some)
            if not all(found):
                self._ids.pop(tenant, None)
        return headers

    async def tenants(self) -> list[str]:
        return list(
            {subject.split(".")[1] for subject in await self._sessions.subjects("header.>")}
        )

    async def delete(self, header: Header, gone: Callable[[], object] = lambda: None) -> None:
        message = await self._sessions.next(_subject(*header[:2]))
        if header.durable:
            await self._unsettle(header)
        if message and _decode(message).uid == header.uid:
            await self._sessions.remove(message.seq)
        gone()
        if header.durable:
            await self.settle(*header[:3])

    async def _unsettle(self, header: Header) -> None:
        note = {"format": VERSION, "tenant": header.tenant, "id": header.id, "time": time.time()}
        await self._sessions.put_after(f"unsettled.{header.uid}", orjson.dumps(note), 0)

    async def settle(self, tenant: str, id: str, uid: str) -> None:
        """Purge a log unless its session exists. If that fails, the note is left for a sweep."""
        with suppress(Refusal):
            note = await self._sessions.last(f"unsettled.{uid}")
            header = await self.get(tenant, id)
            if header is None or header.uid != uid:
                await self.erase(uid)
            if note:
                await self._sessions.remove(note.seq)

    async def erase(self, uid: str) -> None:
        """Purge the log and checkpoints of a session that has no header."""
        await each(lambda stream: stream.purge(f"{uid}.>"), self.layout.shard(uid))

    async def sweep(self, age: float = _ABANDONED) -> None:
        """Settle the sessions that were left unsettled more than `age` seconds ago."""
        async for message in self._sessions.walk("unsettled.*"):
            note = orjson.loads(message.data)
            if note["format"] == VERSION and time.time() - note["time"] >= age:
                await self.settle(note["tenant"], note["id"], message.subject.partition(".")[2])

    async def _keep_house(self) -> None:
        while True:
            with suppress(Refusal):
                await self.sweep()
            await asyncio.sleep(random.uniform(1800, 5400))

    def log(self, header: Header) -> JetStreamLog:
        return JetStreamLog(self.layout, header.uid)

    async def remember(self, name: str, value: str) -> str:
        subject = f"fact.{token(name)}"
        await self._sessions.put_after(
            subject, orjson.dumps({"format": VERSION, "value": value}), 0
        )
        if message := await self._sessions.last(subject):
            return str(orjson.loads(message.data)["value"])
        raise Unavailable("the store is not answering")


def _subject(tenant: str, id: str) -> str:
    return f"header.{tenant}.{token(id)}"


def _encode(header: Header) -> bytes:
    """Return a line of JSON, followed by the summary."""
    fields = header._asdict()
    del fields["summary"]
    return orjson.dumps({"format": VERSION, **fields}) + b"\n" + header.summary


def _decode(message: Message) -> Header:
    line, _, summary = message.data.partition(b"\n")
    try:
        fields = orjson.loads(line)
        if (version := fields.pop("format")) != VERSION:
            raise Damaged(f"the session has format {version}; this version reads {VERSION}")
        return Header(**fields, summary=summary)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise Damaged("the session's header is unreadable") from None
