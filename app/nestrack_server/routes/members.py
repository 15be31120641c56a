"""A fleet's members."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Annotated, Any

from fastapi import Path, Query, Request, Response

from nestrack import Tracker
from nestrack.rows import KEY_LENGTH, read_time
from nestrack_server.common.errors import OverLimit, Refusal
from nestrack_server.common.wire import array, dumps
from nestrack_server.live.session import Session
from nestrack_server.protocol.messages import MemberPage
from nestrack_server.routes.common import (
    SessionId,
    check_key,
    large_response,
    service_of,
    session_of,
)
from nestrack_server.routes.downloads import Names, estimates_response
from nestrack_server.routes.notes import new_router
from nestrack_server.routes.pages import AS_FILES, PAGE_BYTES, Format, csv_response

router = new_router("fleets")
_MOST_MEMBERS, _AT_ONCE, _FORECASTS_AT_ONCE = 10_000, 1001, 100
_KEY = "The member's key."
History = Annotated[bool, Query(description="Erase its rows, estimates and events too.")]
Member = dict[str, Any]


@router.get("/v1/sessions/{id}/members", response_model=MemberPage, responses=AS_FILES)
async def list_members(
    request: Request,
    id: SessionId,
    format: Format,
    after: Annotated[str, Query(max_length=KEY_LENGTH, description="The last page's `next`.")] = "",
    limit: Annotated[
        int | None, Query(ge=1, description="A page has 1,000, or up to 10,000; a file has all.")
    ] = None,
    where: Annotated[
        str | None, Query(description="A condition on the mean, such as `port(lon, lat)`.")
    ] = None,
    at: Annotated[
        str | None, Query(description="Forecast each to this time: seconds, or RFC 3339.")
    ] = None,
) -> Response:
    """List a fleet's members in order of key. A page ends early at about 4 MiB; follow `next`."""
    session = await session_of(request, id)
    if not session.summary.fleet:
        raise Refusal('only a fleet has members; create the session with "fleet": {}')
    t = None if at is None else read_time("at", at)
    members = _members(session, after, where, t, service_of(request).options.max_horizon)
    if format == "json":
        return await large_response(
            request, await _page(members, min(limit or 1000, _MOST_MEMBERS))
        )
    estimates, names = _estimates(members, limit), Names.of(session.summary)
    if format != "csv":
        return await estimates_response(request, f"{id}-members", format, estimates, names, True)
    lines = _lines(await anext(estimates, None), estimates, names)
    return csv_response(f"{id}-members", lines)


async def _members(
    session: Session, after: str, where: str | None, t: float | None, longest: float
) -> AsyncGenerator[Member, None]:
    """Look at a few members at a time, so that rows get their turn in between."""
    count = _AT_ONCE if t is None else _FORECASTS_AT_ONCE
    settings: object = None
    query: Any = None

    def some(tracker: Tracker) -> tuple[list[Member], list[Member]]:
        nonlocal settings, query
        if settings is not tracker.settings:
            settings, query = tracker.settings, tracker.member_query(where, t)
        members = tracker.members(after, count)
        for x in members if t is not None else ():
            if x["latest"] and (horizon := t - x["latest"]["t"]) > longest:
                ahead = f"at: is {horizon:g} s after the last row of {x['key']!r}"
                raise OverLimit(f"{ahead}; the limit is {longest:g} (--max-horizon)")
        return members, list(query(members))

    while True:
        members, wanted = await session.use(some)
        for member in wanted:
            yield member
        if len(members) < count:
            return
        after = members[-1]["key"]


async def _page(members: AsyncGenerator[Member, None], limit: int) -> bytes:
    items, size, last, following = list[bytes](), 0, None, None
    async with aclosing(members):
        async for member in members:
            if len(items) == limit or size > PAGE_BYTES:
                following = last
                break
            items.append(dumps(member))
            size, last = size + len(items[-1]), member["key"]
    return b'{"items":%s,"next":%s}' % (array(items), dumps(following))


async def _estimates(
    members: AsyncGenerator[Member, None], limit: int | None
) -> AsyncGenerator[dict[str, Any], None]:
    count = 0
    async with aclosing(members):
        async for member in members:
            if member["latest"]:
                yield member["latest"] | member.get("forecast", {})
                if (count := count + 1) == limit:
                    break


async def _lines(
    first: dict[str, Any] | None, rest: AsyncGenerator[dict[str, Any], None], names: Names
) -> AsyncGenerator[list[Any], None]:
    from nestrack.files.writing import EstimateColumns, as_text, distinct

    columns, item = EstimateColumns(*names), first
    yield distinct(["key", "label", "index", *columns.header])
    async with aclosing(rest):
        while item:
            whose = as_text(item["key"]), as_text(item.get("label", "")), item["index"]
            yield [*whose, *columns.cells(item)]
            item = await anext(rest, None)


@router.delete("/v1/sessions/{id}/members/{key:path}", status_code=204)
async def forget_member(
    request: Request,
    id: SessionId,
    key: Annotated[str, Path(description=_KEY)],
    history: History = False,
) -> Response:
    """Forget a member. Its next row starts it anew."""
    session = await session_of(request, id)
    if history:
        check_key(session, key)
    await (session.erase(key) if history else session.change({"forget": key}))
    return Response(status_code=204)


@router.delete("/v1/sessions/{id}/members", status_code=204)
async def forget_member_by_query(
    request: Request,
    id: SessionId,
    key: Annotated[str, Query(description=_KEY)],
    history: History = False,
) -> Response:
    """Forget a member. This form suits any key: clients and proxies rewrite a path with `..`."""
    return await forget_member(request, id, key, history)
