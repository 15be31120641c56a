"""One member's smoothed estimates and innovations, from its own rows in the fleet's log."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import aclosing
from functools import partial
from typing import Any, Generic, TypeVar

import orjson

from nestrack import Tracker
from nestrack.recordings.members import Follower, MemberInnovations, MemberSmoother
from nestrack_server.live.changes import changes_model
from nestrack_server.live.member_history import Member, rows_of
from nestrack_server.live.reruns import Page, Rerun, encoded_page, within
from nestrack_server.store.links import Configured, Linked
from nestrack_server.store.zones import Span

_ROWS_AT_ONCE, _KEPT_ITEMS = 256, 2000
F = TypeVar("F", bound=Follower)


class _MemberRerun(Rerun, Generic[F]):
    """It stays with the member that was asked for last."""

    _member: F | None = None
    _index = 0
    """Of the last row that it has taken."""
    _number = 0
    """Of the last batch whose change of settings it has taken."""

    def _forget(self) -> None:
        super()._forget()
        if self._member:  # Behind any work on it that is still in the pool.
            self._pool.submit(self._member.close, lambda *_: None)
        self._member = None

    async def _follower(self, member: Member, kind: Callable[[Tracker, str], F]) -> F:
        """Return the follower that there is, or a new one if that can't go on for this member."""
        journal, follower = self._journal, self._member
        is_stale = journal.kept(self._index) > self._index or not journal.log
        if not follower or follower.key != member.key or is_stale:
            start = (await self._starts())[0]
            begin = partial(kind, await self._begin(start), member.key)
            follower = self._member = await self._pool.run(begin)
            self._tracker, (self._number, self._index) = None, start
        return follower

    async def _catch_up(
        self, follower: F, member: Member, until: int, enough: Callable[[], bool] = lambda: False
    ) -> None:
        """Take the member's rows up to an index. `enough` is asked every few hundred."""
        changes = deque(x for x in member.configured if x.position.number > self._number)
        some: list[Linked] = []
        async with aclosing(rows_of(member, self._journal.source, self._index, until)) as rows:
            async for row in rows:
                some.append(row)
                if len(some) == _ROWS_AT_ONCE:
                    await self._pool.exhaust(self._take(follower, some, changes))
                    some = []
                    if enough():
                        return
        await self._pool.exhaust(self._take(follower, some, changes))

    def _take(self, follower: F, rows: list[Linked], changes: deque[Configured]) -> Iterator[None]:
        for row in rows:
            while changes and changes[0].position.rows < row.number:
                position, change = changes.popleft()
                follower.configure(change)
                self._number = position.number
            if row.starts:
                follower.tracker.reset()
            follower.add(row.number, orjson.loads(row.entry[0]))
            self._index = row.number
            yield


class SmoothedMember(_MemberRerun[MemberSmoother]):
    async def page(
        self, member: Member, until: int, after: int, limit: int, span: Span | None = None
    ) -> Page:
        """Return smoothed estimates, given the member's rows up to the index `until`."""
        after = self._journal.kept(after)
        return await self._serve(partial(self._page, member, until, after, limit, span))

    async def _page(
        self, member: Member, until: int, after: int, limit: int, span: Span | None
    ) -> Page:
        if self._member and after < self._member.complete_after:
            self._forget()
        smoother = await self._follower(member, MemberSmoother)
        # Smoothing can't cross a change of model, so each model's rows are smoothed by themselves.
        cuts = [at.rows for at, change in member.configured if changes_model({"configure": change})]
        for end in [*(cut for cut in cuts if after < cut < until), until]:
            await self._catch_up(smoother, member, end)
            await self._pool.exhaust(smoother.smooth(after))
            wanted = within(smoother.estimates(after), until, span)
            items, last = await self._pool.run(partial(encoded_page, wanted, limit))
            if items:
                return Page(items, last if last < self._index or end < until else None)
        return Page([], None)


class InnovationsOfMember(_MemberRerun[MemberInnovations]):
    async def page(self, member: Member, until: int, after: int | None, limit: int) -> Page:
        """Return `limit` of the member's rows that have readings; with no `after`, the last."""
        return await self._serve(partial(self._page, member, until, after, limit))

    async def _page(self, member: Member, until: int, after: int | None, limit: int) -> Page:
        if old := self._member:
            has_all = len(old.items) >= limit if after is None else after >= old.complete_after
            if old.complete_after and not has_all:
                self._forget()
        follower = await self._follower(member, MemberInnovations)
        first = self._journal.kept(after or 0)

        def wanted() -> list[dict[str, Any]]:
            follower.trim(max(limit, _KEPT_ITEMS), until if after is None else first)
            items = [item for item in follower.items if item["index"] > first]
            return items[-limit:] if after is None else items

        if after is None or len(wanted()) <= limit:
            await self._catch_up(follower, member, until, lambda: len(wanted()) > limit)
        items = wanted()
        page, last = await self._pool.run(partial(encoded_page, iter(items), limit))
        return Page(page, last if len(page) < len(items) else None)
