"""The blocking client.

Its connections live on one background thread, so that rows keep flowing and the server's pings
are answered while the caller's own code runs. Rows are always taken on the caller's thread.
"""

import asyncio
import os
import threading
import time
from collections.abc import AsyncGenerator, Awaitable, Generator, Iterator, Mapping
from typing import Any, Self, TypeVar, overload

from nestrack_client._async import DEFAULT_URL, AsyncClient, AsyncSession
from nestrack_client._core import READ_AHEAD, Call, Prepared
from nestrack_client._models import Model
from nestrack_client._replies import Reply
from nestrack_client._rows import Key, Moment, Row, Rows, each_row, merge

_T = TypeVar("_T")
# A source that took longer than this over a row is a live one, with time to spare for the reply.
_LIVE_SECONDS = 0.02
_LOOPS: dict[int, asyncio.AbstractEventLoop] = {}


def _loop_of(process_id: int) -> asyncio.AbstractEventLoop:
    """Return the background loop. A forked child inherits no threads, so it starts its own."""
    if process_id not in _LOOPS:
        loop = asyncio.new_event_loop()
        if _LOOPS.setdefault(process_id, loop) is loop:
            threading.Thread(target=loop.run_forever, name="nestrack-client", daemon=True).start()
        else:  # Another thread was first.
            loop.close()
    return _LOOPS[process_id]


def _own(loop: asyncio.AbstractEventLoop) -> asyncio.AbstractEventLoop:
    if loop is not _loop_of(os.getpid()):
        raise RuntimeError("this Client was made in the parent process; make one after the fork")
    return loop


def _run(loop: asyncio.AbstractEventLoop, work: Awaitable[_T]) -> _T:
    async def wait() -> _T:
        return await work

    future = asyncio.run_coroutine_threadsafe(wait(), _own(loop))
    try:
        return future.result()
    finally:
        future.cancel()  # After Ctrl-C.


class Client:
    """A Nestrack server. Threads may share a client and its sessions.

    Args:
        url: The server's address.
        api_key: By default, the environment's NESTRACK_API_KEY.
        retry_for: Seconds to keep trying when the server goes away; `math.inf` never gives up.
        timeout: Seconds to wait for an HTTP response, or for a socket to open.
    """

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        api_key: str | None = None,
        retry_for: float = 60,
        timeout: float = 60,
    ) -> None:
        self._client = AsyncClient(url, api_key=api_key, retry_for=retry_for, timeout=timeout)
        self._loop = _loop_of(os.getpid())
        self.url = self._client.url

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections, which ends any `watch`. Sessions live on in the server."""
        _run(self._loop, self._client.close())

    def create_session(
        self, model: Model, *, source: str | None = None, **settings: Any
    ) -> "Session":
        """Start tracking a model, given as a dict, a built-in's name, or a YAML or JSON file.

        `settings` are the session's: `id`, `seed`, `params`, `filter` and so on. `source` names
        this producer; by default it gets a random name.
        """
        return Session(self._loop, self._client.create_session(model, source=source, **settings))

    def import_snapshot(
        self,
        snapshot: bytes,
        *,
        id: str | None = None,
        durable: bool = True,
        source: str | None = None,
    ) -> "Session":
        """Start a new session from the bytes of `Session.snapshot`."""
        return Session(
            self._loop,
            self._client.import_snapshot(snapshot, id=id, durable=durable, source=source),
        )

    def session(self, id: str, *, source: str | None = None) -> "Session":
        """Open an existing session. A named `source` goes on from its last sequence number."""
        return Session(self._loop, self._client.session(id, source=source))

    def sessions(self) -> list[dict[str, Any]]:
        """Describe all of this key's sessions."""
        return _run(self._loop, self._client.sessions())

    def models(self) -> list[dict[str, Any]]:
        """Describe the built-in models."""
        return _run(self._loop, self._client.models())

    def model(self, name: str) -> dict[str, Any]:
        """Return a built-in model, to edit or to learn from."""
        return _run(self._loop, self._client.model(name))

    def check_model(self, model: Model) -> dict[str, Any]:
        """Say which filters and splits suit a model, or raise ModelError."""
        return _run(self._loop, self._client.check_model(model))

    def simulate(
        self,
        model: Model,
        steps: int = 100,
        *,
        seed: int = 0,
        dt: float = 1.0,
        params: Mapping[str, float] | None = None,
        targets: Mapping[str, Any] | None = None,
    ) -> list[dict[str, Any]]:
        """Return rows drawn from a model, with their truth; with `targets`, scans of several."""
        return _run(
            self._loop,
            self._client.simulate(model, steps, seed=seed, dt=dt, params=params, targets=targets),
        )

    def health(self) -> dict[str, Any]:
        """Ask once whether the server is alive; raise UnavailableError if it isn't."""
        return _run(self._loop, self._client.health())

    def wait_until_ready(self, timeout: float | None = 300) -> None:
        """Wait for the server to start and load its kernels. None is as patient as other calls."""
        _run(self._loop, self._client.wait_until_ready(timeout))

    def metrics(self) -> str:
        """Return the server's Prometheus metrics."""
        return _run(self._loop, self._client.metrics())


