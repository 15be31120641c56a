"""Looking back over a session: its rows, their smoothed estimates, and how well the model fits."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import aclosing
from typing import Annotated, Any

import orjson
from fastapi import Query, Request, Response

from nestrack.engines.fleet.engine import NEEDS_KEY
from nestrack_server.common.errors import Refusal
from nestrack_server.common.wire import dumps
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
    session_of,
)
from nestrack_server.routes.exports import Runs, Table
from nestrack_server.routes.notes import new_router
from nestrack_server.routes.pages import (
    AS_CSV,
    PAGE_ROWS,
    Format,
    Limit,
    csv_response,
    page_of,
    page_response,
    wants_csv,
)
from nestrack_server.store.records import Entry

router = new_router("after the stream")

After = Annotated[int, Query(ge=0, lt=2**63, description="Start after this index.")]
_MOST_INNOVATIONS = 10_000


@router.get("/v1/sessions/{id}/observations", response_model=ObservationPage, responses=AS_CSV)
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
    if wants_csv(request, format):
        from nestrack.files.writing import RowColumns

        columns = await session.use(lambda x: RowColumns(x.model, x.settings), quick=True)
        entries = session.journal.entries(after, until, member)
        return csv_response(f"{id}-observations", _row_lines(entries, columns, limit))
    entries = session.journal.entries(after, until, member, changes)
    page = await page_of(entries, _numbered_row, limit, member, until)
    listed = b',"changes":%s' % dumps(changes) if changes else b""
    return await page_response(request, page, listed)


def _numbered_row(entry: Entry) -> bytes:
    row, reply = entry
    return b'{"index":%d,%s' % (orjson.loads(reply)["index"], row[1:])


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


@router.get("/v1/sessions/{id}/smoothed", response_model=SmoothedPage, responses=AS_CSV)
async def read_smoothed(
    request: Request,
    id: SessionId,
    after: After = 0,
    limit: Limit = None,
    format: Format = None,
    key: MemberKey = None,
    runs: Runs = False,
) -> Response:
    """Return each row's estimate given all rows so far. Later estimates are unchanged by it.

    The first request filters the whole log again. Following `next` goes on with that result.
    In a fleet, `key` must pick a member, and only its rows are filtered again.
    """
    session = await session_of(request, id)
    as_csv = wants_csv(request, format)
    member, until = await history_of(session, key)
    if session.summary.fleet and not member:
        raise Refusal(NEEDS_KEY)

    async def read(after: int, count: int, goes_on: bool) -> Page:
        if member:
            return await SmoothedMember.of(session).page(member, until, after, count)
        return await SmoothedRows.of(session).page(after, count, goes_on=goes_on)

    page = await read(after, limit or PAGE_ROWS, False)
    if as_csv:
        table = Table(session, runs)
        if runs:
            await table.scan(after, until, member)
        return csv_response(f"{id}-smoothed", _smoothed_lines(session, table, page, limit, read))
    return await page_response(request, page)


async def _smoothed_lines(
    session: Session,
    table: Table,
    page: Page,
    limit: int | None,
    read: Callable[[int, int, bool], Awaitable[Page]],
) -> AsyncGenerator[Sequence[Any], None]:
    from nestrack.files.writing import EstimateColumns

    summary, until, left = session.summary, session.index, limit or 2**63
    columns = EstimateColumns(summary.states, summary.outputs, summary.quantiles, of_filter=False)
    yield table.header(columns.header)
    while True:
        for item in map(orjson.loads, page.items):
            yield table.lines(item, [columns.cells(item)])[0]
        left -= len(page.items)
        if page.next is None or page.next >= until or not left:
            return
        count = min(left, until - page.next, PAGE_ROWS)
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
        count, start = min(last or limit or PAGE_ROWS, _MOST_INNOVATIONS), None if last else after
        page = await InnovationsOfMember.of(session).page(member, until, start, count)
        return await page_response(request, page)
    if session.summary.fleet:
        raise Refusal(NEEDS_KEY)
    rows = InnovationRows.of(session)
    after = after if last is None else await rows.start_of_last(min(last, _MOST_INNOVATIONS))
    page = await rows.page(after, min(limit or last or PAGE_ROWS, _MOST_INNOVATIONS))
    return await page_response(request, page)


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
