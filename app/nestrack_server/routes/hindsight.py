"""Looking back over a session: its rows, their smoothed estimates, and how well the model fits."""

import asyncio
import csv
import io
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from contextlib import aclosing
from typing import Annotated, Any, Literal

import orjson
from fastapi import APIRouter, Query, Request, Response
from starlette.responses import StreamingResponse

from nestrack.engines.fleet.engine import NEEDS_KEY
from nestrack_server.common.errors import Damaged, Refusal
from nestrack_server.common.options import MIB
from nestrack_server.common.wire import array, dumps
from nestrack_server.live.member_reruns import InnovationsOfMember, SmoothedMember
from nestrack_server.live.reruns import InnovationRows, Page, SmoothedRows
from nestrack_server.live.session import Session
from nestrack_server.protocol.hindsight import (
    Diagnostics,
    InnovationPage,
    ObservationPage,
    RefusedRows,
    SmoothedPage,
)
from nestrack_server.routes.common import (
    MemberKey,
    SessionId,
    history_of,
    json_response,
    large_response,
    session_of,
)
from nestrack_server.store.records import Entry

router = APIRouter(tags=["after the stream"])

After = Annotated[int, Query(ge=0, lt=2**63, description="Start after this index.")]
Limit = Annotated[int | None, Query(ge=1, description="By default 1,000 as JSON, and all as CSV.")]
Format = Annotated[Literal["json", "csv"] | None, Query(description="Or send `Accept: text/csv`.")]
_CSV: dict[int | str, Any] = {200: {"content": {"text/csv": {"schema": {"type": "string"}}}}}
_PAGE_ROWS, _MOST_INNOVATIONS, _PAGE_BYTES = 1000, 10_000, 4 * MIB


def _wants_csv(request: Request, format: str | None) -> bool:
    return format == "csv" or (format is None and "text/csv" in request.headers.get("accept", ""))


def _csv_response(name: str, lines: AsyncGenerator[Sequence[Any], None]) -> Response:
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


async def _page_response(request: Request, page: Page, more: bytes = b"") -> Response:
    body = b'{"items":%s,"next":%s%s}' % (array(page.items), dumps(page.next), more)
    return await large_response(request, body)


@router.get("/v1/sessions/{id}/observations", response_model=ObservationPage, responses=_CSV)
async def read_observations(
    request: Request,
    id: SessionId,
    after: After = 0,
    limit: Limit = None,
    format: Format = None,
    key: MemberKey = None,
) -> Response:
    """Return the accepted rows. As CSV, they are a file that `nestrack replay` reads."""
    session, changes = await session_of(request, id), list[dict[str, Any]]()
    member, until = await history_of(session, key)
    if _wants_csv(request, format):
        from nestrack.files.writing import RowColumns

        columns = await session.use(lambda x: RowColumns(x.model, x.settings), quick=True)
        entries = session.journal.entries(after, until, member)
        return _csv_response(f"{id}-observations", _row_lines(entries, columns, limit))
    items: list[bytes] = []
    size, last, more = 0, until, True
    async with aclosing(session.journal.entries(after, until, member, changes)) as entries:
        try:
            async for row, reply in entries:
                last = orjson.loads(reply)["index"]
                items.append(b'{"index":%d,%s' % (last, row[1:]))
                size += len(row)
                if len(items) == (limit or _PAGE_ROWS) or size > _PAGE_BYTES:
                    break
            else:
                more = False
        except Damaged:
            if not items:  # Otherwise the next page reports it.
                raise
    more = more and last < (member.newest or 0 if member else until)
    listed = b',"changes":%s' % dumps(changes) if changes else b""
    return await _page_response(request, Page(items, last if more else None), listed)


async def _row_lines(
    entries: AsyncGenerator[Entry, None], columns: Any, limit: int | None
) -> AsyncGenerator[Sequence[Any], None]:
    count = 0
    async with aclosing(entries):
        async for text, answer in entries:
            row, reply = orjson.loads(text), orjson.loads(answer)
            if not count:
                yield columns.header(row.get("t", 0))
            for line in columns.lines(row, reply):
                yield line
            if (count := count + 1) == limit:
                break
    if not count:
        yield columns.header(0)


