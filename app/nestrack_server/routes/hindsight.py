"""Looking back over a session: its rows, their smoothed estimates, and how well the model fits."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from typing import Annotated, Any

import orjson
from fastapi import Query, Request, Response

from nestrack.control.clock import PER_SECOND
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
from nestrack_server.routes.downloads import Names, estimates_response, table_response
from nestrack_server.routes.exports import Part, Runs, Table, estimate_lines
from nestrack_server.routes.notes import new_router
from nestrack_server.routes.pages import (
    AS_FILES,
    PAGE_ROWS,
    After,
    Format,
    Limit,
    Times,
    csv_response,
    page_of,
    page_response,
)
from nestrack_server.store.records import Entry

router = new_router("after the stream")

_MOST_INNOVATIONS = 10_000


@router.get("/v1/sessions/{id}/observations", response_model=ObservationPage, responses=AS_FILES)
async def read_observations(
    request: Request,
    id: SessionId,
    format: Format,
    span: Times,
    after: After = 0,
    limit: Limit = None,
    key: MemberKey = None,
) -> Response:
    """Return the accepted rows. As CSV or Parquet, they are a file that `nestrack replay` reads."""
    session, changes = await session_of(request, id), list[dict[str, Any]]()
    member, until = await history_of(session, key)
    if span or format != "json":
        model, settings, latest = await session.use(
            lambda x: (x.model, x.settings, x.latest), quick=True
        )
        per_second = PER_SECOND[settings.time_unit or "s"]
        span = span and span._replace(per_second=per_second)
    if format == "json":
        entries = session.journal.entries(after, until, member, changes, span=span)
        page = await page_of(entries, _numbered_row, limit, member, until)
        listed = b',"changes":%s' % dumps(changes) if changes else b""
        return await page_response(request, page, listed)
    entries, name = session.journal.entries(after, until, member, span=span), f"{id}-observations"
    if format in ("csv", "parquet"):
        from nestrack.files.scans import with_classes
        from nestrack.files.writing import RowColumns

        lines = _row_lines(entries, RowColumns(model, settings, with_classes(model, latest)), limit)
        return await table_response(request, name, format, lines)
    if not {"lat", "lon"} <= {*model.observations}:
        raise Refusal(f"{format} needs a model with observations named lat and lon")
    fixes = _fixes(entries, model.observations, per_second, limit)
    return await estimates_response(request, name, format, fixes, Names(model.observations))


async def _fixes(
    entries: AsyncGenerator[Entry, None], names: Sequence[str], per_second: float, limit: int | None
) -> AsyncGenerator[dict[str, Any], None]:
    """Yield each row's readings, or each of its detections, in the form of an estimate."""
    count = 0
    async with aclosing(entries):
        async for text, answer in entries:
            row, reply = orjson.loads(text), orjson.loads(answer)
            whose = {name: reply[name] for name in ("index", "key", "label") if name in reply}
            whose["t"] = row["t"] / per_second if "t" in row else reply["t"]
            for values in row.get("detections") or [row["values"]]:
                mean = {name: values.get(name) for name in names}
                yield whose | {"mean": mean, "std": dict.fromkeys(names)}
            if (count := count + 1) == limit:
                break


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


@router.get("/v1/sessions/{id}/smoothed", response_model=SmoothedPage, responses=AS_FILES)
async def read_smoothed(
    request: Request,
    id: SessionId,
    format: Format,
    span: Times,
    after: After = 0,
    limit: Limit = None,
    key: MemberKey = None,
    runs: Runs = False,
) -> Response:
    """Return each row's estimate given all rows so far. Later estimates are unchanged by it.

    The first request filters the log again. Following `next` goes on with that result. In a fleet,
    `key` picks a member; a file may also hold them all, one after another.
    """
    session = await session_of(request, id)
    member, until = await history_of(session, key)
    part, name = Part(after, until, member, limit, span), f"{id}-smoothed"
    if session.summary.fleet and not member:
        if format == "json":
            raise Refusal(f"{NEEDS_KEY}, or ask for a file with `format`")
        estimates = _smoothed_fleet(session, part)
    else:
        page = await _smoothed_page(session, part, limit or PAGE_ROWS)
        if format == "json":
            return await page_response(request, page)
        estimates = _smoothed_from(page, session, part)
    if format != "csv":
        return await estimates_response(request, name, format, estimates, Names.of(session.summary))
    table = Table(session, runs)
    if runs:
        await table.scan(after, until, member, span)
    return csv_response(name, estimate_lines(session, table, estimates, of_filter=False))


async def _smoothed_page(session: Session, part: Part, count: int, goes_on: bool = False) -> Page:
    after, until, member, _, span = part
    if member:
        return await SmoothedMember.of(session).page(member, until, after, count, span)
    return await SmoothedRows.of(session).page(after, count, goes_on=goes_on, span=span)


async def _smoothed_from(
    page: Page, session: Session, part: Part
) -> AsyncGenerator[dict[str, Any], None]:
    left = part.limit or 2**63
    while True:
        for item in page.items:
            yield orjson.loads(item)
        left -= len(page.items)
        if page.next is None or page.next >= part.until or not left:
            return
        count = min(left, part.until - page.next, PAGE_ROWS)
        page = await _smoothed_page(session, part._replace(after=page.next), count, True)


async def _smoothed_fleet(session: Session, part: Part) -> AsyncGenerator[dict[str, Any], None]:
    labels: dict[str, str | None] = {}
    async with aclosing(session.journal.entries(part.after, part.until, span=part.span)) as entries:
        async for _, text in entries:
            reply = orjson.loads(text)
            labels[reply["key"]] = reply.get("label")
            if reply["index"] % 256 == 0:
                await asyncio.sleep(0)
    left = part.limit or 2**63
    for key in sorted(labels):
        own = part._replace(member=(await history_of(session, key))[0], limit=left)
        page = await _smoothed_page(session, own, min(left, PAGE_ROWS))
        async for item in _smoothed_from(page, session, own):
            yield item | {"label": labels[key]}
            left -= 1
        if not left:
            return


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
