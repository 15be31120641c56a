"""A second tracker that goes through a session's log, for what the live one doesn't keep.

It shares nothing with the live tracker and works in a pool of its own, so rows never wait for it.
It stays for a while after a request, and the next one goes on from where it is.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import aclosing, suppress
from functools import partial
from itertools import islice, takewhile
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

import orjson

from nestrack import NestrackError, Tracker, snapshots
from nestrack.control.clock import PER_SECOND
from nestrack.posterior.smoother import Smoother
from nestrack.recordings.members import innovations_of
from nestrack_server.common.errors import Damaged, Refusal, Unavailable
from nestrack_server.common.options import MIB
from nestrack_server.common.wire import dumps
from nestrack_server.live import checkpoints
from nestrack_server.live.changes import changes_model
from nestrack_server.live.intake import replay
from nestrack_server.live.loader import Context
from nestrack_server.live.session import Session
from nestrack_server.store import Position
from nestrack_server.store.records import Record
from nestrack_server.store.zones import Span

T = TypeVar("T")
_KEPT_SECONDS = 120
_WORKING_BYTES, _PAGE_BYTES = 40 * MIB, 4 * MIB
# A backward pass that takes longer isn't done again for the next page.
_SLOW_PASS = 0.25
# How far before the rows that it wants a request for the last few may start, and how many of the
# innovations already given are kept for other readers.
_LONGEST_LEAD, _KEPT_ITEMS = 20_000, 2000
_ATTEMPTS = 4
_LEAD = 64  # Rows before those that are wanted, among which late ones may belong.


class _Trimmed(Unavailable):
    """What a rerun was reading has left the history since it looked."""

    def __init__(self) -> None:
        super().__init__("the history is being trimmed faster than it can be read; try again")


class _NewModel(Exception):
    """The next batch changes the model, and smoothing can't cross that."""


class Page(NamedTuple):
    items: list[bytes]
    next: int | None