@router.get("/v1/sessions/{id}/smoothed", response_model=SmoothedPage, responses=_CSV)
async def read_smoothed(
    request: Request,
    id: SessionId,
    after: After = 0,
    limit: Limit = None,
    format: Format = None,
    key: MemberKey = None,
) -> Response:
    """Return each row's estimate given all rows so far. Later estimates are unchanged by it.

    The first request filters the whole log again. Following `next` goes on with that result.
    In a fleet, `key` must pick a member, and only its rows are filtered again.
    """
    session = await session_of(request, id)
    as_csv = _wants_csv(request, format)
    member, until = await history_of(session, key)
    if session.summary.fleet and not member:
        raise Refusal(NEEDS_KEY)

    async def read(after: int, count: int, goes_on: bool) -> Page:
        if member:
            return await SmoothedMember.of(session).page(member, until, after, count)
        return await SmoothedRows.of(session).page(after, count, goes_on=goes_on)

    page = await read(after, limit or _PAGE_ROWS, False)
    if as_csv:
        return _csv_response(f"{id}-smoothed", _smoothed_lines(session, page, limit, read))
    return await _page_response(request, page)


async def _smoothed_lines(
    session: Session,
    page: Page,
    limit: int | None,
    read: Callable[[int, int, bool], Awaitable[Page]],
) -> AsyncGenerator[Sequence[Any], None]:
    from nestrack.files.writing import EstimateColumns, as_text

    summary, until, left = session.summary, session.index, limit or 2**63
    columns = EstimateColumns(summary.states, summary.outputs, summary.quantiles, of_filter=False)
    yield [*["key"] * summary.fleet, "index", *columns.header]
    while True:
        for item in map(orjson.loads, page.items):
            keys = [as_text(item["key"])] if summary.fleet else []
            yield [*keys, item["index"], *columns.cells(item)]
        left -= len(page.items)
        if page.next is None or page.next >= until or not left:
            return
        count = min(left, until - page.next, _PAGE_ROWS)
        page = await read(page.next, count, True)


@router.get("/v1/sessions/{id}/innovations", response_model=InnovationPage)
async def read_innovations(
    request: Request,
    id: SessionId,
    after: After = 0,
    limit: Annotated[int | None, Query(ge=1, description="Rows to look at; 1,000.")] = None,
    last: Annotated[
        int | None, Query(ge=1, description="Instead of `after`: the newest rows, up to so many.")
    ] = None,
    key: MemberKey = None,
) -> Response:
    """Return each reading beside its prediction, whether or not the session has `innovations`.

    In a fleet, `key` must pick a member, and `limit` and `last` count its rows.
    """
    session = await session_of(request, id)
    member, until = await history_of(session, key)
    if member:
        count, start = min(last or limit or _PAGE_ROWS, _MOST_INNOVATIONS), None if last else after
        page = await InnovationsOfMember.of(session).page(member, until, start, count)
        return await _page_response(request, page)
    if session.summary.fleet:
        raise Refusal(NEEDS_KEY)
    rows = InnovationRows.of(session)
    after = after if last is None else await rows.start_of_last(min(last, _MOST_INNOVATIONS))
    page = await rows.page(after, min(limit or last or _PAGE_ROWS, _MOST_INNOVATIONS))
    return await _page_response(request, page)


@router.get("/v1/sessions/{id}/diagnostics", response_model=Diagnostics)
async def read_diagnostics(request: Request, id: SessionId, key: MemberKey = None) -> Response:
    """Say how each sensor's readings compare with their predictions, and what to change."""
    session = await session_of(request, id)
    return json_response(await session.use(lambda tracker: tracker.diagnostics(key)))


@router.get("/v1/sessions/{id}/refused", response_model=RefusedRows)
async def read_refused(request: Request, id: SessionId) -> Response:
    """Return the newest rows that were refused. They are kept in memory only."""
    refusals = (await session_of(request, id)).refusals
    return json_response({"count": refusals.count, "items": list(refusals.items)})
