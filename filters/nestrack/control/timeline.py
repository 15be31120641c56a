"""Put rows in order of time: take late ones at their own time, and withdraw those that leapt.

For late rows it keeps earlier states, with the rows that followed each. A late row goes back to the
last state before it, and the rows since are taken again.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, Protocol, TypeVar

from nestrack.control.clock import PROVISIONAL_ROWS, carries_on
from nestrack.control.stepping import Reading
from nestrack.errors import RowError
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.rows.opening import is_leap

# However long the `late` window, no more than this is kept.
MOST_SPANS, MOST_ROWS = 16, 4096

State = TypeVar("State")
Result = TypeVar("Result")
Result_co = TypeVar("Result_co", covariant=True)


class Subject(Protocol[State, Result_co]):
    """What takes the rows. `control.target.Target` describes the methods."""

    @property
    def clock(self) -> float: ...
    @property
    def pace(self) -> float: ...
    @property
    def span_rows(self) -> int: ...
    def check(self, readings: Sequence[Reading], state: State | None = None) -> None: ...
    def take(self, reading: Reading) -> Result_co: ...
    def take_again(self, readings: Sequence[Reading]) -> Result_co | None: ...
    def saved(self, with_lag: bool = False) -> State: ...
    def resume(self, state: State) -> None: ...


@dataclass(slots=True)
class Span(Generic[State]):
    """A state, its time or -inf, and the rows that followed it."""

    start: State
    t: float
    readings: list[Reading] = field(default_factory=list)
    tables: list[tuple[int, Reals]] = field(default_factory=list)
    """Later rows that aren't readings yet: each table's first index, and the table."""
    count: int = 0


@dataclass(slots=True)
class Leap(Generic[State]):
    """The rows since a leap in time, and what to go back to if they are withdrawn."""

    before: State
    t: float
    pace: float
    spans: list[Span[State]]
    indices: list[int]


class Placed(NamedTuple, Generic[Result]):
    own: Result
    """Of the row itself."""
    newest: Result
    """Of the newest row, which is another if this one was late."""
    withdrawn: Sequence[int] = ()
    """The indices of the rows that it undid."""


class Timeline(Generic[State, Result]):
    def __init__(
        self,
        subject: Subject[State, Result],
        late: float,
        reading_at: Callable[[int, list[float]], Reading],
    ) -> None:
        self._subject, self.late, self._reading_at = subject, late, reading_at
        self.spans: list[Span[State]] = []
        self.leap: Leap[State] | None = None

    def take(self, reading: Reading) -> Placed[Result]:
        """Take a row; or raise RowError, having changed nothing."""
        subject, leap = self._subject, self.leap
        elapsed = reading.t - subject.clock
        if elapsed < 0:
            return self._take_earlier(reading)
        subject.check((reading,))
        if leap and len(leap.indices) == PROVISIONAL_ROWS:
            leap = None
        if leap is None and is_leap(elapsed, subject.pace):
            spans = [replace(x, readings=self.readings(x).copy(), tables=[]) for x in self.spans]
            leap = Leap(subject.saved(True), subject.clock, subject.pace, spans, [])
        if leap:
            leap.indices.append(reading.index)
        self.leap = leap
        if self.late:
            self._keep(self.next_span(), [replace(reading)])
        result = subject.take(reading)
        return Placed(result, result)

    def next_span(self) -> Span[State]:
        """Return the span that the next row belongs to. If that is new, `_keep` adds it."""
        spans, subject = self.spans, self._subject
        if spans and spans[-1].count < subject.span_rows:
            return spans[-1]
        return Span(subject.saved(), -math.inf if math.isnan(subject.clock) else subject.clock)

    def keep_table(self, span: Span[State], index: int, table: Reals) -> None:
        """Note that the subject has taken a table's rows, which have their times, into a span."""
        span.tables.append((index, table))
        self._keep(span, (), len(table))

    def _keep(self, span: Span[State], readings: Sequence[Reading], more: int = 0) -> None:
        spans = self.spans
        if readings:
            self.readings(span).extend(readings)
        span.count += len(readings) + more
        if spans and spans[-1] is span:
            return
        spans.append(span)
        rows = sum(each.count for each in spans[:-1])
        while len(spans) > 1 and (spans[1].t <= span.t - self.late or rows > MOST_ROWS):
            rows -= spans.pop(0).count
        if len(spans) > MOST_SPANS:
            at = min(range(len(spans) - 3), key=lambda at: spans[at].count + spans[at + 1].count)
            self.readings(spans[at]).extend(self.readings(spans[at + 1]))
            spans[at].count += spans.pop(at + 1).count

    def readings(self, span: Span[State]) -> list[Reading]:
        """Return all of a span's rows."""
        for first, table in span.tables:
            span.readings += map(self._reading_at, range(first, first + len(table)), table.tolist())
        span.tables = []
        return span.readings

    def _take_earlier(self, reading: Reading) -> Placed[Result]:
        subject, leap = self._subject, self.leap
        is_too_late = reading.t < subject.clock - self.late
        if leap and is_too_late and carries_on(leap.t, leap.pace, subject.clock, reading.t):
            subject.check((reading,), leap.before)
            subject.resume(leap.before)
            self.spans, self.leap = leap.spans, None
            return self.take(reading)._replace(withdrawn=leap.indices)
        lateness = f"t={reading.t} is {subject.clock - reading.t:.6g} s before the newest row"
        if is_too_late:
            limit = f", and `late` is {self.late:g}" if self.late else "; set `late` to accept it"
            raise RowError(lateness + limit, "late")
        first = max((at for at, span in enumerate(self.spans) if span.t <= reading.t), default=-1)
        if first < 0:
            kept = f"only the last {MOST_ROWS} rows since `late` was set can be replayed"
            raise RowError(f"{lateness}; {kept}", "late")
        since = [old for span in self.spans[first:] for old in self.readings(span)]
        place = sum(old.t <= reading.t for old in since)
        subject.check([*since[:place], reading, *since[place:]], self.spans[first].start)

        subject.resume(self.spans[first].start)
        # It belongs to the new clock, and so confirms any leap.
        self.spans, self.leap = self.spans[:first], None
        self._take_again(since[:place])
        self._keep(self.next_span(), [replace(reading)])
        own = subject.take(reading)
        return Placed(own, self._take_again(since[place:]) or own)

    def _take_again(self, readings: list[Reading]) -> Result | None:
        result = None
        while readings:
            span = self.next_span()
            room = self._subject.span_rows - span.count
            self._keep(span, readings[:room])
            result, readings = self._subject.take_again(readings[:room]), readings[room:]
        return result

    def all_spans(self) -> list[Span[State]]:
        return [*self.spans, *(self.leap.spans if self.leap else ())]


def keep_params(spans: Sequence[Span[State]], old: dict[str, float]) -> None:
    """Have some spans' readings keep the values that parameters have had."""
    for span in spans if old else ():
        span.readings = [replace(x, params=old | (x.params or {})) for x in span.readings]
