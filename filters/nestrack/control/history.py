"""The recent past, kept so that it can be replayed: for rescues, rivals and SPSA's probes."""

from dataclasses import dataclass, field

from nestrack.control.stepping import FilterState, Reading

# A segment ends after this many observed times or this many rows, whichever comes first.
SEGMENT_TIMES, SEGMENT_ROWS = 5, 48


@dataclass(slots=True)
class Segment:
    """A filter state and the readings that followed it."""

    start: FilterState
    readings: list[Reading] = field(default_factory=list)
    times: int = 0
    """At how many different times its readings observed something."""

    def revise(self, readings: list[Reading]) -> None:
        """Take on changed readings. The last is the present row's, so it is changed in place."""
        self.readings[-1].take_decisions(readings[-1])
        self.readings[:-1] = readings[:-1]


@dataclass(slots=True)
class History:
    """Consecutive segments, oldest first, that end at the present."""

    segments: list[Segment] = field(default_factory=list)

    @property
    def may_end(self) -> bool:
        """Whether the next reading may begin a new segment."""
        last = self.segments[-1] if self.segments else None
        return last is None or last.times >= SEGMENT_TIMES or len(last.readings) >= SEGMENT_ROWS

    def append(self, before: FilterState | None, reading: Reading, most: int) -> None:
        """Record a reading, and keep at most so many segments. `before` counts if it `may_end`."""
        if before and self.may_end and not (self.segments and self._goes_on(reading)):
            self.segments.append(Segment(before))
            del self.segments[:-most]
        segment = self.segments[-1]
        if reading.observed:
            last = segment.readings[-1] if segment.readings else None
            segment.times += last is None or last.t != reading.t or not last.observed
        segment.readings.append(reading)

    def previous(self) -> Reading | None:
        """Return the reading before the last."""
        recent = [reading for segment in self.segments[-2:] for reading in segment.readings[-2:]]
        return recent[-2] if len(recent) > 1 else None

    def _goes_on(self, reading: Reading) -> bool:
        # Prefer to cut before a move, and not to keep a rescue's enlarged cloud. A jump stays
        # whole, so that it can be taken back.
        readings = self.segments[-1].readings
        last, moves = readings[-1], reading.t > readings[-1].t
        convenient = moves and last.effort == 1 and not last.rounds
        return not convenient and len(readings) < (SEGMENT_ROWS if moves else 2 * SEGMENT_ROWS)

    def rewound(self, times: int) -> Segment:
        """Return the last segment, joined to the one before if it has observed fewer `times`."""
        segments = self.segments
        short = segments[-1].times < times and len(segments[-1].readings) < SEGMENT_ROWS
        if short and len(segments) > 1 and len(segments[-2].readings) <= 2 * SEGMENT_ROWS:
            first, second = segments[-2], segments.pop()
            readings, both = first.readings + second.readings, first.times + second.times
            segments[-1] = Segment(first.start, readings, both)
        return segments[-1]

    def copy(self) -> "History":
        """Return one that later rows leave as it is. They replace old readings, and change none."""
        return History([Segment(x.start, x.readings.copy(), x.times) for x in self.segments])
