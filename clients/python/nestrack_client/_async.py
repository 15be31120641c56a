"""The client for asyncio."""

import asyncio
import json
import os
from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Mapping
from contextlib import aclosing, suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any, Self, overload
from urllib.parse import quote, unquote

from nestrack_client import _transport
from nestrack_client._core import FRAME_ROWS, READ_AHEAD, Call, Outbox
from nestrack_client._models import Model, path_of, with_tables
from nestrack_client._replies import Reply
from nestrack_client._rows import (
    Key,
    Moment,
    Row,
    Rows,
    each_row,
    encode,
    encode_row,
    key_text,
    merge,
    plain,
)
from nestrack_client.errors import InvalidError, LimitError, NestrackError, NotFoundError, warn

DEFAULT_URL = "http://127.0.0.1:8000"
_LARGEST_PARSED = 1 << 20  # By the server.


def _segment(name: str) -> str:
    """Return a name as one segment of a path, whatever characters it has."""
    if not name or "/" in name:  # A server decodes %2F before it looks for the route.
        raise NotFoundError(f"nothing is named {name!r}", "not_found")
    return quote(name, safe="").replace(".", "%2E")


async def _read_model(transport: _transport.Transport, model: Model) -> Any:
    """Return a model as the API takes it, with whatever it keeps in files read in."""
    path = path_of(model)
    document = await _parse(transport, path) if path else model
    return await asyncio.to_thread(with_tables, document, path.parent if path else Path())


async def _parse(transport: _transport.Transport, path: Path) -> Any:
    """The server reads the text, so that it means the same here as on the command line."""
    text = await asyncio.to_thread(path.read_bytes)
    if len(text) > _LARGEST_PARSED:
        with suppress(ValueError):
            return json.loads(text)
    try:
        return await transport.json(
            "POST", "/v1/models/parse", body=text, content_type="application/yaml"
        )
    except (InvalidError, LimitError) as error:
        raise type(error)(f"{path}: {error.detail}", error.code, error.status) from None


class AsyncClient:
    """`Client` for asyncio, with the same arguments and methods."""

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        api_key: str | None = None,
        retry_for: float = 60,
        timeout: float = 60,
    ) -> None:
        self._transport = _transport.Transport(url, api_key, retry_for, timeout)
        self.url = self._transport.url

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._transport.close()

    async def create_session(
        self, model: Model, *, source: str | None = None, **settings: Any
    ) -> "AsyncSession":
        body = {"model": await _read_model(self._transport, model), **settings}
        return await self._create("/v1/sessions", source, body=encode(body))

    async def import_snapshot(
        self,
        snapshot: bytes,
        *,
        id: str | None = None,
        durable: bool = True,
        source: str | None = None,
    ) -> "AsyncSession":
        kind = "application/octet-stream"
        return await self._create(
            "/v1/snapshots",
            source,
            body=snapshot,
            content_type=kind,
            query={"id": id, "durable": durable},
        )

    async def _create(self, path: str, source: str | None, **options: Any) -> "AsyncSession":
        await self.wait_until_ready(None)
        info = await self._transport.json("POST", path, repeatable=False, **options)
        return AsyncSession(self._transport, info, source)

    async def session(self, id: str, *, source: str | None = None) -> "AsyncSession":
        info = await self._transport.json("GET", f"/v1/sessions/{_segment(id)}")
        return AsyncSession(self._transport, info, source)

    async def sessions(self) -> list[dict[str, Any]]:
        pages = _pages(self._transport, "/v1/sessions", None)
        return [item async for page in pages for item in page]

    async def models(self) -> list[dict[str, Any]]:
        return list((await self._transport.json("GET", "/v1/models"))["items"])

    async def model(self, name: str) -> dict[str, Any]:
        return dict(await self._transport.json("GET", f"/v1/models/{_segment(name)}"))

    async def check_model(self, model: Model) -> dict[str, Any]:
        body = encode({"model": await _read_model(self._transport, model)})
        return dict(await self._transport.json("POST", "/v1/models/check", body=body))

    async def simulate(
        self,
        model: Model,
        steps: int = 100,
        *,
        seed: int = 0,
        dt: float = 1.0,
        params: Mapping[str, float] | None = None,
        targets: Mapping[str, Any] | None = None,
    ) -> list[dict[str, Any]]:
        spec = await _read_model(self._transport, model)
        how = {"steps": steps, "seed": seed, "dt": dt, "params": params or {}}
        body = encode({"model": spec, **how, **({} if targets is None else {"targets": targets})})
        return list((await self._transport.json("POST", "/v1/models/simulate", body=body))["items"])

    async def health(self) -> dict[str, Any]:
        return dict(await self._transport.json("GET", "/healthz", patience=0))

    async def wait_until_ready(self, timeout: float | None = 300) -> None:
        await self._transport.request("GET", "/readyz", patience=timeout)

    async def metrics(self) -> str:
        return (await self._transport.request("GET", "/metrics")).text


