"""A session's history in pieces: as pages of JSON, or as one streamed CSV file."""

import asyncio
import csv
import io
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import aclosing
from typing import Annotated, Any, Literal

import orjson
from fastapi import Query, Request, Response
from starlette.responses import StreamingResponse

from nestrack_server.common.errors import Damaged
from nestrack_server.common.options import MIB
from nestrack_server.common.wire import array, dumps
from nestrack_server.live.member_history import Member
from nestrack_server.live.reruns import Page
from nestrack_server.routes.common import (
    large_response,
)
from nestrack_server.store.records import Entry

Limit = Annotated[int | None, Query(ge=1, description="By default 1,000 as JSON, and all as CSV.")]
Format = Annotated[Literal["json", "csv"] | None, Query(description="Or send `Accept: text/csv`.")]
AS_CSV: dict[int | str, Any] = {200: {"content": {"text/csv": {"schema": {"type": "string"}}}}}
PAGE_ROWS, PAGE_BYTES = 1000, 4 * MIB


def wants_csv(request: Request, format: str | None) -> bool:
    return format == "csv" or (format is None and "text/csv" in request.headers.get("accept", ""))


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
