"""Remarks for people, in the header `Nestrack-Notes`."""

from collections.abc import Awaitable, Callable, Iterable, Iterator
from typing import Any
from urllib.parse import quote

from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute

from nestrack.model.language.names import suggestion

_HEADER = "Nestrack-Notes"


def add_notes(response: Response, notes: Iterable[str]) -> Response:
    if text := quote("; ".join(notes)[:600], " ,;:'()", errors="replace"):
        earlier = response.headers.get(_HEADER)
        response.headers[_HEADER] = f"{earlier}; {text}" if earlier else text
    return response


def _query_names(dependant: Any) -> Iterator[str]:
    yield from (field.alias for field in dependant.query_params)
    for inner in dependant.dependencies:
        yield from _query_names(inner)


class _NotingRoute(APIRoute):
    """Names the query parameters that it ignores: a misspelt `since` would else pass unseen."""

    def get_route_handler(self) -> Callable[[Request], Any]:
        handle: Callable[[Request], Awaitable[Response]] = super().get_route_handler()
        known = list(_query_names(self.dependant))

        async def noting(request: Request) -> Response:
            response = await handle(request)
            if not request.scope["query_string"]:
                return response
            unknown = [name[:60] for name in request.query_params if name not in known][:5]
            notes = (f"ignored the parameter {x!r}{suggestion(x, known)}" for x in unknown)
            return add_notes(response, notes)

        return noting


def new_router(tag: str) -> APIRouter:
    return APIRouter(tags=[tag], route_class=_NotingRoute)