Items = AsyncGenerator[dict[str, Any], None]
Pages = AsyncGenerator[list[dict[str, Any]], None]
# For these the server may go through the whole log.
_FILTERED_AGAIN = "/smoothed", "/innovations"


async def _pages(
    transport: _transport.Transport, path: str, after: int | str | None, **query: Any
) -> AsyncGenerator[list[dict[str, Any]], None]:
    slow = path.endswith(_FILTERED_AGAIN)
    while True:
        page = await transport.json("GET", path, query=_query(query) | {"after": after}, slow=slow)
        yield page["items"]
        after = page["next"]
        if after is None:
            return


def _query(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a query with its key as text, and its times as the server reads them."""
    return {name: key_text(x) if name == "key" else plain(x) for name, x in given.items()}


class AsyncSession:
    """`Session` for asyncio, with the same methods. `stream` also takes an async iterable."""

    def __init__(
        self, transport: _transport.Transport, info: Mapping[str, Any], source: str | None
    ) -> None:
        self.id: str = info["id"]
        self.states: list[str] = info["states"]
        self._transport = transport
        self._path = f"/v1/sessions/{_segment(self.id)}"
        self._outbox = Outbox(info, source)
        self._channel = _transport.Channel(transport, f"{self._path}/stream", self._outbox)

    def __repr__(self) -> str:
        return f"<AsyncSession {self.id!r} at {self._transport.url}>"

    async def update(self, row: Row | None = None, /, **fields: Any) -> Reply:
        return (await self.send([merge(row, fields)]))[0]

    async def send(self, rows: Rows, *, strict: bool = True) -> list[Reply]:
        prepared = []
        for row in each_row(rows):
            prepared.append(self._outbox.prepare(row))
            if len(prepared) % READ_AHEAD == 0:
                await asyncio.sleep(0)
        changed = asyncio.Event()
        call = Call(changed.set)
        self._outbox.add(prepared, call)
        self._channel.wake()
        while not call.done:
            await changed.wait()
            changed.clear()
        return self._outbox.outcome(call, strict)

    async def stream(
        self, rows: Rows | AsyncIterable[Row], *, strict: bool = True
    ) -> AsyncGenerator[Reply, None]:
        changed, room = asyncio.Event(), asyncio.Event()
        call = Call(changed.set)
        taken = 0

        async def feed() -> None:
            async for row in rows if isinstance(rows, AsyncIterable) else _in_turns(each_row(rows)):
                self._outbox.add([self._outbox.prepare(row)], call)
                self._channel.wake()
                while call.added - taken >= READ_AHEAD or call.error:
                    room.clear()
                    await room.wait()

        feeder = asyncio.create_task(feed())
        feeder.add_done_callback(lambda _: changed.set())
        try:
            while True:
                changed.clear()
                while call.replies:
                    taken += 1
                    yield self._outbox.hand_over(call.replies.popleft(), strict)
                room.set()
                if call.error:
                    raise call.error
                if feeder.done() and call.done:
                    feeder.result()
                    return
                await changed.wait()
        finally:
            feeder.cancel()

    async def observe(self, rows: Rows, *, strict: bool = True) -> list[Reply]:
        call, path = Call(lambda: None), f"{self._path}/observations"
        unanswered = self._outbox.number([self._outbox.prepare(row) for row in each_row(rows)])
        count = 4 * FRAME_ROWS
        while unanswered and not call.error:
            body = b"[%b]" % b",".join(unanswered[:count])
            try:
                call.replies.extend(map(Reply, await self._transport.json("POST", path, body=body)))
                del unanswered[:count]
            except NestrackError as error:
                count = min(count, len(unanswered)) // 2
                if error.status != HTTPStatus.REQUEST_ENTITY_TOO_LARGE or not count:
                    error.unanswered = [json.loads(row) for row in unanswered]
                    call.error = error
        return self._outbox.outcome(call, strict)

    async def upload(
        self,
        file: str | os.PathLike[str] | bytes,
        *,
        columns: Mapping[str, str] | None = None,
        reset: bool = False,
        **options: str | float,
    ) -> list[Reply]:
        body = file if isinstance(file, bytes) else await asyncio.to_thread(Path(file).read_bytes)
        mapped = [f"{name}={header}" for name, header in (columns or {}).items()]
        response = await self._transport.request(
            "POST",
            f"{self._path}/observations",
            query={"column": mapped, "reset": reset or None, **options},
            body=body,
            content_type="text/csv",
            repeatable=False,
        )
        if notes := response.headers.get("Nestrack-Notes"):
            warn(unquote(notes))
        return [Reply(reply) for reply in response.json()]

    async def estimates(
        self,
        after: int = 0,
        *,
        key: Key | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
    ) -> AsyncGenerator[Reply, None]:
        async for item in self._items("estimates", after, key=key, since=since, until=until):
            yield Reply(item)

    def observations(
        self,
        after: int = 0,
        *,
        key: Key | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
    ) -> Items:
        return self._items("observations", after, key=key, since=since, until=until)

    def smoothed(
        self,
        after: int = 0,
        *,
        key: Key | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
    ) -> Items:
        return self._items("smoothed", after, key=key, since=since, until=until)

    def events(
        self,
        after: int = 0,
        *,
        key: Key | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
    ) -> Items:
        return self._items("events", after, key=key, since=since, until=until)

    def innovations(self, after: int = 0, *, key: Key | None = None) -> Items:
        return self._items("innovations", after, key=key)

    async def _items(self, name: str, after: int, **query: Any) -> Items:
        async for page in self._pages_of(name, after, **query):
            for item in page:
                yield item

    def _pages_of(
        self, name: str, after: int | None, **query: Any
    ) -> AsyncGenerator[list[dict[str, Any]], None]:
        return _pages(self._transport, f"{self._path}/{name}", after, **query)

    async def download(self, what: str, format: str = "csv", **query: Any) -> bytes:
        path, query = f"{self._path}/{_segment(what)}", _query(query) | {"format": format}
        return (await self._transport.request("GET", path, query=query, slow=True)).content

    async def alerts(self, *, key: Key | None = None) -> list[dict[str, Any]]:
        query = {"key": key_text(key)}
        return list(
            (await self._transport.json("GET", f"{self._path}/alerts", query=query))["items"]
        )

    async def diagnostics(self, *, key: Key | None = None) -> dict[str, Any]:
        query = {"key": key_text(key)}
        return dict(await self._transport.json("GET", f"{self._path}/diagnostics", query=query))

    async def refused(self) -> dict[str, Any]:
        return dict(await self._transport.json("GET", f"{self._path}/refused"))

    async def configure(self, **changes: Any) -> dict[str, Any]:
        if "model" in changes:
            changes["model"] = await _read_model(self._transport, changes["model"])
        info = dict(await self._transport.json("PATCH", self._path, body=encode(changes)))
        self.states, self._outbox.states = info["states"], frozenset(info["states"])
        return info

    async def watch(
        self, after: int | None = None, *, key: Key | None = None
    ) -> AsyncGenerator[Reply, None]:
        after = (await self.info())["index"] if after is None else after
        async with aclosing(self._watch(after, key)) as runs:
            async for run in runs:
                for estimate in run:
                    yield Reply(estimate)

    async def watch_events(self, after: int | None = None, *, key: Key | None = None) -> Items:
        after = (await self.info()).get("events", 0) if after is None else after
        async with aclosing(self._watch_events(after, key)) as runs:
            async for run in runs:
                for event in run:
                    yield event

    def _watch(self, after: int, key: Key | None) -> Pages:
        path = f"{self._path}/watch"
        return _transport.watch(self._transport, path, after, key_text(key), "estimate", "index")

    def _watch_events(self, after: int, key: Key | None) -> Pages:
        path = f"{self._path}/events"
        return _transport.watch(self._transport, path, after, key_text(key), "event", "event")

    async def info(self) -> dict[str, Any]:
        return dict(await self._transport.json("GET", self._path))

    @overload
    async def forecast(self, horizon: float, *, key: Key | None = None) -> dict[str, Any]: ...
    @overload
    async def forecast(self, *, rows: Rows, key: Key | None = None) -> list[dict[str, Any]]: ...
    async def forecast(
        self, horizon: float | None = None, *, rows: Rows | None = None, key: Key | None = None
    ) -> Any:
        if (horizon is None) == (rows is None):
            raise TypeError("a forecast takes either a horizon or rows")
        path, query = f"{self._path}/forecast", {"horizon": horizon, "key": key_text(key)}
        if rows is None:
            return await self._transport.json("GET", path, query=query)
        listed = b",".join(encode_row(self._outbox.shape(row)) for row in each_row(rows))
        body = b'{"rows":[%b]}' % listed
        return (await self._transport.json("POST", path, query=query, body=body))["items"]

    async def particles(
        self, n: int | None = None, *, key: Key | None = None
    ) -> dict[str, list[float]]:
        query = {"n": n, "key": key_text(key)}
        return dict(await self._transport.json("GET", f"{self._path}/particles", query=query))

    async def modes(self, *, key: Key | None = None) -> list[dict[str, Any]]:
        query = {"key": key_text(key)}
        return list(
            (await self._transport.json("GET", f"{self._path}/modes", query=query))["items"]
        )

    async def snapshot(self) -> bytes:
        return (await self._transport.request("GET", f"{self._path}/snapshot")).content

    async def members(
        self, *, where: str | None = None, at: Moment | None = None
    ) -> list[dict[str, Any]]:
        return [
            x async for page in self._pages_of("members", None, where=where, at=at) for x in page
        ]

    async def forget(self, key: Key, *, history: bool = False) -> None:
        query = {"key": key_text(key), "history": history or None}
        await self._transport.request("DELETE", f"{self._path}/members", query=query)

    async def reset(self, *, key: Key | None = None) -> None:
        query = {"key": key_text(key)}
        await self._transport.request("POST", f"{self._path}/reset", query=query, repeatable=False)

    async def delete(self) -> None:
        await self.close()
        await self._transport.request("DELETE", self._path)

    async def close(self) -> None:
        await self._channel.close()


async def _in_turns(rows: Iterable[Row]) -> AsyncGenerator[Row, None]:
    """Yield rows that are all at hand, letting other tasks run after each frame of them."""
    for count, row in enumerate(rows, 1):
        yield row
        if count % FRAME_ROWS == 0:
            await asyncio.sleep(0)
