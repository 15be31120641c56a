"""Rows over HTTP, as JSON or as a file, and the history of estimates."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import IO, Annotated, Any, Literal

import orjson
from fastapi import Depends, Query, Request, Response

from nestrack.rows import Row
from nestrack_server.common import limits
from nestrack_server.common.errors import Malformed, Refusal, TooLarge
from nestrack_server.common.options import MIB
from nestrack_server.common.wire import array, dumps, loads
from nestrack_server.live.session import Session
from nestrack_server.protocol.messages import EstimatePage, Reply
from nestrack_server.routes.common import (
    JSON,
    MemberKey,
    SessionId,
    file_response,
    history_of,
    large_response,
    new_spool,
    read_file,
    reference,
    service_of,
    session_of,
    temporary_space,
)
from nestrack_server.routes.downloads import Names, estimates_response
from nestrack_server.routes.exports import Part, Runs, Table, estimate_lines, past_estimates
from nestrack_server.routes.notes import add_notes, new_router
from nestrack_server.routes.pages import (
    AS_FILES,
    Format,
    Limit,
    Times,
    csv_response,
    page_of,
    page_response,
)
from nestrack_server.store.records import Entry

router = new_router("rows")

_TEXT = {"schema": {"type": "string"}}
_ROWS = {
    JSON: {"schema": {"oneOf": [reference(Row), {"type": "array", "items": reference(Row)}]}},
    "text/csv": _TEXT | {"example": "t,y\n0,1.2\n1,0.7\n"},
}


async def _reading(
    column: Annotated[
        list[str] | None, Query(description="Files: NAME=HEADER reads a column as NAME.")
    ] = None,
    encoding: Annotated[str | None, Query(description="Files: such as cp1252.")] = None,
    decimal: Annotated[Literal[".", ","] | None, Query(description="Files: the mark.")] = None,
    time_unit: Annotated[str | None, Query(description="Files: such as ms.")] = None,
    time_format: Annotated[str | None, Query(description="Files: as for strptime.")] = None,
    timezone: Annotated[str | None, Query(description="Files: for times without one.")] = None,
    by: Annotated[
        str | None, Query(description="Files, to a fleet: the column of keys; by default `key`.")
    ] = None,
    fps: Annotated[
        float | None, Query(description="Files: frames a second; a column `frame` is the time.")
    ] = None,
    skip_bad: Annotated[
        bool, Query(description="Files: leave out rows with a cell that can't be read.")
    ] = False,
) -> dict[str, Any]:
    if any("=" not in pair for pair in column or ()):
        raise Refusal("column: must be NAME=HEADER")
    return {
        "columns": dict(pair.split("=", 1) for pair in column or ()) or None,
        "by": by,
        "encoding": encoding,
        "decimal": decimal,
        "time_unit": time_unit,
        "time_format": time_format,
        "timezone": timezone,
        "skip_bad": skip_bad,
        "fps": fps,
    }


@router.post(
    "/v1/sessions/{id}/observations",
    response_model=Reply | list[Reply],
    openapi_extra={"requestBody": {"required": True, "content": _ROWS}},
)
async def post_observations(
    request: Request,
    id: SessionId,
    reading: Annotated[dict[str, Any], Depends(_reading)],
    reset: Annotated[
        bool, Query(description="Files: reset the session first, unless the file is refused.")
    ] = False,
) -> Response:
    """Filter a row, an array of rows or a file. A row gets a reply; the others get an array.

    A refused row gets an `error` reply in its place, and the status is still 200.
    """
    options = service_of(request).options
    await session_of(request, id)  # Before the body, which may be long in coming.
    file, size = await read_file(request)
    with file:
        declared = request.headers.get("content-type", "").partition(";")[0].strip().lower()
        bare = declared in ("", "application/x-www-form-urlencoded", "text/plain")
        if declared != JSON and not (bare and re.match(rb"\s*[\[{]", file.read(256))):
            return await _upload(request, await session_of(request, id), file, reading, reset)
        if size > options.max_body:
            limit = limits.megabytes(options.max_body)
            raise TooLarge(f"the body is over the limit of {limit} (--max-body)")
        file.seek(0)
        try:
            data = loads(file.read())
        except Malformed:
            if declared == JSON:
                raise
            return await _upload(request, await session_of(request, id), file, reading, reset)
    if reading["by"] is not None:
        raise Refusal('by: goes with a file; give each JSON row a "key"')
    if reset:
        raise Refusal("reset: goes with a file; before JSON rows, POST to the session's /reset")
    session = await session_of(request, id)
    rows = data if type(data) is list else [data]
    limits.check_rows(len(rows), session.summary.reply_bytes, options)
    replies = await session.feed(rows, size)
    return await large_response(request, array(replies) if rows is data else replies[0])


async def _upload(
    request: Request, session: Session, file: IO[bytes], reading: dict[str, Any], reset: bool
) -> Response:
    """Read the file twice: to find any fault before a row is applied, then a piece at a time."""
    from nestrack.files import ReadOptions
    from nestrack.files.base import Remarks
    from nestrack.files.reader import in_unit, read_numbered

    service, each = service_of(request), session.summary.reply_bytes
    model, settings = await session.use(lambda each: (each.model, each.settings), quick=True)
    unit = settings.time_unit
    columns, by = reading.pop("columns"), reading.pop("by")
    if by is not None and not settings.fleet:
        raise Refusal('by: only a fleet takes keys; create the session with "fleet": {}')
    by = by or ("key" if settings.fleet else None)
    notes: list[str] = []

    def read(notify: Any) -> Iterator[tuple[int, dict[str, Any]]]:
        file.seek(0)
        how = ReadOptions(**reading)
        kind: dict[str, Any] = {"unit": unit, "by": by, "scans": bool(settings.targets)}
        for line, row in read_numbered(file, model, Remarks(None, notify), columns, how, **kind):
            yield line, in_unit(row, unit)

    def check() -> Iterator[None]:
        for count, _ in enumerate(read(notes.append), 1):
            if count * each > service.options.max_upload:
                raise TooLarge(
                    f"the replies to more than {count - 1:,} rows could pass the limit of "
                    f"{limits.megabytes(service.options.max_upload)} (--max-upload); split the file"
                )
            yield

    await service.pools.chores.exhaust(check())
    if reset:
        await session.reset()
    rows, spool, answered = read(lambda note: None), new_spool(), 0
    piece = max(1, min(1000, 4 * MIB // each))
    try:
        with temporary_space():
            while some := await service.pools.chores.run(lambda: list(islice(rows, piece))):
                if spool.tell() > service.options.max_upload:  # Only with `targets`.
                    raise TooLarge("the replies are over the limit (--max-upload); split the file")
                replies = await session.feed([row for _, row in some], 0)
                replies = [*map(_at_line, replies, (line for line, _ in some))]
                opening = b"," if answered else b"["
                answered += len(some)
                spool.write(opening + b",".join(replies))
            spool.write(b"]" if answered else b"[]")
            spool.flush()
    except Refusal as refusal:
        refusal.extra["answered"] = answered
        raise
    return add_notes(file_response(spool, JSON, None), notes)


def _at_line(reply: bytes, line: int) -> bytes:
    """Add to the reply of a refused row its line in the file."""
    return b'%s,"line":%d}' % (reply[:-1], line) if reply.startswith(b'{"type":"error"') else reply


def estimate(entry: Entry, starts: set[int] | None = None) -> bytes:
    """Return a stored reply, with its row's truth, and marked if it is among the `starts`."""
    row, reply = entry
    if starts and (index := orjson.loads(reply)["index"]) in starts:
        starts.remove(index)
        reply = reply[:-1] + b',"starts_run":true}'
    if b'"truth":' in row and (truth := orjson.loads(row).get("truth")) is not None:
        return b'%s,"truth":%s}' % (reply[:-1], dumps(truth))
    return reply


@router.get("/v1/sessions/{id}/estimates", response_model=EstimatePage, responses=AS_FILES)
async def read_history(
    request: Request,
    id: SessionId,
    format: Format,
    span: Times,
    after: Annotated[int, Query(ge=0, description="Start after this index.")] = 0,
    limit: Limit = None,
    key: MemberKey = None,
    runs: Runs = False,
) -> Response:
    """Return past estimates. A JSON page ends early at about 4 MiB; follow `next`."""
    session = await session_of(request, id)
    member, until = await history_of(session, key)
    if format != "json":
        table = Table(session, runs)
        estimates = past_estimates(session, table, Part(after, until, member, limit, span))
        if format == "csv":
            return csv_response(id, estimate_lines(session, table, estimates))
        if format != "parquet":  # A table can mark a withdrawn row, and a line on a map can't.
            estimates = (item async for item in estimates if item["status"] != "withdrawn")
        return await estimates_response(request, id, format, estimates, Names.of(session.summary))
    starts = set[int]() if runs else None
    entries = session.journal.entries(after, until, member, starts=starts, span=span)
    page = await page_of(entries, partial(estimate, starts=starts), limit, member, until)
    return await page_response(request, page)
