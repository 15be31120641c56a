"""The one way in. Every request and socket passes these checks before any route sees it."""

import asyncio
import base64
import logging
import re
from contextlib import suppress

from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from nestrack_server.common import metrics
from nestrack_server.common.errors import (
    Forbidden,
    Internal,
    NotFound,
    ReadOnly,
    TooLarge,
    TooMany,
    TooSlow,
)
from nestrack_server.common.limits import megabytes
from nestrack_server.live.service import Service
from nestrack_server.network.access import Browsers, Keys
from nestrack_server.protocol import problems
from nestrack_server.protocol.messages import ID_PATTERN

logger = logging.getLogger("nestrack.http")

TENANT = "nestrack.tenant"
ACCESS_HEADER = "Nestrack-Access"  # Tells a page that its key is read-only.
_READ_ONLY = "nestrack.read_only"
_QUESTIONS = "/v1/models/check", "/v1/models/parse", "/v1/models/simulate"  # These store nothing.
_KEY_PROTOCOL = "nestrack.key."
_BODY_SECONDS = 60  # The longest pause within a body.


class Gateway:
    """ASGI middleware: checks Host, Origin, key and sizes, then has the request placed."""

    def __init__(self, app: ASGIApp, service: Service, keys: Keys, browsers: Browsers) -> None:
        self._app = app
        self._service = service
        self._options = service.options
        self._keys = keys
        self._browsers = browsers
        self._open = service.placement.tally("connections")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        status: int | None = None

        async def noting(message: Message) -> None:
            nonlocal status
            if status is None:
                status = message.get("status", 101)
                if status != 101:
                    metrics.REQUESTS.labels(status).inc()
                    if scope.get(_READ_ONLY):
                        mark = ACCESS_HEADER.lower().encode(), b"read"
                        message["headers"] = [*message.get("headers", ()), mark]
                # Never the query or the headers: a careless client may put its key there.
                logger.debug("%s %.200a %d", scope.get("method", "SOCKET"), scope["path"], status)
            await send(message)

        try:
            await self._admit(scope, receive, noting)
        except ClientDisconnect:
            pass
        except Exception as error:
            refusal = problems.as_refusal(error)
            if isinstance(refusal, Internal) and refusal is not error:
                logger.exception("The request for %.200a failed", scope["path"])
            elif refusal.status in (401, 403):
                client = (scope.get("client") or "?")[0]
                logger.info("Refused a request from %.64s: %s", client, refusal.detail)
            if scope["type"] == "http":
                if status is None:
                    await problems.problem(refusal)(scope, receive, noting)
            elif isinstance(refusal, Forbidden):  # A foreign page gets no socket at all.
                await send({"type": "websocket.close"})
            else:
                if status is None:
                    with suppress(OSError):
                        await problems.accept(scope, noting)
                await problems.end_socket(send, refusal)

    async def _admit(self, scope: Scope, receive: Receive, send: Send) -> None:
        path: str = scope["path"]
        headers = {name.lower(): value for name, value in scope["headers"]}
        host = headers.get(b"host", b"localhost").decode("latin-1")
        if path not in ("/healthz", "/readyz"):  # Probes use whatever name they like.
            self._browsers.check_host(host)
        if b"origin" in headers:
            self._browsers.check_origin(headers[b"origin"].decode("latin-1"), host)
        api = path.startswith("/v1/")
        if api or path.startswith("/metrics"):
            scope[TENANT], scope[_READ_ONLY] = self._keys.grant(_take_key(scope, headers))
        if scope["type"] == "websocket" and not re.fullmatch(_SOCKETS, path):
            raise NotFound("the sockets are /v1/sessions/{id}/stream, /watch and /events")
        if not api:
            await self._app(scope, receive, send)
            return
        if scope[_READ_ONLY] and not _only_reads(scope):
            raise ReadOnly("this API key may look and watch, and change nothing")
        if self._open.total >= (most := self._options.max_connections):
            raise TooMany(f"the limit of {most} connections is reached (--max-connections)")
        if scope["type"] == "http":
            receive = self._bounded(scope, headers, receive)
        gauge = metrics.CONNECTIONS.labels(scope["type"])
        self._open.add(1)
        gauge.inc()
        try:
            await self._service.wait_until_serving()
            await self._place(scope, receive, send)
        finally:
            self._open.add(-1)
            gauge.dec()

    async def _place(self, scope: Scope, receive: Receive, send: Send) -> None:
        dispatch, path = self._service.placement.dispatch, scope["path"]
        if path.startswith("/v1/sessions/") and (id := path.split("/")[3]):
            if not re.fullmatch(ID_PATTERN, id):
                raise NotFound(f"there is no session called {id[:200]!a}")
            await dispatch((scope[TENANT], id), scope, receive, send, self._app)
        elif path in ("/v1/sessions", "/v1/snapshots") and scope["method"] == "POST":
            await dispatch(None, scope, receive, send, self._app)
        else:
            await self._app(scope, receive, send)

    def _bounded(self, scope: Scope, headers: dict[bytes, bytes], receive: Receive) -> Receive:
        """Return `receive`, held to the route's limit on size, whatever length was declared."""
        path = scope["path"]
        declared = headers.get(b"content-type", b"").partition(b";")[0].strip().lower()
        file = path.endswith("/observations") and declared != b"application/json"
        upload = file or path == "/v1/snapshots"
        limit = self._options.max_upload if upload else self._options.max_body
        size, more, times = 0, True, 2 if path in _TAKES_MODEL or scope["method"] == "PATCH" else 1

        def check(length: int) -> None:
            if length > times * limit:
                flag = "--max-upload" if upload else "--max-body"
                twice = ", or twice that with tables" * (times > 1)
                raise TooLarge(f"the body is over the limit of {megabytes(limit)} ({flag}){twice}")

        async def bounded() -> Message:
            nonlocal size, more
            try:
                async with asyncio.timeout(_BODY_SECONDS if more else None):
                    message = await receive()
            except TimeoutError:
                raise TooSlow(f"no more of the body came for {_BODY_SECONDS} s") from None
            size += len(message.get("body", b""))
            more = message.get("more_body", False)
            check(size)
            return message

        check(int(headers.get(b"content-length", 0)))
        return bounded


