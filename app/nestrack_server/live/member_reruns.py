"""Smoothing one member of a fleet, from its own rows in the log."""

from collections import deque
from collections.abc import Iterator
from contextlib import aclosing
from functools import partial

import orjson

from nestrack.recordings.members import MemberSmoother
from nestrack_server.live.member_history import Member, rows_of
from nestrack_server.live.reruns import Page, Rerun, encoded_page
from nestrack_server.store.links import Configured, Linked

_ROWS_AT_ONCE = 256


class SmoothedMember(Rerun):
    """It stays with the member that was asked for last."""

    _member: MemberSmoother | None = None
    _index = 0
    """Of the last row that it has taken."""
    _number = 0
    """Of the last batch whose change of settings it has taken."""

    def _forget(self) -> None:
        super()._forget()
        if self._member:  # Behind any work on it that is still in the pool.
            self._pool.submit(self._member.close, lambda *_: None)
        self._member = None

    async def page(self, member: Member, until: int, after: int, limit: int) -> Page:
        """Return smoothed estimates, given the member's rows up to the index `until`."""
        return await self._serve(
            partial(self._page, member, until, self._journal.kept(after), limit)
        )

    async def _page(self, member: Member, until: int, after: int, limit: int) -> Page:
        journal, smoother = self._journal, self._member
        is_stale = journal.kept(self._index) > self._index or not journal.log
        if not smoother or smoother.key != member.key or is_stale:
            start = (await self._starts())[0]
            begin = partial(MemberSmoother, await self._begin(start), member.key)
            smoother = self._member = await self._pool.run(begin)
            self._tracker, (self._number, self._index) = None, start
        changes = deque(x for x in member.configured if x.position.number > self._number)
        some: list[Linked] = []
        log = journal.log or journal.recent
        async with aclosing(rows_of(member, log, self._index, until)) as rows:
            async for row in rows:
                some.append(row)
                if len(some) == _ROWS_AT_ONCE:
                    await self._pool.exhaust(self._take(smoother, some, changes))
                    some = []
        await self._pool.exhaust(self._take(smoother, some, changes))
        await self._pool.exhaust(smoother.smooth(after))
        items, last = await self._pool.run(partial(encoded_page, smoother.estimates(after), limit))
        return Page(items, last if items and last < self._index else None)

    def _take(
        self, smoother: MemberSmoother, rows: list[Linked], changes: deque[Configured]
    ) -> Iterator[None]:
        for row in rows:
            while changes and changes[0].position.rows < row.number:
                position, change = changes.popleft()
                smoother.tracker.configure(**change)
                self._number = position.number
            if row.starts:
                smoother.tracker.reset()
            smoother.add(row.number, orjson.loads(row.entry[0]))
            self._index = row.number
            yield
