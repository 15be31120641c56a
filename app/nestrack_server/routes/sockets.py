"""Two WebSockets: `stream` takes rows and answers them, and `watch` follows the estimates."""

import asyncio
import re
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from functools import partial

from fastapi import APIRouter, WebSocket
from starlette.types import Receive, Scope, Send

from nestrack_server.common import limits
from nestrack_server.common.errors import Malformed, Refusal
from nestrack_server.common.options import WINDOW, Options
from nestrack_server.common.wire import array, loads
from nestrack_server.live.intake import Frame
from nestrack_server.live.member_history import Member
from nestrack_server.live.session import Session
from nestrack_server.network.channel import Channel, open_channel
from nestrack_server.protocol import problems
from nestrack_server.protocol.messages import Ready
from nestrack_server.routes.common import history_of, service_of, session_of
from nestrack_server.routes.rows import estimate

router = APIRouter()


class Producer:
    """One client's stream. It isn't read while the client is past its window or isn't reading."""

    def __init__(self, session: Session, channel: Channel, options: Options) -> None:
        self.ended: asyncio.Future[Refusal | None] = asyncio.get_running_loop().create_future()
        self._session = session
        self._channel = channel
        self._options = options
        self._unread: deque[str | bytes] = deque()
        self._rows = self._cost = 0  # Unanswered; an empty frame counts as one row.
        self._refusal: Refusal | None = None  # Ends the stream once earlier frames are answered.
        self._unsent = 0  # Bytes of replies that wait for the client to read.
        self._gone = False

    def received(self, data: str | bytes) -> None:
        if not self._refusal:
            self._unread.append(data)
            self._pump()

    def drained(self) -> None:
        self._count_unsent(-self._unsent)
        self._pump()

    def disconnected(self) -> None:
        """Rows that did arrive are still filtered, and count as a connection until they are."""
        self._gone = True
        self._pump()

    def end(self, refusal: Refusal | None) -> None:
        self._unread.clear()
        self._count_unsent(-self._unsent)
        if not self.ended.done():
            self.ended.set_result(refusal)

    def _count_unsent(self, size: int) -> None:
        self._unsent += size
        self._session.budget.backlog_bytes += size

    def _has_room(self) -> bool:
        within = self._rows <= WINDOW and self._cost <= self._options.max_body
        return within and not self._channel.blocked

    def _pump(self) -> None:
        while self._unread and self._has_room():
            try:
                self._take(self._unread.popleft())
            except Refusal as refusal:
                self._refusal = refusal
                self._unread.clear()
        self._channel.set_reading(self._has_room())
        if not self._rows and (self._refusal or self._gone):
            self.end(self._refusal)

    def _take(self, data: str | bytes) -> None:
        each = self._session.summary.reply_bytes
        try:
            value = loads(data)
        except Malformed as error:  # It queues like a row, so that its reply keeps its place.
            frame = Frame([None], each, self._answered, array=False)
            frame.replies.append(problems.error_message(error))
            frame.statuses["refused"] = 1
        else:
            rows = value if type(value) is list else [value]
            limits.check_rows(len(rows), each, self._options)
            frame = Frame(rows, len(data) + len(rows) * each, self._answered, rows is value)
        self._rows += len(frame.rows) or 1
        self._cost += frame.cost
        try:
            self._session.submit(frame)
        except Refusal:
            self._forget(frame)
            raise

    def _forget(self, frame: Frame) -> None:
        self._rows -= len(frame.rows) or 1
        self._cost -= frame.cost

    def _answered(self, frame: Frame) -> None:
        if not self.ended.done():
            text = array(frame.replies) if frame.array else frame.replies[0]
            self._channel.write(text)
            if self._channel.blocked:
                self._count_unsent(len(text))
            self._forget(frame)
            self._pump()


