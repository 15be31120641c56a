"""A session's events, as history and as a live feed, and the alerts that are on."""

import asyncio
import re
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing
from functools import partial
from typing import Annotated, Any

from fastapi import Query, Request, Response, WebSocket
from starlette.types import Send

from nestrack_server.common.errors import Refusal
from nestrack_server.common.wire import dumps
from nestrack_server.live.reruns import Page
from nestrack_server.live.session import Session
from nestrack_server.protocol.messages import ActiveAlerts, EventPage
from nestrack_server.routes.common import (
    MemberKey,
    SessionId,
    check_key,
    large_response,
    session_of,
)
from nestrack_server.routes.downloads import table_response
from nestrack_server.routes.notes import new_router
from nestrack_server.routes.pages import (
    AS_FILES,
    PAGE_BYTES,
    PAGE_ROWS,
    Format,
    Limit,
    Times,
    page_response,
)
from nestrack_server.routes.sockets import serve_feed, turn_away

router = new_router("alerts")
Events = AsyncGenerator[dict[str, Any], None]
_COLUMNS = (
    *("event", "t", "index", "alert", "state", "key", "label", "id"),
    *("chance", "sensor", "fault", "ended"),
)


@router.get("/v1/sessions/{id}/alerts", response_model=ActiveAlerts)
async def list_alerts(request: Request, id: SessionId, key: MemberKey = None) -> Response:
    """List the alerts that are on, each as the event that turned it on."""
    session = await session_of(request, id)
    return await large_response(
        request, await session.use(lambda x: dumps({"items": x.alerts(key)}))
    )


@router.get("/v1/sessions/{id}/events", response_model=EventPage, responses=AS_FILES)
async def read_events(
    request: Request,
    id: SessionId,
    format: Format,
    span: Times,
    after: Annotated[int, Query(ge=0, lt=2**63, description="Start after this `event`.")] = 0,
    limit: Limit = None,
    key: MemberKey = None,
) -> Response:
    """Return past events, in order."""
    from nestrack.files.writing import as_text

    session = await session_of(request, id)
    check_key(session, key)
    if format in ("geojson", "gpx"):
        raise Refusal("format: events have no place; they come as json, csv or parquet")
    await session.journal.commit(None)
    events = session.journal.events(after, key, span)
    if format == "json":
        return await page_response(request, await _page(events, limit or PAGE_ROWS))
    lines = _lines(events, limit, as_text if format == "csv" else str)
    return await table_response(request, f"{id}-events", format, lines)


async def _page(events: Events, limit: int) -> Page:
    items, size, last = list[bytes](), 0, None
    async with aclosing(events):
        async for event in events:
            if len(items) == limit or size > PAGE_BYTES:
                return Page(items, last)
            items.append(dumps(event))
            size, last = size + len(items[-1]), event["event"]
    return Page(items, None)


async def _lines(
    events: Events, limit: int | None, quoted: Callable[[str], str]
) -> AsyncGenerator[Sequence[Any], None]:
    yield _COLUMNS
    count = 0
    async with aclosing(events):
        async for event in events:
            yield [quoted(x) if isinstance(x, str) else x for x in map(event.get, _COLUMNS)]
            if (count := count + 1) == limit:
                break


@router.websocket("/v1/sessions/{id}/events")
async def follow_events(websocket: WebSocket, id: str) -> None:
    await websocket.receive()
    after, key = websocket.query_params.get("after"), websocket.query_params.get("key")
    try:
        session = await session_of(websocket, id)
        check_key(session, key)
        if after is None:
            after = str(await session.use(lambda tracker: tracker.event_count, quick=True))
        if not re.fullmatch(r"[0-9]{1,18}", after):
            raise Refusal("after: must be an event's number, from 0")
    except Refusal as refusal:
        await turn_away(websocket.scope, websocket.send, refusal)
        return
    await serve_feed(websocket, session, partial(_follow, session, int(after), key))


async def _follow(
    session: Session, after: int, key: str | None, news: asyncio.Event, send: Send
) -> None:
    while not session.closed:
        news.clear()
        async with aclosing(session.journal.events(after)) as events:
            async for event in events:
                after = event["event"]
                if key in (None, event.get("key")):
                    await send({"type": "websocket.send", "text": dumps(event).decode()})
                if after % 32 == 0:
                    await asyncio.sleep(0)
        await news.wait()