class Rerun:
    """The budget counts it as a durable session: it may be dropped at any time."""

    def __init__(self, session: Session, context: Context) -> None:
        self.header = session.header._replace(durable=True)
        self.last_used = perf_counter()
        self._session, self._journal = session, session.journal
        self._options, pools, self._budget = context
        self._pool, self._chores = pools.reruns, pools.chores
        self._tracker: Tracker | None = None
        self._position = Position(0, 0)
        self._lock = asyncio.Lock()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._expiry: asyncio.TimerHandle | None = None

    @classmethod
    def of(cls: type[T], session: Session) -> T:
        """Return the session's one rerun of this kind."""
        if cls not in session.reruns:
            session.reruns[cls] = cls(session, session.context)  # type: ignore[call-arg]
        found: T = session.reruns[cls]
        return found

    @property
    def busy(self) -> bool:
        return bool(self._tasks)

    async def unload(self) -> None:
        self._stop()

    def _stop(self, reason: Refusal | None = None) -> None:
        for task in self._tasks:
            task.cancel()
        self._session.listeners.discard(self._stop)
        self._forget()

    def _forget(self) -> None:
        self._tracker = None
        self._budget.release(self)

    async def _serve(self, work: Callable[[], Awaitable[T]]) -> T:
        """Do one request's work in its turn. It goes on if the client leaves, for its next try."""

        async def attempt() -> T:
            try:
                return await work()
            except BaseException:
                self._forget()  # It may be halfway through a batch.
                raise

        async def in_turn() -> T:
            async with self._lock:
                for _ in range(_ATTEMPTS - 1):
                    with suppress(_Trimmed):
                        return await attempt()
                return await attempt()

        await self._journal.commit(None)
        if self._session.closed:
            raise self._session.closed
        self._session.listeners.add(self._stop)
        task = asyncio.create_task(in_turn())
        self._tasks.add(task)
        task.add_done_callback(self._finished)
        await asyncio.wait([task])
        if task.cancelled():
            raise self._session.closed or Unavailable("the server needed the memory; try again")
        return task.result()

    def _finished(self, task: "asyncio.Task[Any]") -> None:
        self._tasks.discard(task)
        self.last_used = perf_counter()
        if not task.cancelled():
            task.exception()  # Its client may have gone.
        if self._expiry:
            self._expiry.cancel()
        self._expiry = asyncio.get_running_loop().call_later(_KEPT_SECONDS, self._expire)

    def _expire(self) -> None:
        if not self._tasks:
            self._stop()

    async def _ranges(self, after: int, until: int, span: Span) -> list[tuple[int, int]]:
        """Return where a span's rows may be. A smoothed estimate has its row's own time."""
        unit = await self._session.use(lambda tracker: tracker.settings.time_unit, quick=True)
        own = span._replace(per_second=PER_SECOND[unit or "s"])
        return await self._journal.ranges(after, until, own)

    async def _starts(self) -> list[Position]:
        """Return the checkpoints from which the log is whole, oldest first."""
        starts = await self._journal.whole_from()
        if not starts:
            raise Refusal("the session no longer keeps the rows that this needs")
        return starts

    async def _begin(self, position: Position) -> Tracker:
        self._forget()
        working = min(_WORKING_BYTES, self._options.max_memory // 8)
        await self._budget.reserve(self, self._session.summary.memory + working)
        if log := self._journal.log:
            try:
                tracker, *_ = await checkpoints.load(log, position, self._chores, self._options)
            except Damaged:
                if position in await log.checkpoints():
                    raise
                raise _Trimmed from None
        else:
            if (data := self._journal.recent.checkpoints.get(position)) is None:
                raise _Trimmed
            if snapshots.lacks_tables(data):
                data = snapshots.with_tables_of(await self._session.use(Tracker.snapshot), data)
            tracker = await self._chores.run(partial(checkpoints.restore, data, self._options))
        self._tracker, self._position = tracker, position
        return tracker

    async def _begin_before(self, index: int) -> Tracker:
        """Begin at the newest sound checkpoint that isn't after a row; or else at the oldest."""
        oldest, *starts = await self._starts()
        for start in reversed([x for x in starts if x.rows <= index]):
            with suppress(Damaged, NestrackError):
                return await self._begin(start)
        return await self._begin(oldest)

    async def _advance(
        self,
        apply: Callable[[list[Record]], Iterator[None]],
        rows: int | None = None,
        end: Position | None = None,
    ) -> None:
        """Take the batches up to `end` or committed by now, or as many as reach the index `rows`.

        `apply` may raise `_NewModel` to stop before a change.
        """
        end = end or self._journal.end
        async with aclosing(self._journal.records(self._position, end, rows)) as runs:
            async for position, records in runs:
                await self._pool.exhaust(apply(records))
                self._position = position
        if self._position != end and (rows is None or self._position.rows < rows):
            if self._journal.kept(self._position.rows) > self._position.rows:
                raise _Trimmed
            raise Damaged(f"the session's log has a gap after index {self._position.rows}")


class SmoothedRows(Rerun):
    _smoother: Smoother | None = None
    _cursor: int | None = None
    """The `next` that was given last, if the pass behind it was slow."""

    def _forget(self) -> None:
        super()._forget()
        if self._smoother:  # Behind any work on it that is still in the pool.
            self._pool.submit(self._smoother.close, lambda *_: None)
        self._smoother = self._cursor = None

    async def page(
        self, after: int, limit: int, *, goes_on: bool = False, span: Span | None = None
    ) -> Page:
        """Return smoothed estimates. If it `goes_on` from a page, no newer row need count."""
        until = self._session.index  # A busy session would otherwise never have a last page.
        after = self._journal.kept(after)
        if span:
            if not (ranges := await self._ranges(after, until, span)):
                return Page([], None)
            after, until = ranges[0][0], ranges[-1][1]
        return await self._serve(partial(self._page, after, until, limit, goes_on, span))

    async def _page(
        self, after: int, until: int, limit: int, goes_on: bool, span: Span | None
    ) -> Page:
        start = perf_counter()
        smoother = await self._smoother_for(after)
        goes_on = (goes_on or after == self._cursor) and smoother.first <= after < smoother.end
        is_cut = False if goes_on else await self._take_rows()
        while True:
            items, last = list[bytes](), 0
            if after < self._position.rows:
                await self._pool.exhaust(smoother.smooth(after))
                wanted = within(smoother.estimates(after), until, span)
                items, last = await self._pool.run(partial(encoded_page, wanted, limit))
            if not items and goes_on and smoother.end < until:
                is_cut, goes_on = await self._take_rows(), False
            elif items or not is_cut or self._position.rows >= until:
                break
            else:
                after, smoother = max(after, self._position.rows), await self._cross_change()
                is_cut = await self._take_rows()
        following = last if items and last < until else None
        self._cursor = following if goes_on or perf_counter() - start > _SLOW_PASS else None
        return Page(items, following)

    async def _smoother_for(self, after: int) -> Smoother:
        """Return the smoother that there is, unless another can start earlier or much later."""
        smoother, starts = self._smoother, await self._starts()
        if (
            smoother is None
            or max(after, starts[0].rows) < smoother.first
            or any(self._position.rows + _KEPT_ITEMS < x.rows <= after - _LEAD for x in starts)
            or not await self._journal.continues(self._position)
        ):
            smoother = self._smoother = (await self._begin_before(after - _LEAD)).smoother()
        return smoother

    async def _take_rows(self) -> bool:
        """Filter the rest of the log; return True if a change of model cuts that short."""

        def apply(records: list[Record]) -> Iterator[None]:
            assert self._tracker
            if records[0].change and changes_model(orjson.loads(records[0].change)):
                raise _NewModel
            return replay(self._tracker, records)

        try:
            await self._advance(apply)
        except _NewModel:
            return True
        return False

    async def _cross_change(self) -> Smoother:
        """Take the change of model that is next in the log, and start smoothing anew."""
        tracker, position = self._tracker, self._position
        assert tracker and self._smoother
        await self._pool.run(self._smoother.close)
        await self._advance(
            partial(replay, tracker), end=Position(position.number + 1, position.rows)
        )
        self._smoother = tracker.smoother()
        return self._smoother


class InnovationRows(Rerun):
    def __init__(self, session: Session, context: Context) -> None:
        super().__init__(session, context)
        self._items: deque[dict[str, Any]] = deque()
        self._complete_after = 0

    async def page(self, after: int, limit: int) -> Page:
        """Return the innovations of the rows that have readings."""
        return await self._serve(partial(self._page, self._journal.kept(after), limit))

    async def start_of_last(self, count: int) -> int:
        """Return the index before the last rows; a later one, if reaching that would take long."""
        after = max(self._session.index - count, 0)
        if self._tracker and self._complete_after <= after <= self._position.rows + _LONGEST_LEAD:
            return after
        near = (x.rows for x in await self._starts() if x.rows >= after - _LONGEST_LEAD)
        return max(after, next(near, 0))

    async def _page(self, after: int, limit: int) -> Page:
        near = self._tracker and self._complete_after <= after <= self._position.rows + _KEPT_ITEMS
        if not (near and await self._journal.continues(self._position)):
            await self._begin_before(after)
            self._items.clear()
            after = self._complete_after = max(after, self._position.rows)
        items, end, until = self._items, after + limit, self._session.index
        await self._advance(self._describe, end)
        while items and items[0]["index"] <= after - _KEPT_ITEMS:
            self._complete_after = items.popleft()["index"]
        wanted = takewhile(lambda x: x["index"] <= end, (x for x in items if x["index"] > after))
        page, last = await self._pool.run(partial(encoded_page, wanted, limit))
        last = last if sum(map(len, page)) > _PAGE_BYTES else end
        return Page(page, last if last < until else None)

    def _describe(self, records: list[Record]) -> Iterator[None]:
        tracker = self._tracker
        assert tracker is not None
        for record in records:
            yield from replay(tracker, [record._replace(accepted=())])
            for text, _ in record.accepted:
                if tracker.index >= self._complete_after and not tracker.settings.innovations:
                    tracker.add_innovations()
                tracker.update(row := orjson.loads(text))
                if tracker.index > self._complete_after and (item := innovations_of(tracker, row)):
                    self._items.append(item)
                yield


def within(
    items: Iterator[dict[str, Any]], until: int, span: Span | None
) -> Iterator[dict[str, Any]]:
    """Leave out the estimates that are outside a span, whose last row is not after an index."""
    if span is None:
        return items
    return (x for x in takewhile(lambda x: x["index"] <= until, items) if span.holds(x["t"]))


def encoded_page(items: Iterator[dict[str, Any]], limit: int) -> tuple[list[bytes], int]:
    """Return a page's items as JSON, and the index of the last."""
    page, size, last = [], 0, 0
    for item in islice(items, min(limit, _PAGE_BYTES)):
        page.append(dumps(item))
        size, last = size + len(page[-1]), item["index"]
        if size > _PAGE_BYTES:
            break
    return page, last