@router.websocket("/v1/sessions/{id}/stream")
async def stream(websocket: WebSocket, id: str) -> None:
    options, receive, send = service_of(websocket).options, websocket.receive, websocket.send
    await receive()
    try:
        session = await session_of(websocket, id)
        index = await session.use(lambda tracker: tracker.index, quick=True)
    except Refusal as refusal:
        await turn_away(websocket.scope, send, refusal)
        return
    ready = Ready(
        type="ready",
        index=index,
        window=WINDOW,
        max_rows=min(options.max_rows, options.max_reply // session.summary.reply_bytes),
        max_bytes=options.max_body,
    )
    channel = open_channel(websocket.scope, receive, send)
    producer = Producer(session, channel, options)
    session.listeners.add(producer.end)
    try:
        await problems.accept(websocket.scope, send)
        channel.attach(producer)
        try:
            channel.write(ready.model_dump_json().encode())
            ending = session.closed or await producer.ended
        finally:
            await channel.detach()
        if ending:
            await problems.end_socket(send, ending)
    except problems.GONE:  # The client left during the handshake.
        pass
    finally:
        session.listeners.discard(producer.end)
        producer.end(None)


@router.websocket("/v1/sessions/{id}/watch")
async def watch(websocket: WebSocket, id: str) -> None:
    receive, send = websocket.receive, websocket.send
    await receive()
    try:
        session = await session_of(websocket, id)
        after = websocket.query_params.get("after", str(session.index))
        if not re.fullmatch(r"[0-9]{1,18}", after):
            raise Refusal("after: must be an index, from 0")
        key = websocket.query_params.get("key")
        starts = set[int]() if websocket.query_params.get("runs") == "true" else None
        member, until = (None, 0) if key is None else await history_of(session, key)
    except Refusal as refusal:
        await turn_away(websocket.scope, send, refusal)
        return
    await serve_feed(
        websocket, session, partial(_follow, session, int(after), member, until, starts)
    )


async def serve_feed(
    websocket: WebSocket, session: Session, follow: Callable[[asyncio.Event, Send], Awaitable[None]]
) -> None:
    """Accept a socket, and let `follow` send on it until the session closes or the client leaves.

    Its event is set whenever the log grows or the session closes.
    """
    receive, send, news = websocket.receive, websocket.send, asyncio.Event()

    def wake(_: Refusal) -> None:
        news.set()

    async def feed() -> None:
        try:
            await follow(news, send)
        except Refusal as refusal:
            await problems.end_socket(send, session.closed or refusal)
        else:
            assert session.closed
            await problems.end_socket(send, session.closed)

    session.listeners.add(wake)
    session.watchers.add(news)
    session.journal.set_watched(True)
    tasks = []
    try:
        with suppress(*problems.GONE):
            await problems.accept(websocket.scope, send)
            tasks = [asyncio.create_task(feed()), asyncio.create_task(_until_gone(receive))]
            for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                task.result()
    finally:
        for task in tasks:
            task.cancel()
        session.listeners.discard(wake)
        session.watchers.discard(news)
        session.journal.set_watched(bool(session.watchers))


async def _follow(
    session: Session,
    after: int,
    member: Member | None,
    until: int,
    starts: set[int] | None,
    news: asyncio.Event,
    send: Send,
) -> None:
    """Send estimates from the log at the watcher's own pace; the producers never wait for it.

    A member's links lead through the log as far as the index `until`.
    """
    while not session.closed:
        news.clear()
        count = 0
        if member is None or member.newest is None:
            until = session.index
        entries = session.journal.entries(after, until, member, starts=starts)
        async with aclosing(entries):
            async for entry in entries:
                await send({"type": "websocket.send", "text": estimate(entry, starts).decode()})
                count += 1
                if count % 32 == 0:
                    await asyncio.sleep(0)
        after = max(after, until)
        member = member and Member(member.key)
        if until == session.index and not session.closed:
            await news.wait()


async def _until_gone(receive: Receive) -> None:
    while (await receive())["type"] != "websocket.disconnect":
        pass


async def turn_away(scope: Scope, send: Send, refusal: Refusal) -> None:
    """Accept before refusing: browsers can't see why a handshake failed."""
    with suppress(*problems.GONE):
        await problems.accept(scope, send)
        await problems.end_socket(send, refusal)
