"""A session's estimates as the lines of a table, with withdrawn rows and resets marked."""

import asyncio
from collections import Counter
from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import aclosing
from typing import Annotated, Any, NamedTuple

import orjson
from fastapi import Query

from nestrack_server.live.member_history import Member
from nestrack_server.live.session import Session
from nestrack_server.store.zones import Span

Runs = Annotated[
    bool,
    Query(description="Mark resets: by the column `run` in CSV, and by `starts_run` in JSON."),
]
_PROVISIONAL = 3  # The most rows that one row withdraws.


class Part(NamedTuple):
    """Which of a session's rows are wanted: those with an index in (after, until], and so on."""

    after: int
    until: int
    member: Member | None
    limit: int | None
    span: Span | None


class Table:
    """Puts `key` and `index` before an estimate's columns, and `run` after them if wanted."""

    def __init__(self, session: Session, runs: bool) -> None:
        self._session, self._fleet, self._with_runs = session, session.summary.fleet, runs
        self._starts: set[int] = set()
        self._runs: Counter[str | None] = Counter()
        self.withdrawn: set[int] = set()

    async def scan(self, after: int, until: int, member: Member | None, span: Span | None) -> None:
        """Find the rows that start a run, and those that a later row withdraws."""
        journal = self._session.journal
        if span:  # The row that withdraws another has a very different time.
            ranges = await journal.ranges(after, until, span) or [(until, until)]
            more = 0 if self._fleet else _PROVISIONAL
            after, until = ranges[0][0], min(until, ranges[-1][1] + more)
        entries = journal.entries(after, until, member, starts=self._starts)
        count = 0
        async with aclosing(entries):
            async for _, reply in entries:
                if b'"withdrawn":' in reply:
                    self.withdrawn.update(orjson.loads(reply).get("withdrawn", ()))
                if (count := count + 1) % 4096 == 0:
                    await asyncio.sleep(0)

    def header(self, columns: Sequence[str]) -> list[str]:
        from nestrack.files.writing import distinct

        return distinct([*["key"] * self._fleet, "index", *columns, *["run"] * self._with_runs])

    def lines(self, item: Mapping[str, Any], cells: Sequence[Sequence[Any]]) -> list[list[Any]]:
        """Return an estimate's lines. A member's runs are counted from 1, in the order written."""
        from nestrack.files.writing import as_text

        key, index = item.get("key"), item["index"]
        if self._with_runs and (index in self._starts or key not in self._runs):
            self._runs[key] += 1
        keys = [as_text(item["key"])] if self._fleet else []
        return [[*keys, index, *line, *[self._runs[key]] * self._with_runs] for line in cells]


async def past_estimates(
    session: Session, table: Table, part: Part
) -> AsyncGenerator[dict[str, Any], None]:
    """Yield past estimates. One that was withdrawn has that as its status."""
    after, until, member, limit, span = part
    if limit and not (session.summary.fleet or span):
        until = min(until, session.journal.kept(after) + limit + _PROVISIONAL)
    await table.scan(after, until, member, span)
    count = 0
    async with aclosing(session.journal.entries(after, until, member, span=span)) as entries:
        async for _, reply in entries:
            item = orjson.loads(reply)
            if item["index"] in table.withdrawn:
                item["status"] = "withdrawn"
            yield item
            if (count := count + 1) == limit:
                break


async def estimate_lines(
    session: Session,
    table: Table,
    estimates: AsyncGenerator[dict[str, Any], None],
    of_filter: bool = True,
) -> AsyncGenerator[Sequence[Any], None]:
    """Yield the header and the lines of some estimates. Smoothed ones are not `of_filter`."""
    from nestrack.files.scans import TrackColumns, with_classes
    from nestrack.files.writing import EstimateColumns

    summary = session.summary
    names = summary.all_states, summary.all_outputs, summary.quantiles, of_filter
    columns: EstimateColumns | TrackColumns = EstimateColumns(*names)
    if summary.targets:
        classes = await session.use(lambda x: with_classes(x.model, x.latest), quick=True)
        columns = TrackColumns(*names, classes)
    yield table.header(columns.header)
    async with aclosing(estimates):
        async for item in estimates:
            for line in table.lines(item, list(columns.lines(item))):
                yield line
