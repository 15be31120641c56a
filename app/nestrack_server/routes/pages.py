"""A session's history in pieces: what is asked for, pages of JSON, and streamed CSV."""

import asyncio
import csv
import io
import math
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import aclosing
from typing import Annotated, Any, Literal

import orjson
from fastapi import Depends, Query, Request, Response
from starlette.responses import StreamingResponse

from nestrack.rows import read_time
from nestrack_server.common.errors import Damaged, Refusal
from nestrack_server.common.options import MIB
from nestrack_server.common.wire import array, dumps
from nestrack_server.live.member_history import Member
from nestrack_server.live.reruns import Page
from nestrack_server.routes.common import (
    large_response,
)
from nestrack_server.store.records import Entry
from nestrack_server.store.zones import Span

After = Annotated[int, Query(ge=0, lt=2**63, description="Start after this index.")]
Limit = Annotated[int | None, Query(ge=1, description="By default 1,000 as JSON, and else all.")]
PAGE_ROWS, PAGE_BYTES = 1000, 4 * MIB
_MEDIA_TYPES = {
    "csv": "text/csv",
    "geojson": "application/geo+json",
    "gpx": "application/gpx+xml",
    "parquet": "application/vnd.apache.parquet",
}
AS_FILES: dict[int | str, Any] = {
    200: {"content": {media: {"schema": {"type": "string"}} for media in _MEDIA_TYPES.values()}}
}


async def _format(
    request: Request,
    format: Annotated[
        Literal["json", "csv", "geojson", "gpx", "parquet"] | None,
        Query(description="Or name its media type in `Accept`."),
    ] = None,
) -> str:
    accepted = request.headers.get("accept", "")
    return format or next((x for x, media in _MEDIA_TYPES.items() if media in accepted), "json")


async def _span(
    since: Annotated[str | None, Query(description="The least `t`: seconds, or RFC 3339.")] = None,
    until: Annotated[str | None, Query(description="The greatest `t`.")] = None,
) -> Span | None:
    if since is None and until is None:
        return None
    span = Span(
        -math.inf if since is None else read_time("since", since),
        math.inf if until is None else read_time("until", until),
    )
    if span.since > span.until:
        raise Refusal("since: is later than `until`")
    return span


Format = Annotated[str, Depends(_format)]
Times = Annotated[Span | None, Depends(_span)]


def csv_response(name: str, lines: AsyncGenerator[Sequence[Any], None]) -> Response:
    async def pieces() -> AsyncIterator[str]:
        text = io.StringIO()
        table = csv.writer(text, lineterminator="\n")
        async with aclosing(lines):
            async for line in lines:
                table.writerow(line)
                if text.tell() > 2**15:
                    yield text.getvalue()
                    text.seek(0)
                    text.truncate()
                    await asyncio.sleep(0)  # A fast reader never makes the writing wait.
        yield text.getvalue()

    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(pieces(), 200, headers, "text/csv")


async def page_response(request: Request, page: Page, more: bytes = b"") -> Response:
    body = b'{"items":%s,"next":%s%s}' % (array(page.items), dumps(page.next), more)
    return await large_response(request, body)


async def page_of(
    entries: AsyncGenerator[Entry, None],
    encode: Callable[[Entry], bytes],
    limit: int | None,
    member: Member | None,
    until: int,
) -> Page:
    """Return the first of a session's or a member's entries. Each item must hold its `index`."""
    items: list[bytes] = []
    size, more = 0, True
    async with aclosing(entries):
        try:
            async for entry in entries:
                items.append(encode(entry))
                size += len(items[-1])
                if len(items) == (limit or PAGE_ROWS) or size > PAGE_BYTES:
                    break
            else:
                more = False
        except Damaged:
            if not items:  # Otherwise the next page reports it.
                raise
    last = orjson.loads(items[-1])["index"] if items else until
    newest = member.newest or 0 if member else until
    return Page(items, last if more and last < newest else None)