# A map of a million values takes 20 MB in JSON. The routes hold other models to the usual limit.
_TAKES_MODEL = ("/v1/sessions", "/v1/models/check", "/v1/models/simulate")
_SOCKETS = r"/v1/sessions/[^/]+/(stream|watch|events)"


def _only_reads(scope: Scope) -> bool:
    """Whatever isn't known to leave everything as it is counts as a change."""
    if scope["type"] == "websocket":
        return bool(scope["path"].endswith(("/watch", "/events")))
    asks = scope["path"] in _QUESTIONS or re.fullmatch("/v1/sessions/[^/]+/forecast", scope["path"])
    return scope["method"] in ("GET", "HEAD") or bool(asks)


def _take_key(scope: Scope, headers: dict[bytes, bytes]) -> bytes | None:
    """Return the key that was offered, and remove it from everything that goes further."""
    key = None
    scheme, _, credential = headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"bearer":
        key = credential.strip()
    secret = (b"authorization", b"sec-websocket-protocol")
    scope["headers"] = [pair for pair in scope["headers"] if pair[0].lower() not in secret]
    if protocols := scope.get("subprotocols"):
        scope["subprotocols"] = [name for name in protocols if not name.startswith(_KEY_PROTOCOL)]
        for name in protocols:
            if name.startswith(_KEY_PROTOCOL):
                with suppress(ValueError):
                    key = base64.urlsafe_b64decode(name.removeprefix(_KEY_PROTOCOL) + "==")
    return key
