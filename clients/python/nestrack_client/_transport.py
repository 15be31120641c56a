"""The only I/O in the client: HTTP requests and sockets on an event loop, with retries."""

import asyncio
import json
import os
import time
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any
from urllib.parse import urlencode

import httpx
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException

from nestrack_client._core import Backoff, Outbox
from nestrack_client._replies import read_problem
from nestrack_client.errors import (
    InvalidError,
    LimitError,
    NestrackError,
    NotFoundError,
    ServerError,
    UnavailableError,
)

_TOO_LARGE = 1009
_WORTH_RETRYING = (1012, 1013)
_IDLE_SECONDS = 120
# A server that has never answered is more likely a wrong address than one that is restarting.
_FIRST_CONTACT_SECONDS = 2


class _FrameRefused(LimitError):
    """The server closed the socket over the size of a frame."""


class Transport:
    """Reaches one server with one key."""

    def __init__(self, url: str, api_key: str | None, retry_for: float, timeout: float) -> None:
        try:
            address = httpx.URL(url if "://" in url else f"http://{url}")
        except httpx.InvalidURL as error:
            raise InvalidError(f"{url!r} is not an address: {error}") from None
        scheme = {"ws": "http", "wss": "https"}.get(address.scheme, address.scheme)
        if scheme not in ("http", "https") or not address.host or address.query:
            raise InvalidError(f"{url!r} is not an address such as http://127.0.0.1:8000")
        self.url = str(address.copy_with(scheme=scheme, fragment=None)).rstrip("/")
        key = (os.environ.get("NESTRACK_API_KEY", "") if api_key is None else api_key).strip()
        if not (key.isascii() and key.isprintable()):
            raise InvalidError("an API key has only printable ASCII characters")
        self._headers = {"Authorization": f"Bearer {key}"} if key else {}
        self._retry_for = retry_for
        self._timeout = timeout
        self._reached = False
        self._is_local = address.host in ("localhost", "127.0.0.1", "::1")
        self._http: httpx.AsyncClient | None = None
        self._sockets: set[ClientConnection] = set()
        self.times_closed = 0
        self.tasks: set[asyncio.Task[None]] = set()

    async def close(self) -> None:
        """Close every connection. Later calls open new ones."""
        self.times_closed += 1
        for task in self.tasks:
            task.cancel()
        closing = [socket.close() for socket in self._sockets]
        await asyncio.gather(*self.tasks, *closing, return_exceptions=True)
        http, self._http = self._http, None
        if http:
            await http.aclose()

    async def request(
        self,
        method: str,
        path: str,
        *,
        query: Mapping[str, Any] | None = None,
        body: bytes | None = None,
        content_type: str = "application/json",
        repeatable: bool = True,
        slow: bool = False,
        patience: float | None = None,
    ) -> httpx.Response:
        """Return a successful response. Only a `repeatable` request is ever sent twice.

        The answer to a `slow` one is waited for as long as it takes.
        """
        if self._http is None:
            self._http = httpx.AsyncClient(
                trust_env=not self._is_local,  # A proxy can't reach this machine's loopback.
            )
        http = self._http
        params = {key: value for key, value in (query or {}).items() if value is not None}
        headers = self._headers | ({} if body is None else {"Content-Type": content_type})
        # What can't be sent again is worth waiting for, however long a large file takes.
        timeout = httpx.Timeout(
            self._timeout, read=None if slow or not repeatable else self._timeout
        )
        backoff = Backoff()
        may_have_arrived = False
        while True:
            error: NestrackError
            try:
                response = await http.request(
                    method,
                    self.url + path,
                    params=params,
                    content=body,
                    headers=headers,
                    timeout=timeout,
                )
            except httpx.RequestError as cause:
                error = self._unreachable(cause)
                may_have_arrived |= not isinstance(cause, httpx.ConnectError | httpx.ConnectTimeout)
            else:
                self._reached = True
                if response.is_success:
                    return response
                error = read_problem(_json_or_none(response.content), response.status_code)
                if method == "DELETE" and may_have_arrived and isinstance(error, NotFoundError):
                    return response
                may_have_arrived = True
            if not isinstance(error, UnavailableError) or (may_have_arrived and not repeatable):
                raise error
            await self.wait_to_retry(backoff, error, patience)

    async def json(self, method: str, path: str, **options: Any) -> Any:
        """Return the JSON of a successful response."""
        data = _json_or_none((await self.request(method, path, **options)).content)
        if data is None:
            raise ServerError(f"{self.url} did not answer as a Nestrack server does", "internal")
        return data

    async def wait_to_retry(
        self, backoff: Backoff, error: NestrackError, patience: float | None = None
    ) -> None:
        """Pause after a failure, or raise it if it is time to give up."""
        if patience is None:
            patience = self._retry_for
            if not self._reached:
                patience = min(patience, _FIRST_CONTACT_SECONDS)
        pause = backoff.pause(time.monotonic(), patience)
        if pause is None:
            raise error
        await asyncio.sleep(pause)

    @asynccontextmanager
    async def socket(self, path: str) -> AsyncIterator[ClientConnection]:
        """Open a socket, on which every failure is raised as one of the client's errors."""
        try:
            async with connect(
                "ws" + self.url.removeprefix("http") + path,
                additional_headers=self._headers,
                compression=None,
                max_size=None,
                open_timeout=self._timeout,
                close_timeout=1,
                ping_interval=10,  # A frozen server closes nothing; an unanswered ping tells.
                ping_timeout=15,
                proxy=None if self._is_local else True,
            ) as socket:
                self._sockets.add(socket)
                try:
                    yield socket
                finally:
                    self._sockets.discard(socket)
        except InvalidStatus as cause:
            response = cause.response
            raise read_problem(_json_or_none(bytes(response.body)), response.status_code) from None
        except (WebSocketException, OSError, EOFError) as cause:
            if isinstance(cause, ConnectionClosed) and cause.rcvd and cause.rcvd.code == _TOO_LARGE:
                raise _FrameRefused("the row is too large for the server", "limit") from cause
            raise self._unreachable(cause) from cause

    def _unreachable(self, cause: Exception) -> UnavailableError:
        reason = str(cause) or type(cause).__name__
        hint = "" if self._reached else "; is `nestrack serve` running there?"
        error = UnavailableError(f"cannot reach {self.url} ({reason}){hint}", "unavailable")
        error.__cause__ = cause
        return error