class Session:
    """One tracked thing, or a fleet. Get it from a `Client`.

    A row is either flat, `{"t": 1, "y": 2}`, or the API's, `{"t": 1, "values": {"y": 2}}`.
    In a fleet it also has a `key`, and the argument `key` picks one member.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop, opening: Awaitable[AsyncSession]) -> None:
        self._loop = loop
        self._session = _run(loop, opening)
        self._outbox = self._session._outbox
        self._waking = False
        self.id = self._session.id
        self.states = self._session.states

    def __repr__(self) -> str:
        return f"<Session {self.id!r} at {self._session._transport.url}>"

    def update(self, row: Row | None = None, /, **fields: Any) -> Reply:
        """Send one row, as a dict or as keywords, and return its estimate or raise RowError."""
        return self.send([merge(row, fields)])[0]

    def send(self, rows: Rows, *, strict: bool = True) -> list[Reply]:
        """Send many rows, or a DataFrame, and return a reply for each.

        A refused row doesn't stop the others. If `strict`, the first refusal is then raised as a
        RowError, which holds all the `replies`.
        """
        changed = threading.Event()
        call = Call(changed.set)
        self._add([self._outbox.prepare(row) for row in each_row(rows)], call)
        while not call.done:
            changed.wait()
            changed.clear()
        return self._outbox.outcome(call, strict)

    def stream(self, rows: Rows, *, strict: bool = True) -> Generator[Reply, None, None]:
        """Yield a reply for each row of a long or live source, in bounded memory.

        Rows are sent ahead of the replies. If `strict`, a refusal is raised in its turn.
        """
        changed = threading.Event()
        call = Call(changed.set)

        def replies(owed: int, timeout: float | None = None) -> Iterator[Reply]:
            """Yield what has arrived, and wait until at most `owed` rows are unanswered."""
            while True:
                changed.clear()
                error, enough = call.error, call.added - call.answered <= owed
                while call.replies:
                    yield self._outbox.hand_over(call.replies.popleft(), strict)
                if error:
                    raise error
                if enough or not changed.wait(timeout):
                    return

        source = each_row(rows)
        while True:
            asked = time.monotonic()
            try:
                row = self._outbox.prepare(next(source))
            except StopIteration:
                break
            except Exception:
                yield from replies(0)
                raise
            waited = time.monotonic() - asked if call.added else 1.0
            self._add([row], call)
            if waited > _LIVE_SECONDS:
                yield from replies(0, waited)
            if call.replies or call.error or call.added - call.answered >= READ_AHEAD:
                yield from replies(READ_AHEAD - 1)
        yield from replies(0)

    def _add(self, rows: list[Prepared], call: Call) -> None:
        self._outbox.add(rows, call)
        if not self._waking:  # One wake-up serves all the rows that come before it is handled.
            loop = _own(self._loop)
            self._waking = True
            loop.call_soon_threadsafe(self._wake)

    def _wake(self) -> None:
        self._waking = False
        self._session._channel.wake()

    def observe(self, rows: Rows, *, strict: bool = True) -> list[Reply]:
        """Do as `send` does over plain HTTP, for networks that block WebSockets."""
        return _run(self._loop, self._session.observe(list(each_row(rows)), strict=strict))

    def upload(
        self,
        file: str | os.PathLike[str] | bytes,
        *,
        columns: Mapping[str, str] | None = None,
        reset: bool = False,
        **options: str | float,
    ) -> list[Reply]:
        """Have the server read CSV, JSON Lines, GPX, NMEA or Parquet. It is never sent twice.

        `columns` maps the model's names to the file's. `options` are `decimal`, `time_unit`,
        `time_format`, `timezone`, `encoding`, `skip_bad`, `fps` and, for a fleet, `by`: the column
        of keys. What was skipped comes as a NestrackWarning. With `reset`, the session goes back
        to its prior first, unless the file is refused.
        """
        return _run(self._loop, self._session.upload(file, columns=columns, reset=reset, **options))

    def estimates(
        self,
        after: int = 0,
        *,
        key: Key | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
    ) -> Generator[Reply, None, None]:
        """Yield the stored estimates whose index is above `after`.

        `since` and `until` bound their time: seconds, RFC 3339 text or a datetime.
        """
        pages = self._session._pages_of("estimates", after, key=key, since=since, until=until)
        return (Reply(item) for item in self._each(pages))

    def observations(
        self,
        after: int = 0,
        *,
        key: Key | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
    ) -> Iterator[dict[str, Any]]:
        """Yield the accepted rows as they were sent, each with its `index`."""
        return self._each(
            self._session._pages_of("observations", after, key=key, since=since, until=until)
        )

    def smoothed(
        self,
        after: int = 0,
        *,
        key: Key | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
    ) -> Iterator[dict[str, Any]]:
        """Yield `index`, `t`, `mean` and `std` of each row, given all rows so far."""
        return self._each(
            self._session._pages_of("smoothed", after, key=key, since=since, until=until)
        )

    def events(
        self,
        after: int = 0,
        *,
        key: Key | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
    ) -> Iterator[dict[str, Any]]:
        """Yield the stored events whose number is above `after`."""
        return self._each(
            self._session._pages_of("events", after, key=key, since=since, until=until)
        )

    def watch_events(
        self, after: int | None = None, *, key: Key | None = None
    ) -> Generator[dict[str, Any], None, None]:
        """Yield every event after a number (by default, the newest) once, as it happens."""
        after = self.info().get("events", 0) if after is None else after
        return self._each(self._session._watch_events(after, key))

    def alerts(self, *, key: Key | None = None) -> list[dict[str, Any]]:
        """Return the event that turned on each alert that is on."""
        return _run(self._loop, self._session.alerts(key=key))

    def download(self, what: str, format: str = "csv", **query: Any) -> bytes:
        """Return `estimates`, `observations`, `smoothed` or `members` as a file.

        `format` is csv, geojson, gpx or parquet. `query` is as for the method of that name.
        """
        return _run(self._loop, self._session.download(what, format, **query))

    def innovations(self, after: int = 0, *, key: Key | None = None) -> Iterator[dict[str, Any]]:
        """Yield `index`, `t` and `innovations` of each row that has readings."""
        return self._each(self._session._pages_of("innovations", after, key=key))

    def diagnostics(self, *, key: Key | None = None) -> dict[str, Any]:
        """Return how each of the `sensors` has compared with its predictions, and `advice`."""
        return _run(self._loop, self._session.diagnostics(key=key))

    def refused(self) -> dict[str, Any]:
        """Return the `count` of refused rows, and the newest of them as `items`."""
        return _run(self._loop, self._session.refused())

    def configure(self, **changes: Any) -> dict[str, Any]:
        """Change settings such as `params`, `alerts` or `model`; return what `info` would."""
        info = _run(self._loop, self._session.configure(**changes))
        self.states = self._session.states
        return info

    def watch(
        self, after: int | None = None, *, key: Key | None = None
    ) -> Generator[Reply, None, None]:
        """Yield every estimate after an index (by default, the present one) as it is made."""
        index = self.info()["index"] if after is None else after
        return (Reply(item) for item in self._each(self._session._watch(index, key)))

    def _each(self, runs: AsyncGenerator[list[_T], None]) -> Generator[_T, None, None]:
        # When this generator is dropped, the loop closes `runs`, and with it the socket.
        while (run := _run(self._loop, _next_run(runs))) is not None:
            yield from run

    def info(self) -> dict[str, Any]:
        """Return the resolved settings, `index`, the `latest` estimate and the `sources`."""
        return _run(self._loop, self._session.info())

    @overload
    def forecast(self, horizon: float, *, key: Key | None = None) -> dict[str, Any]: ...
    @overload
    def forecast(self, *, rows: Rows, key: Key | None = None) -> list[dict[str, Any]]: ...
    def forecast(self, horizon: Any = None, *, rows: Any = None, key: Key | None = None) -> Any:
        """Return `t`, `mean` and `std` some seconds ahead.

        With `rows` of future times and inputs, return those and the `readings` to expect for each.
        """
        rows = None if rows is None else list(each_row(rows))
        forecast: Any = self._session.forecast
        return _run(self._loop, forecast(horizon, rows=rows, key=key))

    def particles(self, n: int | None = None, *, key: Key | None = None) -> dict[str, list[float]]:
        """Return an equally weighted sample of the cloud, as a list for each state."""
        return _run(self._loop, self._session.particles(n, key=key))

    def modes(self, *, key: Key | None = None) -> list[dict[str, Any]]:
        """Return `weight`, `mean` and `std` of each place the target may be, heaviest first."""
        return _run(self._loop, self._session.modes(key=key))

    def snapshot(self) -> bytes:
        """Return the whole state of the filter, for `Client.import_snapshot`."""
        return _run(self._loop, self._session.snapshot())

    def members(
        self, *, where: str | None = None, at: Moment | None = None
    ) -> list[dict[str, Any]]:
        """Return the `key` and `latest` estimate of each member of a fleet, in order of key.

        `where` is an expression that their means must satisfy, forecast to the time `at` if given.
        """
        return _run(self._loop, self._session.members(where=where, at=at))

    def forget(self, key: Key, *, history: bool = False) -> None:
        """Remove a member from a fleet. With `history`, erase its rows too."""
        _run(self._loop, self._session.forget(key, history=history))

    def reset(self, *, key: Key | None = None) -> None:
        """Go back to the prior, the clock included. History stays."""
        _run(self._loop, self._session.reset(key=key))

    def delete(self) -> None:
        """Delete the session and its history."""
        _run(self._loop, self._session.delete())

    def close(self) -> None:
        """Close this session's socket. The next row opens it again."""
        _run(self._loop, self._session.close())


async def _next_run(runs: AsyncGenerator[list[_T], None]) -> list[_T] | None:
    return await anext(runs, None)
