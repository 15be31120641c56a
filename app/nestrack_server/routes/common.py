"""What the routes share: finding the session, and reading and writing bodies in bounded memory."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Iterator
from contextlib import contextmanager
from tempfile import SpooledTemporaryFile, TemporaryFile
from typing import IO, Annotated, Any, TypeVar

from fastapi import Path, Query, Request, Response
from pydantic import BaseModel, ValidationError
from starlette.requests import HTTPConnection
from starlette.responses import StreamingResponse

from nestrack import Tracker
from nestrack.errors import describe
from nestrack.rows import read_key
from nestrack.tracker import NO_FLEET
from nestrack_server.common.errors import Refusal, TooLarge, TooSlow, Unavailable
from nestrack_server.common.limits import megabytes
from nestrack_server.common.options import MIB
from nestrack_server.common.wire import LARGE_BODY, dumps, loads, loads_large
from nestrack_server.live.member_history import Member
from nestrack_server.live.service import Service
from nestrack_server.live.session import Session
from nestrack_server.network.gateway import TENANT

T = TypeVar("T")
M = TypeVar("M", bound=BaseModel)
JSON = "application/json"
BINARY = "application/octet-stream"
SessionId = Annotated[str, Path(description="The session's id.", examples=["rover"])]
MemberKey = Annotated[str | None, Query(description="Picks one member of a fleet.")]


def service_of(connection: HTTPConnection) -> Service:
    service: Service = connection.app.state.service
    return service


async def session_of(connection: HTTPConnection, id: str) -> Session:
    return await service_of(connection).sessions.get((connection.scope[TENANT], id))


def check_key(session: Session, key: str | None) -> None:
    if key is None:
        return
    if not session.summary.fleet:
        raise Refusal(NO_FLEET)
    try:
        read_key(key)
    except ValueError as error:
        raise Refusal(f"key: {error}") from None


async def history_of(session: Session, key: str | None) -> tuple[Member | None, int]:
    """Return the member that a key picks in the log, if any, and the index that the log ends at."""
    if key is None:
        await session.journal.commit(None)
        return None, session.index
    check_key(session, key)

    def look_up(tracker: Tracker) -> tuple[Member, int]:
        assert session.journal.heads
        return Member(key, *session.journal.heads.of(key)), tracker.index

    return await session.use(look_up, quick=True)


def reference(model: type[BaseModel]) -> dict[str, str]:
    return {"$ref": f"#/components/schemas/{model.__name__}"}


def takes(model: type[BaseModel]) -> dict[str, Any]:
    """Describe to OpenAPI a body that the route reads with `read_json`."""
    return {"requestBody": {"required": True, "content": {JSON: {"schema": reference(model)}}}}


async def read_json(request: Request, model: type[M]) -> M:
    """Return the body, whatever its declared type: `curl -d` calls everything a form."""
    body, limit = await request.body(), service_of(request).options.max_body
    if len(body) > limit and b'"tables"' not in body:
        raise TooLarge(f"the body is over the limit of {megabytes(limit)} (--max-body)")
    if len(body) <= LARGE_BODY:
        return _validated(loads(body), model)
    return await service_of(request).pools.chores.run(lambda: _validated(loads_large(body), model))


def _validated(data: Any, model: type[M]) -> M:
    if not isinstance(data, dict):
        raise Refusal('the body must be a JSON object, such as {"model": "dpf-2d"}')
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise Refusal(describe(error)) from None


async def while_connected(request: Request, work: Awaitable[T]) -> T:
    """Return what the work gives; or cancel it, and so stop it, if the client leaves first."""

    async def departure() -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass

    working, leaving = asyncio.ensure_future(work), asyncio.create_task(departure())
    try:
        await asyncio.wait([working, leaving], return_when=asyncio.FIRST_COMPLETED)
        if not working.done():
            raise leaving.exception() or TooSlow("the client left before its answer")
        return working.result()
    finally:
        working.cancel()
        leaving.cancel()


def new_spool() -> IO[bytes]:
    """Return a file that stays in memory while it is small."""
    return SpooledTemporaryFile(MIB)


@contextmanager
def temporary_space() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Unavailable(f"the server can't write a temporary file: {error.strerror}") from None


async def read_file(request: Request) -> tuple[IO[bytes], int]:
    """Return the body as a file, and its size."""
    spool = new_spool()
    with temporary_space():
        async for chunk in request.stream():
            spool.write(chunk)
        size = spool.tell()
        spool.seek(0)
    return spool, size


def json_response(value: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(dumps(value), status, headers, JSON)


def _write_out(file: IO[bytes], data: bytes) -> None:
    file.write(data)
    file.flush()


async def large_response(
    request: Request, data: bytes, media_type: str = JSON, headers: dict[str, str] | None = None
) -> Response:
    """Answer from a file if the body is large, so that a slow reader doesn't hold memory."""
    if len(data) > MIB:
        try:
            # Not a spool, which would first copy it all in memory, and keep other threads waiting.
            spool = TemporaryFile()  # noqa: SIM115
            await service_of(request).pools.chores.run(lambda: _write_out(spool, data))
            return file_response(spool, media_type, headers)
        except OSError:  # The answer matters more: its rows may already be stored.
            pass
    return Response(data, 200, headers, media_type)


def file_response(file: IO[bytes], media_type: str, headers: dict[str, str] | None) -> Response:
    """Send what has been written to a file, and close it."""
    length = {"Content-Length": str(file.tell())}
    file.seek(0)

    async def chunks() -> AsyncIterator[bytes]:
        with file:
            while chunk := file.read(MIB // 4):
                yield chunk
            await asyncio.to_thread(file.close)  # Freeing a large file's pages takes a while.

    return StreamingResponse(chunks(), 200, length | (headers or {}), media_type)