def _json_or_none(data: str | bytes) -> Any:
    try:
        return json.loads(data)
    except ValueError:
        return None


async def _receive(socket: ClientConnection) -> Any:
    """Return the next message, unless it is the error with which the server ends a socket."""
    message = _json_or_none(await socket.recv())
    if isinstance(message, list) or (isinstance(message, dict) and message.get("type") != "error"):
        return message
    error = read_problem(message)
    if not isinstance(error, UnavailableError):
        with suppress(TimeoutError):  # The close code tells whether to try again.
            await asyncio.wait_for(socket.wait_closed(), 2)
        if socket.close_code in _WORTH_RETRYING:
            raise UnavailableError(error.detail, error.code)
        if socket.close_code == _TOO_LARGE:
            raise _FrameRefused(error.detail, error.code)
    raise error


class Channel:
    """Keeps a session's socket open while there are rows, and carries its outbox over it."""

    def __init__(self, transport: Transport, path: str, outbox: Outbox) -> None:
        self._transport = transport
        self._path = path
        self._outbox = outbox
        self._task: asyncio.Task[None] | None = None
        self._work = asyncio.Event()
        self._backoff = Backoff()

    def wake(self) -> None:
        """Send what the outbox holds. Call this on the event loop."""
        if self._task is None and self._outbox:
            self._work = asyncio.Event()
            self._task = asyncio.create_task(self._run())
            self._transport.tasks.add(self._task)
            self._task.add_done_callback(self._ended)
        self._work.set()

    async def close(self) -> None:
        """Close the socket, giving any unanswered rows back to their callers."""
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    def _ended(self, task: asyncio.Task[None]) -> None:
        self._transport.tasks.discard(task)
        self._task = None
        if task.cancelled():
            self._outbox.fail(UnavailableError("the client was closed", "unavailable"))
        elif isinstance(cause := task.exception(), NestrackError):
            self._outbox.fail(cause)
        elif cause:
            error = ServerError(f"the stream failed: {cause!r}", "internal")
            error.__cause__ = cause
            self._outbox.fail(error)
        else:
            self.wake()  # For rows that came while the socket was closing.

    async def _run(self) -> None:
        self._backoff.succeeded()
        while self._outbox:
            try:
                await self._exchange()
            except _FrameRefused as error:
                if not self._outbox.frame_refused(error):
                    raise LimitError(error.detail, error.code) from None
            except UnavailableError as error:
                if self._outbox:
                    await self._transport.wait_to_retry(self._backoff, error)

    async def _exchange(self) -> None:
        self._outbox.connecting()
        async with self._transport.socket(self._path) as socket:
            self._outbox.ready(await _receive(socket))
            sender = asyncio.create_task(self._send(socket))
            try:
                while True:
                    self._deliver(await _receive(socket))
            finally:
                sender.cancel()

    def _deliver(self, replies: list[dict[str, Any]]) -> None:
        for position, reply in enumerate(replies):
            if reply.get("code") == "unavailable":  # Never a row's final answer.
                self._outbox.receive(replies[:position])
                raise read_problem(reply)
        self._outbox.receive(replies)
        self._backoff.succeeded()
        if self._outbox:
            self._work.set()

    async def _send(self, socket: ClientConnection) -> None:
        with suppress(ConnectionClosed):  # The receiving side finds out why.
            while True:
                self._work.clear()
                while frame := self._outbox.next_frame():
                    await socket.send(frame, text=True)
                try:
                    async with asyncio.timeout(_IDLE_SECONDS):
                        await self._work.wait()
                except TimeoutError:
                    if not self._outbox:
                        await socket.close()
                        return


async def watch(
    transport: Transport, path: str, after: int, key: str | None, kind: str, counter: str
) -> AsyncGenerator[list[dict[str, Any]], None]:
    """Yield runs of the messages of one `kind` whose `counter` is above `after`, each once."""
    backoff, times_closed = Backoff(), transport.times_closed
    while transport.times_closed == times_closed:
        opened = None
        try:
            query = urlencode({"after": after} | ({} if key is None else {"key": key}))
            async with transport.socket(f"{path}?{query}") as socket:
                opened = time.monotonic()
                while transport.times_closed == times_closed:
                    message = await _receive(socket)
                    run = [
                        item
                        for item in (message if isinstance(message, list) else [message])
                        if item.get("type") == kind
                    ]
                    if run:
                        after = run[-1][counter]
                        backoff.succeeded()
                        yield run
        except UnavailableError as error:
            if opened and time.monotonic() - opened > 1:  # A quiet session, but the socket worked.
                backoff.succeeded()
            if transport.times_closed == times_closed:
                await transport.wait_to_retry(backoff, error)
