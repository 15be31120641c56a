"""A zone map of a log: for each stretch of about 128 KiB, the times and the events that it holds.

Times need not rise along a log: rows come late, members have their own clocks, and a reset starts
the time again. So a query reads each zone whose range of times overlaps its own. Zones are derived
from the batches. Any that are missing, after a crash or in an old store, are made again.
"""

import asyncio
import math
import re
import zlib
from collections.abc import Sequence
from contextlib import aclosing, suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nestrack_server.common.errors import Damaged, Refusal
from nestrack_server.common.options import KIB
from nestrack_server.store import records
from nestrack_server.store.interface import Batch, Log, Position

_ZONE_BYTES = 128 * KIB
_SAVED_AT_ONCE = 8
_TIMES = re.compile(rb'"t":(-?[0-9][0-9.eE+-]*)')
# A zone holds the batches with a number in (start, end], and the rows in (after, until].
_ZONE = np.dtype(
    [(name, "<i8") for name in ("start", "after", "end", "until", "last_event")]
    + [(name, "<f8") for name in ("earliest", "latest", "earliest_row", "latest_row")]
)
Zones = NDArray[np.void]


class Span(NamedTuple):
    """Bounds on `t`, in seconds. Both are included."""

    since: float = -math.inf
    until: float = math.inf
    per_second: float | None = None
    """If given, a row's own time counts, which is in this unit, and not that of its estimate."""

    def holds(self, t: float) -> bool:
        return self.since <= t <= self.until


class Contents(NamedTuple):
    """What a zone notes of a batch. Of its times, the least and the greatest will do."""

    estimate_times: Sequence[float] = ()
    row_times: Sequence[float] = ()
    """In the session's unit."""
    events: Sequence[dict[str, Any]] = ()


def _contents(batch: Batch) -> Contents:
    try:
        accepted, events = records.decode(batch).accepted, records.events_in(batch)
    except Damaged:  # Every query must come across that.
        return Contents((-math.inf, math.inf), (), [{"event": 2**62, "t": 0}])
    rows, replies = (_TIMES.findall(b"".join(entry[at] for entry in accepted)) for at in (0, 1))
    return Contents([*map(float, replies)], [*map(float, rows)], events)


class _Open:
    """A zone that is still growing."""

    def __init__(self, start: Position) -> None:
        self.start = self.end = start
        self.size = self._last_event = 0
        self._times = [math.inf, -math.inf] * 2

    def add(self, batch: Batch, contents: Contents) -> None:
        self.end, self.size = batch.end, self.size + len(batch.data)
        of_estimates, of_rows, events = contents
        if events:
            self._last_event = max(self._last_event, events[-1]["event"])
            of_estimates = [*of_estimates, *(event["t"] for event in events)]
        for at, times in ((0, of_estimates), (2, of_rows)):
            if times:
                self._times[at] = min(self._times[at], min(times))
                self._times[at + 1] = max(self._times[at + 1], max(times))

    def closed(self) -> tuple[Any, ...]:
        return *self.start, *self.end, self._last_event, *self._times


class ZoneMap:
    """The zones of a stored log. It is told of each batch that is added after `end`."""

    def __init__(self, log: Log, end: Position) -> None:
        self._log = log
        self._first_added = end
        self._open = _Open(end)
        self._unsaved: list[tuple[Any, ...]] = []
        self._saved: Zones | None = None  # Read at the first query.
        self._turn = asyncio.Lock()

    def add(self, batch: Batch, contents: Contents) -> None:
        self._open.add(batch, contents)
        if self._open.size >= _ZONE_BYTES:
            self._close()

    def _close(self) -> None:
        if self._open.size:
            self._unsaved.append(self._open.closed())
            self._open = _Open(self._open.end)

    async def save(self, everything: bool = False) -> None:
        """Store the finished zones, if there are enough to be worth a write."""
        if everything:
            self._close()
        if len(self._unsaved) >= (1 if everything else _SAVED_AT_ONCE) and not self._turn.locked():
            async with self._turn:
                zones = np.array(self._unsaved, _ZONE)
                await self._log.add_zones(int(zones["until"][-1]), _encode(zones))
                del self._unsaved[: len(zones)]
                if self._saved is not None:
                    self._saved = np.concatenate([self._saved, zones])

    def trim(self, before: int) -> None:
        if self._saved is not None:
            self._saved = self._saved[self._saved["until"] >= before]

    async def stretches(
        self, span: Span | None, after_event: int | None = None
    ) -> list[tuple[Position, Position]]:
        """Return, in order, the starts and ends between which the log may have what is wanted."""
        saved = self._saved if self._saved is not None else await self.complete()
        newest = np.array([*self._unsaved, self._open.closed()], _ZONE)
        found: list[tuple[Position, Position]] = []
        for zones in (saved, newest):
            for start, after, end, until, *_ in zones[_wanted(zones, span, after_event)].tolist():
                if found and start <= found[-1][1].number:
                    found[-1] = found[-1][0], max(found[-1][1], Position(end, until))
                else:
                    found.append((Position(start, after), Position(end, until)))
        return found

    async def complete(self) -> Zones:
        """Read the stored zones, and make and store those that are missing."""
        async with self._turn:
            if self._saved is None:
                parts = [np.empty(0, _ZONE), *map(_decode, await self._log.zones())]
                zones, covered = _in_order(parts), Position(0, 0)
                bounds = zones[["start", "after", "end", "until"]].tolist()
                for start, after, *end in [*bounds, (*self._first_added, 0, 0)]:
                    if start > covered.number:
                        parts.append(await self._make(covered, Position(start, after)))
                    covered = max(covered, Position(*end))
                self._saved = _in_order(parts)
            return self._saved

    async def _make(self, start: Position, end: Position) -> Zones:
        made, zone = [], _Open(start)
        async with aclosing(self._log.read(start.rows)) as batches:
            async for batch in batches:
                if batch.end.number > end.number:
                    break
                if batch.end.number > start.number:
                    zone.add(batch, _contents(batch))
                    if zone.size >= _ZONE_BYTES:
                        made.append(zone.closed())
                        zone = _Open(zone.end)
        zones = np.array(made + [zone.closed()] * bool(zone.size), _ZONE)
        with suppress(Refusal):  # Reading must work on a full disk.
            for at in range(0, len(zones), 1000):
                some = zones[at : at + 1000]
                await self._log.add_zones(int(some["until"][-1]), _encode(some))
        return zones


def _wanted(zones: Zones, span: Span | None, after_event: int | None) -> NDArray[np.bool_]:
    wanted = np.ones(len(zones), bool)
    if span:
        wanted = (zones["latest"] >= span.since) & (zones["earliest"] <= span.until)
    if span and (unit := span.per_second):
        earliest, latest = zones["earliest_row"] / unit, zones["latest_row"] / unit
        wanted |= (latest >= span.since) & (earliest <= span.until)
    if after_event is not None:
        wanted &= zones["last_event"] > after_event
    return wanted


def _in_order(parts: list[Zones]) -> Zones:
    zones = np.frombuffer(b"".join(part.data for part in parts), _ZONE)
    return zones[zones["start"].argsort(kind="stable")]


def _encode(zones: Zones) -> bytes:
    data = zones.tobytes()
    return zlib.crc32(data).to_bytes(4) + data


def _decode(data: bytes) -> Zones:
    is_whole = zlib.crc32(data[4:]).to_bytes(4) == data[:4]
    return np.frombuffer(data[4:] if is_whole else b"", _ZONE)
