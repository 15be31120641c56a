"""A fleet's members."""

from itertools import islice
from typing import Annotated

from fastapi import Path, Query, Request, Response

from nestrack import Tracker
from nestrack.rows import KEY_LENGTH
from nestrack_server.common.errors import Refusal
from nestrack_server.common.wire import array, dumps
from nestrack_server.protocol.messages import MemberPage
from nestrack_server.routes.common import SessionId, large_response, session_of
from nestrack_server.routes.notes import new_router
from nestrack_server.routes.pages import PAGE_BYTES

router = new_router("fleets")
_MOST_MEMBERS = 10_000
_KEY = "The member's key."


@router.get("/v1/sessions/{id}/members", response_model=MemberPage)
async def list_members(
    request: Request,
    id: SessionId,
    after: Annotated[str, Query(max_length=KEY_LENGTH, description="The last page's `next`.")] = "",
    limit: Annotated[int, Query(ge=1, description="A page has at most 10,000.")] = 1000,
    where: Annotated[
        str | None, Query(description="A condition on the mean, such as `port(lon, lat)`.")
    ] = None,
    at: Annotated[
        str | None, Query(description="Forecast each to this time: seconds, or RFC 3339.")
    ] = None,
) -> Response:
    """List a fleet's members in order of key. A page ends early at about 4 MiB; follow `next`."""

    def page(tracker: Tracker) -> bytes:
        if tracker.fleet is None:
            raise Refusal('only a fleet has members; create the session with "fleet": {}')
        members = tracker.each_member(after, where, at)
        items, size, last = [], 0, None
        for member in islice(members, min(limit, _MOST_MEMBERS)):
            items.append(dumps(member))
            size, last = size + len(items[-1]), member["key"]
            if size > PAGE_BYTES:
                break
        following = last if next(members, None) else None
        return b'{"items":%s,"next":%s}' % (array(items), dumps(following))

    return await large_response(request, await (await session_of(request, id)).use(page))


@router.delete("/v1/sessions/{id}/members/{key:path}", status_code=204)
async def forget_member(
    request: Request, id: SessionId, key: Annotated[str, Path(description=_KEY)]
) -> Response:
    """Forget a member. Its history stays, and its next row starts it anew."""
    await (await session_of(request, id)).change({"forget": key})
    return Response(status_code=204)


@router.delete("/v1/sessions/{id}/members", status_code=204)
async def forget_member_by_query(
    request: Request, id: SessionId, key: Annotated[str, Query(description=_KEY)]
) -> Response:
    """Forget a member. This form suits any key: clients and proxies rewrite a path with `..`."""
    return await forget_member(request, id, key)
