"""Errors as clients get them: RFC 9457 documents over HTTP, and a last message on a socket."""

import asyncio
from contextlib import suppress
from http import HTTPStatus

from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.types import Scope, Send
from starlette.websockets import WebSocketDisconnect

from nestrack.errors import ModelError, NestrackError
from nestrack_server.common import metrics
from nestrack_server.common.errors import Internal, NotFound, OverLimit, Refusal, Unavailable
from nestrack_server.common.wire import dumps

SUBPROTOCOL = "nestrack.v1"
GONE = OSError, RuntimeError, WebSocketDisconnect  # How sending on a closed socket can fail.
MEDIA_TYPE = "application/problem+json"
_BY_CODE: dict[str, type[Refusal]] = {"limit": OverLimit, "not_found": NotFound}


def as_refusal(error: Exception) -> Refusal:
    """Return any exception in the form that a client may see."""
    if isinstance(error, Refusal):
        return error
    if isinstance(error, NestrackError):
        refusal = _BY_CODE.get(error.code, Refusal)(error.detail)
        refusal.code = error.code
        names = ("equation", "position", "text") if isinstance(error, ModelError) else ("line",)
        found = {name: getattr(error, name, None) for name in names}
        refusal.extra = {name: value for name, value in found.items() if value is not None}
        return refusal
    if isinstance(error, RequestValidationError):
        return Refusal("; ".join(f"{item['loc'][-1]}: {item['msg']}" for item in error.errors()))
    if isinstance(error, HTTPException):
        refusal = Refusal(error.detail)
        refusal.status = error.status_code
        refusal.code = HTTPStatus(error.status_code).phrase.lower().replace(" ", "_")
        return refusal
    if isinstance(error, MemoryError):
        return Unavailable("the server ran out of memory")
    return Internal("the request failed; the server's log has the cause")


def problem(error: Exception) -> Response:
    refusal = as_refusal(error)
    metrics.REFUSALS.labels(refusal.code).inc()
    headers = dict(error.headers or {}) if isinstance(error, HTTPException) else {}
    if refusal.status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    if refusal.status == 503:
        headers["Retry-After"] = "1"
    body = {
        "type": "about:blank",
        "title": HTTPStatus(refusal.status).phrase,
        "status": refusal.status,
        "code": refusal.code,
        "detail": refusal.detail,
    }
    return Response(dumps(body | refusal.extra), refusal.status, headers, MEDIA_TYPE)


def error_message(refusal: Refusal) -> bytes:
    return dumps({"type": "error", "code": refusal.code, "detail": refusal.detail})


async def accept(scope: Scope, send: Send) -> None:
    offered = SUBPROTOCOL in scope.get("subprotocols", ())
    await send({"type": "websocket.accept", "subprotocol": SUBPROTOCOL if offered else None})


async def end_socket(send: Send, refusal: Refusal) -> None:
    """Say why an accepted socket ends, and close it; a client that has gone is no matter."""
    metrics.REFUSALS.labels(refusal.code).inc()
    with suppress(*GONE):
        async with asyncio.timeout(5):
            await send({"type": "websocket.send", "text": error_message(refusal).decode()})
            await send({"type": "websocket.close", "code": refusal.close_code})
